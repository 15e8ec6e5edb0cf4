"""What surrounds an optimizer's step on an open network: its pace, its waits, and who trains the same."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from .._errors import Disagreement
from .._overlay._messages import NEVER, Card, printable
from .._overlay._roster import log
from .._protocol._roll_call import digest
from ._joining._handover import Handover
from ._member import Member
from ._progress import Progress

LEAD = 8  # steps that a node may take without an update from any neighbor


class Training:
    """Attributes:
    channel: The one whose layout is on this node's card.
    measures: Whether the channel is to keep its `distance`.
    steps: Taken by this process.
    """

    def __init__(self, member: Member, progress: Progress, handover: Handover) -> None:
        self.member, self.progress, self._handover = member, progress, handover
        self._peer, self._roster = member.peer, member.roster
        self.channel: Any = None
        self.measures = False
        self.steps = 0
        self._lead: float = 0
        self._differing: dict[str, float] = {}
        self._mark = self._latest = member.driver.now(), 0
        self._next_pace = 0.0
        self._peer.on_review = self._publish_pace

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        member = self.member
        member.check()
        self._handover.ensure_start()
        member.driver.compute()
        if self.progress.total is None:  # otherwise the loop does these, between steps
            self._handover.follow()
            self._handover.serve()
        with member.driver.steady:
            yield
        self.steps += 1
        self._latest = member.driver.now(), self.steps
        if self.steps == 1:
            self._mark = self._latest

    def announce(self, channel: object, description: Mapping[str, Any], summary: str, limit: int) -> None:
        """From now on this channel sends and receives. Others get the summary, for their errors."""
        order = keeper.order() if (keeper := self._handover.keeper) else []
        layout = printable(f"{summary[:300]} [{digest(json.dumps([description, order])).hex()[:12]}]")
        with self.member.turn():
            own, self.channel = self._roster.own, channel
            self._peer.mail.reset(limit)
            changed = own.changed if own.layout in ("", layout) else self.progress.spot
            self._roster.publish(layout=layout, changed=changed)

    def keep_close(self) -> None:
        """Within a turn, before a step takes what has arrived: wait if it has run far ahead of everyone."""
        member, mail = self.member, self._peer.mail
        self._peer.resting = False
        if not self._roster.own.begun:
            self._roster.publish(begun=True)
        self._compare_layouts()
        if self._lead >= LEAD and not member.wait(lambda: not mail.is_stuck(member.driver.now())):
            log.warning(
                "node %d: no neighbor has stepped for %g s, so it goes on", member.node, member.timeout
            )
            self._lead = -math.inf  # until one does
        self._lead = 0 if any(link.inbox for link in self._peer.links.values()) else self._lead + 1

    def _compare_layouts(self) -> None:
        """Nodes change their layout one after another. Once both are past that point, one must yield."""
        own, now = self._roster.own, self.member.driver.now()
        others = [card for _, card in self._peer.mail.neighbors() if card.layout not in ("", own.layout)]
        self._differing = {card.id: self._differing.get(card.id, now) for card in others}
        for card in others:
            earlier, later = sorted([own, card], key=_recency)
            both_past = min(own.spot[:2], card.spot[:2]) > later.changed[:2]
            overdue = now - self._differing[card.id] > self.member.timeout
            if NEVER < later.changed < earlier.since and self._handover.keeper:
                self._handover.is_outdated |= earlier is own
            elif later is own and (both_past or overdue):
                error = Disagreement(
                    f"it trains {own.layout}, but node {card.node} trains {card.layout}. Give every node the "
                    "same model, method and options, list the parameters in the same order, and freeze or "
                    "add parameters on all at the same step"
                )
                self._peer.fail(error)
                self.member.check()

    def _publish_pace(self, now: float) -> None:
        """Each new card goes to every node, so the pace is published seldom, and only if it has moved."""
        if now < self._next_pace:
            return
        self._next_pace = now + max(0.5, len(self._roster.reachable) / 16)
        (began, first), (ended, last), known = self._mark, self._latest, self._roster.own.pace
        if last > first and ended > began:
            pace, self._mark = (last - first) / (ended - began), self._latest
        else:
            pace = min(known, 1 / max(now - ended, 1e-9))
        if abs(pace - known) > 0.1 * known:
            self._roster.publish(pace=pace)


def _recency(card: Card) -> tuple[Any, ...]:
    return card.changed, card.started, card.id
