"""The network's step, and where this node stands in the program that all nodes run."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

from .._overlay._messages import Spot, Ticks
from ._member import Member
from ._schedules import Schedules


class Progress:
    """Outside `steps`, a spot's tag is 0. At step s it is 2 s + 1, or 2 s + 2 if the nodes meet there.

    Attributes:
        position: The number that the loop gives next, unless others are further on.
        before_loop, before_step: Called before the loop, and between its steps. They may `join_at` a place.
        after_meeting: Methods to call wherever a chance to change the parameters ends.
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
        self._move_to(number)
        self._peer.reach((self.position, loop, 0), self.schedules.ticks)
        self._took_part, self._has_trained, self._calls = False, False, 0
        inside = 2 * self.position + 1
        self.spot = loop, 0 if self.total is None else inside, 0
        self._roster.publish(since=(loop, inside if begun else 0, 0), spot=self.spot)

    def steps(self, total: int, every: int | None) -> Iterator[int]:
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
            while (number := self._begin(total, every)) < total:
                yield number
                if self.may_meet:
                    self._end_meeting()
                    with member.turn():
                        self._go_to(2 * number + 3)
            finished = True
        finally:
            self._end(total, finished, before)

    def _begin(self, total: int, every: int | None) -> int:
        member, peer, roster = self._member, self._peer, self._roster
        member.check()
        self.schedules.note(self.position - 1)
        self.before_step()
        with member.turn(fresh=True):
            if self.position >= total:
                return total
            number, loop, self._took_part = max(self.position, peer.front[0]), self.spot[0], True
            if every and number > self.position:
                # A meeting that others have held without this node proves that it was away. It skips those.
                held = (card.held[0] for card in roster.of(roster.fellows))
                last = max(
                    (tag // 2 - 1 if lap == loop else total for lap, tag, _ in held if lap >= loop), default=0
                )
                due = -(-self.position // every) * every
                if due < min(last, number):
                    due = -(-last // every) * every
                    roster.publish(since=(loop, 2 * min(due, number) + 1, 0))
                number = min(number, due)
            self._move_to(min(number, total))
            if number < total:
                self.spot = loop, 2 * number + 1 + bool(every and number % every == 0), 0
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

    def _move_to(self, number: int) -> None:
        if number > self.position:
            self.schedules.skip(range(self.position, number), self._peer.ticks)
            self.position = number

    def _end_meeting(self) -> None:
        self.after_meeting = [each for each in self.after_meeting if each()]
        for each in self.after_meeting:
            if method := each():
                method()
