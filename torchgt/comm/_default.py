"""What `comm=None` means."""

import contextlib
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist

from ..topology import complete
from ._communicator import Communicator, network_of
from ._distributed import DistributedCommunicator
from ._protocol._network import Network
from ._transports._base import Transport

worker = threading.local()
"""Inside `simulate`, `worker.comm` is this thread's communicator, and `worker.threads` the caller's count."""

_FEWEST_FOR_THREADS = 2**19  # parameters

defaults: "weakref.WeakKeyDictionary[Any, Communicator]" = weakref.WeakKeyDictionary()


def expect_model_of(size: int) -> None:
    """A simulated node starts with one thread, and gets the caller's number once its model is large enough.

    Each node's thread has helper threads of its own. Together they outnumber the cores, so OpenMP puts them
    to sleep between operations, and waking them costs more than a small operation gains. Timing would be a
    better guide than size, but runs would then not repeat bit for bit.
    """
    if size >= _FEWEST_FOR_THREADS and hasattr(worker, "threads") and torch.get_num_threads() == 1:
        torch.set_num_threads(worker.threads)


def resolve(comm: Communicator | None) -> Communicator:
    if comm is not None:
        if not isinstance(comm, Communicator):
            raise TypeError(
                f"comm must be a communicator, got {type(comm).__name__}; pass a topology to "
                "DistributedCommunicator or MatrixCommunicator, and that as comm"
            )
        return comm
    if hasattr(worker, "comm"):
        return worker.comm
    if dist.is_available() and dist.is_initialized():
        # One for the group, so that each call's checks cover the steps of every optimizer.
        group = dist.group.WORLD
        if group not in defaults or network_of(defaults[group]).unusable:
            defaults[group] = DistributedCommunicator()
        return defaults[group]
    for variable in ("WORLD_SIZE", "OMPI_COMM_WORLD_SIZE"):
        if (size := os.environ.get(variable, "")).isdigit() and int(size) > 1:
            raise ValueError(
                f"this is one of {size} launched processes ({variable}), but there is no process group, so "
                "each would train alone; call torch.distributed.init_process_group() first"
            )
    return _Alone()


def is_outgrown(comm: Communicator) -> bool:
    """Whether it is what `comm=None` meant before there was a process group, and now there is one."""
    return isinstance(comm, _Alone) and _has_peers()


def _has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _Alone(Communicator):
    """One node, until a process group appears. Under mp.spawn or Slurm nothing tells that one will."""

    def __init__(self) -> None:
        super().__init__(complete(1), Transport(), stacked=False)
        self._network = _NetworkOfOne(self._network.weights, Transport(), False, None)

    def __repr__(self) -> str:
        return "Communicator(node 0 of 1)"

    def __reduce__(self) -> tuple[Any, ...]:
        return _Alone, ()


class _NetworkOfOne(Network):
    def check_usable(self) -> None:
        super().check_usable()
        if _has_peers():
            raise ValueError(
                "this communicator, or the optimizer or loader that has it, was in use before there was a "
                "process group, so each process would go on alone. Call init_process_group() first, or build "
                "it again now. To stay alone, pass comm=DistributedCommunicator(group=a group of one)"
            )


@contextlib.contextmanager
def standing_for_none(comm: Communicator) -> Iterator[None]:
    """In this thread, `comm=None` means this one for the length of the block."""
    before, worker.comm = dict(vars(worker)), comm
    try:
        yield
    finally:
        del worker.comm
        vars(worker).update(before)
