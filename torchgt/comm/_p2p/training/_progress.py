"""The network's step, and where this node stands in the program that all nodes run."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

from ..protocol._collectives._meetings import after
from ..protocol._messages import AWAY, Spot, Ticks
from ._member import Member
from ._schedules import Schedules

Meetings = Callable[[int], int]
"""From a number of the loop, the first from there on at which the nodes meet."""


class Progress:
    """Outside `steps`, a spot's tag is 0. At step s it is 2 s + 1, or 2 s + 2 if the nodes meet there.

    Attributes:
        position: The number that the loop gives next, unless others are further on.
        before_loop, before_step: Called before the loop, and between its steps. They may `join_at` a place.
        after_meeting: Methods to call wherever a chance to change the parameters ends.
        was_excused: The others have gone on without this node, whose program was held up.
        greatest: On a sharded node, it gives the greatest of each of some numbers among the node's ranks.
    """

    def __init__(self, member: Member) -> None:
        self._member, self._peer, self._roster = member, member.peer, member.roster
        self.position = 0
        self.spot: Spot = 0, 0, 0
        self.total: int | None = None
        self.before_loop: Callable[[], None] = lambda: None
        self.before_step: Callable[[], None] = lambda: None
        self.at_rest: Callable[[], None] = lambda: None
        self.schedules = Schedules()
        self.after_meeting: list[weakref.WeakMethod[Any]] = []
        self.was_excused = False
        self.greatest: Callable[[list[int]], list[int]] | None = None
        self._peer.on_review.append(self._excuse)
        self._took_part = self._is_new = self._has_trained = False
        self._last_total = self._calls = 0

    @property
    def may_meet(self) -> bool:
        return self.spot[1] % 2 == 0

    @property
    def is_ending(self) -> bool:
        """Whether some node has begun the loop's last step, so that others may be leaving."""
        return self.total is not None and self._peer.front[0] >= self.total - 1

    @property
    def is_retracing(self) -> bool:
        """Whether this newcomer's program has yet to pass a loop that the network has finished."""
        is_before = self.total is None and self._last_total < self.position
        return is_before and self.spot[0] > 0 and not self._has_trained

    def _excuse(self, now: float) -> None:
        """If others have waited in vain for this node's program, let them go on until it comes back."""
        own, roster = self._roster.own, self._roster
        if own.since == AWAY or now - self._member.active < self._peer.settings.silence:
            return
        waiting = (card for card in roster.of(roster.fellows) if card.call and card.gave_up == card.spot)
        if any(card.spot >= max(own.spot, own.since) and card.id != own.id for card in waiting):
            roster.warn("the others have waited too long for its program, and go on for now")
            roster.publish(since=AWAY)
            self.was_excused = self._peer.resting = True
            self._peer.mail.restart()  # they must not go on counting this node's last gradient

    def come_back(self) -> None:
        """Within a turn: take part again, from the first collective that the others have yet to hold."""
        if self._roster.own.since == AWAY:
            cards = [card for card in self._roster.cards.values() if card.run == self._roster.own.run]
            self._roster.publish(since=max(max(card.held[1], after(card.gave_up)) for card in cards))

    def next_key(self) -> Spot:
        """Names the next collective. A newcomer skips whole loops, so those are told by their totals."""
        if self.total is not None:
            return self.spot
        self._calls += 1
        return -1, self._last_total, self._calls

    def join_at(self, position: int, front: Spot, ticks: Ticks) -> None:
        """Within a turn: take up a run whose state is from before `position`, and has come to `front`."""
        number, loop, begun = front
        self.position, self._is_new = position, True
        self._peer.front, self._peer.ticks = front, ticks
        self.schedules.ticks = ticks
        self.schedules.note(position - 1)
        self._move_to(number, ticks)
        self._peer.reach((self.position, loop, 0), self.schedules.ticks)
        self._took_part, self._has_trained, self.was_excused, self._calls = False, False, False, 0
        inside = 2 * self.position + 1
        self.spot = loop, 0 if self.total is None else inside, 0
        self._roster.publish(since=(loop, inside if begun else 0, 0), spot=self.spot)

    def steps(self, total: int, meetings: Meetings | None) -> Iterator[int]:
        member, peer = self._member, self._peer
        if self.total is not None:
            raise RuntimeError("comm.steps() is already running on this node; leave that loop first")
        self.before_loop()
        self._end_meeting()
        self.schedules.note(None)
        before, self._took_part, finished = self.spot, False, False
        with member.driver.steady, member.turn():
            self.total = total
            if self.position < total:
                peer.resting = False
                self._go_to(2 * self.position + 1, begun=True)
        try:
            while (number := self._begin(total, meetings)) < total:
                yield number
                if self.may_meet:
                    self._end_meeting()
                    with member.turn():
                        self._go_to(2 * number + 3)
            finished = True
        finally:
            self._end(total, finished, before)

    def agree(self) -> tuple[int, int, Ticks]:
        """Move a sharded node's ranks to one position. Returns what all then take for `_survey`."""
        assert self.greatest is not None
        schedules = self.schedules
        with self._member.turn(fresh=True):
            front, held, ticks = self._survey(True)
            ticks = ticks if len(ticks) == len(schedules.ticks) else schedules.ticks
            own = [self.position, front, held, *(each for pair in ticks for each in pair)]
        position, front, held, *counts = self.greatest(own)
        with self._member.turn():
            ticks = tuple(zip(counts[::2], counts[1::2], strict=True))
            if position > self.position and self._roster.own.since[1]:
                self._roster.publish(since=(self.spot[0], 2 * position + 1, 0))
            self._move_to(position, ticks)
        return front, held, ticks

    def _survey(self, may_have_missed: bool) -> tuple[int, int, Ticks]:
        """The furthest number that any node has begun, that of the last meeting held, and the ticks."""
        roster, loop, front = self._roster, self.spot[0], self._peer.front[0]
        held = (card.held[0] for card in roster.of(roster.fellows)) if may_have_missed else ()
        numbers = (tag // 2 - 1 if lap == loop else front for lap, tag, _ in held if lap >= loop)
        return front, max(numbers, default=0), self._peer.ticks

    def _begin(self, total: int, meetings: Meetings | None) -> int:
        member, peer, roster = self._member, self._peer, self._roster
        member.check()
        self.schedules.note(self.position - 1)
        self.before_step()
        agreed = self.agree() if self.greatest else None
        with member.turn(fresh=True):
            self.come_back()
            if self.position >= total:
                return total
            may_have_missed = bool(meetings and meetings(self.position) < peer.front[0])
            front, held, ticks = agreed or self._survey(may_have_missed)
            number, loop, self._took_part = max(self.position, front), self.spot[0], True
            if meetings and number > self.position:
                # A meeting that others have held without this node proves that it was away. It skips those.
                if (due := meetings(self.position)) < min(held, number):
                    due = meetings(held)
                    roster.publish(since=max((loop, 2 * min(due, number) + 1, 0), roster.own.since))
                number = min(number, due)
            self._move_to(min(number, total), ticks)
            if number < total:
                self.spot = loop, 2 * number + 1 + bool(meetings and meetings(number) == number), 0
                peer.reach((number, loop, 1), self.schedules.ticks)
        if number < total:
            self.at_rest()
            self.position = number + 1
        return number

    def _end(self, total: int, finished: bool, before: Spot) -> None:
        member, peer = self._member, self._peer
        with member.driver.turn():
            self.total = None
            if total != self._last_total:
                self._last_total, self._calls = total, 0
            self._has_trained |= self._took_part
            if self._took_part:
                self.spot, peer.resting = (self.spot[0] + 1, 0, 0), True
                if finished:
                    peer.reach((total, self.spot[0], 0), self.schedules.ticks)
                else:
                    peer.mail.restart()  # the others must not go on counting this node's last gradient
            elif self._is_new and self.spot[0]:  # it came after the loop, and now makes the calls that follow
                self.spot, peer.resting = (self.spot[0], 0, 0), True
            else:
                self.spot = before
            self._is_new = False
            self._roster.publish(spot=self.spot, call="")
        if not (member.is_closed or peer.failure):
            self.at_rest()

    def _go_to(self, tag: int, **more: Any) -> None:
        self.spot = self.spot[0], tag, 0
        self._roster.publish(spot=self.spot, call="", **more)

    def _move_to(self, number: int, ticks: Ticks) -> None:
        if number > self.position:
            self.schedules.skip(range(self.position, number), ticks)
            self.position = number

    def _end_meeting(self) -> None:
        self.after_meeting = [each for each in self.after_meeting if each()]
        for each in self.after_meeting:
            if method := each():
                method()
