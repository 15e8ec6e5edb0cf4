"""A small CNN on Fashion-MNIST with label-skewed nodes: all-reduce against DSGD, GTSGD and GTAdam.

    python recipes/fashion_cnn.py --download                              # every node in one process
    torchrun --nproc-per-node 4 recipes/fashion_cnn.py --data data        # the nodes shared among four

Each method runs at the step size that was best for the default setting. For another setting give several,
as in --lr 0.025 0.05 0.1: the first seed tries them all, and the best training accuracy decides.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _common import compressors, fashion, topology_flags
from _common.cli import InputError, Parser, integer, make_folder, positive, write_json
from _common.fashion import Run, Setting
from _common.jobs import Job, launch
from _common.plots import COLORS, plain
from matplotlib.figure import Figure

import torchgt


@dataclass(frozen=True)
class Method:
    label: str
    optimizer: Callable[..., torch.optim.Optimizer]
    lr: float
    color: str
    gossips: bool = True
    has_momentum: bool = True


METHODS = {
    "all-reduce": Method("All-reduce", torch.optim.SGD, 0.1, COLORS[6], gossips=False),
    "dsgd": Method("DSGD", torchgt.DSGD, 0.05, COLORS[0]),
    "gt-sgd": Method("GTSGD", torchgt.GTSGD, 0.05, COLORS[2]),
    "gt-adam": Method("GTAdam", torchgt.GTAdam, 0.01, COLORS[3], has_momentum=False),
    "gt-adamw": Method("GTAdamW", torchgt.GTAdamW, 0.008, COLORS[1], has_momentum=False),
    "all-reduce-adam": Method(
        "All-reduce Adam", torch.optim.Adam, 0.01, COLORS[4], gossips=False, has_momentum=False
    ),
}
DEFAULT_METHODS = ["all-reduce", "dsgd", "gt-sgd", "gt-adam"]


@dataclass(frozen=True)
class Result:
    lr: float
    runs: list[Run]  # at `lr`, one for each seed
    search: dict[float, Run]  # every step size tried, on the first seed

    @property
    def diverged(self) -> bool:
        return any(run.diverged for run in self.runs)


def make_parser() -> Parser:
    parser = Parser(
        prog="fashion_cnn.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shown, usual = "default: %(default)s", Setting()
    add = parser.add_argument
    add("--data", type=Path, default=Path("data"), metavar="DIR", help=f"holds the idx files; {shown}")
    add("--download", action="store_true", help="fetch Fashion-MNIST with torchvision into --data")
    add("--out", type=Path, default=Path("runs/fashion_cnn"), metavar="DIR", help=shown)
    add("--device", default="cpu", help=f"such as cuda; {shown}")
    add("--seeds", type=integer(0), nargs="+", default=[0, 1, 2], metavar="SEED", help="default: 0 1 2")

    add = parser.add_argument_group("network").add_argument
    add("--nodes", type=integer(1), help=f"default: {usual.nodes}, or as many as the topology's file has")
    topology_flags.add_flags(add, str(usual.topology))
    compressors.add_flag(add)
    add("--split", choices=["label", "dirichlet", "iid"], default=usual.split, help=shown)
    add("--alpha", type=positive, help="of the Dirichlet split: smaller is more skewed; default: 0.1")

    add = parser.add_argument_group("training").add_argument
    names = f"any of {', '.join(METHODS)}; default: all but the last two"
    add("--methods", nargs="+", choices=METHODS, default=DEFAULT_METHODS, metavar="METHOD", help=names)
    add("--lr", type=positive, nargs="+", help="step sizes to choose from, in place of each method's own")
    add("--momentum", type=float, default=0.9, help=f"of all but Adam; {shown}")
    add("--steps", type=integer(1), default=usual.steps, help=shown)
    add("--batch-size", type=integer(1), default=usual.batch_size, help=f"on each node; {shown}")
    add(
        "--adapt-then-combine",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="step before mixing, in every method that gossips; default: on",
    )
    return parser


def gossip_options(args: argparse.Namespace) -> dict[str, Any]:
    compact = isinstance(args.compressor, torchgt.compression.Compact)
    if compact and args.adapt_then_combine:
        raise InputError("a compact compressor sends only between steps; add --no-adapt-then-combine")
    return {"adapt_then_combine": args.adapt_then_combine, "compressor": args.compressor}


def make_setting(args: argparse.Namespace, job: Job) -> Setting:
    if args.alpha is not None and args.split != "dirichlet":
        raise InputError(f"--alpha is for --split dirichlet, not for {args.split}")
    if not 0 <= args.momentum < 1:
        raise InputError(f"--momentum must be at least 0 and below 1, got {args.momentum}")
    topology = topology_flags.make(args, args.nodes or Setting.nodes)
    methods = [METHODS[name] for name in args.methods]
    gossiping = [partial(method.optimizer, **gossip_options(args)) for method in methods if method.gossips]
    topology_flags.check(topology, args.nodes, gossiping)
    if (nodes := topology.num_nodes) < job.processes:
        raise InputError(f"{job.processes} processes cannot share {nodes} nodes; start fewer")
    alpha = (args.alpha or 0.1) if args.split == "dirichlet" else None
    return Setting(nodes, topology, args.split, alpha, args.steps, args.batch_size)


def measure(
    method: Method, args: argparse.Namespace, data: fashion.Data, setting: Setting, job: Job
) -> Result:
    options: dict[str, Any] = {}
    if method.has_momentum:
        options["momentum"] = args.momentum
    if method.gossips:
        options |= gossip_options(args)

    def run(lr: float, seed: int) -> Run:
        run = fashion.train(method.optimizer, {"lr": lr, **options}, data, setting, job, seed)
        if job.rank == 0:
            outcome = "diverged; try a smaller --lr"
            if not run.diverged:
                outcome = f"train {run.train_accuracy:.2f}%, test {run.test_accuracy[-1]:.2f}%"
            print(f"{method.label}, lr {lr:g}, seed {seed}: {outcome}", flush=True)
        return run

    first, *others = dict.fromkeys(args.seeds)
    search = {lr: run(lr, first) for lr in dict.fromkeys(args.lr or [method.lr])}
    best = max(search, key=lambda lr: search[lr].train_accuracy)  # the test set has no say
    return Result(best, [search[best], *(run(best, seed) for seed in others)], search)


def table(results: dict[str, Result]) -> str:
    lines = [f"{'method':<16}{'lr':>8}{'train %':>10}{'test %':>10}  test % of each seed"]
    for name, result in results.items():
        each = " ".join("diverged" if r.diverged else f"{r.test_accuracy[-1]:.2f}" for r in result.runs)
        train = test = "-"
        if not result.diverged:
            train = f"{statistics.mean(run.train_accuracy for run in result.runs):.2f}"
            test = f"{statistics.mean(run.test_accuracy[-1] for run in result.runs):.2f}"
        lines.append(f"{METHODS[name].label:<16}{result.lr:>8g}{train:>10}{test:>10}  {each}")
    return "\n".join(lines)


def draw(path: Path, results: dict[str, Result], title: str) -> None:
    """Accuracy and consensus error by step: a line for the mean over seeds, and a band for their range."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, result in results.items():
        method = METHODS[name]
        label = f"{method.label}, lr {result.lr:g}{' (diverged)' * result.diverged}"
        steps = min((run.steps for run in result.runs), key=len)
        panels = [(left, [run.test_accuracy for run in result.runs])]
        if method.gossips:
            # The last step size is next to zero, and so is the error then: it would flatten the rest.
            panels.append((right, [run.consensus_error[: len(steps)][:-1] for run in result.runs]))
        for axes, curves in panels:
            points = list(zip(*curves, strict=False))
            x = steps[: len(points)]
            axes.plot(x, list(map(statistics.mean, points)), ".-", color=method.color, label=label)
            low, high = list(map(min, points)), list(map(max, points))
            axes.fill_between(x, low, high, color=method.color, alpha=0.15, linewidth=0)
    left.set(xlabel="Steps", ylabel="Test accuracy of the mean model (%)")
    right.set(xlabel="Steps", ylabel="Consensus error")
    if right.dataLim.minposy < math.inf:  # else nothing gossiped, or every run diverged at once
        right.set_yscale("log")
    for axes in (left, right):
        axes.grid(color="0.91")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(handles=left.lines, loc="outside lower center", ncols=len(results), frameon=False)
    figure.suptitle(plain(title))
    figure.savefig(path, dpi=110)


def experiment(args: argparse.Namespace, job: Job) -> None:
    setting = make_setting(args, job)
    if args.download:
        if job.local_rank == 0:
            fashion.load(args.data, download=True)
        job.barrier()
    data = fashion.load(args.data)
    if len(data.train) < setting.nodes:
        raise InputError(f"{len(data.train)} images cannot give each of {setting.nodes} nodes one; use fewer")
    if job.rank == 0:
        make_folder(args.out)
    results = {name: measure(METHODS[name], args, data, setting, job) for name in dict.fromkeys(args.methods)}
    if job.rank == 0:
        content = {name: asdict(result) for name, result in results.items()}
        write_json(args.out / "results.json", content)
        title = (
            f"Fashion-MNIST on {setting.nodes} nodes: {args.split} split, {topology_flags.label(args)} graph"
        )
        draw(args.out / "fashion_cnn.png", results, title)
        print(f"\n{table(results)}\n\nThe figure and results.json are in {args.out}")


def main(argv: Sequence[str] | None = None) -> None:
    with make_parser().parsed(argv) as args, launch(args.device) as job:
        experiment(args, job)


if __name__ == "__main__":
    main()
