"""Having Transformers see torchrun's processes on CPUs, which it does only if told to use the CPU."""

import dataclasses
import functools
import os
import pickle
import zlib
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from transformers import TrainingArguments

from .._utils._internals import pytree
from .._utils._random_state import get_random_state, set_random_state
from ..comm import Communicator
from ..comm._communicator import network_of


def has_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def _launched() -> int:
    return dist.get_world_size() if has_group() else int(os.environ.get("WORLD_SIZE") or 1)


@functools.cache
def use_cpus_when_launched_on_them() -> None:
    """A script picks its data by `args.process_index` before any `GossipTrainer` could correct that."""
    finish = TrainingArguments.__post_init__

    @functools.wraps(finish)
    def on_the_cpu(args: TrainingArguments) -> None:
        if _launched() > 1 and not torch.accelerator.device_count():
            args.use_cpu = True
        finish(args)

    TrainingArguments.__post_init__ = on_the_cpu  # type: ignore[method-assign]


def for_all_processes(args: TrainingArguments) -> TrainingArguments:
    """`args`, or a corrected copy if they are older than the import of this package."""
    if args.world_size < _launched() and args.device.type == "cpu":
        args = dataclasses.replace(args, use_cpu=True)
    if args.world_size != _launched():
        raise ValueError(
            f"there are {_launched()} processes, but TrainingArguments sees {args.world_size}; launch with "
            "torchrun, and pass use_cpu=True unless each process has a GPU"
        )
    return args


def require_own_data(dataset: Any, comm: Communicator) -> None:
    """For arguments that were corrected. Data that differs between the nodes was chosen in another way."""
    marks = network_of(comm).together("GossipTrainer", lambda: _mark(dataset))
    if len(set(marks.values())) == 1:
        raise ValueError(
            "args.process_index was 0 in every process, so every node may have been given the data of node "
            "0. Pass use_cpu=True to TrainingArguments, or import torchgt.transformers before building them"
        )


def _mark(dataset: Any) -> int | None:
    if isinstance(dataset, torch.utils.data.IterableDataset) or not hasattr(dataset, "__len__"):
        return None
    before = get_random_state()  # reading a sample may draw from it
    samples = [dataset[i] for i in range(len(dataset))[:: len(dataset) // 8 + 1]]
    set_random_state(before)
    leaves = pytree.tree_leaves([dict(each) if hasattr(each, "keys") else each for each in samples])
    values = [each.tolist() if isinstance(each, torch.Tensor | np.ndarray) else each for each in leaves]
    return zlib.crc32(pickle.dumps([len(dataset), values]))
