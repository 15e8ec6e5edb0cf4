"""The recipes' figures. They need no display, and leave matplotlib's global state alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

# Okabe and Ito's palette, whose colors stay distinct for color-blind readers.
COLORS = ("#D55E00", "#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#000000")
_DPI = 130


@dataclass(frozen=True)
class Curve:
    label: str
    residual: Sequence[float]
    color: str
    dashed: bool = False


def plain(text: str) -> str:
    """A user's text as matplotlib can draw it. A pair of dollar signs would be read as a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")  # a file's name need not be Unicode


def save(path: Path, figure: Figure, title: str) -> None:
    figure.suptitle(plain(title), fontsize=11.5, wrap=False)
    figure.savefig(path, dpi=_DPI, bbox_inches="tight")


def panels(path: Path, curves: Mapping[str, Sequence[Curve]], title: str) -> None:
    """Plot residuals on a logarithmic scale, with a panel for each heading."""
    figure = Figure(figsize=(3.3 * len(curves), 3.7), layout="constrained")
    figure.suptitle(plain(title), fontsize=11.5)
    row = figure.subplots(ncols=len(curves), sharey=True, squeeze=False)[0]
    for axes, heading in zip(row, curves, strict=True):
        _draw(axes, curves[heading])
        axes.set_title(heading, fontsize=10)
        axes.label_outer()
    figure.savefig(path, dpi=_DPI)


def _draw(axes: Axes, curves: Sequence[Curve]) -> None:
    # A diverging run leaves the frame, instead of flattening the others.
    ceiling = 1e8 * max(curve.residual[0] for curve in curves)
    for curve in curves:
        style = (0, (4, 1.5)) if curve.dashed else "-"
        residual = np.minimum(curve.residual, 1e3 * ceiling)
        axes.semilogy(residual, label=curve.label, color=curve.color, linestyle=style, linewidth=1.8)
    if axes.dataLim.ymax > ceiling:
        axes.set_ylim(min(min(curve.residual) for curve in curves) / 3, ceiling)
    axes.set(xlabel="Epochs", ylabel="Mean squared distance to the optimum")
    _finish(axes)


def _finish(axes: Axes) -> None:
    axes.margins(x=0)
    axes.grid(color="0.91")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(edgecolor="none", framealpha=0.9)


def validation_losses(
    path: Path, steps: Sequence[int], losses: Mapping[str, Sequence[float]], title: str
) -> None:
    """Plot the loss on each node's text, and their mean. Too many nodes to tell apart are gray."""
    figure, axes = _figure(7.2, 4.3, title)
    for number, (name, curve) in enumerate(losses.items()):
        label, color = plain(name), COLORS[number % len(COLORS)]
        if len(losses) >= len(COLORS):
            label, color = "each node" * (number == 0), "0.7"
        axes.plot(steps, curve, ".-", color=color, linewidth=1.2, label=label)
    axes.plot(steps, np.mean(list(losses.values()), axis=0), color="black", linewidth=2.2, label="mean")
    axes.set(xlabel="Steps", ylabel="Validation loss of the mean model (nats per token)")
    _finish(axes)
    figure.savefig(path, dpi=_DPI)


def network(path: Path, graph: nx.Graph, classes: Sequence[int], names: Sequence[str], title: str) -> None:
    """Draw a graph on nodes 0..n-1, where node i belongs to the class called `names[classes[i]]`."""
    figure, axes = _figure(5.2, 5.5, title)
    positions = nx.get_node_attributes(graph, "pos")
    if len(positions) < len(graph):
        # The better layout takes time that grows with the square of the number of nodes.
        small = len(graph) <= 300
        positions = nx.kamada_kawai_layout(graph.to_undirected()) if small else nx.circular_layout(graph)
    points = np.array([positions[node] for node in range(len(graph))])
    links = [points[[sender, receiver]] for sender, receiver in graph.edges]
    axes.add_collection(LineCollection(links, colors="0.72", linewidths=0.55, zorder=1))
    size = min(90, max(6, 5500 / len(graph)))
    for number, name in enumerate(names):
        x, y = points[np.equal(classes, number)].T
        color, marker = COLORS[(2 * number) % len(COLORS)], "os^D"[number % 4]
        axes.scatter(x, y, s=size, c=color, marker=marker, edgecolors="white", linewidths=0.7, label=name)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=len(names), frameon=False)
    figure.savefig(path, dpi=_DPI)


def _figure(width: float, height: float, title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    axes.set_title(plain(title), fontsize=11.5)
    return figure, axes
