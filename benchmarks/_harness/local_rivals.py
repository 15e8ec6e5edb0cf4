"""Published methods that take local steps of AdamW. They have no package, so these are our own versions.

Each works on stacked nodes, and on one node to a process. Its messages are really rounded and packed, so the
bytes that it counts are those that a link carries.
"""

import itertools
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import torchgt
from _harness.wire import Wire
from torchgt.compression._lattice import Lattice

CHUNK = 4096


class LocalSteps(torch.optim.AdamW):
    """Each node's own AdamW, which calls `synchronize` after every step. The nodes must start alike.

    Attributes:
        start: The parameters at which the round began, in one row unless they differ from node to node.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        comm: torchgt.Communicator,
        period: int,
        outer_lr: float,
        outer_momentum: float,
        **options: Any,
    ) -> None:
        super().__init__(params := list(params), fused=True, **options)
        self.wire, self.period, self.outer_lr, self.outer_momentum = (
            Wire(comm),
            period,
            outer_lr,
            outer_momentum,
        )
        self._flat = [param.detach().view(self.wire.rows, -1) for param in params]
        self._starts = [0, *itertools.accumulate(each.shape[1] for each in self._flat)]
        self.size, self.steps = self._starts[-1], 0
        self.whole = slice(0, self.size)
        self.start = self.read(self.whole)[:1].clone()
        self.momentum = torch.zeros_like(self.start)
        self.register_step_post_hook(self._after_step)

    def _after_step(self, *_: object) -> None:
        self.steps += 1
        self.synchronize()

    def synchronize(self) -> None:
        raise NotImplementedError

    def _parts(self, columns: slice) -> list[Tensor]:
        return [
            each[:, max(columns.start - first, 0) : columns.stop - first]
            for each, first in zip(self._flat, self._starts, strict=False)
            if columns.start - each.shape[1] < first < columns.stop
        ]

    def read(self, columns: slice) -> Tensor:
        return torch.cat(self._parts(columns), dim=1)

    def write(self, columns: slice, values: Tensor) -> None:
        parts = self._parts(columns)
        for part, value in zip(parts, values.split([each.shape[1] for each in parts], dim=1), strict=True):
            part.copy_(value)

    def outer_step(self, columns: slice, gradient: Tensor) -> Tensor:
        """Nesterov's step on `start`, which is returned."""
        momentum = self.momentum[:, columns].mul_(self.outer_momentum).add_(gradient)
        step = gradient.add(momentum, alpha=self.outer_momentum)
        return self.start[:, columns].sub_(step, alpha=self.outer_lr)


class DiLoCo(LocalSteps):
    """Every `period` steps, all nodes take an outer step along their mean change."""

    def synchronize(self) -> None:
        if self.steps % self.period == 0:
            parts = _cut(self.start - self.read(self.whole), self.wire.nodes, 1)
            mean = self.wire.all_gather(self.wire.all_to_all(parts)().mean(dim=1))()
            self.write(self.whole, self.outer_step(self.whole, mean.reshape(1, -1)[:, : self.size]))


