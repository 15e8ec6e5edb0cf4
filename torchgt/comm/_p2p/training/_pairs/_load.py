"""How many meetings a link can carry at once, and saying so when that is too few."""

import weakref
from collections.abc import Collection, Mapping

from ...protocol._connection import Connection
from ...protocol._roster import Roster
from ._schedule import Schedule

_FEWEST, _FIRST = 2, 4  # meetings at once on a link
_QUEUE = 2  # letters that may wait for the uplink
_HEADROOM = 1.5  # letters are answered only between steps, so a link is never full
_PERIODS, _ENOUGH = 4, 0.8  # over which the meetings are counted, and the share that must take place


class Load:
    """A link gets as many meetings as keep it busy. More would only make each of them later."""

    def __init__(self, roster: Roster, schedule: Schedule, bytes_a_period: int) -> None:
        self._roster, self._schedule, self._bytes = roster, schedule, bytes_a_period
        self._limits: weakref.WeakKeyDictionary[Connection, int] = weakref.WeakKeyDictionary()
        self._since: tuple[float, int, float] | None = None
        self._met = self._congested = 0
        self._has_warned = False

    def has_room(self, link: Connection, under_way: int) -> bool:
        return under_way < self._limits.get(link, _FIRST)

    def note_meeting(self, link: Connection, under_way: int, backlogs: Mapping[Connection, int]) -> None:
        """One of so many on this link has ended."""
        limit, self._met = self._limits.get(link, _FIRST), self._met + 1
        if not backlogs.get(link):
            self._limits[link] = limit + (under_way >= limit)
        elif sum(backlogs.values()) > _QUEUE:
            self._limits[link] = max(limit - 1, _FEWEST)

    def note_step(self, backlogs: Collection[int], now: float) -> None:
        schedule = self._schedule
        if not backlogs:  # with nobody to meet, the links are not to blame
            self._since, self._met, self._congested = None, 0, 0
            return
        clock, steps, began = self._since = self._since or (schedule.clock, schedule.steps, now)
        self._congested += any(backlogs)
        if (periods := (schedule.clock - clock) / schedule.period) < _PERIODS or now <= began:
            return
        if not self._met and self._congested:
            return  # one code takes longer than all these steps
        share = self._met / len(schedule.turns) / periods
        if share < _ENOUGH and 4 * self._congested > schedule.steps - steps and not self._has_warned:
            self._has_warned = True
            self._roster.warn(
                "its links are too slow for sync_every=%d, so it meets about every %.0f steps. The "
                "run stays stable, but learns less in each step. That setting needs %.3g Mbit/s each way",
                schedule.period,
                schedule.period / share,
                8e-6 * _HEADROOM * self._bytes * periods / (now - began),
            )
        self._since, self._met, self._congested = None, 0, 0
