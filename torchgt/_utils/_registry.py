"""Which modules are stacked. It crosses the layers, and is kept here so that nothing is hung on tensors."""

import weakref
from collections.abc import Iterable
from typing import Any

from torch import Tensor

stacked_modules: "weakref.WeakSet[Any]" = weakref.WeakSet()


def refuse_stacked(tensors: Iterable[Tensor]) -> None:
    """Without a stacked communicator, a `StackedModule`'s nodes would silently train apart."""
    ids = set(map(id, tensors))
    if any(id(param) in ids for module in list(stacked_modules) for param in module.parameters()):
        raise ValueError(
            "these parameters belong to a StackedModule, so they need a stacked communicator: pass "
            "comm=MatrixCommunicator(topology), or DistributedCommunicator(topology, stacked=True)"
        )
