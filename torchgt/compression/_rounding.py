"""Compressors that send every number, with fewer bits."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._utils._arguments import as_integer
from ._base import Compressor
from ._bits import pack, unpack

_NUMBERS_AT_ONCE = 2**17  # on a CPU, so that the passes over them stay in the cache


class Cast(Compressor):
    """Sends each number in a narrower floating-point type.

    For a type of small range, such as float16, each row is first scaled so that nothing overflows, and small
    differences do not vanish.

    Example:
        >>> Cast(torch.bfloat16).compress(torch.ones(1, 100), None)[0].nbytes
        200
    """

    def __init__(self, dtype: torch.dtype = torch.bfloat16, *, gamma: float = 1.0) -> None:
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point and dtype.is_signed):
            raise TypeError(f"Cast takes a floating-point dtype, got {dtype!r}; for integers use Quantize")
        self.dtype = dtype
        self._scales = torch.finfo(dtype).max < 1e38
        super().__init__(gamma=gamma)

    def compress(self, values: Tensor, generator: torch.Generator) -> Sequence[Tensor]:
        if not self._scales:
            return (values.to(self.dtype),)
        scale = round_up(largest(values) / (torch.finfo(self.dtype).max / 2))
        return values.div_(scale).to(self.dtype), scale

    def decompress(self, parts: Sequence[Tensor], size: int, generator: torch.Generator) -> Tensor:
        return parts[0].float().mul_(parts[1]) if self._scales else parts[0]


class Quantize(Compressor):
    """Sends each number as a small integer, with one scale for each block of numbers.

    With 3 bits or more, a number goes to the nearest of 2**bits - 1 even levels that span its block, zero
    among them. Fewer bits have no level to spare for zero: the span is cut into 2**bits bins, and a number
    goes to the middle of its own.

    Args:
        bits: From 1 to 8. They are packed with none wasted, and a scale takes 16 more.
        block_size: The numbers that share a scale.
        stochastic: Round up or down at random, which is unbiased. It needs 3 bits or more.
        gamma: By default 1, but 0.8 for 2 bits and 0.35 for 1.

    Example:
        >>> sum(part.nbytes for part in Quantize(bits=4).compress(torch.randn(1, 1024), None))
        520
    """

    def __init__(
        self,
        bits: int = 8,
        *,
        block_size: int = 256,
        stochastic: bool = False,
        gamma: float | None = None,
        seed: int = 0,
    ) -> None:
        self.bits = as_integer("bits", bits, 1)
        self.block_size = as_integer("block_size", block_size, 1)
        self.stochastic = bool(stochastic)
        if self.bits > 8:
            raise ValueError(f"bits must be from 1 to 8, got {bits}; for 16, use Cast(torch.bfloat16)")
        if stochastic and self.bits < 3:
            raise ValueError(
                f"with {bits} bits, the error of stochastic rounding can exceed the number itself; use 3 "
                "bits or more, or stochastic=False"
            )
        self._binned = self.bits < 3
        self._top = 2 ** (self.bits - 1) - (not self._binned)  # a block's largest magnitude, in scales
        super().__init__(gamma={1: 0.35, 2: 0.8}.get(self.bits) if gamma is None else gamma, seed=seed)

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.stochastic

    def compress(self, values: Tensor, generator: torch.Generator) -> Sequence[Tensor]:
        rows, size = values.shape
        codes = values.new_empty(rows, size, dtype=torch.int8)
        scales = values.new_empty(rows, -(-size // self.block_size), dtype=torch.bfloat16)
        noise = _uniform_row(values, generator) if self.stochastic else values
        for scale, (block, code, draw) in self._blocks(scales, values, codes, noise):
            block.div_(scale.copy_(round_up(largest(block) / self._top)).to(block.dtype))
            if self.stochastic:
                block.add_(draw).floor_().clamp_(max=self._top)
            code.copy_(block.floor_() if self._binned else block.round_())
        return codes if self.bits == 8 else pack(codes.add_(self._top).view(torch.uint8), self.bits), scales

    def decompress(self, parts: Sequence[Tensor], size: int, generator: torch.Generator) -> Tensor:
        values = parts[1].new_zeros(len(parts[1]), size, dtype=torch.float32)
        self._accumulate(values, *parts)
        return values

    def _add_to(self, total: Tensor, parts: Sequence[Tensor], generator: torch.Generator) -> None:
        if type(self).decompress is Quantize.decompress:
            self._accumulate(total, *parts)
        else:
            super()._add_to(total, parts, generator)

    def _accumulate(self, total: Tensor, codes: Tensor, scales: Tensor) -> None:
        if self.bits < 8:
            codes = unpack(codes, self.bits, total.shape[1]).view(torch.int8).sub_(self._top)
        if self._binned:  # a bin's middle, in half scales
            codes, scales = codes.mul_(2).add_(1), scales / 2
        for scale, (block, code) in self._blocks(scales, total, codes):
            block.addcmul_(code.to(block.dtype), scale.to(block.dtype))

    def _blocks(self, scales: Tensor, *flats: Tensor) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Views, `[rows, blocks, 1]` of the scales and `[rows, blocks, numbers]` of the rest, in runs."""
        (rows, size), width = flats[0].shape, self.block_size
        whole = size // width
        run = max(1, _NUMBERS_AT_ONCE // (rows * width) if scales.is_cpu else whole)
        for first in range(0, whole, run):
            end = min(first + run, whole)
            views = [flat[:, first * width : end * width].unflatten(1, (-1, width)) for flat in flats]
            yield scales[:, first:end, None], views
        if size % width:
            yield scales[:, whole:, None], [flat[:, None, whole * width :] for flat in flats]


def largest(values: Tensor) -> Tensor:
    return values.abs().amax(dim=-1, keepdim=True)


def round_up(scale: Tensor) -> Tensor:
    """A bfloat16 that is positive and no smaller.

    Its product with a code is exact in float32, so hosts with and without fused multiply-add decode the same
    bits. Otherwise their copies of a node's reference would differ, and the network's sum would drift.
    """
    return (scale * (1 + 2**-7)).clamp_(min=1e-30).to(torch.bfloat16)


def _uniform_row(like: Tensor, generator: torch.Generator) -> Tensor:
    """One row of draws for all nodes, so that they do not depend on how nodes are spread over processes."""
    if not like.is_cpu:
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        generator = torch.Generator(like.device).manual_seed(seed)
    return torch.rand(1, like.shape[1], generator=generator, dtype=like.dtype, device=like.device)
