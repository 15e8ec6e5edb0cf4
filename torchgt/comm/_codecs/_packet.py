"""Laying a compressed lane's tensors out in a row of bytes."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

_ALIGNMENT = 8

Field = tuple[Sequence[int], torch.dtype]
"""The shape and dtype of one node's share of a tensor."""


class Packet:
    """Where the tensors that a compressor makes of one lane lie in a row of bytes."""

    def __init__(self, fields: Iterable[Field], first: int) -> None:
        self._fields = []
        for shape, dtype in fields:
            length = math.prod(shape) * dtype.itemsize
            self._fields.append((slice(first, first + length), dtype, shape))
            first += length + -length % _ALIGNMENT
        self.end, self.starts = first, [span.start for span, _, _ in self._fields]

    @classmethod
    def in_a_row(cls, lanes: Iterable[Iterable[Field]]) -> list["Packet"]:
        """One for each lane's fields, each where the one before it ends."""
        packets: list[Packet] = []
        for fields in lanes:
            packets.append(cls(fields, packets[-1].end if packets else 0))
        return packets

    def parts(self, rows: Tensor) -> list[Tensor]:
        return [rows[:, span].view(dtype).view(len(rows), *shape) for span, dtype, shape in self._fields]
