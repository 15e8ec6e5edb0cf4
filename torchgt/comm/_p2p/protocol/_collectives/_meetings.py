"""Collectives among nodes that come and go.

Every node works out the same tree from the cards, and sends its parent what its subtree brings, labeled with
the members that this covers. When the cards change it works out the tree again, and sends again if its
parent or its members differ. The root concludes once it has all that it expects. A node that has the result
gives it to whoever has sent it a part, so one that lost its parent, or came late, gets the same answer.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._connection import Connection
from .._messages import NEVER, Card, Malformed, Part, Result, Spot
from .._roster import SETTLING_SECONDS, Roster

MEAN, ADD, FIRST, JOIN = "~", "+", "1", "&"
"""A call's first character says how its parts combine.

That is as float32 means, as float64 sums, as the lowest node's, or in a row.
"""
_ITEM_BYTES = {MEAN: 4, ADD: 8, FIRST: 1, JOIN: 1}
_AT_ONCE = 2**20

_KEPT = 32  # results, of which only the largest may be large
_RELAYED = 8
_UNNEEDED_SECONDS = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Share:
    call: str
    members: frozenset[str]
    data: np.ndarray


@dataclasses.dataclass
class _Meeting:
    own: Share | None = None
    parts: dict[Connection, Share] = dataclasses.field(default_factory=dict)
    sent: tuple[Connection, frozenset[str]] | None = None
    complete: float = math.inf  # when the root first had all that it expected
    needed: float = math.inf  # when some node was last seen to wait for it, or to have its result


def holds(card: Card, spot: Spot) -> bool:
    return card.held[0] <= spot < card.held[1]


def after(spot: Spot) -> Spot:
    return spot[0], spot[1], spot[2] + 1


def _mean(shares: list[Share]) -> np.ndarray:
    """Of the members' values, summed in double precision."""
    means, counts = [each.data.view(np.float32) for each in shares], [len(each.members) for each in shares]
    result = np.empty_like(means[0])
    with np.errstate(all="ignore"):
        for part in (slice(start, start + _AT_ONCE) for start in range(0, len(result), _AT_ONCE)):
            pairs = zip(means, counts, strict=True)
            result[part] = sum(mean[part].astype(np.float64) * count for mean, count in pairs) / sum(counts)
    return result.view(np.uint8)


