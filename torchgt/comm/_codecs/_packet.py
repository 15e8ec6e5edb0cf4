"""Laying tensors out in a row of bytes."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

_ALIGNMENT = 8


class Packet:
    """Says where some tensors lie in a message, given the shape and dtype of one node's share of each."""

    def __init__(self, fields: Iterable[tuple[Sequence[int], torch.dtype]], first: int = 0) -> None:
        self._fields = []
        for shape, dtype in fields:
            length = math.prod(shape) * dtype.itemsize
            self._fields.append((slice(first, first + length), dtype, shape))
            first += length + -length % _ALIGNMENT
        self.end, self.starts = first, [span.start for span, _, _ in self._fields]

    def parts(self, rows: Tensor) -> list[Tensor]:
        """Return views of those tensors in `rows`, which has a message in each row."""
        return [rows[:, span].view(dtype).view(len(rows), *shape) for span, dtype, shape in self._fields]
