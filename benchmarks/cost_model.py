"""A model of the time of a step, checked against link.py's results and projected to 1,024 nodes.

    step = overhead + max(compute, (1 - hidden) * compute + rounds * latency + vectors * size / bandwidth)

`hidden` is the share of the computation during which messages can travel. The check takes `compute` and
`overhead` from the loopback run, and predicts the limited links with nothing fitted to them.
"""

import itertools
import json
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from _harness import limited_links, measuring
from _harness.contenders import CONTENDERS
from matplotlib.axes import Axes

NODES = [2**power for power in range(3, 11)]


@dataclass(frozen=True)
class Link:
    mbit: int
    latency: float = 0.0  # seconds, one way

    def __str__(self) -> str:
        return f"{limited_links.link_name(self.mbit)}, {1e3 * self.latency:g} ms"


@dataclass(frozen=True)
class Traffic:
    """What one node sends in a step: `vectors` of the model's size in all, in consecutive `rounds`."""

    rounds: int
    vectors: float
    hidden: float


LINKS = [Link(100_000, 1e-5), Link(10_000, 1e-4), Link(10_000, 1e-3), Link(1000, 1e-3), Link(1000, 1e-2)]


def traffic(nodes: int, ddp_hidden: float) -> dict[str, Traffic]:
    """Ring all-reduce, and gossip with one peer a step."""
    return {
        "ddp": Traffic(2 * (nodes - 1), 2 * (nodes - 1) / nodes, ddp_hidden),
        "dsgd": Traffic(1, 1, 1.0),
        "gtsgd": Traffic(1, 2, 1.0),
        "gtsgd-blocking": Traffic(1, 2, 0.0),
    }


def step_seconds(sent: Traffic, link: Link, size: float, compute: float, overhead: float = 0.0) -> float:
    bandwidth = link.mbit * 1e6 / 8 * limited_links.PAYLOAD_SHARE
    wire = sent.rounds * link.latency + sent.vectors * size / bandwidth
    return overhead + max(compute, (1 - sent.hidden) * compute + wire)


def check(runs: Sequence[dict[str, Any]]) -> list[tuple[str, str, float, float]]:
    """(setting, contender, measured, predicted) for each limited link that has a loopback run to match."""
    steady = [run for run in runs if not run["stall_ms"] and "alone" in run["results"]]
    points = []
    for base, run in itertools.product(steady, steady):
        if base["mbit"] or not run["mbit"] or any(base[k] != run[k] for k in ("ranks", "widths", "batch")):
            continue
        loopback = {name: statistics.median(each["seconds"]) for name, each in base["results"].items()}
        layers = [(inputs + 1) * outputs for inputs, outputs in itertools.pairwise(run["widths"])]
        # DDP's first bucket leaves when only the first layer's gradient remains. A layer costs three
        # products, and the first two, as its input needs no gradient.
        ddp_hidden = layers[0] / (3 * sum(layers) - layers[0])
        for name, sent in traffic(run["ranks"], ddp_hidden).items():
            if name in loopback and name in run["results"]:
                compute, overhead = loopback["alone"], loopback[name] - loopback["alone"]
                predicted = step_seconds(sent, Link(run["mbit"]), 4 * sum(layers), compute, overhead)
                setting = f"{run['ranks']} ranks, {limited_links.link_name(run['mbit'])}"
                points.append((setting, name, statistics.median(run["results"][name]["seconds"]), predicted))
    return points


def project(name: str, link: Link, size: float, compute: float, overhead: float) -> list[float]:
    """The time of a step relative to ring all-reduce's, for each of `NODES`.

    All-reduce gets every benefit: no overhead, one bucket's latency, and the whole backward pass to hide in.
    """
    patterns = [traffic(nodes, ddp_hidden=2 / 3) for nodes in NODES]
    return [
        step_seconds(sent[name], link, size, compute, overhead * compute)
        / step_seconds(sent["ddp"], link, size, compute)
        for sent in patterns
    ]


def tabulate(points: Sequence[tuple[str, str, float, float]]) -> str:
    cells: dict[str, dict[str, str]] = {}
    for setting, name, measured, predicted in points:
        cell = f"{1e3 * predicted:.0f} ({predicted / measured - 1:+.0%})"
        cells.setdefault(CONTENDERS[name].label, {})[setting] = cell
    settings = list(dict.fromkeys(point[0] for point in points))
    rows = ([label, *(row.get(setting, "-") for setting in settings)] for label, row in cells.items())
    return measuring.table(["predicted ms (error)", *settings], rows)


def draw_check(axes: Axes, points: Sequence[tuple[str, str, float, float]]) -> None:
    for name, color in zip(dict.fromkeys(point[1] for point in points), measuring.COLORS, strict=False):
        pairs = [(1e3 * measured, 1e3 * predicted) for _, each, measured, predicted in points if each == name]
        axes.plot(*zip(*pairs, strict=True), "o", color=color, alpha=0.8, label=CONTENDERS[name].label)
    axes.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=0)
    axes.set(title="Checked", xlabel="measured, ms a step", ylabel="predicted, ms a step")
    axes.legend(frameon=False)


def draw_projection(axes: Axes, curves: dict[str, list[float]]) -> None:
    for (label, curve), color in zip(curves.items(), measuring.COLORS, strict=False):
        axes.semilogx(NODES, curve, "o-", markersize=3, color=color, label=label)
    axes.axhline(1, color="0.5", linestyle=":")
    axes.set_xticks(NODES, map(str, NODES))
    axes.minorticks_off()
    axes.set(title="Projected, not measured", xlabel="nodes", ylabel="GTSGD's step / ring all-reduce's")
    axes.set_ylim(bottom=0)
    axes.legend(title="link, latency", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def main() -> None:
    parser = measuring.parser("cost_model", __doc__)
    add = parser.add_argument
    add("results", nargs="*", type=Path, default=[Path("runs/link/link.json")], help="link.py's link.json")
    add("--megabytes", type=measuring.count, default=100, help="the projected model's size (100)")
    add("--compute-ms", type=measuring.count, default=200, help="its forward and backward pass (200)")
    add("--overhead", type=float, default=0.1, help="GTSGD's own work, as a share of that (0.1)")
    args = parser.parse_args()
    try:
        points = check([run for path in args.results for run in json.loads(path.read_text())["data"]])
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot read link.py's results ({error!r}); run it first, and name its link.json")
    workload = (1e6 * args.megabytes, args.compute_ms / 1e3, args.overhead)
    curves = {str(link): project("gtsgd", link, *workload) for link in LINKS}

    figure, (left, right) = measuring.figure(1, 2, (5.4, 3.8), width_ratios=(1, 1.1))
    draw_projection(right, curves)
    checked = "Nothing to check: that takes loopback and a limited link, each with the contender `alone`."
    if points:
        draw_check(left, points)
        checked = tabulate(points)
    heading = (
        f"Projection: GTSGD's step over ring all-reduce's, for {args.megabytes} MB, {args.compute_ms} ms of "
        f"computation and {args.overhead:.0%} overhead, by the number of nodes."
    )
    rows = ([label, *(f"{value:.2f}" for value in curve)] for label, curve in curves.items())
    text = "\n\n".join([checked, heading, measuring.table(["link, latency", *map(str, NODES)], rows)])
    measuring.report(args.out, "cost_model", text, {"check": points, "projection": curves}, figure)


if __name__ == "__main__":
    main()