class Meetings:
    """Attributes:
    results: Those of this node's latest collectives at one point of the program.
    """

    def __init__(self, roster: Roster, links: Mapping[str, Connection]) -> None:
        self._roster, self._links = roster, links
        self._open: dict[Spot, _Meeting] = {}
        self.results: dict[Spot, Share] = {}

    def clear(self) -> None:
        self._open.clear()
        self.results.clear()
        self._roster.publish(held=(NEVER, NEVER), call="", gave_up=NEVER)

    def enter(self, spot: Spot, call: str, data: np.ndarray) -> None:
        self._open.setdefault(spot, _Meeting()).own = Share(call, frozenset([self._roster.id]), data)
        self._roster.publish(spot=spot, call=call)

    def give_up(self, spot: Spot) -> None:
        """The call stays on the card, so that the others can still see that it differs from theirs."""
        if spot in self._open:
            self._open[spot].own = None

    def is_delivering(self, link: Connection) -> bool:
        return any(type(header) is Result for header in link.under_way())

    def expected(self, spot: Spot) -> list[Card]:
        return [card for card in self._roster.of(self._roster.fellows) if max(card.since, card.spot) <= spot]

    def deliver(self, link: Connection, part: Part, data: np.ndarray) -> None:
        if part.call[:1] not in _ITEM_BYTES or len(data) % _ITEM_BYTES[part.call[0]]:
            raise Malformed("an unknown kind of collective")
        share, spot = Share(part.call, frozenset(part.members), data), part.spot
        if part.run != self._roster.own.run:
            return
        if type(part) is Result:
            self._conclude(spot, share)
        elif spot in self.results:
            self._send(link, Result, spot, self.results[spot])
        else:
            self._open.setdefault(spot, _Meeting()).parts[link] = share
            relayed = [each for each, meeting in self._open.items() if not meeting.own]
            for each in relayed[:-_RELAYED]:
                del self._open[each]

    def advance(self, now: float) -> None:
        for spot, meeting in list(self._open.items()):
            meeting.parts = {link: part for link, part in meeting.parts.items() if not link.is_closed}
            if meeting.own or meeting.parts:
                self._advance(spot, meeting, now)
            else:
                del self._open[spot]

    def _advance(self, spot: Spot, meeting: _Meeting, now: float) -> None:
        roster, expected = self._roster, self.expected(spot)
        holders = [card for card in roster.of(roster.fellows) if holds(card, spot)]
        meeting.needed = now if holders or expected else min(meeting.needed, now)
        if not (holders or expected):  # or their cards are on the way, and the parts would not come again
            if now - meeting.needed > _UNNEEDED_SECONDS:
                del self._open[spot]
            return
        root = min(holders or expected, key=lambda card: (card.node, card.id))
        parents = roster.tree(root.id, lambda card: card.id in roster.fellows)
        above = self._links.get(parents.get(roster.id, ""))
        if holders:
            if above and (not meeting.sent or meeting.sent[0] is not above):
                call = (meeting.own or next(iter(meeting.parts.values()))).call
                self._send_up(above, spot, meeting, Share(call, frozenset(), np.empty(0, np.uint8)))
            return
        branches = self._branches(parents, expected)
        members = frozenset().union(*branches.values())
        if not members or meeting.sent == (above, members):
            return
        by_sender = {link.peer: part for link, part in meeting.parts.items()}
        if meeting.own:
            by_sender[roster.id] = meeting.own
        if any(key not in by_sender or by_sender[key].members != each for key, each in branches.items()):
            return
        shares = [by_sender[key] for key in branches]
        sizes = {len(share.data) for share in shares if share.call[0] != JOIN}
        if len({share.call for share in shares}) > 1 or len(sizes) > 1:
            return  # the nodes that wait see the mismatch on the cards
        if above:
            self._send_up(above, spot, meeting, self._combine(shares))
        elif root.id == roster.id and (roster.woke is None or len(members) > 1):
            meeting.complete = min(meeting.complete, now)
            # One that is claiming its place may have returned from `connect` already.
            is_joining = not all(card.term for card in roster.of(roster.reachable))
            is_joining |= any(key not in roster.reachable for key in self._links)
            if (roster.is_settled(now) and not is_joining) or now - meeting.complete > SETTLING_SECONDS:
                self._conclude(spot, self._combine(shares))

    def _branches(self, parents: Mapping[str, str], expected: list[Card]) -> dict[str, set[str]]:
        """The expected nodes that lie behind each child, and this one under its own id. Lowest first."""
        own, branches = self._roster.id, dict[str, set[str]]()
        for card in sorted(expected, key=lambda card: card.node):
            below = key = card.id
            while key != own and parents.get(key, key) != key:
                below, key = key, parents[key]
            if key == own:
                branches.setdefault(below, set()).add(card.id)
        return branches

    def _combine(self, shares: list[Share]) -> Share:
        call, data = shares[0].call, shares[0].data
        if call[0] == JOIN:
            data = np.concatenate([share.data for share in shares])
        elif call[0] == ADD and len(shares) > 1:
            total = (data := data.copy()).view(np.float64)
            with np.errstate(all="ignore"):
                for share in shares[1:]:
                    total += share.data.view(np.float64)
        elif call[0] == MEAN and len(shares) > 1:
            data = _mean(shares)
        return Share(call, frozenset().union(*(share.members for share in shares)), data)

    def _send_up(self, link: Connection, spot: Spot, meeting: _Meeting, share: Share) -> None:
        if meeting.sent and len(self._open) == 1:
            meeting.sent[0].withdraw(Part)
        meeting.sent = link, share.members
        self._send(link, Part, spot, share)

    def _send(self, link: Connection, kind: type[Part], spot: Spot, share: Share) -> None:
        header = kind(len(share.data), self._roster.own.run, spot, share.call, tuple(sorted(share.members)))
        if kind is Part or header not in link.under_way():
            link.post(header, [share.data])

    def _conclude(self, spot: Spot, result: Share) -> None:
        if (meeting := self._open.pop(spot, None)) is None:
            return
        for link in meeting.parts:
            self._send(link, Result, spot, result)
        if meeting.own:
            kept = [*(each for each in self.results.items() if each[0][:2] == spot[:2]), (spot, result)]
            sizes = [len(share.data) for _, share in kept]
            while len(kept) > _KEPT or sum(sizes) > 1.5 * max(sizes) + 2**20:
                del kept[0], sizes[0]
            self.results = dict(kept)
            self._roster.publish(spot=after(spot), call="", held=(kept[0][0], after(spot)))
