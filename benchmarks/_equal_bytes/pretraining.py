"""A byte-level GPT from scratch, with a corpus for each node. The figure is the mean model's loss.

A run of the large model takes minutes, so a small one finds the outer settings. All of them are searched on
`--tune-on` nodes, and `outer_lr` and a free period again on each smaller number. The large model then
searches `lr` on the fewest nodes, and keeps it on the others.
"""

import argparse
import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from _harness import fortunes, measuring, stacked_gpt
from _harness.local_methods import ALL_REDUCE, METHODS, Settings, describe
from _harness.measuring import count
from _harness.recipes import gpt

from _equal_bytes.trials import Result, Trials, simulate

_SMALL_LR, _LARGE_LR = 0.0011, 0.00051  # where the searches begin


@dataclass(frozen=True)
class Task:
    nodes: int
    size: gpt.Size
    tokens: int
    steps: int


def train(folder: Path, task: Task, name: str, settings: Settings) -> Result:
    problem = stacked_gpt.Languages(fortunes.load(folder, task.nodes), task.size, task.tokens)
    run = partial(problem.run, steps=task.steps, schedule=partial(gpt.warm_up_and_decay, steps=task.steps))
    end, bits = simulate(run, name, settings, **stacked_gpt.ADAMW)
    return {"cost": math.inf if end["diverged"] else end["loss"], "bits": bits}


def measure(args: argparse.Namespace, trials: Trials, name: str) -> dict[int, Result]:
    large = Task(args.tune_on, args.size, args.tokens, args.steps)
    small, outer, lr = replace(large, size=gpt.Size(1, 64)), METHODS[name].start, _LARGE_LR
    if outer := outer and {"lr": _SMALL_LR} | outer:
        outer = trials.best(small, name, outer, outer)
    results: dict[int, Result] = {}
    for nodes in sorted(args.nodes):
        task = replace(large, nodes=nodes)
        fewer = replace(small, nodes=min(nodes, args.tune_on))
        settings = trials.best(fewer, name, outer, ["outer_lr", "period"]) if outer else {}
        settings = (
            settings | {"lr": lr} if results else trials.best(task, name, settings | {"lr": lr}, ["lr"])
        )
        results[nodes], lr = trials.run(task, name, settings), settings["lr"]
    return results


def add_flags(parser: argparse.ArgumentParser, quick: bool) -> None:
    add = parser.add_argument
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    add("--nodes", type=count, nargs="+", default=[2] if quick else [4, 8, 16], help="(4 8 16)")
    add("--tune-on", type=count, default=2 if quick else 8, metavar="NODES", help="(8)")
    add("--steps", type=count, default=60 if quick else 3000, help="(3000)")
    add("--tokens", type=int, choices=range(64, 4097, 64), default=128, metavar="N", help="on a node (128)")
    default = [ALL_REDUCE, "gtloco", "streaming", "sparseloco", "gasloc"]
    add("--methods", nargs="+", choices=METHODS, default=default)
    parser.set_defaults(size=gpt.Size(1, 32) if quick else gpt.Size(2, 192))


def run(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    fortunes.load(args.fortunes, max(*args.nodes, args.tune_on))
    trials = Trials(args, partial(train, args.fortunes))
    results = {name: measure(args, trials, name) for name in args.methods}
    rows = []
    for nodes, name in itertools.product(sorted(args.nodes), results):
        cost, bits, settings = (results[name][nodes][key] for key in ("cost", "bits", "settings"))
        rows.append(
            [METHODS[name].label, nodes, f"{cost:.3f}", f"{bits:.3f}" if bits else "", describe(settings)]
        )
    parameters = sum(param.numel() for param in gpt.GPT(args.size).parameters())
    heading = f"{parameters:,} parameters, and {args.steps} steps of {args.tokens} bytes on each node."
    table = measuring.table(["", "nodes", "loss", "bits a parameter and step", "settings"], rows)
    return f"{heading}\n\n{table}", {"results": results, "tried": trials.tried}
