"""A model of the time of a step, checked against other benchmarks' results, and two projections from it.

    step = overhead + max(compute, (1 - hidden) * compute + rounds * latency + vectors * size / bandwidth)

`hidden` is the share of the computation during which messages can travel. The checks take `compute` and
`overhead` from measurements of CPU time, and fit nothing to the links. link.py's links test the bandwidth
term, and race.py's the latency term too.
"""

import itertools
import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from _harness import limited_links, measuring
from _harness.contenders import CONTENDERS
from _race.entrants import ENTRANTS
from matplotlib.axes import Axes

NODES = [2**power for power in range(3, 11)]

Point = tuple[str, str, float, float]
"""The setting, the contender's label, and the measured and predicted seconds a step."""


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
LONG_LINKS = [Link(20, 0.075), Link(100, 0.025), Link(1000, 0.025)]
MODELS = {125e6: 0.25, 1e9: 2, 8e9: 4}
"""Parameters, and the seconds that a node is taken to compute in a step."""

RACERS = {"ddp-fp16": 16, "compact-4": 3.72, "compact-1": 0.685}
"""The bits that each sends for a number."""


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


def check(runs: Sequence[dict[str, Any]]) -> list[Point]:
    """Each of link.py's limited links that has a loopback run to match."""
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
                measured = statistics.median(run["results"][name]["seconds"])
                points.append((setting, CONTENDERS[name].label, measured, predicted))
    return points


def check_race(race: dict[str, Any]) -> list[Point]:
    """The tiny model's steps are nearly all latency. The GPT's overhead is the CPU time of its `step()`."""
    points = []
    for course in race["courses"]:
        given = course["link"]
        link = Link(given["mbit"], (given["delay_ms"] + given["jitter_ms"] / 2) / 1e3)
        patterns = traffic(race["hosts"], ddp_hidden=0)  # the race's DDP has one bucket
        # In each round of gloo's ring the receiver first says that it is ready, which is a second trip.
        ring, gossip = replace(patterns["ddp"], rounds=2 * patterns["ddp"].rounds), patterns["gtsgd"]
        for name, sent in [("DDP", ring), ("GTAdamW", gossip)]:
            measured, label = course["check"][f"{name.lower()}_ms"] / 1e3, f"{name}, tiny model"
            points.append((course["name"], label, measured, step_seconds(sent, link, 0, 0)))
        for name in filter(course["entrants"].__contains__, RACERS):
            pace, size = course["entrants"][name]["pace"], race["parameters"] * RACERS[name] / 8
            overhead, sent = pace.get("stepping", 0), ring if "ddp" in name else gossip
            predicted = step_seconds(sent, link, size, course["alone"], overhead)
            points.append((course["name"], ENTRANTS[name].label, pace["seconds"], predicted))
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


def plan(parameters: float, compute: float, link: Link, overhead: float) -> tuple[str, float, float]:
    """The setting to use, the share of the time spent computing, and the GB for parameters and their state.

    A message in every step gets only half of the link from TCP, as it did in the race. `GTLoCo` needs 5 bits
    for each parameter in a round, and no round below 8 steps has been tried.
    """
    for name, copies in ("compact-4", 3.88), ("compact-1", 3.30):  # from memory.py, beside weights and .grad
        size = 2 * parameters * RACERS[name] / 8
        share = compute / step_seconds(traffic(2, 0)["gtsgd"], link, size, compute, overhead * compute)
        if share > 0.6:
            return ENTRANTS[name].label, share, 4 * (2 + copies) * parameters / 1e9
    steps = max(math.ceil(5 * parameters / (1e6 * link.mbit * compute)), 8)
    seconds = step_seconds(
        Traffic(1, 1, 1.0), link, parameters * 4.14 / 8 / steps, compute, overhead * compute
    )
    return f"GTLoCo, sync_every={steps}", compute / seconds, 4 * (4 + 3.23) * parameters / 1e9


def tabulate(points: Sequence[Point]) -> str:
    cells: dict[str, dict[str, str]] = {}
    for setting, label, measured, predicted in points:
        cell = f"{1e3 * predicted:.0f} ({predicted / measured - 1:+.0%})"
        cells.setdefault(label, {})[setting] = cell
    settings = list(dict.fromkeys(point[0] for point in points))
    rows = ([label, *(row.get(setting, "-") for setting in settings)] for label, row in cells.items())
    return measuring.table(["predicted ms (error)", *settings], rows)


def draw_check(axes: Axes, points: Sequence[Point]) -> None:
    for label, color in zip(dict.fromkeys(point[1] for point in points), measuring.COLORS, strict=False):
        pairs = [(1e3 * measured, 1e3 * guess) for _, each, measured, guess in points if each == label]
        axes.plot(*zip(*pairs, strict=True), "o", color=color, alpha=0.8, label=label)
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
    add("results", nargs="*", type=Path, help="link.py's link.json (runs/link/link.json, unless --race)")
    add("--race", type=Path, metavar="FILE", help="race.py's race.json")
    add("--megabytes", type=measuring.count, default=100, help="the projected model's size (100)")
    add("--compute-ms", type=measuring.count, default=200, help="its forward and backward pass (200)")
    add("--overhead", type=float, default=0.1, help="gossip's own work, as a share of a pass (0.1)")
    args = parser.parse_args()
    paths = args.results or ([] if args.race else [Path("runs/link/link.json")])
    try:
        points = check([run for path in paths for run in json.loads(path.read_text())["data"]])
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot read link.py's results ({error!r}); run it first, and name its link.json")
    try:
        raced = check_race(json.loads(args.race.read_text())["data"]) if args.race else []
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot read race.py's results ({error!r}); run it first, and name its race.json")
    workload = (1e6 * args.megabytes, args.compute_ms / 1e3, args.overhead)
    curves = {str(link): project("gtsgd", link, *workload) for link in LINKS}
    large = [
        [f"{parameters / 1e9:g}B, {compute} s", str(link), *plan(parameters, compute, link, args.overhead)]
        for (parameters, compute), link in itertools.product(MODELS.items(), LONG_LINKS)
    ]

    figure, (left, right) = measuring.figure(1, 2, (5.4, 3.8), width_ratios=(1, 1.1))
    draw_projection(right, curves)
    if points or raced:
        draw_check(left, points or raced)
    parts = [tabulate(each) for each in (points, raced) if each] or [
        "Nothing to check: that takes loopback and a limited link, each with the contender `alone`."
    ]
    parts += [
        f"Projection: GTSGD's step over ring all-reduce's, for {args.megabytes} MB, {args.compute_ms} ms of "
        f"computation and {args.overhead:.0%} overhead, by the number of nodes.",
        _table(["link, latency", *map(str, NODES)], curves, ".2f"),
        "Projection: what to use for a large model.",
        measuring.table(
            ["model, pass", "link", "setting", "computing", "GB"],
            ([*row, f"{share:.0%}", f"{size:.1f}"] for *row, share, size in large),
        ),
    ]
    data = {"check": points + raced, "projection": curves, "large": large}
    measuring.report(args.out, "cost_model", "\n\n".join(parts), data, figure)


def _table(header: list[str], rows: dict[str, list[float]], spec: str) -> str:
    return measuring.table(header, ([label, *(f"{v:{spec}}" for v in row)] for label, row in rows.items()))


if __name__ == "__main__":
    main()
