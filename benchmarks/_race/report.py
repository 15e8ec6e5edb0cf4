"""The race's tables and picture, from what race.py records of each course."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from _harness import measuring
from _harness.local_methods import describe
from matplotlib.figure import Figure

from _race.entrants import ENTRANTS, LADDERS

Course = Mapping[str, Any]

_HEADER = ["", "settings", "seconds", "a whole run", "steps", "ms a step", "computing", "kB a step"]


def seconds_of(result: Mapping[str, Any]) -> float:
    return result["pace"]["seconds"] * (result["steps"] or math.inf)


def tabulate(course: Course) -> str:
    rows = []
    for name, each in course["entrants"].items():
        pace, whole = each["pace"], each.get("whole")
        rows.append(
            [
                ENTRANTS[name].label,
                describe(each["settings"], LADDERS),
                f"{seconds_of(each):.0f}" if each["steps"] else "unfinished",
                f"{whole['seconds']:.0f} in {whole['step']:.0f} steps"
                if whole
                else "unfinished" * ("whole" in each),
                f"{each['steps']:.0f}" if each["steps"] else "",
                f"{1e3 * pace['seconds']:.0f}",
                f"{course['alone'] / pace['seconds']:.0%}",
                f"{pace['bytes'] / 1e3:.1f}",
            ]
        )
    check = course["check"]
    return (
        f"{course['name']}. An echo takes {check['echo_ms']:.1f} ms, and a bulk transfer runs at "
        f"{check['mbit']:.3g} Mbit/s. A tiny model's step takes {check['ddp_ms']:.0f} ms with DDP and "
        f"{check['gtadamw_ms']:.0f} ms with GTAdamW. With no communication, the GPT's takes "
        f"{1e3 * course['alone']:.0f} ms.\n\n{measuring.table(_HEADER, rows)}"
    )


def draw(courses: Sequence[Course], target: float) -> Figure:
    """A bar for each entrant that finished, the soonest on top. One that is far behind leaves the panel."""
    columns = min(len(courses), 3)
    figure, panels = measuring.figure(-(-len(courses) // columns), columns, (5.2, 3.0))
    for axes, course in zip(panels, courses, strict=False):
        finished = {ENTRANTS[name].label: each for name, each in course["entrants"].items() if each["steps"]}
        if times := sorted((seconds_of(each), label) for label, each in finished.items()):
            longest = 6 * times[0][0]
            values = {label: measuring.Summary.of([min(seconds, longest)]) for seconds, label in times}
            texts = [f"{seconds:,.0f}{' →' * (seconds > longest)}" for seconds, _ in times]
            measuring.bars(axes, values, [label for label in values if label.startswith("GT")], texts=texts)
        axes.set(title=course["name"], xlabel=f"seconds to a validation loss of {target:.2f}")
    for spare in panels[len(courses) :]:
        spare.set_visible(False)
    return figure
