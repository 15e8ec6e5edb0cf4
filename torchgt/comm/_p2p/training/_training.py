"""What surrounds an optimizer's step on an open network: its pace, its waits, and who trains the same."""

import collections
import contextlib
import json
import math
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

from ..._errors import Disagreement
from ..._protocol._network import relative
from ..._protocol._roll_call import digest
from ..protocol._messages import NEVER, Card, printable
from ._joining._handover import Handover
from ._member import Member
from ._progress import Progress
from ._verdict import Verdicts

LEAD = 8  # steps that a node may take without an update from any neighbor
_EVEN = 1.25  # the ratio of speeds up to which two nodes count as equally fast
_UNUSUAL = 8  # a pause, in a node's usual steps


class Training:
    """Attributes:
    channel: The one whose layout is on this node's card.
    measures: Whether the channel is to keep its `distance`.
    steps: Taken by this process.
    """

    def __init__(self, member: Member, progress: Progress, handover: Handover) -> None:
        self.member, self.progress, self._handover = member, progress, handover
        self._peer, self._roster = member.peer, member.roster
        self.verdicts = Verdicts(member, progress, handover)
        self._weight, self._weighed = 1.0, (-1, -1)
        self.channel: Any = None
        self.measures = False
        self.steps = 0
        self._lead: float = 0
        self._differing: dict[str, float] = {}
        self._mark = self._latest = member.driver.now(), 0
        self._gaps: collections.deque[float] = collections.deque(maxlen=5)
        self._next_pace = self._active = 0.0
        self._fastest = self._usual = 0.0  # steps in a second of the others, and seconds in a step of its own
        self._has_told_of_delay = False
        self._peer.on_review.append(self._publish_pace)

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        member = self.member
        member.check()
        self._handover.ensure_start()
        member.driver.compute()
        if self.progress.total is None:  # otherwise the loop does these, between steps
            self._handover.get_ready()
            self._handover.serve()
        with member.driver.steady:
            yield
        self.verdicts.note_step()
        self.steps += 1
        self.note_activity()
        if self.steps > 1:
            self._gaps.append(self._active - self._latest[0])
            self._usual = statistics.median_low(self._gaps)
        self._latest = self._active, self.steps
        if self.steps == 1:
            self._mark = self._latest

    def note_activity(self) -> None:
        self._active = self.member.driver.now()

    def slowness(self, other: Card | None = None) -> float:
        """The steps that the fastest node takes in one of this node's, or of the slower of it and another."""
        ratio = self._fastest * self._usual
        if other and other.pace and self._usual:
            ratio = max(ratio, max(self._fastest, 1 / self._usual) / other.pace)
        return ratio if ratio > _EVEN else 1.0

    def relative_weight(self, own: float) -> float:
        """Over the mean of those present. It stays as it is once nodes that have finished may be leaving."""
        roster = self._roster
        if roster.own.weight != own:
            with self.member.turn():
                roster.publish(weight=own)
        if self._weighed != (state := (roster.revision, roster.reweighed)) and not (
            self.steps and self.progress.is_ending
        ):
            with self.member.driver.turn(idle=True):
                weights = [card.weight for card in roster.of(roster.fellows) if card.weight]
            self._weight, self._weighed = relative([own], weights or [own])[0], state
        return self._weight

    def check_channel(self, channel: object) -> None:
        if self.channel is not channel:
            raise RuntimeError(
                "an open network serves one optimizer at a time, and another has stepped since this one. "
                "Give one optimizer a parameter group for each part of the model"
            )

    def announce(self, channel: object, description: Mapping[str, Any], summary: str, limit: int) -> None:
        """From now on this channel sends and receives. Others get the summary, for their errors."""
        order = keeper.order() if (keeper := self._handover.keeper) else []
        layout = printable(f"{summary[:300]} [{digest(json.dumps([description, order])).hex()[:12]}]")
        with self.member.turn():
            own, self.channel = self._roster.own, channel
            self._peer.mail.reset(limit)
            changed = own.changed if own.layout in ("", layout) else self.progress.spot
            self._roster.publish(layout=layout, changed=changed)

    def begin_step(self) -> None:
        """Within a turn."""
        self.note_activity()
        self.progress.come_back()
        self._peer.resting = False
        self._roster.publish(begun=True, idle=False)
        self._compare_layouts()

    def keep_close(self) -> None:
        """Within a turn, before a step takes what has arrived: wait if it has run far ahead of everyone."""
        if self._lead >= LEAD:
            self._wait_for_mail()
        self._lead = 0 if any(link.inbox for link in self._peer.links.values()) else self._lead + 1

    def _wait_for_mail(self) -> None:
        member, mail, links = self.member, self._peer.mail, self._peer.links.values()
        began = member.driver.now()

        def progress() -> object:
            return [(link.advanced, card.moving) for link, card in mail.neighbors()]

        with member.depending_on(lambda: (link.advanced for link in links)):
            has_mail = member.wait(lambda: not mail.is_stuck(member.driver.now()), progress=progress)
        if not has_mail:
            self._roster.warn("no neighbor has stepped for %g s, so it goes on", member.timeout)
            self._lead = -math.inf  # until one does
        elif (waited := member.driver.now() - began) > member.timeout and not self._has_told_of_delay:
            self._has_told_of_delay = True
            self._roster.warn(
                "its links are so slow that a step has waited %.0f s for one message. GTLoCo, or a "
                "compressor, sends much less",
                waited,
            )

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
                    f"it trains {own.layout}, but {self._roster.name(card.node)} trains {card.layout}. Give "
                    "every node the same model, method and options, list the parameters in the same order, "
                    "and freeze or add parameters on all at the same step"
                )
                self._peer.fail(error)
                self.member.check()

    def _publish_pace(self, now: float) -> None:
        """Each new card goes to every node, so the pace is published seldom, and only if it has moved."""
        if now < self._next_pace:
            return
        self._next_pace = now + max(0.5, len(self._roster.reachable) / 16)
        others = (card for card in self._roster.of(self._roster.fellows) if card.id != self._roster.id)
        self._fastest = max((card.pace for card in others if not card.idle), default=0.0)
        if self.steps and now - self._active > max(self._peer.settings.silence, _UNUSUAL * self._usual):
            self._roster.publish(idle=True)
        (began, first), (ended, last), known = self._mark, self._latest, self._roster.own.pace
        if last > first and ended > began:
            pace, self._mark = (last - first) / (ended - began), self._latest
        else:
            pace = min(known, 1 / max(now - ended, 1e-9))
        if abs(pace - known) > 0.1 * known:
            self._roster.publish(pace=pace)
        if self._peer.settings.key:  # only members can ask for these
            windows = [link.window for link in self._peer.links.values() if link.window.rate]
            self._roster.publish(
                step=self.verdicts.number,
                rate=max((each.rate for each in windows), default=0.0),
                delay=min((each.delay for each in windows), default=0.0),
            )


def _recency(card: Card) -> tuple[Any, ...]:
    return card.changed, card.started, card.id
