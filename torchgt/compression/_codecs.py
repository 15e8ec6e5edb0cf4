"""The codes of `Compact`, for pieces of a vector that are `[rows, blocks, BLOCK]`.

Every operation on a whole piece writes into scratch that is made once, and none makes a GPU's host wait. A
small piece's time goes to calling torch, so views are made once too.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils._devices import upload
from ._bits import planes
from ._rounding import round_up

BLOCK = 256
SCALED_TOGETHER = 64
UNEVEN = 2**11  # the ratio of second moments within a group, beyond which it counts as uneven
IN_TURNS, LOWEST_EXPONENT = 255, 27  # as float32's fields, so seven bits reach from 1e-30 to 1e8
_WORDS = BLOCK // 8
_EACH_BYTE = 0x0101010101010101

Fields = list[tuple[tuple[int, ...], torch.dtype]]
"""The shape and dtype of each tensor that a block is sent as."""


def _as_wide_as(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype == torch.float32 else torch.int64


class Scratch:
    """Three tensors like a piece, and two of bytes, with the views that the codecs take of them."""

    def __init__(self, first: Tensor, second: Tensor, integers: Tensor, codes: Tensor, words: Tensor) -> None:
        self.first, self.second, self.codes = first, second, codes
        self.levels = first.unflatten(2, (-1, SCALED_TOGETHER))
        self.integers = integers.view(_as_wide_as(second.dtype))
        self.code_words, self.words = codes.view(torch.int64), words.view(torch.int64)
        self.code_runs, self.runs = (
            {width: each.unflatten(2, (8 // width, -1)) for width in (1, 2, 4, 8)}
            for each in (self.code_words, self.words)
        )


def largest(values: Tensor, scratch: Tensor, out: Tensor | None = None) -> Tensor:
    # Much quicker than an infinity norm or aminmax, which torch does not vectorize on a CPU.
    return torch.amax(torch.abs(values, out=scratch), dim=-1, keepdim=True, out=out)


class _Codec:
    """Packs the low `bits` of byte codes, eight codes to an operation. A message begins with the planes."""

    def __init__(self, bits: int, device: torch.device) -> None:
        self.bits = bits
        self._planes = [
            (
                width,
                low,
                (2**width - 1) * _EACH_BYTE if width < 8 else -1,
                torch.arange(0, 8, width, device=device)[:, None],
            )
            for width, low in (planes(bits) or [(8, 0)])
        ]

    def _plane_fields(self) -> Fields:
        return [((1, width * _WORDS // 8), torch.int64) for width, *_ in self._planes]

    def _pack(self, scratch: Scratch, parts: list[Tensor]) -> None:
        for (width, low, mask, shifts), part in zip(self._planes, parts, strict=False):
            codes = scratch.code_words
            words = torch.bitwise_right_shift(codes, low, out=scratch.words) if low else codes
            torch.bitwise_and(words, mask, out=scratch.words)
            torch.sum(scratch.runs[width].bitwise_left_shift_(shifts), dim=2, keepdim=True, out=part)

    def _unpack(self, parts: list[Tensor], scratch: Scratch) -> Tensor:
        for (width, low, mask, shifts), part in zip(self._planes, parts, strict=False):
            torch.bitwise_right_shift(part, shifts, out=(scratch.runs if low else scratch.code_runs)[width])
            words = (scratch.words if low else scratch.code_words).bitwise_and_(mask)
            if low:
                scratch.code_words.add_(words, alpha=2**low)
        return scratch.codes


class Rounded(_Codec):
    """Each number goes to the nearest of 2**bits - 1 even levels that span its 64, zero among them.

    Its values are `[rows, blocks, 4, 64]`, and a message ends with the levels' spacing.

    Among numbers of very uneven scales, the small ones would always round to zero, and never be mixed. So in
    every other turn such a group is first clamped, to the scale of its smallest or to one halfway up.

    Attributes:
        turn: This round's, from 0 to 7.
    """

    def __init__(self, bits: int, device: torch.device) -> None:
        super().__init__(bits, device)
        self._top, self.turn = 2 ** (bits - 1) - 1, 0

    def fields(self, dtype: torch.dtype) -> Fields:
        return [*self._plane_fields(), ((BLOCK // SCALED_TOGETHER, 1), torch.bfloat16)]

    def encode(self, values: Tensor, squares: Tensor | None, parts: list[Tensor], scratch: Scratch) -> None:
        """`squares` are any second moments by which the step divides these numbers, `[rows, columns]`."""
        if squares is not None and self.turn % 2:
            most = (groups := _in_groups(squares, scratch)).amax(dim=-1, keepdim=True)
            least = groups.masked_fill_(groups == 0, torch.inf).amin(dim=-1, keepdim=True)
            square = least if self.turn % 4 == 1 else least.sqrt() * most.sqrt()
            limit = torch.where(most > least * UNEVEN, square.sqrt() / 2, torch.inf)
            values = torch.clamp(values, -limit, limit, out=scratch.second.view_as(values))
        scale = largest(values, scratch.levels)
        torch.div(values, scale.copy_(parts[-1].copy_(round_up(scale.div_(self._top)))), out=scratch.levels)
        # By way of integers, as torch's cast from floats to bytes is slow.
        scratch.codes.copy_(scratch.integers.copy_(scratch.first.round_())).add_(self._top)
        self._pack(scratch, parts)

    def levels(self, parts: list[Tensor], scratch: Scratch) -> Tensor:
        """The numbers that were sent, in units of their spacing."""
        scratch.first.copy_(self._unpack(parts, scratch).view(torch.int8).sub_(self._top))
        return scratch.levels

    def spacing(self, parts: list[Tensor]) -> Tensor:
        return parts[-1]


class Signs(Rounded):
    """Each number's sign, times the largest power of two that is at most the mean magnitude of its 64.

    A message ends with those powers, as float32's exponent fields.

    Among 64 numbers of very uneven scales, that would drown the small ones in noise, and Adam would all but
    stop them. Such a group has `IN_TURNS` for its field, and spends its bits on eight numbers in each turn:
    a sign and the seven-bit exponent of 1.5 times each, with bit b of number i at place 8 b + i. The rest
    count as zero.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__(1, device)
        self._places = torch.arange(8, dtype=torch.uint8, device=device)[:, None]

    def fields(self, dtype: torch.dtype) -> Fields:
        return [*self._plane_fields(), ((BLOCK // SCALED_TOGETHER, 1), torch.uint8)]

    def encode(self, values: Tensor, squares: Tensor | None, parts: list[Tensor], scratch: Scratch) -> None:
        fields, codes = parts[-1], scratch.codes.view_as(values)
        fields.copy_(
            _exponents(torch.abs(values, out=scratch.levels).mean(dim=-1, keepdim=True)).clamp_(max=254)
        )
        torch.ge(values, 0, out=codes.view(torch.bool))
        if squares is not None:
            groups = _in_groups(squares, scratch)
            uneven = groups.amax(dim=-1, keepdim=True) > groups.amin(dim=-1, keepdim=True) * UNEVEN
            whole = (
                _exponents(self._in_turn(values).abs().mul_(1.5)).sub_(LOWEST_EXPONENT).clamp_(0, 127).byte()
            )
            whole.add_(self._in_turn(codes), alpha=128)
            torch.where(uneven, (whole[..., None, :] >> self._places).flatten(-2), codes, out=codes)
            fields.masked_fill_(uneven, IN_TURNS)
        self._pack(scratch, parts)

    def _in_turn(self, groups: Tensor) -> Tensor:
        return groups[..., 8 * self.turn : 8 * self.turn + 8]

    def levels(self, parts: list[Tensor], scratch: Scratch) -> Tensor:
        codes, uneven = self._unpack(parts, scratch).view_as(scratch.levels), parts[-1] == IN_TURNS
        whole = (codes.unflatten(-1, (8, 8)) << self._places).sum(dim=-2, dtype=torch.int32)
        exponents = whole & 127
        numbers = (
            _powers(exponents + LOWEST_EXPONENT).mul_((whole >> 7) * 2 - 1).mul_(uneven & (exponents > 0))
        )
        scratch.levels.copy_(codes.view(torch.int8).mul_(2).sub_(1).mul_(~uneven))
        self._in_turn(scratch.levels).add_(numbers)
        return scratch.levels

    def spacing(self, parts: list[Tensor]) -> Tensor:
        return _powers(parts[-1].int()).masked_fill_(parts[-1] == IN_TURNS, 1)


def _in_groups(squares: Tensor, scratch: Scratch) -> Tensor:
    padded, width = scratch.first.flatten(1), squares.shape[1]
    padded[:, :width], padded[:, width:] = squares, squares[:, -1:]
    return scratch.levels


def _exponents(magnitudes: Tensor) -> Tensor:
    return magnitudes.float().view(torch.int32).bitwise_right_shift_(23)


def _powers(exponents: Tensor) -> Tensor:
    return exponents.bitwise_left_shift_(23).view(torch.float32)


class Draws(NamedTuple):
    """One round's random numbers, which are the same in every block and on every node."""

    dither: Tensor
    multipliers: Tensor

    @classmethod
    def of(cls, seed: int, round_: int, like: Tensor) -> "Draws":
        raw = np.random.PCG64([seed % 2**64, round_]).random_raw(BLOCK)
        dither = torch.from_numpy((raw >> np.uint64(56)) / 256 - 0.5)
        odd = torch.from_numpy((raw % np.uint64(2**31)).astype(np.int64) | 1)
        odd = upload(odd, like.device, _as_wide_as(like.dtype))
        return cls(upload(dither, like.device, like.dtype), odd)


class Modular(_Codec):
    """A number goes to the nearest point of a dithered grid, and only that point's low bits are sent.

    The receiver takes the point with those bits that is nearest to its own number. That is right if the two
    are within `cells_in_reach` of each other. A message ends with a checksum of the high bits, which tells
    whether they were, and the size of a cell.
    """

    def __init__(self, bits: int, device: torch.device) -> None:
        super().__init__(bits, device)
        self._modulus = 2**bits
        self.cells_in_reach = (self._modulus - 1) / 2

    def fields(self, dtype: torch.dtype) -> Fields:
        return [*self._plane_fields(), ((1,), _as_wide_as(dtype)), ((1,), torch.bfloat16)]

    def encode(
        self, values: Tensor, least: Tensor, draws: Draws, parts: list[Tensor], scratch: Scratch
    ) -> None:
        """With cells of at `least` that size, and so large that each point's number is an exact integer."""
        cell = largest(values, scratch.first).mul_(2 * torch.finfo(values.dtype).eps).clamp_(min=least)
        cell.copy_(parts[-1].copy_(round_up(cell)))
        points = scratch.integers.copy_(torch.addcdiv(draws.dither, values, cell, out=scratch.first).round_())
        scratch.codes.copy_(points)
        self._pack(scratch, parts)
        self._checksum(points.bitwise_right_shift_(self.bits), draws, parts[-2])

    def own_error(self, values: Tensor, cell: Tensor, draws: Draws, scratch: Scratch) -> Tensor:
        """`values` less what the listeners take them for, in cells."""
        position = torch.addcdiv(draws.dither, values, cell, out=scratch.first)
        return position.sub_(torch.round(position, out=scratch.second))

    def decode(
        self, values: Tensor, cell: Tensor, parts: list[Tensor], draws: Draws, scratch: Scratch, right: Tensor
    ) -> Tensor:
        """`values` less the sender's numbers, in its cells. `right` gets whether each block is so."""
        offset = torch.addcdiv(draws.dither, values, cell, out=scratch.first)
        offset.sub_(scratch.second.copy_(self._unpack(parts, scratch)))
        high = torch.mul(offset, 1 / self._modulus, out=scratch.second).round_()
        offset.sub_(high, alpha=self._modulus).nan_to_num_(0, 0, 0)
        torch.eq(self._checksum(scratch.integers.copy_(high), draws), parts[-2], out=right)
        return offset

    def _checksum(self, high: Tensor, draws: Draws, out: Tensor | None = None) -> Tensor:
        """It wraps around. The multipliers are odd, so one wrong number always changes it."""
        return torch.sum(high.mul_(draws.multipliers), dim=2, keepdim=True, dtype=high.dtype, out=out)
