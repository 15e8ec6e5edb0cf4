"""When each fragment wants a meeting, and when it would accept one."""

import dataclasses
import random
from collections.abc import Container

_EARLY, _SPREAD = 1 / 2, 1 / 8  # shares of a period: for accepting a call, and for making one
_CODE_NOISE = 0.25  # what a code leaves of a gap


@dataclasses.dataclass
class Turn:
    """One fragment's.

    Attributes:
        due, calls_at, ended: On the clock: its next meeting, its next call, and the end of its last round.
        last, steps: This node's count of steps at that end, and that round's own.
        is_unmet: That round has had no meeting, and the anchor is as it left it.
        rests_until: The count of steps before which it accepts no call.
        work: The steps of all nodes that have gone into it.
        met: When it last met each neighbor.
    """

    due: float
    calls_at: float
    work: int
    ended: float = 0.0
    last: int = 0
    steps: int = 0
    is_unmet: bool = False
    rests_until: int = 0
    met: dict[str, float] = dataclasses.field(default_factory=dict)


class Schedule:
    """The clock counts the fastest node's steps, so all nodes want meetings equally often.

    A meeting that comes early does not bring the next one forward, so a fragment has one in each period at
    most. Nodes call at slightly different times, or they would all call at once and refuse each other.

    Attributes:
        round_steps: This node's steps in a round, lately. It is never less than the period.
    """

    def __init__(self, count: int, period: int, work: int, draws: random.Random) -> None:
        self.period, self._draws = period, draws
        self.clock, self.steps, self.slowness = 0.0, 0, 1.0
        self.round_steps = float(period)
        dues = (period * (fragment + 1) / count for fragment in range(count))
        self.turns = [Turn(due, self._near(due), work) for due in dues]

    def _near(self, due: float) -> float:
        return due + self.period * _SPREAD * self._draws.uniform(-1, 1)

    def tick(self, slowness: float, nodes: int) -> None:
        self.clock, self.steps, self.slowness = self.clock + slowness, self.steps + 1, slowness
        for turn in self.turns:
            turn.work += nodes

    def is_free(self, fragment: int, ahead: int = 0) -> bool:
        """Now, or so many steps `ahead`."""
        turn = self.turns[fragment]
        is_near = self.clock + ahead * self.slowness >= turn.due - _EARLY * self.period
        return is_near and self.steps + ahead >= turn.rests_until

    def wanted(self) -> list[int]:
        """The fragments that should call now, the most overdue first."""
        found = (i for i, turn in enumerate(self.turns) if self.clock >= turn.calls_at and self.is_free(i))
        return sorted(found, key=lambda fragment: self.turns[fragment].due)

    def choose(self, fragment: int, free: list[str], neighbors: int) -> str:
        """The free neighbor that it met longest ago. One twice in a row mixes nothing, so it may be none."""
        turn = self.turns[fragment]
        if neighbors > 1 and turn.met and self.clock - turn.ended < (1 + _EARLY) * self.round_steps:
            free = [key for key in free if key != max(turn.met, key=turn.met.__getitem__)]
        self._draws.shuffle(free)
        return min(free, key=lambda key: turn.met.get(key, 0.0), default="")

    def note_partner(self, fragment: int, partner: str, neighbors: Container[str]) -> None:
        turn = self.turns[fragment]
        turn.met = {key: when for key, when in turn.met.items() if key in neighbors} | {partner: self.clock}

    def end_round(self, fragment: int) -> bool:
        """False if the last one will do, as it is recent and its call was refused."""
        turn = self.turns[fragment]
        is_recent = self.clock - turn.ended < _EARLY * self.period
        if (turn.is_unmet and is_recent) or turn.last == self.steps:
            return False
        turn.ended, turn.last, turn.steps, turn.is_unmet = (
            self.clock,
            self.steps,
            self.steps - turn.last,
            True,
        )
        self.round_steps += (max(turn.steps, self.period) - self.round_steps) / len(self.turns)
        return True

    def move_on(self, fragment: int) -> None:
        """Its last round has had a meeting, or will have none."""
        turn = self.turns[fragment]
        is_on_time = turn.ended <= turn.due + _SPREAD * self.period + self.slowness
        turn.due = (turn.due if is_on_time else turn.ended) + self.period
        turn.calls_at, turn.is_unmet = self._near(turn.due), False
        # A move that came late in its round would overshoot along steep directions.
        turn.rests_until = 2 * self.steps - turn.last

    def retry(self, fragment: int) -> None:
        self.turns[fragment].calls_at = self.clock + self._draws.uniform(0, 2 * self.slowness)

    def catch_up(self, fragment: int, lead: int, trust: float) -> None:
        self.turns[fragment].work += round(max(-lead, 0) * (1 - _CODE_NOISE * (1 - trust)))
