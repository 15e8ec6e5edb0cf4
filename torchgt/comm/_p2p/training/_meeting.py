"""A collective on an open network, as the thread that calls it sees it."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._errors import CommunicationError, Disagreement
from ..._protocol._roll_call import digest
from ..protocol._collectives._meetings import Share, after, holds
from ..protocol._connection import Connection
from ..protocol._mail import is_responsive
from ..protocol._messages import Card, Spot, printable
from ._member import SLICE_SECONDS, Member
from ._progress import Progress

_RECALL_SECONDS = 3.0  # in which a neighbor that is late as well may come by a result
_QUIET_SECONDS = 10.0  # of waiting for a node, after which the log names it
_START_AGAIN = "Start this node again, and it will catch up"
_MEET_INSIDE = (
    "Nodes may arrive late, so make this call at a meeting in the loop (see meet_every), or only if catch_up "
    "returned 0"
)


def meet(
    member: Member, progress: Progress, how: str, name: str, description: Mapping[str, Any], data: np.ndarray
) -> Share:
    """Combine `data` with that of every node that is present, in one of the ways in `_meetings`."""
    if not progress.may_meet:
        raise RuntimeError(
            f"{name}() waits for all nodes, but they are at different steps, and a slow one skips some. Call "
            "it outside the loop, or at the multiples of N in comm.steps(total, meet_every=N)"
        )
    peer, roster, spot = member.peer, member.roster, progress.spot
    call = printable(f"{how}{name} {digest(json.dumps(description)).hex()[:12]}")
    with member.turn(fresh=True):
        if not roster.own.run and any(card.run for card in roster.present()):
            raise Disagreement(f"the network is already training, so call torchgt.catch_up before {name}()")
        progress.come_back()
        key, in_loop = progress.next_key(), progress.total is not None
        if spot < roster.own.since and progress.was_excused:
            progress.spot = after(spot)
            if (result := _recall(member, key, call)) is None:
                raise _too_late(member, name)
        elif spot < roster.own.since or (name == "average" and progress.is_retracing):
            # Of the calls from before it joined, those on models would take it back to an old one.
            result = _recall(member, key, call) if name == "average" else None
        else:
            progress.spot = after(spot)
            result = _attend(member, spot, call, data)
            if roster.id in result.members and _have_passed(member, spot, result):
                # Parts of a network that has just healed may each have a mean of their own.
                result = _recall(member, key, call) or (
                    result if in_loop and len(result.members) > 1 else None
                )
        if result is None:
            raise CommunicationError(
                f"{member.name} came to {name}() after the other nodes had passed it, and they do not "
                f"keep its result. {_START_AGAIN if in_loop else _MEET_INSIDE}"
            )
        if name == "average_state_dict":
            peer.archive.keep_newest(key[:2], result)
        elif in_loop or name != "broadcast":
            peer.archive.keep(key, result, in_loop)
    return result


def _attend(member: Member, spot: Spot, call: str, data: np.ndarray) -> Share:
    peer, roster, meetings = member.peer, member.roster, member.peer.meetings
    if spot not in meetings.results:
        meetings.enter(spot, call, data)
        resting, peer.resting = peer.resting, True
        try:
            _wait(member, spot, call)
        finally:
            peer.resting = resting
            meetings.give_up(spot)
    result = meetings.results[spot]
    roster.publish(spot=max(after(spot), roster.own.spot))
    if result.call != call:
        raise Disagreement(_mismatch("the others", result.call, member.name, call))
    is_alone = result.members == {roster.id} and roster.own.gave_up != spot
    if is_alone and any(
        card.gave_up == spot and card.run == roster.own.run for card in roster.cards.values()
    ):
        raise _too_late(member, _name(call))

    def is_delivered() -> bool:
        links, now = peer.links.values(), member.driver.now()
        return not any(meetings.is_delivering(link) and is_responsive(link, now) for link in links)

    # The process may end at once, and would leave a neighbor with its own value.
    member.wait(is_delivered, progress=member.transfers)
    return result


def _too_late(member: Member, name: str) -> CommunicationError:
    return CommunicationError(
        f"{member.name} came to {name}() so late that the others had given up waiting for it, and none "
        "has the result any more. Raise timeout above any node's longest pause, such as for an evaluation"
    )


def _have_passed(member: Member, spot: Spot, result: Share) -> bool:
    """Whether other nodes held this collective without this one, and have since dropped its result."""
    return any(card.held[0] > spot and card.id not in result.members for card in member.roster.present())


def _recall(member: Member, key: Spot, call: str) -> Share | None:
    archive, driver = member.peer.archive, member.driver
    deadline = driver.now() + _RECALL_SECONDS

    def has_answered(link: Connection) -> bool:
        return link.is_closed or link in archive.answers

    while True:
        links = [link for link, _ in member.peer.mail.neighbors()]
        for link in sorted(links, key=lambda link: not is_responsive(link, driver.now())):
            archive.ask(link, key, call)
            member.wait(partial(has_answered, link), progress=member.transfers)
            if (answer := archive.answers.pop(link, None)) and answer.members:
                return answer
        if driver.now() > deadline:
            return None
        member.wait(lambda: False, SLICE_SECONDS)


def _wait(member: Member, spot: Spot, call: str) -> None:
    roster, meetings, name = member.roster, member.peer.meetings, _name(call)

    def dissenters() -> list[Card]:
        """Those that are here in another call, or that have gone by without making one."""
        return [
            card
            for card in roster.of(roster.fellows)
            if card.since <= spot
            and (
                card.call not in ("", call)
                if card.spot == spot
                else card.spot > spot and card.spot[0] == spot[0] and card.held[1] <= spot
            )
        ]

    def is_over() -> bool:
        return spot in meetings.results or bool(dissenters())

    # Each node has the whole timeout to get any further, and so has the result while its members stay.
    waited: dict[Any, float] = {}
    late: set[str] = set()
    spent, has_told = 0.0, False
    while not member.wait(is_over, SLICE_SECONDS):
        expected, transfers = meetings.expected(spot), member.transfers()
        absent = [card for card in expected if card.spot != spot or not card.call]
        keys: list[Any] = [(card.id, card.spot, transfers) for card in absent] or [
            (frozenset(card.id for card in expected), transfers)
        ]
        waited = {key: waited.get(key, 0) + SLICE_SECONDS for key in keys}
        who, spent = roster.name(*sorted(card.node for card in absent)), spent + SLICE_SECONDS
        if absent and not has_told and spent >= min(_QUIET_SECONDS, member.timeout / 2):
            has_told = True
            roster.warn("is waiting in %s() for %s", name, who)
        if max(waited.values()) < member.timeout:
            continue
        late.update(card.id for card in absent)
        roster.publish(gave_up=spot)  # on which a node whose program is held up excuses itself
        if absent and max(waited.values()) < member.timeout + member.peer.settings.silence:
            continue
        if roster.woke is not None and len(expected) == 1:
            raise CommunicationError(
                f"{member.name} was unresponsive for so long that the others went on without it, and it "
                f"found none of them again within {member.timeout:g} s, so {name}() would give only its own "
                "value. Start it again"
            )
        who = f"{who} did not call it" if absent else "the result did not come"
        raise CommunicationError(
            f"{member.name} waited {member.timeout:g} s in {name}(), but {who}. Make the same calls on "
            "every node; if one is only slow, raise timeout"
        )
    if spot in meetings.results and (missing := roster.of(late - meetings.results[spot].members)):
        roster.warn(
            "waited %g s in %s() for %s, and goes on without it until it is back",
            member.timeout,
            name,
            roster.name(*sorted(card.node for card in missing)),
        )
    for card in dissenters():
        if card.spot == spot and not holds(card, spot):
            raise Disagreement(_mismatch(roster.name(card.node), card.call, member.name, call))
        raise Disagreement(
            f"{member.name} called {name}(), but {roster.name(card.node)} went on without it, or gave it up. "
            "Make the same calls on every node, with the same meet_every"
        )


def _name(call: str) -> str:
    return call[1:].rpartition(" ")[0]


def _mismatch(who: str, theirs: str, node: str, own: str) -> str:
    there, here = _name(theirs), _name(own)
    what = f"{there}()" if there != here else "it with other shapes or dtypes"
    return f"{node} called {here}(), but {who} called {what}. Make the same calls on every node"
