"""An MLP on Fashion-MNIST, sorted by label. The figure is the mean model's test accuracy.

The settings are tuned on seed 0, by the training accuracy.
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import Any

from _harness import measuring
from _harness.local_methods import ALL_REDUCE, METHODS, Settings, describe
from _harness.measuring import count
from _harness.recipes import fashion

from _equal_bytes.trials import Result, Trials, simulate
from torchgt import experiments

_LR = 0.0011  # where the searches begin


def train(data: fashion.Data, task: tuple[int, int, int], name: str, settings: Settings) -> Result:
    (nodes, steps, seed), problem = task, data.problem(fashion.make_mlp)
    run = partial(experiments.run, problem, num_nodes=nodes, topologies=fashion.TOPOLOGY, splits="label")
    run = partial(run, seeds=[seed], steps=steps, schedule=fashion.cosine(steps), points=1)
    end, _ = simulate(run, name, settings)
    train, test = (0.0, 0.0) if end["diverged"] else 100 * end[["accuracy", "test_accuracy"]]
    return {"cost": 100 - train, "accuracy": test}


def add_flags(parser: argparse.ArgumentParser, quick: bool) -> None:
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--nodes", type=count, default=2 if quick else 8, help="(8)")
    add("--steps", type=count, default=60 if quick else 2000, help="(2000)")
    add("--seeds", type=count, default=1 if quick else 3, help="(3)")
    add("--methods", nargs="+", choices=METHODS, default=[ALL_REDUCE, "gtloco", "untracked", "diloco"])


def run(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    trials, setting = Trials(args, partial(train, fashion.load(args.data))), (args.nodes, args.steps)
    results, rows = {}, []
    for name in args.methods:
        start = {"lr": _LR, **METHODS[name].start}
        best = trials.best((*setting, 0), name, start, start)
        results[name] = each = [
            trials.run((*setting, seed), name, best)["accuracy"] for seed in range(args.seeds)
        ]
        seeds = ", ".join(f"{accuracy:.1f}" for accuracy in each)
        rows.append([METHODS[name].label, f"{statistics.fmean(each):.1f}", seeds, describe(best)])
    table = measuring.table(["", "test accuracy", "on each seed", "settings"], rows)
    heading = f"{args.nodes} nodes sorted by label, after {args.steps} steps."
    return f"{heading}\n\n{table}", {"results": results, "tried": trials.tried}
