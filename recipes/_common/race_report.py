"""The figure, the table and the CSV file of a comparison."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter
from tqdm import tqdm

from _common import plots
from _common.race import FAMILIES, METHODS, Run

_STYLES: dict[str, dict[str, Any]] = dict(
    zip(
        FAMILIES,
        [
            {"linestyle": (0, (1, 1.2)), "linewidth": 1.8},
            {"linestyle": (0, (4, 1.5)), "linewidth": 1.6},
            {"linewidth": 1.5},
            {"linewidth": 2.7},
        ],
        strict=True,
    )
)


def draw(path: Path, runs: Mapping[str, Run], title: str, target: float) -> None:
    """Each family has a kind of line, and within it each method a color."""
    names = [name for name in METHODS if name in runs]
    figure = Figure(figsize=(13.5, max(4.6, 1.5 + 0.19 * len(names))), layout="constrained")
    figure.suptitle(plots.plain(title), fontsize=11.5)
    by_epochs, by_rounds, by_bytes = figure.subplots(1, 3, sharey=True)
    entries: list[Line2D] = []
    family = None
    for position, name in enumerate(names):
        method, run = METHODS[name], runs[name]
        if method.family != family:
            family = method.family
            entries.append(Line2D([], [], linestyle="", label=family.capitalize()))
        style = {**_STYLES[family], "color": plots.COLORS[position % len(plots.COLORS)]}
        label = method.label + (f", lr {run.lr:g}" if run.lr else "") + ", diverged" * run.diverged
        entries += by_epochs.plot(run.epochs, run.residual, label=label, **style)
        by_rounds.plot(run.rounds, run.residual, **style)
        by_bytes.plot(run.bytes_sent, run.residual, **style)

    start = next(iter(runs.values())).residual[0]
    lowest = max(target, min(min(run.residual) for run in runs.values()) / 3)
    highest = max((max(run.residual) for run in runs.values() if not run.diverged), default=1e4 * start)
    by_epochs.set(yscale="log", ylim=(min(lowest, start / 3), 2 * highest))
    by_epochs.set(xlabel="Epochs", ylabel="Mean squared distance to the optimum")
    for axes, field, label in (
        (by_rounds, "rounds", "Communication rounds"),
        (by_bytes, "bytes_sent", "Bytes sent per node"),
    ):
        points = [
            pair for run in runs.values() for pair in zip(getattr(run, field), run.residual, strict=True)
        ]
        if any(cost for cost, _ in points):
            axes.set_xscale("log", nonpositive="mask")
        axes.set_xlabel(label)
        axes.xaxis.set_major_formatter(EngFormatter("B" * (axes is by_bytes)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(x=0)
        # Begin shortly before the first progress, or the flat start would take half of a logarithmic axis.
        if progress := [cost for cost, residual in points if cost and residual < start / 2]:
            axes.set_xlim(left=max(axes.get_xlim()[0], min(progress) / 1.5))
    by_epochs.margins(x=0)
    for axes in (by_epochs, by_rounds, by_bytes):
        axes.grid(color="0.91")
        axes.spines[["top", "right"]].set_visible(False)
    legend = figure.legend(
        handles=entries, loc="outside right center", frameon=False, fontsize=9, handlelength=2.6
    )
    for text in legend.get_texts():
        if text.get_text().lower() in FAMILIES:
            text.set_fontweight("bold")
    figure.savefig(path, dpi=130)


def write_csv(path: Path, runs: Mapping[str, Run]) -> None:
    """A row for each method and epoch."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["method", "lr", "epochs", "rounds", "bytes_sent", "residual"])
        for name, run in runs.items():
            points = zip(run.epochs, run.rounds, run.bytes_sent, run.residual, strict=True)
            writer.writerows([name, run.lr, *point] for point in points)


def table(runs: Mapping[str, Run]) -> str:
    """Where each run ended, the best first."""
    rows = [["method", "step size", "residual", "epochs", "sent/node"]]
    for name, run in sorted(runs.items(), key=lambda item: item[1].badness()):
        residual = "diverged" if run.diverged else f"{run.residual[-1]:.1e}"
        sent = tqdm.format_sizeof(run.bytes_sent[-1], "B")
        rows.append(
            [METHODS[name].label, f"{run.lr:g}" if run.lr else "-", residual, f"{run.epochs[-1]:.0f}", sent]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
