"""Fashion-MNIST sorted by label over 16 nodes: overlapped gossip against all-reduce, at equal samples.

The nodes are simulated, with one peer a step, and nothing is timed. Every contender's learning rate is tuned
on seed 0 by its training accuracy. The figure is the mean model's test accuracy.
"""

import argparse
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import measuring
from _harness.measuring import count
from _harness.recipes import InputError, Job, fashion
from _harness.tuning import best_of, tune
from torch import nn

import torchgt

# The optimizer, its options, and the learning rate at which the search begins.
CONTENDERS: dict[str, tuple[Callable[..., torch.optim.Optimizer], dict[str, float], float]] = {
    "all-reduce AdamW": (torch.optim.AdamW, {}, 0.008),
    "GTAdamW": (torchgt.GTAdamW, {}, 0.008),
    "GTAdam": (torchgt.GTAdam, {}, 0.008),
    "all-reduce SGD": (torch.optim.SGD, {"momentum": 0.9}, 0.1),
    "GTSGD": (torchgt.GTSGD, {"momentum": 0.9}, 0.025),
}
MODELS: dict[str, Callable[[], nn.Module]] = {
    "cnn": fashion.make_model,
    "mlp": fashion.make_mlp,
}


def measure(args: argparse.Namespace, data: fashion.Data, name: str) -> dict[str, Any]:
    (kind, options, start), setting = CONTENDERS[name], fashion.Setting(args.nodes, steps=args.steps)

    def train(lr: float, seed: int) -> tuple[float, float]:
        job, model = Job(torch.device("cpu")), MODELS[args.model]
        run = fashion.train(kind, {"lr": lr, **options}, data, setting, job, seed, model)
        print(f"{name}, lr {lr:g}, seed {seed}: {run.train_accuracy:.2f}% in training", file=sys.stderr)
        return run.train_accuracy, 0.0 if run.diverged else run.test_accuracy[-1]

    runs: dict[tuple[float, int], list[float]] = {}

    def accuracies(lr: float, seed: int = 0) -> list[float]:
        if (lr, seed) not in runs:
            key = args.model, setting, name, lr, seed
            runs[lr, seed] = measuring.piece(args, key, partial(train, lr, seed))
        return runs[lr, seed]

    tried = tune(lambda lr: -accuracies(lr)[0], start) if args.tune else {start: 0.0}
    best = best_of(tried)
    tests = [accuracies(best, seed)[1] for seed in range(args.seeds)]
    return {"lr": best, "tried": {lr: accuracies(lr)[1] for lr in tried}, "accuracies": tests}


def tabulate(results: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name, result in results.items():
        each = ", ".join(f"{accuracy:.1f}" for accuracy in result["accuracies"])
        tried = ", ".join(f"{lr:g}: {accuracy:.1f}" for lr, accuracy in result["tried"].items())
        rows.append([name, f"{statistics.fmean(result['accuracies']):.1f}", each, f"{result['lr']:g}", tried])
    return measuring.table(["", "test accuracy", "on each seed", "best lr", "at each lr"], rows)


def main() -> None:
    parser = measuring.parser("label_skew", __doc__, resumable=True)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--model", choices=MODELS, default="cnn", help="(%(default)s)")
    add("--nodes", type=count, default=16, help="(16)")
    add("--steps", type=count, default=1500, help="(1500)")
    add("--seeds", type=count, default=1, help="(1)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search for the learning rates")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, steps=30, tune=False)
    args = parser.parse_args()
    try:
        data = fashion.load(args.data)
    except InputError as error:
        parser.error(str(error).removesuffix(", or add --download"))
    results = {name: measure(args, data, name) for name in args.contenders}
    heading = f"The {args.model.upper()} on {args.nodes} label-sorted nodes, after {args.steps} steps."
    measuring.report(args.out, "label_skew", f"{heading}\n\n{tabulate(results)}", results)


if __name__ == "__main__":
    main()
