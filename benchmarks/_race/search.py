"""Tuning an entrant for a link.

Its iterates do not depend on the link, so its steps to the target are counted once, in a simulation. The time
of a step is taken from a short run of real processes on the link. Tuning lowers the product.
"""

import argparse
import itertools
import math
import sys
from functools import cached_property, partial

from _harness import measuring, tuning
from _harness.local_methods import Settings
from _harness.relay import LongLink

from _race.entrants import DDP, ENTRANTS, LADDERS
from _race.heat import Heat
from _race.task import Mark, Task, finish

_DIALS = "period", "count", "rank"  # the settings on which the time of a step depends


class Search:
    """Attributes:
    tried: The seconds that each setting took, or None where it could not beat an earlier one.
    """

    def __init__(self, args: argparse.Namespace, task: Task) -> None:
        self._args, self._task = args, task
        self.tried: dict[str, float | None] = {}

    def _descend(self, cost: tuning.Cost, start: Settings) -> Settings:
        ladders = {each: LADDERS[each] for each in (*_DIALS, "lr") if each in start}
        return tuning.descend(cost, start, ladders) if self._args.tune else start

    @cached_property
    def _all_reduce(self) -> tuple[Settings, float]:
        def loss(settings: Settings, to_beat: float = 0) -> float:
            job = DDP, settings, self._args.steps
            return measuring.piece(self._args, (self._task, *job), partial(self._task.simulate, *job))[-1][
                "loss"
            ]

        best = self._descend(loss, ENTRANTS[DDP].start)
        return best, loss(best)

    @property
    def target(self) -> float:
        """The loss that all-reduce has after `--steps`, at its best learning rate."""
        return self._all_reduce[1]

    def best(self, name: str, link: LongLink, start: Settings) -> Settings:
        return (
            self._all_reduce[0] if name == DDP else self._descend(partial(self._seconds, name, link), start)
        )

    def _seconds(self, name: str, link: LongLink, settings: Settings, to_beat: float) -> float:
        pace = self.pace(name, settings, link)["seconds"]
        seconds = pace * self.steps(name, settings, to_beat / pace)
        self.tried[key := f"{name}, {link}, {settings}"] = seconds if math.isfinite(seconds) else None
        print(f"{key}: {seconds:.0f} s, at {1e3 * pace:.0f} ms a step", file=sys.stderr)
        return seconds

    def pace(self, name: str, settings: Settings, link: LongLink) -> Mark:
        """A step's share of a mark, over whole periods after the first."""
        period = int(settings.get("period", 1))
        is_slow = name == DDP or (link.mbit < 10 and "period" not in settings)
        steps = 2 if name == DDP else 12 if is_slow else 48  # DDP's are long, and vary little
        first, span = max(period, 2 if is_slow else 8), period * -(-steps // period)
        dials = {each: settings[each] for each in _DIALS if each in settings}
        marks, seconds = range(first, first + span + 1, span), self._args.pass_ms / 1e3
        heat = Heat(self._task, name, ENTRANTS[name].start | dials, link, seconds, marks)
        before, after = measuring.piece(self._args, (self._task, name, dials, link, seconds), heat.run)
        return {key: (after[key] - value) / span for key, value in before.items()}

    def steps(self, name: str, settings: Settings, limit: float = math.inf) -> float:
        """To the target, or infinity past the limit. Only a later limit repeats a run that gave up."""
        if name == DDP:
            return self._args.steps
        limit = min(limit, self._args.max_steps)
        for attempt in itertools.count():
            key = self._task, name, sorted(settings.items()), self.target, attempt
            marks = measuring.piece(
                self._args, key, partial(self._task.simulate, name, settings, limit, self.target)
            )
            if not marks[-1]["loss"] > self.target or marks[-1]["step"] >= limit:
                return end["step"] if (end := finish(marks, self.target)) else math.inf
        raise AssertionError("the attempts have no end")
