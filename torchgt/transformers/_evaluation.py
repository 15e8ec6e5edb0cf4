"""Evaluating on each node's own data, and combining the metrics."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from accelerate import Accelerator, DistributedType, PartialState
from accelerate.data_loader import prepare_data_loader
from torch.utils.data import DataLoader

from ..comm import Communicator
from ..comm._communicator import network_of
from ._overrides import swapped, unsupported


@contextlib.contextmanager
def alone(accelerator: Accelerator) -> Iterator[None]:
    """Trainer gathers after every batch, which would hang nodes that have different numbers of them."""
    single = {"distributed_type": DistributedType.NO}
    with swapped(PartialState(), **single), swapped(accelerator.state, **single):
        if len(accelerator.gather(torch.zeros(1, device=accelerator.device))) > 1:
            raise unsupported("Accelerate would gather the predictions of all nodes")
        yield


def whole(loader: Any, device: torch.device) -> Any:
    """Accelerate's loader over all of `loader`. It marks the last batch, whose loss counts for less."""
    if not isinstance(loader, DataLoader):
        return loader
    return prepare_data_loader(
        loader, device, num_processes=1, process_index=0, put_on_device=True, dispatch_batches=False
    )


def combine(metrics: dict[str, Any], num_samples: int, comm: Communicator) -> dict[str, Any]:
    """Each number's mean over the nodes, weighted by their samples. All then pick the same best model."""
    numbers = {name: value for name, value in metrics.items() if isinstance(value, int | float)}
    network_of(comm).roll_call("evaluate", {})
    reports = [
        each for each in network_of(comm).gather([num_samples, numbers], "evaluate").values() if each[0]
    ]
    means = {}
    for name in dict.fromkeys(name for _, theirs in reports for name in theirs):
        weights, values = zip(*((n, theirs[name]) for n, theirs in reports if name in theirs), strict=True)
        total = sum(map(math.prod, zip(weights, values, strict=True)))
        means[name] = values[0] if len(set(values)) == 1 else total / sum(weights)
    return metrics | means
