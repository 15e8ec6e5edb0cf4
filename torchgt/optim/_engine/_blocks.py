"""Running a rule on a large model in place, a block of columns at a time.

On a CPU a step's time is that of its passes over memory. A block is small enough to stay in the cache from
the rule's first operation to its last, and a large parameter and its `.grad` are used where they lie. A GPU
does better with the few, large kernels of the flat step, which also takes every case that is left out here.
"""

import copy
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ..._utils._internals import copy_all
from ...comm._exchange._plain import Channel
from .._interface import Rule, Step, Stream, Workspace
from .._interface._layout import Segment
from .._interface._store import Store
from .._transforms import Transform
from ._misuse import Watched

NUMBERS_PER_THREAD = 2**19


class Block:
    """A copy of the rule that sees these columns of its vectors and streams, and no others.

    Attributes:
        vectors: The names of the state that the rule holds.
    """

    def __init__(
        self, rule: Rule, work: Workspace, store: Store, channel: Channel, segment: Segment, columns: slice
    ) -> None:
        self.segments = [copy.copy(segment)]
        self.segments[0].columns = columns
        self.lanes = [channel.part(lane, columns) for lane in store.early]
        streams = {id(work.streams[lane.name]): Stream(lane, store) for lane in self.lanes}
        rule, held = copy.copy(rule), vars(rule).items()
        tensors = {name: value for name, value in held if isinstance(value, Tensor)}
        narrow = {k: v[:, : columns.stop - columns.start] for k, v in tensors.items() if store.is_narrow(v)}
        flat = {k: v[:, columns] for k, v in tensors.items() if v.shape[1:] == (work.size,)} | narrow
        vars(rule).update({k: streams[id(v)] for k, v in held if id(v) in streams}, **flat)
        self._rule = Watched(rule, list(flat.values()))
        owned = {*map(id, tensors.values()), *(id(lane.sent) for lane in store.early)}
        self.vectors = [name for name, vector in store.vectors.items() if id(vector) in owned]

    def run(self, step: Step, transform: Transform, x: Tensor, gradient: Tensor, lent: Tensor) -> None:
        step.segments = self.segments
        self._rule.update(step, x, transform.prepare(step, x, gradient), lent)


class _Block(Block):
    def __init__(self, blocks: "Blocks", segment: Segment, columns: slice) -> None:
        super().__init__(blocks.rule, blocks.work, blocks.store, blocks.channel, segment, columns)
        self.x, self.gradient = blocks.x[:, columns], blocks.gradient[:, columns]


class Blocks:
    """The blocks of one node's parameters. `x` and `gradient` are the flat step's buffers."""

    def __init__(
        self, rule: Rule, work: Workspace, store: Store, channel: Channel, x: Tensor, gradient: Tensor
    ) -> None:
        self.channel = channel
        self.rule, self.work, self.store, self.x, self.gradient = rule, work, store, x, gradient
        self._width = NUMBERS_PER_THREAD * torch.get_num_threads()
        self._views = store.layout.split(x), store.layout.split(gradient)
        self._in_place: list[bool] = []
        self._runs: list[tuple[slice, list[_Block]]] = []

    def gradients(self) -> list[Tensor] | None:
        """Every `.grad`, unless one is missing or sparse."""
        gradients = [param.grad for param in self.store.layout.params]
        dense = [g for g in gradients if g is not None and g.layout == torch.strided and not g.is_inference()]
        return dense if len(dense) == len(gradients) else None

    def update(self, step: Step, transform: Transform, gradients: list[Tensor]) -> None:
        layout, channel = self.store.layout, self.channel
        rows = channel.wire.wait()
        pair = rows.together() if channel.halves() else None

        for numbers, blocks in self._plan():
            params, first = layout.params[numbers], blocks[0]
            if not self._in_place[numbers.start]:
                channel.mix_parts(first.lanes, rows)
                copy_all(self._views[0][numbers] + self._views[1][numbers], params + gradients[numbers])
                layout.unround(first.x, start := first.segments[0].columns.start)
                first.run(step, transform, first.x, first.gradient, first.gradient)
                layout.keep_unrounded(first.x, start)
                copy_all(params, self._views[0][numbers])
                continue
            copies = transform.overwrites_gradient(first.segments[0])
            pieces = (
                each.reshape(1, -1).split(self._width, 1) for each in (params[0], gradients[numbers.start])
            )
            for block, x, gradient in zip(blocks, *pieces, strict=True):
                # A copy would overwrite what was sent, before it is mixed.
                if pair is not None and not copies:
                    channel.halve_parts(block.lanes, pair)
                else:
                    channel.mix_parts(block.lanes, rows)
                block.run(
                    step, transform, x, block.gradient.copy_(gradient) if copies else gradient, block.gradient
                )
                block.x.copy_(x)
        step.segments = layout.segments
        torch.clear_autocast_cache()

    def _plan(self) -> Sequence[tuple[slice, list[_Block]]]:
        """Runs of parameters: a large one with its blocks, or others that are gathered into one block."""
        layout, least = self.store.layout, max(self._width // 16, 1)
        in_place = [
            p.numel() >= least and p.dtype == layout.dtype and p.is_contiguous() for p in layout.params
        ]
        if in_place != self._in_place:
            self._in_place, self._runs = in_place, list(self._cut(in_place))
        return self._runs

    def _cut(self, in_place: list[bool]) -> Iterator[tuple[slice, list[_Block]]]:
        columns, first = self.store.layout.columns, 0
        for segment in self.store.layout.segments:
            last = first + len(segment.params)
            for end in range(first + 1, last + 1):
                start, stop = columns[first].start, columns[end - 1].stop
                if end == last or in_place[first] or in_place[end] or stop - start >= self._width:
                    cuts = [*(range(start, stop, self._width) if in_place[first] else [start]), stop]
                    yield slice(first, end), [_Block(self, segment, slice(*ends)) for ends in pairwise(cuts)]
                    first = end