class StreamingDiLoCo(LocalSteps):
    """DiLoCo on one fragment at each step, with an all-reduce at 4 bits that runs during the next steps.

    Args:
        keep: The share of its own parameters that a node keeps when the result arrives.
        delay: The steps until then. It is less where `period` is.
    """

    _GROUP = 256  # numbers that share a scale

    def __init__(self, *args: Any, keep: float, delay: int = 4, **options: Any) -> None:
        super().__init__(*args, **options)
        self._keep, self._delay = keep, min(delay, self.period - 1)
        unit = self._GROUP * self.wire.nodes  # so that only the last fragment is padded
        cuts = [-(-self.size // unit) * i // self.period * unit for i in range(self.period + 1)]
        self._fragments = [slice(first, min(stop, self.size)) for first, stop in itertools.pairwise(cuts)]
        self._under_way: list[Generator[bool]] = []

    def synchronize(self) -> None:
        if (columns := self._fragments[(self.steps - 1) % self.period]).start < columns.stop:
            self._under_way.append(self._synchronize(columns))
        self._under_way = [each for each in self._under_way if next(each, False)]

    def _synchronize(self, columns: slice) -> Generator[bool]:
        """It pauses once for each step of delay. Each node averages a part, and sends that to all."""
        parts = _cut(self.start[:, columns] - self.read(columns), self.wire.nodes, self._GROUP)
        arrival = self.wire.all_to_all(self._encode(parts))
        yield from [True] * (self._delay // 2)
        arrival = self.wire.all_gather(self._encode(self._decode(arrival()).mean(dim=1)))
        yield from [True] * (self._delay - self._delay // 2)
        mean = self._decode(arrival()).view(1, -1)[:, : columns.stop - columns.start]
        self.write(columns, self.outer_step(columns, mean).lerp(self.read(columns), self._keep))

    def _encode(self, values: Tensor) -> Tensor:
        """A sign and three bits of exponent: 0, 1/64, 1/32, ... or 1 times the group's largest size."""
        groups = values.float().unflatten(-1, (-1, self._GROUP))
        largest = groups.abs().amax(dim=-1, keepdim=True).clamp_(min=1e-30)
        sizes = (groups / largest).abs_()
        exponents = (sizes * (4 / 3)).log2_().floor_().add_(7).clamp_(min=1).mul_(sizes >= 2**-7)
        low, high = exponents.add_(groups.signbit(), alpha=8).byte().chunk(2, dim=-1)
        return torch.cat([largest.view(torch.uint8), low + 16 * high], dim=-1)

    def _decode(self, data: Tensor) -> Tensor:
        sizes = torch.tensor([0, *(2.0**power for power in range(-6, 1))], dtype=self.start.dtype)
        codes = torch.cat([data[..., 4:] & 15, data[..., 4:] >> 4], dim=-1).long()
        return (
            torch.cat([sizes, -sizes]).take(codes) * data[..., :4].contiguous().view(torch.float32)
        ).flatten(-2)


class SparseLoCo(LocalSteps):
    """Each node sends all others the largest of its changes, at 2 bits, and keeps the rest for later.

    Args:
        count: The numbers sent of each 4,096. One takes 14 bits with its index.
    """

    def __init__(self, *args: Any, count: int, error_decay: float = 0.95, **options: Any) -> None:
        super().__init__(*args, **options)
        self._count, self._decay = count, error_decay
        self._error = _cut(torch.zeros_like(self.read(self.whole)), 1, CHUNK).view(self.wire.rows, -1, CHUNK)

    def synchronize(self) -> None:
        if self.steps % self.period == 0:
            self._error.mul_(self._decay).flatten(1)[:, : self.size] += self.start - self.read(self.whole)
            self._error -= self._decode(data := self._encode(self._error))
            mean = self._decode(self.wire.all_gather(data)()).mean(dim=0).view(1, -1)[:, : self.size]
            self.write(self.whole, self.outer_step(self.whole, mean))

    def _encode(self, chunks: Tensor) -> Tensor:
        """One bit is the sign. The other picks the mean of the chunk's larger sizes, or of its smaller."""
        sizes, places = chunks.abs().topk(self._count, sorted=False)
        is_large = sizes > sizes.mean(dim=2, keepdim=True)
        levels = [(sizes * each).sum(dim=2) / each.sum(dim=2).clamp(min=1) for each in (~is_large, is_large)]
        codes = 4 * places + 2 * chunks.gather(2, places).signbit() + is_large
        packed = np.packbits((codes[..., None] >> torch.arange(14) & 1).flatten(2).byte().numpy(), axis=2)
        return torch.cat([torch.stack(levels, 2).bfloat16().view(torch.uint8), torch.from_numpy(packed)], 2)

    def _decode(self, data: Tensor) -> Tensor:
        levels = data[..., :4].contiguous().view(torch.bfloat16).to(self.start.dtype)
        bits = torch.from_numpy(np.unpackbits(data[..., 4:].numpy(), axis=2, count=14 * self._count))
        codes = (bits.unflatten(2, (-1, 14)) << torch.arange(14)).sum(dim=3)
        values = torch.cat([levels, -levels], dim=2).gather(2, codes & 3)
        return levels.new_zeros(*data.shape[:2], CHUNK).scatter_(2, codes >> 2, values)


class GASLoC(LocalSteps):
    """Each node takes its own outer step, toward its mean with one random partner.

    As published it sends 32 bits for a number. Here it has `GTLoCo`'s code of 4 bits, which favors it.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.start, self.momentum = (each.repeat(self.wire.rows, 1) for each in (self.start, self.momentum))
        self._code, self._draws = Lattice(4), torch.Generator().manual_seed(0)

    def synchronize(self) -> None:
        if self.steps % self.period == 0:
            partners, nodes = torch.arange(self.wire.nodes), self.wire.nodes
            pairs = torch.randperm(nodes, generator=self._draws)[: nodes // 2 * 2].view(-1, 2)
            partners[pairs] = pairs.flip(1)
            own = self.read(self.whole)
            mean = own.add(self._gap(own, partners), alpha=0.5)
            self.write(self.whole, self.outer_step(self.whole, self.start - mean))

    def _gap(self, own: Tensor, partners: Tensor) -> Tensor:
        rotated = self._code.rotate(_cut(own, 1, CHUNK).view(len(own), -1, CHUNK), self.steps)
        probes = (first := rotated[..., : self._code.probes]), self.wire.swap(first, partners)
        codes = (code := self._code.encode(rotated, probes, self.steps)), self.wire.swap(code, partners)
        return self._code.gap(codes, probes, self.steps).flatten(1)[:, : self.size]


def _cut(rows: Tensor, parts: int, multiple: int) -> Tensor:
    """`[rows, parts, width]`, padded with zeros until the width is such a multiple."""
    return pad(rows, (0, -rows.shape[1] % (parts * multiple))).view(len(rows), parts, -1)
