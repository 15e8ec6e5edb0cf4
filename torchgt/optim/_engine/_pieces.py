"""The step of `Compact`: a rule run on one piece of the model at a time, with no flat copy of anything.

A piece of the parameters and their gradients is gathered into scratch, where the neighbors' message is
decoded against it, the rule moves it, and from where it is written back.
"""

import bisect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._utils._internals import copy_all
from ...comm._exchange._compact import CompactChannel, Piece
from ...compression._codecs import BLOCK
from .._interface import Rule, Step, Workspace
from .._interface._layout import Layout
from .._interface._store import Store
from .._transforms import Transform
from ._blocks import Block

_FEWEST, _IN_CACHE = 2**12, 2**17  # numbers in a piece


def width_for(layout: Layout, pieces: int) -> int:
    """A piece's columns."""
    width = max(layout.size // pieces, _FEWEST // layout.rows)
    if layout.device.type == "cpu":
        width = max(min(width, _IN_CACHE * torch.get_num_threads() // layout.rows), BLOCK)
    return -(-min(width, layout.size) // BLOCK) * BLOCK


class _Place:
    """Where a piece's scratch holds which parameters: each one's number, view there, and own columns."""

    def __init__(self, layout: Layout, stops: list[int], columns: slice, scratch: Tensor) -> None:
        self.scratch, self.stop = scratch, columns.stop
        self.overlaps: list[tuple[int, Tensor, slice | None]] = []
        for number in range(bisect.bisect_right(stops, columns.start), len(stops)):
            whole = layout.columns[number]
            if whole.start >= columns.stop:
                break
            start, stop = max(whole.start, columns.start), min(whole.stop, columns.stop)
            if start < stop:
                part = None if slice(start, stop) == whole else slice(start - whole.start, stop - whole.start)
                self.overlaps.append((number, scratch[:, start - columns.start : stop - columns.start], part))


class _Columns:
    """Tensors in the parameters' shapes, read and written as a flat one's columns, from left to right."""

    def __init__(self, layout: Layout, tensor_of: Callable[[int], Tensor | None]) -> None:
        self._layout, self._tensor_of = layout, tensor_of
        self._pairs: tuple[list[Tensor], list[Tensor]] = [], []
        self._open: dict[int, Tensor] = {}  # a view of each tensor in hand, or a copy if its strides ask it

    def read(self, place: _Place) -> Tensor:
        """A missing tensor counts as zero."""
        before, self._open, self._pairs, self._stop = self._open, {}, ([], []), place.stop
        for number, view, part in place.overlaps:
            if (flat := before.get(number)) is None:
                if (tensor := self._tensor_of(number)) is None:
                    view.zero_()
                    continue
                dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
                flat = dense.reshape(self._layout.rows, -1)
            self._open[number] = flat
            self._pairs[0].append(view)
            self._pairs[1].append(flat if part is None else flat[:, part])
        copy_all(*self._pairs)
        return place.scratch

    def write_back(self) -> None:
        """What was last read, as it is now."""
        copy_all(*self._pairs[::-1])
        for number, flat in self._open.items():
            tensor = self._tensor_of(number)
            if (
                tensor is not None
                and not tensor.is_contiguous()
                and self._layout.columns[number].stop <= self._stop
            ):
                tensor.copy_(flat.view(tensor.shape).clone())


class _Rehearsal(Step):
    """A step that only measures the direction that the real one will clip."""

    def __init__(self, step: Step) -> None:
        vars(self).update(vars(step))

    def descend(self, x: Tensor, direction: Tensor) -> None:
        self.clip(direction)


class Pieces:
    """`estimate` holds the estimator's result, or is None if that is plainly `.grad`."""

    def __init__(
        self, rule: Rule, work: Workspace, store: Store, channel: CompactChannel, estimate: Tensor | None
    ) -> None:
        self._store, self._layout, self._channel, self._estimate = store, store.layout, channel, estimate
        self._gradient = store.scratch()
        self._pieces = [
            (piece, Block(rule, work, store, channel, segment, piece.columns))
            for segment, pieces in zip(store.layout.segments, channel.pieces, strict=True)
            for piece in pieces
        ]
        stops = [columns.stop for columns in store.layout.columns]
        self._places = {
            piece: [
                _Place(store.layout, stops, piece.columns, each)
                for each in (piece.x, self._gradient[:, : piece.width])
            ]
            for piece, _ in self._pieces
        }
        self._saved: dict[str, Tensor] = {}
        self._muted: list[slice] = []

    def adopt_state(self) -> None:
        """Take up a saved reach. If the parameters have changed since, it starts again from nothing."""
        reach, saved = self._channel.reach, self._store.values.get("reach")
        if saved is not None and saved.shape == reach.shape:
            reach.copy_(saved)
        self._store.values["reach"] = reach

    def pack(self, round_: int) -> Tensor:
        """Returns numbers for each node that are finite only if its parameters are."""
        parameters, sums = _Columns(self._layout, self._layout.held().__getitem__), []
        self._channel.begin_packing(round_)
        for piece, _ in self._pieces:
            sums.append(self._read(parameters, piece).sum(dim=1))
            self._channel.pack(piece)
        return torch.stack(sums, dim=1)

    def _read(self, parameters: _Columns, piece: Piece) -> Tensor:
        self._layout.unround(x := parameters.read(self._places[piece][0]), piece.columns.start)
        return x

    def update(self, step: Step, transform: Transform, grad_scale: Any, muted: list[slice]) -> None:
        """In the columns `muted`, only the parameters are mixed."""
        channel, layout, self._muted = self._channel, self._layout, muted
        if transform.clipper.limits:
            self._rehearse(step, transform, grad_scale)
        parameters = _Columns(layout, layout.held().__getitem__)
        for piece, block, x, gradient in self._gathered(parameters, grad_scale):
            channel.mix_parameters(piece)
            self._mix_others(piece, block)
            block.run(step, transform, x, gradient, gradient)
            channel.note_move(piece)
            layout.keep_unrounded(x, piece.columns.start)
            parameters.write_back()
        channel.update_reach()
        step.segments = layout.segments
        torch.clear_autocast_cache()

    def _mix_others(self, piece: Piece, block: Block) -> None:
        self._channel.mix_others(piece)
        for lane in () if piece.x.is_cpu else block.lanes:  # the sender learns of its NaN too late
            lane.drop_nonfinite()
        first = piece.columns.start
        for columns in self._muted:
            for lane in block.lanes:
                if lane.name != "parameters":
                    lane.mute(slice(max(columns.start - first, 0), max(columns.stop - first, 0)))

    def _rehearse(self, step: Step, transform: Transform, grad_scale: Any) -> None:
        """Clipping needs the norm of the whole direction first. So run the rule, and undo it."""
        layout, vectors = self._layout, self._store.vectors
        transform.clipper.rehearse()
        parameters = _Columns(layout, layout.held().__getitem__)
        for piece, block, x, gradient in self._gathered(parameters, grad_scale):
            known = [name for name in vectors if name in transform.before_descent or name in block.vectors]
            state = [vectors[name][:, piece.columns] for name in known]
            for name in known:
                if name not in self._saved:
                    self._saved[name] = torch.zeros_like(self._gradient)
            saved = [self._saved[name][:, : x.shape[1]] for name in known]
            copy_all(saved, state)
            self._mix_others(piece, block)
            block.run(_Rehearsal(step), transform, x, gradient, gradient)
            copy_all(state, saved)
            for name in vectors.keys() & transform.before_descent - set(known):  # made just now
                vectors[name][:, piece.columns].zero_()
        transform.clipper.end_rehearsal()

    def _gathered(
        self, parameters: _Columns, grad_scale: Any
    ) -> Iterator[tuple[Piece, Block, Tensor, Tensor]]:
        gradients = _Columns(self._layout, self._layout.gradients().__getitem__)
        for piece, block in self._pieces:
            of_gradient = self._places[piece][1]
            x, gradient = self._read(parameters, piece), of_gradient.scratch
            if self._estimate is not None:
                gradient.copy_(self._estimate[:, piece.columns])
            else:
                gradients.read(of_gradient)
                if grad_scale is not None:
                    gradient.div_(grad_scale.to(gradient.device))
            yield piece, block, x, gradient
