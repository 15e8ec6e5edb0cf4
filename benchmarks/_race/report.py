"""The race's tables and picture, from what race.py records of each course."""

from collections.abc import Mapping, Sequence
from typing import Any

from _harness import measuring
from matplotlib.figure import Figure

from _race.entrants import ENTRANTS, LADDERS, Settings
from _race.heat import finish

Course = Mapping[str, Any]

_HEADER = ["", "settings", "seconds", "/ best DDP", "steps", "ms a step", "MB sent", "waiting", "step()"]


def _describe(settings: Settings) -> str:
    """A star marks a value at an end of its range."""
    ends = {name: (LADDERS[name][0], LADDERS[name][-1]) for name in settings}
    return ", ".join(f"{name} {value:g}{'*' * (value in ends[name])}" for name, value in settings.items())


def tabulate(course: Course, target: float) -> str:
    ends = {name: finish(each["marks"], target) for name, each in course["entrants"].items()}
    best_ddp = min((end["seconds"] for name, end in ends.items() if end and "ddp" in name), default=None)
    rows = []
    for name, end in ends.items():
        settings, last = course["entrants"][name]["settings"], course["entrants"][name]["marks"][-1]
        mark = end or last
        seconds = mark["seconds"]
        rows.append(
            [
                ENTRANTS[name].label,
                _describe(settings),
                f"{seconds:.1f}" if end else f"loss {last['loss']:.2f} after {seconds:.0f}",
                f"{seconds / best_ddp:.2f}" if end and best_ddp else "",
                f"{mark['step']:.0f}",
                f"{1e3 * seconds / mark['step']:.0f}",
                f"{mark['bytes'] / 1e6:.0f}",
                *(f"{mark[part] / seconds:.0%}" if part in mark else "" for part in ("waiting", "stepping")),
            ]
        )
    check = course["check"]
    return (
        f"{course['name']}. An echo takes {check['echo_ms']:.1f} ms, and a bulk transfer runs at "
        f"{check['mbit']:.0f} Mbit/s. A tiny model's step takes {check['ddp_ms']:.0f} ms with DDP and "
        f"{check['gtadamw_ms']:.0f} ms with GTAdamW. With no communication, the GPT's takes "
        f"{1e3 * course['alone']:.0f} ms.\n\n{measuring.table(_HEADER, rows)}"
    )


def draw(courses: Sequence[Course], target: float) -> Figure:
    """A bar for each entrant that finished, the soonest on top."""
    columns = min(len(courses), 2)
    figure, panels = measuring.figure(-(-len(courses) // columns), columns, (5.4, 3.0))
    for axes, course in zip(panels, courses, strict=False):
        ends = {name: finish(each["marks"], target) for name, each in course["entrants"].items()}
        times = sorted((end["seconds"], ENTRANTS[name].label) for name, end in ends.items() if end)
        if times:
            values = {label: measuring.Summary.of([seconds]) for seconds, label in times}
            measuring.bars(axes, values, [label for label in values if label.startswith("GT")])
        axes.set(title=course["name"], xlabel=f"seconds to a validation loss of {target:g}")
    for spare in panels[len(courses) :]:
        spare.set_visible(False)
    return figure
