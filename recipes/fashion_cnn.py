"""A small CNN on Fashion-MNIST with label-skewed nodes: all-reduce against DSGD, GTSGD and GTAdam.

    python recipes/fashion_cnn.py --download                              # every node in one process
    torchrun --nproc-per-node 4 recipes/fashion_cnn.py --data data        # the runs shared among four

Each method runs at the step size that was best for the default setting. For another setting give several,
as in --lr 0.025 0.05 0.1: the first seed tries them all, and the best training accuracy decides.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import compressors, fashion, plots, topology_flags
from _common.cli import InputError, Parser, integer, make_folder, positive, show, write_json
from _common.jobs import Job, launch

import torchgt
from torchgt import experiments

# Each one's label, optimizer and step size.
METHODS: dict[str, tuple[str, Callable[..., Any], float]] = {
    "all-reduce": ("All-reduce", torch.optim.SGD, 0.1),
    "dsgd": ("DSGD", torchgt.DSGD, 0.05),
    "gt-sgd": ("GTSGD", torchgt.GTSGD, 0.05),
    "gt-adam": ("GTAdam", torchgt.GTAdam, 0.01),
    "gt-adamw": ("GTAdamW", torchgt.GTAdamW, 0.008),
    "all-reduce-adam": ("All-reduce Adam", torch.optim.Adam, 0.01),
}
DEFAULT_METHODS = ["all-reduce", "dsgd", "gt-sgd", "gt-adam"]
NODES = 16


def make_parser() -> Parser:
    parser = Parser(
        prog="fashion_cnn.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shown = "default: %(default)s"
    add = parser.add_argument
    add("--data", type=Path, default=Path("data"), metavar="DIR", help=f"holds the idx files; {shown}")
    add("--download", action="store_true", help="fetch Fashion-MNIST with torchvision into --data")
    add("--out", type=Path, default=Path("runs/fashion_cnn"), metavar="DIR", help=shown)
    add("--device", default="cpu", help=f"such as cuda; {shown}")
    add("--seeds", type=integer(0), nargs="+", default=[0, 1, 2], metavar="SEED", help="default: 0 1 2")

    add = parser.add_argument_group("network").add_argument
    add("--nodes", type=integer(1), help=f"default: {NODES}, or as many as the topology's file has")
    topology_flags.add_flags(add, fashion.TOPOLOGY)
    compressors.add_flag(add)
    add("--split", choices=["label", "dirichlet", "iid"], default="label", help=shown)
    add("--alpha", type=positive, help="of the Dirichlet split: smaller is more skewed; default: 0.1")

    add = parser.add_argument_group("training").add_argument
    names = f"any of {', '.join(METHODS)}; default: all but the last two"
    add("--methods", nargs="+", choices=METHODS, default=DEFAULT_METHODS, metavar="METHOD", help=names)
    add("--lr", type=positive, nargs="+", help="step sizes to choose from, in place of each method's own")
    add("--momentum", type=float, default=0.9, help=f"of all but Adam; {shown}")
    add("--steps", type=integer(1), default=1500, help=shown)
    add("--batch-size", type=integer(1), default=32, help=f"on each node; {shown}")
    add(
        "--adapt-then-combine",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="step before mixing, in every method that gossips; default: on",
    )
    return parser


def make_method(args: argparse.Namespace, name: str) -> Callable[..., Any]:
    options = {} if "adam" in name else {"momentum": args.momentum}
    if not name.startswith("all-reduce"):
        if isinstance(args.compressor, torchgt.compression.Compact) and args.adapt_then_combine:
            raise InputError("a compact compressor sends only between steps; add --no-adapt-then-combine")
        options |= {"adapt_then_combine": args.adapt_then_combine, "compressor": args.compressor}
    return partial(METHODS[name][1], **options)


def record(run: Any) -> dict[str, Any]:
    """One run's rows, for the JSON file. Accuracies are in percent."""
    diverged, run = bool(run["diverged"].iloc[0]), run.iloc[1:]
    run = run[np.isfinite(run["loss"] + run["consensus_error"])]
    return {
        "steps": run["step"].tolist(),
        "test_accuracy": (100 * run["test_accuracy"]).tolist(),
        "consensus_error": run["consensus_error"].tolist(),
        "train_accuracy": 0.0 if diverged else 100 * run["accuracy"].iloc[-1],
        "bytes_sent": 0.0 if diverged else run["bytes"].iloc[-1],
        "diverged": diverged,
    }


def experiment(args: argparse.Namespace, job: Job) -> None:
    if args.alpha is not None and args.split != "dirichlet":
        raise InputError(f"--alpha is for --split dirichlet, not for {args.split}")
    if not 0 <= args.momentum < 1:
        raise InputError(f"--momentum must be at least 0 and below 1, got {args.momentum}")
    topology = topology_flags.make(args, args.nodes or NODES)
    methods = {name: make_method(args, name) for name in args.methods}
    topology_flags.check(
        topology, args.nodes, [methods[each] for each in methods if "all-reduce" not in each]
    )
    if args.download:
        if job.local_rank == 0:
            fashion.load(args.data, download=True)
        job.barrier()
    data = fashion.load(args.data)
    if len(data.train) < (nodes := topology.num_nodes):
        raise InputError(f"{len(data.train)} images cannot give each of {nodes} nodes one; use fewer")
    if job.rank == 0:
        make_folder(args.out)

    with tempfile.TemporaryDirectory() as folder:  # so that the search's best run is not made again
        run: Callable[..., experiments.Results] = partial(
            experiments.run,
            data.problem(fashion.make_model, batch_size=args.batch_size, device=job.device),
            topologies={topology_flags.label(args): topology},
            splits=[("dirichlet", args.alpha or 0.1) if args.split == "dirichlet" else args.split],
            steps=args.steps,
            schedule=fashion.cosine(args.steps),
            points=10,
            folder=folder,
            **job.sharing(),
        )
        pairs = {f"{name} {lr}": (name, lr) for name in methods for lr in args.lr or [METHODS[name][2]]}
        rates = {key: lr for key, (_, lr) in pairs.items()}
        trials = run({key: methods[name] for key, (name, _) in pairs.items()}, lr=rates, seeds=args.seeds[:1])
        content: dict[str, Any] = {name: {"search": {}} for name in methods}
        for key, rows in trials.curves.groupby("method", sort=False):
            content[pairs[key][0]]["search"][rates[key]] = record(rows)
        for each in content.values():  # the test set has no say
            each["lr"] = max(each["search"].items(), key=lambda pair: pair[1]["train_accuracy"])[0]
        rates = {METHODS[name][0]: each["lr"] for name, each in content.items()}
        results = run(dict(zip(rates, methods.values(), strict=True)), lr=rates, seeds=args.seeds)
    if job.rank:
        return
    for each, (_, runs) in zip(content.values(), results.curves.groupby("method", sort=False), strict=True):
        each["runs"] = [record(rows) for _, rows in runs.groupby("seed", sort=False)]
    write_json(args.out / "results.json", content)
    for file, y in ("fashion_cnn.png", "test_accuracy"), ("consensus.png", "consensus_error"):
        plots.save(args.out / file, results.plot(y=y), f"Fashion-MNIST on {nodes} nodes")
    show(f"\n{results.table(y=['accuracy', 'test_accuracy'])}\n\nFigures and results.json are in {args.out}")


def main(argv: Sequence[str] | None = None) -> None:
    with make_parser().parsed(argv) as args, launch(args.device) as job:
        experiment(args, job)


if __name__ == "__main__":
    main()
