"""Clipping that leaves the optimum where it is.

A tracker is zero on every node at the optimum, so a rule that steps along one can clip it as torch would. A
limit must give way where it would also cut what tells the nodes' data apart: a node's own gradient, or the
momentum from which `GTAdamW` learns its correction. There it still cuts a sudden spike, but rises to let a
gradient that stays large through.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._internals import norm_all
from .._utils._sharding import Shards
from ._interface import Step
from ._interface._layout import Layout
from ._interface._store import Store

_AT_ONCE = 2**12  # numbers that torch may add up in one float
_HEADROOM = 4
_SLOW = 0.98
_MEAN_NORMS = "mean_norms"


class Limit(NamedTuple):
    """At most `size`, in the norm of this `order`, or in each number if that is None.

    Attributes:
        params: The ids of the parameters that it covers, or None for all.
    """

    size: float
    order: float | None = 2.0
    params: frozenset[int] | None = None


def row_norms(values: Tensor, order: float = 2.0) -> Tensor:
    """As `[rows, 1]`. On a CPU torch keeps one running sum a row, which is 6% short at 350 million."""
    while (width := values.shape[1]) > _AT_ONCE and values.device.type != "cuda":
        whole = width - width % _AT_ONCE
        norms = torch.linalg.vector_norm(values[:, :whole].unflatten(1, (-1, _AT_ONCE)), order, dim=2)
        values = norms if whole == width else torch.cat([norms, row_norms(values[:, whole:], order)], dim=1)
    return torch.linalg.vector_norm(values, order, dim=1, keepdim=True)


def as_rows(tensor: Tensor, rows: int) -> Tensor:
    """As `[rows, size]`. One row is in the order of its memory, which spares channels_last a copy."""
    if rows == 1 and not tensor.is_contiguous():
        tensor = tensor.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))
    return tensor.reshape(rows, tensor.numel() // rows)


def total_norms(gradients: Sequence[Tensor | None], layout: Layout, order: float = 2.0) -> Tensor:
    """Each node's, or each shard's, as `[rows, 1]`. It makes no flat copy."""
    # Backwards, which leaves the first ones in the cache.
    dense = [each.to_dense() for each in gradients[::-1] if each is not None and each.numel()]
    if not dense:
        return torch.zeros(layout.rows, 1, dtype=layout.dtype, device=layout.device)
    is_narrow = any(each.dtype == torch.float16 for each in dense)  # its norms would overflow
    if layout.rows == 1 and not (dense[0].is_cpu or is_narrow):  # in a few kernels, which add up in a tree
        each_own = torch.stack(norm_all(dense, order))
        return torch.linalg.vector_norm(each_own, order).to(layout.dtype).view(1, 1)
    norms = [row_norms(as_rows(each.float() if is_narrow else each, layout.rows), order) for each in dense]
    return row_norms(torch.cat(norms, dim=1).to(layout.dtype), order)


def over_shards(norms: Tensor, shards: Shards | None, order: float) -> Tensor:
    if not shards:
        return norms
    return shards.max(norms) if order == math.inf else shards.sum(norms**order) ** (1 / order)


class Unmeasured(BaseException):
    """Stops a rule that wants to clip one tile of a direction whose whole norm is not known yet."""

    def __init__(self, norms: Tensor) -> None:
        self.norms = norms


class Clipper:
    """Applies one step's limits to a direction, which it may see whole or a tile at a time.

    With m the running mean of the clipped norm, a limit that gives way is size + 4 max(m - size / 2, 0).

    Args:
        like_momentum: Whether that mean forgets as fast as Adam's first moment. Otherwise it is slower, so
            that the large gradients at the start of a run stay clipped.

    Attributes:
        limits: This step's.
    """

    def __init__(self, store: Store, gives_way: bool, like_momentum: bool) -> None:
        self._store, self._gives_way, self._like_momentum = store, gives_way, like_momentum
        self.limits: Sequence[Limit] = ()
        self._spans: list[list[slice]] = []
        self._found: list[Tensor] = []  # for each direction: the sizes, the shares and the shrinkage
        self._means: Tensor | None = None
        self._calls = 0

    def begin(self, limits: Sequence[Limit]) -> None:
        self._found, self._means = [], None
        if limits != self.limits:
            self.limits, self._spans = limits, [self._store.layout.spans(each.params) for each in limits]

    def begin_tile(self) -> None:
        self._calls = 0

    def factors(self, step: Step, direction: Tensor) -> Tensor | None:
        """What to multiply `direction` by, in its shape, or None if there is no limit."""
        if not (self.limits and step.segments):  # an empty shard still takes part in the norm
            return None
        start = step.segments[0].columns.start
        if self._calls == len(self._found):
            if self._store.is_cut:
                raise Unmeasured(self._measure(start, direction))
            self.settle(step, [self._measure(start, direction)])
        found, self._calls = self._found[self._calls], self._calls + 1
        return self._spread(start, direction, found[0], found[1])

    def settle(self, step: Step, tiles: list[Tensor]) -> None:
        """Work out the factors for the next direction, given its `[rows, limits]` norms in each tile."""
        norms = self._total(tiles)
        sizes = given = _side_by_side([torch.full_like(norms[:, :1], each.size) for each in self.limits])
        rest = []
        if self._gives_way:
            means = self._store.values.get(_MEAN_NORMS)
            means = (
                torch.zeros_like(norms)
                if means is None or means.shape != norms.shape
                else means.to(norms.dtype)
            )
            sizes = given + _HEADROOM * (means - given / 2).clamp_(min=0)
            decay = (
                float(self._store.layout.segments[0].options["betas"][0]) if self._like_momentum else _SLOW
            )
            moved = means.lerp(torch.minimum(norms, sizes), 1 - decay)
            self._means = moved if step.skipped is None else torch.where(step.skipped, means, moved)
            rest = [(given / self._means).clamp_(max=1)]
        found = torch.stack([sizes, (sizes / (norms + 1e-6)).clamp_(max=1), *rest])
        self._found.append(self._store.steady(("limits", len(self._found)), found))

    def shrinkage(self, step: Step, like: Tensor) -> Tensor | None:
        """Takes a running mean of clipped directions back to the size that fixed limits would give it."""
        if self._means is None:
            return None
        return self._spread(step.segments[0].columns.start, like, None, self._found[-1][2])

    def finish(self) -> None:
        if self._means is not None:
            self._store.values[_MEAN_NORMS] = self._means

    def _within(self, number: int, start: int, width: int) -> Iterator[slice]:
        """A limit's columns in a tile, counted from the tile's `start`."""
        for span in self._spans[number]:
            if (first := max(span.start - start, 0)) < (end := min(span.stop - start, width)):
                yield slice(first, end)

    def _measure(self, start: int, direction: Tensor) -> Tensor:
        norms = []
        for number, limit in enumerate(self.limits):
            order, spans = _order(limit), self._within(number, start, direction.shape[1])
            parts = [row_norms(direction[:, span], order) for span in spans]
            norms.append(_joined(parts, order) if parts else direction.new_zeros(len(direction), 1))
        return _side_by_side(norms)

    def _total(self, tiles: list[Tensor]) -> Tensor:
        shards, norms = self._store.layout.shards, []
        for number, order in enumerate(map(_order, self.limits)):
            norm = _joined([each[:, number : number + 1] for each in tiles], order)
            norms.append(over_shards(norm, shards, order))
        return _side_by_side(norms)

    def _spread(self, start: int, direction: Tensor, sizes: Tensor | None, shares: Tensor) -> Tensor:
        """Each limit's share, over its columns. Given their `sizes`, limits on values work on each number."""
        width, by_value = (
            direction.shape[1],
            [sizes is not None and each.order is None for each in self.limits],
        )
        spans = [list(self._within(number, start, width)) for number in range(len(self.limits))]
        if all(each == [slice(0, width)] for each in spans) and not any(by_value):
            return shares.amin(dim=1, keepdim=True).expand_as(direction)
        factors = torch.ones_like(direction)
        for number, own in enumerate(spans):
            for span in own:
                share = shares[:, number : number + 1]
                if sizes is not None and by_value[number]:
                    share = sizes[:, number : number + 1] / direction[:, span].abs()
                factors[:, span].clamp_(max=share)
        return factors


def _order(limit: Limit) -> float:
    return math.inf if limit.order is None else limit.order


def _side_by_side(columns: list[Tensor]) -> Tensor:
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)


def _joined(norms: list[Tensor], order: float) -> Tensor:
    return norms[0] if len(norms) == 1 else row_norms(torch.cat(norms, dim=1), order)
