"""BatchNorm on nodes whose labels differ: GTSGD against DDP with the same statistics on each node.

A small CNN trains on Fashion-MNIST over simulated nodes, and nothing is timed. Each contender's learning rate
is tuned on seed 0 by its training accuracy. Test accuracy is given for each source of BatchNorm's statistics.
With local BatchNorm each node has a model of its own, which is also tested on that node's mix of classes.
"""

import argparse
import math
import statistics
import sys
import warnings
from functools import cache, partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import torch
from _harness import measuring
from _harness.measuring import count
from _harness.recipes import InputError, fashion
from _harness.tuning import best_of, tune
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import torchgt
from torchgt.data import StackedLoader, split

NORMS: dict[str, Any] = {
    "BatchNorm": nn.BatchNorm2d,
    "local BatchNorm": lambda channels: torchgt.keep_local(nn.BatchNorm2d(channels)),
    "GroupNorm": partial(nn.GroupNorm, 4),
}
# How each trains, and its normalization. SyncBatchNorm takes its statistics over all nodes' batches.
CONTENDERS = {
    "DDP, SyncBatchNorm": ("pooled", "BatchNorm"),
    "DDP, BatchNorm": ("all-reduce", "BatchNorm"),
    "GTSGD, BatchNorm": ("gossip", "BatchNorm"),
    "GTSGD, local BatchNorm": ("gossip", "local BatchNorm"),
    "DDP, GroupNorm": ("pooled", "GroupNorm"),
    "GTSGD, GroupNorm": ("gossip", "GroupNorm"),
}
SPLITS: dict[str, dict[str, Any]] = {
    "iid": {"by": "iid"},
    "dirichlet": {"by": "dirichlet", "alpha": 0.3},
    "label": {"by": "label"},
}
STATISTICS = "node 0's", "mean_model", "mean_model with batches"
AT_HOME = "on each node's own classes"


def make_model(norm: str) -> nn.Module:
    first, _, second, *rest = fashion.make_model().children()
    return nn.Sequential(first, NORMS[norm](16), nn.ReLU(), second, NORMS[norm](32), *rest)


def train(args: Any, data: fashion.Data, name: str, skew: str, lr: float, seed: int) -> dict[str, float]:
    (how, norm), comm = CONTENDERS[name], torchgt.MatrixCommunicator(args.topology)
    loader = StackedLoader(shards := split(data.train, args.nodes, **SPLITS[skew], seed=seed), 32, seed=seed)
    torch.manual_seed(seed)
    model = make_model(norm)
    models = torchgt.StackedModule(model, args.nodes)
    params = list((model if how == "pooled" else models).parameters())
    kind = partial(torchgt.GTSGD, comm=comm) if how == "gossip" else torch.optim.SGD
    optimizer = kind(params, lr=lr, momentum=0.9)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    batches = chain.from_iterable(repeat(loader))
    for images, labels in islice(batches, args.steps):
        optimizer.zero_grad()
        if how == "pooled":
            cross_entropy(model(images.flatten(0, 1)), labels.flatten()).backward()
        else:
            models.loss(cross_entropy, models(images), labels).backward()
        for param in params if how == "all-reduce" else ():
            assert param.grad is not None
            param.grad.copy_(param.grad.mean(dim=0))
        optimizer.step()
        schedule.step()

    if norm == "local BatchNorm":
        return each_on_its_own(models, comm, data, [data.train.tensors[1][each.indices] for each in shards])
    found, warned = [model.eval()] * 3, []
    if how != "pooled":
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found[1:] = (torchgt.mean_model(models, comm, batches=b) for b in (None, islice(batches, 10)))
        own = {key: value[0] for key, value in models.named_buffers()}  # as DDP keeps them
        model.load_state_dict(found[1].state_dict() | own)
    seen = TensorDataset(*data.train[:10_000])
    result = {key: accuracy(each, data.test) for key, each in zip(STATISTICS, found, strict=True)}
    result |= {"train": max(accuracy(each, seen) for each in found), "warned": bool(warned)}
    print(f"{name}, {skew}, lr {lr:g}, seed {seed}: {result}", file=sys.stderr)
    return {key: 0.0 if math.isnan(value) else value for key, value in result.items()}


