"""Copying between tensors in the parameters' shapes and some columns of a flat tensor."""

import bisect
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils._internals import add_all, copy_all


def within(places: Sequence[slice], columns: slice) -> range:
    """Return the numbers of the parameters that reach into these columns, given where each lies."""
    first = bisect.bisect_right(places, columns.start, key=lambda each: each.stop)
    return range(first, bisect.bisect_left(places, columns.stop, key=lambda each: each.start))


class Window:
    """Some `columns` of the model. Its calls take a list with a tensor for each of the model's parameters.

    Args:
        places, shapes: Each parameter's columns, and the shape of one node's share of it.
        lead: The node dimension, if the tensors have one.
    """

    def __init__(
        self, columns: slice, places: Sequence[slice], shapes: Sequence[torch.Size], lead: tuple[int, ...]
    ) -> None:
        self._lead, self._rows = lead, lead[0] if lead else 1
        self._parts: list[tuple[int, slice | None]] = []  # a parameter, and its own columns unless all
        self._cuts: list[tuple[slice, tuple[int, ...]]] = []
        self._views: dict[int, tuple[Tensor, list[Tensor]]] = {}
        for number in within(places, columns):
            place = places[number]
            if (start := max(place.start, columns.start)) < (stop := min(place.stop, columns.stop)):
                is_all = slice(start, stop) == place
                self._parts.append(
                    (number, None if is_all else slice(start - place.start, stop - place.start))
                )
                shape = (*lead, *shapes[number]) if is_all else (self._rows, stop - start)
                self._cuts.append((slice(start - columns.start, stop - columns.start), shape))

    def view(self, tensors: Sequence[Tensor | None], dtype: torch.dtype) -> Tensor | None:
        """Return the columns where they lie, if they are all in one tensor that can serve as it is."""
        if len(self._parts) != 1 or self._rows != 1:
            return None
        number, own = self._parts[0]
        if (tensor := tensors[number]) is None or tensor.is_inference():
            return None
        is_plain = (
            type(tensor := tensor.detach()) is Tensor and tensor.dtype == dtype and tensor.is_contiguous()
        )
        return tensor.view(1, -1)[:, own or slice(None)] if is_plain else None

    def read(self, tensors: Sequence[Tensor | None], out: Tensor) -> Tensor:
        """Copy the columns into `out`. A tensor that is None counts as zero."""
        targets, sources = [], []
        for (number, own), view in zip(self._parts, self._views_of(out), strict=True):
            if (tensor := tensors[number]) is None:
                view.zero_()
                continue
            if own is not None:
                slab, own = self._slab(tensor, own)
                tensor = slab.reshape(self._rows, -1)[:, own]
            targets.append(view)
            sources.append(tensor)
        copy_all(targets, sources)
        return out

    def write(self, tensors: Sequence[Tensor], values: Tensor, adds: bool = False) -> None:
        put = functools.partial(add_all, alpha=1) if adds else copy_all
        targets, sources = [], []
        for (number, own), view in zip(self._parts, self._views_of(values), strict=True):
            tensor = tensors[number]
            if own is not None and not tensor.is_contiguous():
                slab, own = self._slab(tensor, own)
                put(
                    [
                        (in_order := slab.clone(memory_format=torch.contiguous_format)).view(self._rows, -1)[
                            :, own
                        ]
                    ],
                    [view],
                )
                slab.copy_(in_order)
            else:
                targets.append(tensor if own is None else tensor.view(self._rows, -1)[:, own])
                sources.append(view)
        put(targets, sources)
        torch.clear_autocast_cache()  # or a pass under autocast would reuse the casts of the old values

    def _slab(self, tensor: Tensor, own: slice) -> tuple[Tensor, slice]:
        """Return as little of a tensor as holds these columns, since putting it in order takes a copy."""
        if tensor.is_contiguous():
            return tensor, own
        axis = len(self._lead)
        each = tensor.shape[axis + 1 :].numel()
        first, end = own.start // each, -(-own.stop // each)
        return tensor.narrow(axis, first, end - first), slice(
            own.start - first * each, own.stop - first * each
        )

    def _views_of(self, flat: Tensor) -> list[Tensor]:
        if id(flat) not in self._views:
            if len(self._views) >= 8:  # someone passes a new tensor at each step
                self._views.clear()
            self._views[id(flat)] = flat, [flat[:, columns].view(shape) for columns, shape in self._cuts]
        return self._views[id(flat)][1]
