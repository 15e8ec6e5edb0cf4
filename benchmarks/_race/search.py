"""Tuning an entrant for a link, with its own code, on another seed than the race's.

Where the iterates do not depend on the link, the steps to the target are counted without one, and the time of
a step is taken from a short run on it. An entrant that is not in lockstep is timed on the link itself.
"""

import argparse
import itertools
import math
import sys
from dataclasses import replace
from functools import partial

from _harness import measuring, tuning
from _harness.relay import LongLink

from _race.entrants import ENTRANTS, LADDERS, Settings
from _race.heat import Heat, Mark, Task, finish


class Search:
    """The first course's search begins at the entrant's `start`, and the others' at that one's result.

    The others search only the dial and the learning rate, so DiLoCo keeps its first outer step.

    Attributes:
        tried: For each entrant, what each setting cost on each course, in seconds or else in steps.
    """

    def __init__(self, args: argparse.Namespace, task: Task, first: tuple[int, LongLink]) -> None:
        self._args, self._task, self._first = args, task, first
        self._best: dict[tuple[str, int, LongLink], Settings] = {}
        self.tried: dict[str, dict[str, float | None]] = {}

    def best(self, name: str, hosts: int, link: LongLink) -> Settings:
        name = ENTRANTS[name].tuned_as or name
        if (name, hosts, link) not in self._best:
            entrant, is_first = ENTRANTS[name], (hosts, link) == self._first
            start = entrant.start if is_first else self.best(name, *self._first)
            # What is not in lockstep keeps its first learning rate, as each trial of it is a whole race.
            again = (entrant.dial, "lr") if entrant.in_lockstep else (entrant.dial,)
            free = [each for each in start if is_first or each in again]
            cost = partial(self._cost, name, hosts, link)
            ladders = {each: LADDERS[each] for each in free}
            self._best[name, hosts, link] = tuning.descend(cost, start, ladders) if self._args.tune else start
        return self._best[name, hosts, link]

    def _cost(self, name: str, hosts: int, link: LongLink, settings: Settings, to_beat: float) -> float:
        entrant = ENTRANTS[name]
        heat = Heat(self._task, name, settings, hosts, link, 0, self._args.max_steps, self._args.every)
        if entrant.in_lockstep:
            pace = self._pace(heat, entrant.dial) if entrant.dial else 1
            end = self._finish(replace(heat, link=None), "step", to_beat / pace)
            cost = pace * end["step"] if end else math.inf
        else:
            end = self._finish(heat, "seconds", to_beat)
            cost = end["seconds"] if end else math.inf
        self.tried.setdefault(name, {})[f"{hosts} hosts, {link}, {settings}"] = cost if end else None
        print(f"{name}, {hosts} hosts, {link}, {settings}: {cost:.1f}", file=sys.stderr)
        return cost

    def _pace(self, heat: Heat, dial: str) -> float:
        """Seconds a step, over a whole period after the first."""
        value = heat.settings[dial]
        every = max(int(value), 4) if dial == "period" else 4
        heat = replace(heat, settings=ENTRANTS[heat.name].start | {dial: value}, steps=2 * every, every=every)
        key = "pace", heat.task.size, heat.task.tokens, heat.name, value, heat.hosts, heat.link
        first, second = measuring.piece(self._args, key, partial(heat.run, judged=False))
        return (second["seconds"] - first["seconds"]) / every

    def _finish(self, heat: Heat, measure: str, limit: float) -> Mark | None:
        """The finish, if it comes within the limit. A run that gave up is repeated only for a later limit."""
        for attempt in itertools.count():
            key = heat.task, heat.name, sorted(heat.settings.items()), heat.hosts, heat.link, attempt
            marks = measuring.piece(self._args, key, partial(heat.run, give_up=(measure, limit)))
            last = marks[-1]
            if not last["loss"] > heat.task.target or last[measure] >= limit or last["step"] >= heat.steps:
                return finish(marks, heat.task.target)
        raise AssertionError("the attempts have no end")