@torch.no_grad()
def accuracy(model: nn.Module, dataset: TensorDataset) -> float:
    """In percent, or NaN if the model's outputs overflow."""
    images, labels = dataset.tensors
    logits = torch.cat([model(batch) for batch in images.split(1000)])
    return (
        100 * (logits.argmax(dim=1) == labels).double().mean().item() if logits.isfinite().all() else math.nan
    )


@torch.no_grad()
def each_on_its_own(
    models: nn.Module, comm: Any, data: fashion.Data, labels: list[Tensor]
) -> dict[str, float]:
    """The mean over the nodes of the accuracy of the mean model with that node's BatchNorm layers."""
    model, scores = torchgt.mean_model(models, comm), []
    norms = [name for name, each in model.named_modules() if isinstance(each, nn.BatchNorm2d)]
    for node, own in enumerate(labels):
        for name in norms:
            rows = models.get_submodule(name).state_dict()
            model.get_submodule(name).load_state_dict({key: each[node] for key, each in rows.items()})
        test, seen = (
            torch.bincount(y, (model(x).argmax(dim=1) == y).double(), 10) / torch.bincount(y, minlength=10)
            for x, y in (data.test.tensors, data.train[:10_000])
        )
        shares = torch.bincount(own, minlength=10).double() / len(own)
        scores.append(100 * torch.stack([test.mean(), test @ shares, seen @ shares]))
    overall, at_home, train = torch.stack(scores).mean(dim=0).tolist()
    return {**dict.fromkeys(STATISTICS, overall), AT_HOME: at_home, "train": train, "warned": False}


def measure(args: argparse.Namespace, data: fashion.Data, name: str, skew: str) -> dict[str, Any]:
    @cache
    def run(lr: float, seed: int) -> dict[str, float]:
        key = args.nodes, args.steps, name, skew, lr, seed
        return measuring.piece(args, key, partial(train, args, data, name, skew, lr, seed))

    # With each node's own statistics, accuracy may peak a second time, at a rate that barely trains.
    tried = {} if args.tune else {0.05: 0.0}
    starts = (0.05, 0.05 / 32) if name.endswith(", BatchNorm") and skew == "label" else (0.05,)
    for start in starts if args.tune else ():
        tried |= tune(lambda lr: -run(lr, 0)["train"], start)
    return {"lr": (lr := best_of(tried)), "runs": [run(lr, seed) for seed in range(args.seeds)]}


def tabulate(results: dict[str, dict[str, Any]]) -> str:
    rows = []
    for skew, contenders in results.items():
        for name, result in contenders.items():
            each = ([run[key] for run in result["runs"]] for key in STATISTICS)
            cells = [
                f"{statistics.fmean(seeds):.1f} ({min(seeds):.1f} to {max(seeds):.1f})" for seeds in each
            ]
            warned = sum(run["warned"] for run in result["runs"])
            own = [run[AT_HOME] for run in result["runs"] if AT_HOME in run]
            cells.append(f"{statistics.fmean(own):.1f}" if own else "")
            rows.append([skew, name, f"{result['lr']:g}", *cells, f"{warned} of {len(result['runs'])}"])
    return measuring.table(["split", "", "best lr", *STATISTICS, AT_HOME, "warned"], rows)


def main() -> None:
    parser = measuring.parser("batch_norm", __doc__, resumable=True)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--splits", nargs="+", choices=SPLITS, default=list(SPLITS))
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS), metavar="NAME", help="(all)")
    add("--nodes", type=count, default=8, help="(8)")
    add("--steps", type=count, default=600, help="(600)")
    add("--seeds", type=count, default=3, help="(3)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search for the learning rates")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, steps=20, seeds=1, tune=False, splits=["label"])
    args = parser.parse_args()
    args.topology = torchgt.topology.one_peer_exponential(args.nodes)
    try:
        data = fashion.load(args.data)
    except InputError as error:
        parser.error(str(error).removesuffix(", or add --download"))
    results = {
        skew: {name: measure(args, data, name, skew) for name in args.contenders} for skew in args.splits
    }
    heading = f"Test accuracy on {args.nodes} nodes after {args.steps} steps, by whose statistics are used."
    measuring.report(args.out, "batch_norm", f"{heading}\n\n{tabulate(results)}", results)


if __name__ == "__main__":
    main()
