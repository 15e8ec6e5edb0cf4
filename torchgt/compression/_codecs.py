"""The two codes of `Compact`, for pieces of a vector that are `[rows, blocks, BLOCK]`.

Every operation writes into scratch that is made once, and none makes a GPU's host wait.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._bits import planes
from ._rounding import round_up

BLOCK = 256
_SCALED_TOGETHER = 64
_WORDS = BLOCK // 8
_EACH_BYTE = 0x0101010101010101

Fields = list[tuple[tuple[int, ...], torch.dtype]]
"""The shape and dtype of each tensor that a block is sent as."""


class Scratch(NamedTuple):
    first: Tensor
    second: Tensor
    integers: Tensor
    codes: Tensor
    words: Tensor

    @classmethod
    def like(cls, values: Tensor) -> "Scratch":
        # The two never hold anything at the same time.
        second = torch.zeros_like(values)
        integers = second.view(torch.int32 if values.dtype == torch.float32 else torch.int64)
        codes, words = (torch.zeros_like(values, dtype=torch.uint8) for _ in range(2))
        return cls(torch.zeros_like(values), second, integers, codes, words.view(torch.int64))

    def cut(self, blocks: int) -> "Scratch":
        return Scratch(*(each[:, :blocks] for each in self))


def largest(values: Tensor, scratch: Tensor) -> Tensor:
    # Much quicker than an infinity norm or aminmax, which torch does not vectorize on a CPU.
    return torch.abs(values, out=scratch).amax(dim=-1, keepdim=True)


class _Codec:
    """Packs the low `bits` of byte codes, eight codes to an operation."""

    def __init__(self, bits: int, device: torch.device) -> None:
        self.bits = bits
        self._planes = [
            (slice(low * _WORDS // 8, (low + width) * _WORDS // 8), low, (2**width - 1) * _EACH_BYTE, width)
            for width, low in planes(bits)
        ]
        self._shifts = {width: torch.arange(0, 8, width, device=device)[:, None] for width in (1, 2, 4)}

    def _pack(self, scratch: Scratch, out: Tensor) -> None:
        codes = scratch.codes.view(torch.int64)
        if self.bits == 8:
            out.copy_(codes)
        for span, low, mask, width in self._planes:
            words = torch.bitwise_right_shift(codes, low, out=scratch.words) if low else codes
            runs = torch.bitwise_and(words, mask, out=scratch.words).unflatten(2, (8 // width, -1))
            torch.sum(runs.bitwise_left_shift_(self._shifts[width]), dim=2, out=out[..., span])

    def _unpack(self, packed: Tensor, scratch: Scratch) -> Tensor:
        codes = scratch.codes.view(torch.int64)
        if self.bits == 8:
            codes.copy_(packed)
        for span, low, mask, width in self._planes:
            target = scratch.words if low else codes
            runs = target.unflatten(2, (8 // width, -1))
            torch.bitwise_right_shift(packed[:, :, None, span], self._shifts[width], out=runs)
            target.bitwise_and_(mask)
            if low:
                codes.add_(target, alpha=2**low)
        return scratch.codes


class Rounded(_Codec):
    """Each number goes to the nearest of 2**bits - 1 even levels that span its 64, zero among them."""

    def fields(self, dtype: torch.dtype) -> Fields:
        return [((self.bits * _WORDS // 8,), torch.int64), ((BLOCK // _SCALED_TOGETHER, 1), torch.bfloat16)]

    def encode(self, values: Tensor, parts: list[Tensor], scratch: Scratch) -> None:
        top = 2 ** (self.bits - 1) - 1
        values, levels = (each.unflatten(2, (-1, _SCALED_TOGETHER)) for each in (values, scratch.first))
        scale = parts[1].copy_(round_up(largest(values, levels).div_(top)))
        torch.div(values, scale.to(values.dtype), out=levels).round_()
        # By way of integers, as torch's cast from floats to bytes is slow.
        scratch.codes.copy_(scratch.integers.copy_(scratch.first.add_(top)))
        self._pack(scratch, parts[0])

    def add_to(self, total: Tensor, parts: list[Tensor], weight: Tensor, scratch: Scratch) -> None:
        """Add each row's `weight` times the numbers that `parts` stand for."""
        levels = scratch.first.copy_(self._unpack(parts[0], scratch)).sub_(2 ** (self.bits - 1) - 1)
        total, levels = (each.unflatten(2, (-1, _SCALED_TOGETHER)) for each in (total, levels))
        total.addcmul_(levels, weight[..., None] * parts[1])


