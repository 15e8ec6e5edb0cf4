"""Conveying the gap between two nodes' vectors to both, with no reference that they share.

Both rotate each block at random, which makes the gap nearly Gaussian. They swap a few rotated numbers, from
which both get the same estimate of its size, and then the low bits of every number's place on a grid of that
fineness. Both ends compute the gap from the same two codes, so theirs are opposite even where a number wraps.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._utils._compiling import repays_compiling, with_threads
from .._utils._devices import has_exact_products, upload
from ._bits import pack, unpack

_SPAN = 10  # the width of the grid's range, in root mean squares of the gap
_FINEST = 4  # a cell, in roundings of the rotated numbers


def block_for(size: int) -> int:
    """The numbers that are rotated together. It is less than 4,096 only for a model that is smaller."""
    return next((block for block in (64, 256, 1024) if size <= block), 4096)


class Unrounded:
    """Sends the numbers as they are. Its calls are those of `Lattice`, on `[rows, blocks, block]`."""

    probes = 0

    def code_bytes(self, numbers: int, dtype: torch.dtype) -> int:
        return numbers * dtype.itemsize

    def rotate(self, values: Tensor, seed: int) -> Tensor:
        return values

    def encode(self, rotated: Tensor, probes: tuple[Tensor, Tensor], seed: int) -> Tensor:
        return rotated.flatten(1).view(torch.uint8)

    def gap(self, codes: tuple[Tensor, Tensor], probes: tuple[Tensor, Tensor], seed: int) -> Tensor:
        """The other end's values less this end's. It is zero where it would not be finite."""
        own, theirs = (each.view(probes[0].dtype) for each in codes)
        return (theirs - own).nan_to_num_(0, 0, 0).unflatten(1, (probes[0].shape[1], -1))


class Lattice(Unrounded):
    """A `seed` gives the rotation and the dither. Each pair is this end's and then the other's.

    Attributes:
        probes: How many of each block's rotated numbers, from the first on, are swapped beforehand.
    """

    probes = 16

    def __init__(self, bits: int) -> None:
        self._bits, self._modulus = bits, 2**bits

    def code_bytes(self, numbers: int, dtype: torch.dtype) -> int:
        return numbers * self._bits // 8

    def rotate(self, values: Tensor, seed: int) -> Tensor:
        signs = _draws(seed, values)[0]
        return _transform(values, signs, torch.ones_like(signs), torch.ones_like(values[..., :1]))

    def encode(self, rotated: Tensor, probes: tuple[Tensor, Tensor], seed: int) -> Tensor:
        places = torch.addcdiv(_draws(seed, rotated)[1], rotated, self._cell(probes)).floor_()
        codes = places.to(torch.int32 if places.itemsize == 4 else torch.int64).to(torch.uint8).flatten(1)
        return pack(codes.bitwise_and_(self._modulus - 1), self._bits)

    def gap(self, codes: tuple[Tensor, Tensor], probes: tuple[Tensor, Tensor], seed: int) -> Tensor:
        cell, half = self._cell(probes).nan_to_num_(0, 0, 0), self._modulus // 2
        own, theirs = (unpack(code, self._bits, code.shape[1] * 8 // self._bits) for code in codes)
        shifted = (theirs - own).add_(half).bitwise_and_(self._modulus - 1)
        cells = (shifted - half).mul_(shifted.clamp_(max=1))  # -half could as well be +half
        cells = cells.view(torch.int8).unflatten(1, (cell.shape[1], -1))
        signs = _draws(seed, cell.expand_as(cells))[0]
        return _transform(cells, torch.ones_like(signs), signs, cell)

    def _cell(self, probes: tuple[Tensor, Tensor]) -> Tensor:
        """The same to the bit at both ends, on any hardware, as each operation is rounded once, in order."""
        own, theirs = probes
        limits, size = torch.finfo(own.dtype), own.abs().maximum(theirs.abs()).amax(dim=2, keepdim=True)
        total = (theirs - own).square_()
        while total.shape[2] > 1:
            total = torch.add(*total.chunk(2, dim=2))
        cell = total.sqrt_().mul_(_SPAN / self._modulus / math.sqrt(self.probes))
        return cell.maximum(size * (_FINEST * limits.eps)).clamp_(min=math.sqrt(limits.tiny))


def _draws(seed: int, like: Tensor) -> Tensor:
    """A block's signs and its dither."""
    return upload(torch.from_numpy(_drawn(seed, like.shape[2])), like.device, like.dtype)


@functools.lru_cache(16)  # a meeting needs them four times
def _drawn(seed: int, block: int) -> np.ndarray:
    raw = np.random.PCG64(seed).random_raw(block)
    return np.stack([(raw & np.uint64(1)) * 2.0 - 1, ((raw >> np.uint64(56)) + 0.5) / 256])


@functools.cache
def _sylvester(side: int) -> np.ndarray:
    return functools.reduce(np.kron, [np.array([[1.0, 1], [1, -1]])] * int(math.log2(side)))


def _transform(values: Tensor, before: Tensor, after: Tensor, scales: Tensor) -> Tensor:
    """The orthogonal Hadamard transform of each block, which is its own inverse, times that block's scale.

    Each number is multiplied by one sign `before` it, and by another `after`.
    """
    side = math.isqrt(block := values.shape[2])
    if repays_compiling(values):
        from ._hadamard import transform

        result = scales.new_empty(values.shape)
        arrays = values.reshape(-1, block), before / side, after, scales.flatten(), result.view(-1, block)
        with_threads(values.numel(), transform, *(each.contiguous().numpy() for each in arrays))
        return result
    dtype = scales.dtype if has_exact_products(values.device) else torch.float64
    matrix = upload(torch.from_numpy(_sylvester(side)), values.device, dtype)
    with torch.autocast(values.device.type, enabled=False):  # a block is a square, with a matrix on each side
        squares = matrix @ ((values * (before / side)).to(dtype).reshape(-1, side, side) @ matrix)
    return squares.view(values.shape).to(scales.dtype).mul_(scales).mul_(after)
