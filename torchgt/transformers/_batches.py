"""A node's own training batches: as many as any node has, in an order that a resumed run repeats."""

import copy
import itertools
import math
from collections.abc import Iterator, Sized
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import DataLoader

from .._utils._random_state import get_random_state, set_random_state
from ..comm import Communicator
from ..data import even_batches


class NodeBatches:
    """What Trainer loops over in place of `loader`. Building it is a collective, and using it is not.

    If any node's loader has no length, neither has this, and it never ends: `max_steps` ends the run. That
    spares the nodes a vote at every batch.
    """

    def __init__(self, loader: DataLoader, seed: int, comm: Communicator) -> None:
        self.dataset, self.batch_size = loader.dataset, loader.batch_size
        self._passes = _Passes(loader, [seed, comm.node])
        even = even_batches(self._passes, comm)
        self._even = even if isinstance(even, Sized) else None
        self._epoch = self._skipped = 0

    def __len__(self) -> int:
        if self._even is None:
            raise TypeError("a node's data set has no length")
        return len(self._even) - self._skipped

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def after(self, num_batches: int) -> Self:
        """The rest of an epoch."""
        rest = copy.copy(self)
        rest._skipped = num_batches  # noqa: SLF001
        return rest

    def __iter__(self) -> Iterator[Any]:
        if self._even is None:
            self._passes.number, batches = 0, self._passes.forever()
        else:
            self._passes.number = self._epoch * math.ceil(len(self._even) / len(self._passes))
            batches = iter(self._even)
        if self._skipped:
            before = (
                get_random_state()
            )  # the checkpoint's, which a collator that masks at random would use up
            for _ in itertools.islice(batches, self._skipped):
                pass
            set_random_state(before)
        return batches


class EndlessBatches:
    """For a site of an open network, whose epochs are not the network's. Each `start` has another order."""

    def __init__(self, loader: DataLoader, seed: int, node: int, start: int) -> None:
        self.dataset, self._passes = loader.dataset, _Passes(loader, [seed, node, start])

    def __iter__(self) -> Iterator[Any]:
        return self._passes.forever()


class _Passes:
    """A loader whose order depends on the seed and the number of the pass, and on no global random state."""

    def __init__(self, loader: DataLoader, seed: list[int]) -> None:
        self._loader, self._seed, self.number = loader, seed, 0

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        loader = self._loader
        # A generator each, as a loader with persistent workers draws from its own in the first pass only.
        seeds = np.random.SeedSequence([*self._seed, self.number]).generate_state(2).tolist()
        for part, seed in zip((loader, loader.sampler), seeds, strict=True):
            if hasattr(part, "generator"):
                part.generator = torch.Generator().manual_seed(seed)
        for source in (loader.dataset, loader.sampler):
            if hasattr(source, "set_epoch"):
                source.set_epoch(self.number)
        self.number += 1
        return iter(loader)

    def forever(self) -> Iterator[Any]:
        while True:
            batches = iter(self)
            if (first := next(batches, None)) is None:
                raise ValueError(
                    f"the train_dataset of node {self._seed[1]} gave no batch in pass {self.number}; it must "
                    "not be empty, and its __iter__ must begin afresh each time"
                )
            yield first
            yield from batches