class Draws(NamedTuple):
    """One round's random numbers, which are the same in every block and on every node."""

    dither: Tensor
    multipliers: Tensor

    @classmethod
    def of(cls, seed: int, round_: int, scratch: Scratch) -> "Draws":
        raw = np.random.PCG64([seed % 2**64, round_]).random_raw(BLOCK)
        on_device = functools.partial(Tensor.to, non_blocking=True)
        dither = torch.from_numpy((raw >> np.uint64(56)) / 256 - 0.5)
        odd = torch.from_numpy((raw % np.uint64(2**31)).astype(np.int64) | 1)
        return cls(on_device(dither, scratch.first), on_device(odd, scratch.integers))


class Modular(_Codec):
    """A number goes to the nearest point of a dithered grid, and only that point's low bits are sent.

    The receiver takes the point with those bits that is nearest to its own number. That is right if the two
    are within the sender's *reach*, and a checksum of the high bits tells whether they were.
    """

    def __init__(self, bits: int, device: torch.device) -> None:
        super().__init__(bits, device)
        self._modulus = 2**bits
        self.cells_in_reach = (self._modulus - 1) / 2

    def fields(self, dtype: torch.dtype) -> Fields:
        checksum = torch.int32 if dtype == torch.float32 else torch.int64
        return [((self.bits * _WORDS // 8,), torch.int64), ((1,), torch.bfloat16), ((1,), checksum)]

    def encode(
        self, values: Tensor, reach: Tensor, draws: Draws, parts: list[Tensor], scratch: Scratch
    ) -> None:
        finest = largest(values, scratch.first).mul_(2 * torch.finfo(values.dtype).eps)  # for exact integers
        cell = parts[1].copy_(round_up(torch.maximum(reach / self.cells_in_reach, finest)))
        points = scratch.integers.copy_(self._in_cells(values, cell, draws, scratch.first).round_())
        scratch.codes.copy_(points)
        self._pack(scratch, parts[0])
        parts[2].copy_(self._checksum(points.bitwise_right_shift_(self.bits), draws))

    def own_error(self, values: Tensor, parts: list[Tensor], draws: Draws, scratch: Scratch) -> Tensor:
        """What the listeners take for `values`, less `values`, in cells."""
        position = self._in_cells(values, parts[1], draws, scratch.first)
        return torch.round(position, out=scratch.second).sub_(position)

    def decode(
        self, values: Tensor, parts: list[Tensor], draws: Draws, scratch: Scratch, spare: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sender's numbers less `values`, in its cells, and for each block whether that is so."""
        offset = self._in_cells(values, parts[1], draws, scratch.first)
        offset.sub_(spare.copy_(self._unpack(parts[0], scratch)))
        high = torch.mul(offset, 1 / self._modulus, out=spare).round_()
        right = self._checksum(scratch.integers.copy_(high), draws) == parts[2]
        return offset.neg_().add_(high, alpha=self._modulus), right

    def _in_cells(self, values: Tensor, cell: Tensor, draws: Draws, out: Tensor) -> Tensor:
        return torch.addcdiv(draws.dither, values, cell.to(values.dtype), out=out)

    def _checksum(self, high: Tensor, draws: Draws) -> Tensor:
        """It wraps around. The multipliers are odd, so one wrong number always changes it."""
        return high.mul_(draws.multipliers).sum(dim=2, keepdim=True, dtype=high.dtype)
