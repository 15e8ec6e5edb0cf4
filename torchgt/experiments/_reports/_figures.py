"""Curves as a figure. It needs no display, and leaves matplotlib's global state alone."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._utils._arguments import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which suits color-blind readers. The kinds of line tell methods apart in gray too.
_COLORS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_LINES = "-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (1, 1.2))
_LABELS = {
    "step": "Steps",
    "gradients": "Gradients per node",
    "bytes": "Bytes sent per node",
    "seconds": "Seconds (modelled)",
    "loss": "Training loss",
    "residual": "Squared distance to the optimum",
}


def draw(curves: Any, costs: Sequence[str], y: str) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    styles = {
        name: {"color": _COLORS[i % len(_COLORS)], "linestyle": _LINES[i % len(_LINES)], "linewidth": 1.6}
        for i, name in enumerate(curves["method"].unique())
    }
    topologies, splits = curves["topology"].unique(), curves["split"].unique()
    panels = list(itertools.product(splits, topologies, costs))
    columns = len(costs) if len(costs) > 1 else len(topologies) if len(topologies) > 1 else len(splits)
    rows, is_log = len(panels) // columns, _is_logarithmic(curves, y)
    size = 1.8 + 3.5 * columns, max(0.3 + 3 * rows, 0.4 + 0.21 * len(styles))
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    lowest, highest = np.inf, -np.inf
    for axes, (split, topology, x) in zip(grid.flat, panels, strict=True):
        own, lost = curves[(curves["split"] == split) & (curves["topology"] == topology)], []
        for name, runs in own.groupby("method", sort=False):
            healthy = runs[~runs["diverged"]]
            lost += [as_text(name)] * bool(runs["diverged"].any())
            low, high = _line(axes, healthy if len(healthy) else runs, x, y, is_log, styles[name])
            if len(healthy):
                lowest, highest = min(lowest, low), max(highest, high)
        lines = [as_text(f"{topology}, {split}")] * (len(topologies) * len(splits) > 1)
        lines += [f"diverged: {', '.join(lost)}"] * bool(lost)
        axes.set_title("\n".join(lines), fontsize=10, parse_math=False)
        _finish(axes, own.groupby("method")[x].max(), x, is_log)
    if highest > lowest:  # a run that diverges leaves the frame, instead of flattening the others
        margin = (highest / lowest) ** 0.04 if is_log else 0.04 * (highest - lowest)
        grid[0, 0].set_ylim(
            (lowest / margin, highest * margin) if is_log else (lowest - margin, highest + margin)
        )
    for axes in grid[:, 0]:
        axes.set_ylabel(_label(y))
    handles = [Line2D([], [], **style) for style in styles.values()]  # type: ignore[arg-type]
    legend = figure.legend(handles, ["name"] * len(styles), loc="outside right center", frameon=False)
    for text, name in zip(legend.get_texts(), styles, strict=True):  # it would drop a name that starts with _
        text.set(text=as_text(name), parse_math=False, fontsize=9)
    return figure


def _label(column: str) -> str:
    return _LABELS.get(column, column.replace("_", " ").capitalize())


def _is_logarithmic(curves: Any, y: str) -> bool:
    values = curves.loc[~curves["diverged"], y]
    spans_much = y.endswith("loss") and values.max() > 20 * values.min() > 0
    return bool(curves[y].max() > 0 and (y in ("residual", "consensus_error") or spans_much))


def _line(axes: Any, runs: Any, x: str, y: str, is_log: bool, style: dict[str, Any]) -> tuple[float, float]:
    """Draw the points that all seeds have, and return the range of their values."""
    each = [run[[x, y]].to_numpy(float) for _, run in runs.groupby("seed")]
    costs, values = np.array([run[: min(map(len, each))] for run in each]).transpose(2, 0, 1)
    kept = ((np.abs(values) < 1e100) & (values > (0 if is_log else -np.inf))).all(axis=0)
    costs, values = costs.mean(axis=0)[kept], values[:, kept]
    axes.plot(costs, np.exp(np.log(values).mean(axis=0)) if is_log else values.mean(axis=0), **style)
    axes.fill_between(costs, values.min(axis=0), values.max(axis=0), color=style["color"], alpha=0.15, lw=0)
    return values.min(initial=np.inf), values.max(initial=-np.inf)


def _finish(axes: Any, ends: Any, x: str, is_log: bool) -> None:
    from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

    if ends.max() > 20 * ends[ends > 0].min():
        axes.set_xscale("log", nonpositive="mask")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if ends.max() >= 10_000:
        axes.xaxis.set_major_formatter(EngFormatter("B" if x == "bytes" else ""))
    axes.set(xlabel=_label(x), yscale="log" if is_log else "linear")
    axes.margins(x=0)
    axes.grid(color="0.91")
    axes.spines[["top", "right"]].set_visible(False)
