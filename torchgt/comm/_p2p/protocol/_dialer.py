"""Whom to call, and which link to give up."""

import dataclasses
import random
from collections.abc import Collection, Iterator, Sequence

from ._connection import Connection
from ._messages import LAST_RESORT, LINK, VISIT, Card
from ._roster import Roster

FEWEST, MOST = 3, 6  # links that a node seeks, and that it accepts from callers who have a choice

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_SEARCH_PAUSE = 0.25
_MOST_CALLS, _PATIENCE = 8, 2
_EXPLORING_SECONDS = 2.0


@dataclasses.dataclass
class Target:
    """An address that the user gave or that such a name stands for, or a process that has a card.

    Attributes:
        reached, answers: The id of the process that last answered, and how many calls in a row it has.
        need: That of the last call.
        cause, failing_since, repeats: Why the last call failed, and since when and how often they have so.
        is_shut: That cause is that the other end would not admit this node.
    """

    failures: int = 0
    due: float = 0.0
    call: Connection | None = None
    reached: str = ""
    cause: str = ""
    failing_since: float = 0.0
    repeats: int = 0
    answers: int = 0
    need: int = VISIT
    is_own: bool = False
    is_shut: bool = False


class Dialer:
    """Links are kept for as long as they work, since losing one restarts a tracker's corrections.

    A node with too few calls others at random, which gives a graph that mixes well. Every node also keeps
    calling those that it cannot reach, so a split heals, and a node that was restarted alone is found.

    Args:
        allowed: The places that this one may be linked to, all of which it then wants; or None for any.
    """

    def __init__(
        self, roster: Roster, seeds: Sequence[str], allowed: Collection[int] | None, draws: random.Random
    ) -> None:
        self._roster, self._allowed, self._draws = roster, allowed, draws
        self.seeds = {address: Target() for address in seeds}
        self._aliases: dict[str, dict[str, Target]] = {}
        self._targets: dict[str, Target] = {}
        self._next_search = self._next_change = 0.0
        self._is_content: object = None  # the state in which there was nobody to call
        self.wanted = ""
        """The id of a process to which this one needs a link in any case."""

    def allows(self, node: int) -> bool:
        return self._allowed is None or node in self._allowed or node == self._roster.own.node

    def follow_register(self) -> None:
        """With a members file, the seeds are the other members' addresses."""
        members, own = self._roster.register.members.values(), self._roster.own.node
        addresses = (entry.address for entry in members if entry.address and entry.node != own)
        self.seeds = {address: self.seeds.get(address) or Target() for address in addresses}

    def _addresses_of(self, card: Card) -> Sequence[str]:
        """A node with a members file calls no address but those in it."""
        if not (register := self._roster.register).members:
            return card.addresses
        address = register.members[card.node].address if register.admits(card.node, card.key) else ""
        return [address] if address else []

    def note_addresses(self, name: str, addresses: Sequence[str]) -> None:
        """A seed's name may stand for several nodes, so each of its addresses is called."""
        if name in self.seeds and len(addresses) > 1 and not self._roster.register.members:
            known = self._aliases.get(name, {})
            self._aliases[name] = {each: known.get(each) or Target() for each in addresses}

    def note_own(self, address: str) -> bool:
        """A call to this address has come back to this node. Returns whether it was to a seed."""
        found = [target for each, target in self._given() if each == address]
        for target in found:
            target.is_own = True
        return bool(found)

    def _given(self) -> list[tuple[str, Target]]:
        return [*self.seeds.items(), *(each for known in self._aliases.values() for each in known.items())]

    def _all(self) -> list[Target]:
        return [*(target for _, target in self._given()), *self._targets.values()]

    def has_room_for(self, key: str = "") -> bool:
        links = self._roster.own.links
        calls = sum(
            bool(each.call and each.need) for each in self._all() if each is not self._targets.get(key)
        )
        return self._allowed is not None or key in links or len(links) + calls < MOST

    def need(self, target: Target) -> int:
        """A full node grants a link only to a caller that keeps coming back, as one that dials out may."""
        roster = self._roster
        if target is self._targets.get(self.wanted):
            return LAST_RESORT
        is_cut_off = target.reached not in roster.reachable
        if is_cut_off and target.answers >= _PATIENCE and not any(map(self._is_another_way, self._targets)):
            return LAST_RESORT
        return LINK if self.has_room_for() else VISIT

    def _is_another_way(self, key: str) -> bool:
        """To reach the nodes from which this one is cut off."""
        card, target = self._roster.cards[key], self._targets[key]
        has_room = key not in self._roster.reachable and not card.left and len(card.links) < MOST
        return has_room and target.failures < _PATIENCE and self.has_room_for()

    def calls(self, now: float) -> Iterator[tuple[Target, str]]:
        """Each call to make now, with its address."""
        roster = self._roster
        for address, seed in self._given():
            # While this node is alone, a name that led to itself may come to stand for others.
            is_wanted = len(roster.reachable) == 1 or not seed.is_own
            if is_wanted and not seed.call and now >= seed.due and seed.reached not in roster.reachable:
                yield seed, address
        own = roster.own
        if self._is_content == (state := (roster.revision, own.offer, self.wanted)):
            return
        others = [card for card in roster.current() if card.node != own.node and card.id not in own.links]
        self._targets = {
            card.id: self._targets.get(card.id) or Target()
            for card in others
            if self._addresses_of(card) and self.allows(card.node)
        }
        free = roster.of(key for key, each in self._targets.items() if not each.call and now >= each.due)
        is_settled = len(free) == len(self._targets) and self._allowed is None and not self.wanted
        if (
            is_settled
            and len(own.links) >= FEWEST
            and len(roster.fellows) == len(others) + len(own.links) + 1
        ):
            is_crowded = any(len(card.links) > MOST for card in roster.of(own.links))
            self._is_content = None if is_crowded or own.offer >= 0 else state
        self._draws.shuffle(free)
        for card in free if self._allowed is not None else self._choose(free, now):
            target, addresses = self._targets[card.id], self._addresses_of(card)
            yield target, addresses[target.failures % len(addresses)]

    def _choose(self, free: list[Card], now: float) -> Iterator[Card]:
        roster, own = self._roster, self._roster.own
        calling = [key for key, target in self._targets.items() if target.call]
        if len(calling) >= _MOST_CALLS:
            return
        yield from (card for card in free if card.id == self.wanted)
        free = [card for card in free if card.id != self.wanted]
        free.sort(key=lambda card: (self._targets[card.id].failures > 0, card.left))
        linked = roster.of(own.links)
        needs_donor = own.offer >= 0 and not any(card.run for card in linked)

        def is_missed(card: Card) -> bool:
            if card.id not in roster.reachable:
                return True
            return bool(card.run) and (card.id not in roster.fellows if card.run == own.run else needs_donor)

        if (missed := list(filter(is_missed, free))) and now >= self._next_search:
            self._next_search = now + _SEARCH_PAUSE
            yield from missed[: 1 if linked else FEWEST]
        hopeful = sum(key in roster.reachable and not self._targets[key].failures for key in calling)
        lacking = FEWEST - hopeful - len(own.links)
        known = [card for card in free if card.term and not is_missed(card)]
        roomy = [card for card in known if len(card.links) < MOST]
        if lacking > 0:
            yield from roomy[:lacking]
        elif not lacking and now >= self._next_change and any(len(card.links) > MOST for card in linked):
            self._next_change = now + self._draws.random()
            yield from roomy[:1]  # one more than it needs, so that it can leave the crowded one

    def surplus(self, now: float) -> Card | None:
        """A crowded neighbor, such as the one that all first called, which this node can do without."""
        roster = self._roster
        linked = roster.of(roster.own.links)
        crowded = [card for card in linked if len(card.links) > MOST]
        if self._allowed is not None or not crowded:
            self._next_change = now + self._draws.random()  # so that its neighbors do not all go at once
        elif len(linked) > FEWEST and now >= self._next_change:
            self._next_change, card = now + self._draws.random(), self._draws.choice(crowded)
            if card.id in roster.tree(roster.id, lambda other: other.run == card.run, without=card.id):
                return card
        return None

    def ended(self, call: Connection, now: float, cause: str, is_shut: bool = False) -> Target | None:
        """Note that a call was answered or has failed. Returns the seed, if this is news of one."""
        for target in self._all():
            if target.call is call:
                # An answer counts too: if it makes a link, the target is forgotten.
                pause = min(_FIRST_PAUSE * 2 ** min(target.failures, 8), _LONGEST_PAUSE)
                target.call, target.due = None, now + pause * (0.5 + self._draws.random() / 2)
                target.answers = target.answers * (call.peer == target.reached) + bool(call.peer)
                target.failures, target.reached = target.failures + 1, call.peer or target.reached
                if cause != target.cause:
                    target.cause, target.failing_since, target.repeats = cause, now, 0
                target.repeats, target.is_shut = target.repeats + 1, is_shut
                # Not at the first, as a node that is just shutting down ends a handshake too.
                return (
                    target if target.repeats == 2 and self.seeds.get(call.address or "") is target else None
                )
        return None

    def is_exploring(self, now: float) -> bool:
        """Whether a first call is so recent that it may well be answered."""
        calls = (each.call for each in self._all() if not each.failures)
        return any(call and now - call.opened < _EXPLORING_SECONDS for call in calls)
