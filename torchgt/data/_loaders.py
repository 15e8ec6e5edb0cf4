"""Loaders of numbered components, of stacked batches, and of both."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._arguments import as_integer, name_nodes
from ._passes import Passes
from ._samples import Collate, Reader, size_of


class ComponentLoader(Passes):
    """One node's data as fixed, numbered mini-batches, for `GTSAGA`. Yields `(index, batch)`.

    Component j is always the `batch_size` samples from `j * batch_size` on, whatever the seed; the last may
    be shorter. Each pass visits the components in a new order.

    Args:
        node: This node's number, so that nodes with one seed still draw independently.
        replacement: Draw each index independently, as the paper does, instead of shuffling.
        collate_fn: As for `DataLoader`.

    Example:
        >>> loader = ComponentLoader(range(5), batch_size=2)
        >>> sorted((index, batch.tolist()) for index, batch in loader)
        [(0, [0, 1]), (1, [2, 3]), (2, [4])]
    """

    def __init__(
        self,
        dataset: Any,
        batch_size: int = 1,
        *,
        node: int = 0,
        seed: int = 0,
        replacement: bool = False,
        collate_fn: Collate | None = None,
    ) -> None:
        self._size = size_of(dataset, "dataset")
        self.batch_size = as_integer("batch_size", batch_size, 1)
        self.num_components = count = -(-self._size // self.batch_size)
        self._reader = Reader([dataset], collate_fn)
        super().__init__([as_integer("node", node, 0)], [count], count, 1, seed, replacement)

    def component(self, index: int) -> Any:
        """The batch with this number, as `GTSAGA.initialize` needs it."""
        start = _checked(index, self.num_components, self._nodes[0]) * self.batch_size
        return self._reader.read([np.arange(start, min(start + self.batch_size, self._size))])

    def _batch(self, items: np.ndarray) -> tuple[int, Any]:
        return items.item(), self.component(items.item())


class StackedLoader(Passes):
    """A shuffled batch from every node at once, as `[nodes, batch_size, ...]`, for `StackedModule`.

    A pass lasts until the largest shard has been seen. A shard that runs out is shuffled and starts again, so
    every batch is full and no sample is dropped.

    Args:
        shards: A data set for each node of the network, as from `split`.
        nodes: The nodes to load for, if not all: `comm.nodes`. A node's batches, and the length of a pass, do
            not depend on which process holds it.
        collate_fn: As for `DataLoader`, but called on the samples of all these nodes together.

    Example:
        >>> loader = StackedLoader([torch.zeros(6, 5), torch.ones(3, 5)], batch_size=4)
        >>> [tuple(batch.shape) for batch in loader]
        [(2, 4, 5), (2, 4, 5)]
    """

    def __init__(
        self,
        shards: Sequence[Any],
        batch_size: int = 1,
        *,
        nodes: Iterable[int] | None = None,
        seed: int = 0,
        collate_fn: Collate | None = None,
    ) -> None:
        sizes, nodes = _sizes_and_nodes(shards, nodes)
        self.batch_size = as_integer("batch_size", batch_size, 1)
        self._reader = Reader([shards[node] for node in nodes], collate_fn)
        steps = -(-max(sizes) // self.batch_size)
        super().__init__(nodes, [sizes[node] for node in nodes], steps, self.batch_size, seed)

    def _batch(self, items: np.ndarray) -> Any:
        return self._reader.read_stacked(list(items))


class StackedComponentLoader(Passes):
    """Every node's `ComponentLoader` at once, for stacked `GTSAGA`. Yields `(index, batch)`.

    `index` holds a component's number for each node, and `batch` is `[nodes, batch_size, ...]`. Nodes with
    fewer components start again. `num_components` lists the count of each node held here.

    Args:
        pad: Fill a short last component with the shard's first samples. They then count twice, which moves
            the optimum, so without `pad` a shard that `batch_size` does not divide is refused. Other
            arguments are as for `StackedLoader` and `ComponentLoader`.

    Example:
        >>> loader = StackedComponentLoader([range(6), range(10, 14)], batch_size=2)
        >>> loader.num_components, loader.component([2, 0]).tolist()
        ([3, 2], [[4, 5], [10, 11]])
    """

    def __init__(
        self,
        shards: Sequence[Any],
        batch_size: int = 1,
        *,
        nodes: Iterable[int] | None = None,
        seed: int = 0,
        replacement: bool = False,
        pad: bool = False,
        collate_fn: Collate | None = None,
    ) -> None:
        sizes, nodes = _sizes_and_nodes(shards, nodes)
        self.batch_size = as_integer("batch_size", batch_size, 1)
        if not pad and (ragged := [node for node, size in enumerate(sizes) if size % self.batch_size]):
            raise ValueError(
                f"stacked components must be of one size, but batch_size={batch_size} does not divide the "
                f"samples of {name_nodes(ragged)} (node {ragged[0]} has {sizes[ragged[0]]}); choose one that "
                "does, or pass pad=True to fill the last component with samples that then count twice"
            )
        counts = [-(-size // self.batch_size) for size in sizes]
        self.num_components = [counts[node] for node in nodes]
        self._sizes = np.array(sizes)[nodes, None]
        self._reader = Reader([shards[node] for node in nodes], collate_fn)
        super().__init__(nodes, self.num_components, max(counts), 1, seed, replacement)

    def component(self, index: Tensor | Sequence[int]) -> Any:
        """The stacked batch with one of these numbers for each node, as `GTSAGA.initialize` needs it."""
        numbers = index.tolist() if isinstance(index, Tensor | np.ndarray) else index
        if not isinstance(numbers, Sequence) or len(numbers) != len(self._nodes):
            raise ValueError(
                f"index must name one component for each node held here ({len(self._nodes)}), got {index!r}"
            )
        return self._read(np.array(list(map(_checked, numbers, self._counts, self._nodes)))[:, None])

    def _read(self, items: np.ndarray) -> Any:
        rows = (items * self.batch_size + np.arange(self.batch_size)) % self._sizes
        return self._reader.read_stacked(list(rows))

    def _batch(self, items: np.ndarray) -> tuple[Tensor, Any]:
        return torch.from_numpy(items[:, 0].copy()), self._read(items)


def _checked(index: Any, count: int, node: int) -> int:
    index = as_integer("index", index)
    if not 0 <= index < count:
        raise ValueError(f"node {node} has no component {index}; use 0 to {count - 1}")
    return index


def _sizes_and_nodes(shards: Any, nodes: Any) -> tuple[list[int], list[int]]:
    if not isinstance(shards, list | tuple) or not shards:
        got = "none" if isinstance(shards, list | tuple) else type(shards).__name__
        raise TypeError(f"shards must be a list with a data set for each node, got {got}; see data.split")
    sizes = [size_of(shard, f"the shard of node {node}") for node, shard in enumerate(shards)]
    if nodes is None:
        return sizes, list(range(len(sizes)))
    if not isinstance(nodes, Iterable):
        raise TypeError(f"nodes must be the numbers of the nodes held here (comm.nodes), got {nodes!r}")
    held = [as_integer("each of nodes", node, 0) for node in nodes]
    if not held or max(held) >= len(sizes):
        raise ValueError(
            f"nodes must be some of 0 to {len(sizes) - 1}, got {nodes!r}; pass the shards of the whole "
            "network, and nodes=comm.nodes"
        )
    return sizes, held
