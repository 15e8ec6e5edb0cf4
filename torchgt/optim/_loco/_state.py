"""What a node keeps beside the inner optimizer's state, and reading and writing a fragment of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils._devices import upload
from ...compression._lattice import block_for
from .._interface._layout import Layout
from .._interface._store import Store
from ._meeting import Outer

_STRIDE, _FEWEST_TO_SAMPLE = 61, 2**15  # a prime, so that the samples cover all columns of a matrix


class State(Store):
    """Fragments come and go as `[rows, blocks, block]` on the parameters' device, padded with zeros.

    Attributes:
        sums: The corrected gradients of each fragment's round so far, at the `sampled` columns only.
        last: The mean gradient and the travel of the round before, at those columns.
        used: For each parameter, the last step at which some node is known to have had a gradient for it.
            That is minus infinity for one that none has, and that is equal on all nodes.
    """

    def __init__(self, layout: Layout, weights: Sequence[float], offload: bool) -> None:
        super().__init__(layout)
        self.block = block_for(layout.size)
        for name in Outer._fields:
            device = torch.device("cpu") if offload and name != "correction" else layout.device
            self.vectors[name] = torch.zeros(layout.rows, layout.size, dtype=layout.dtype, device=device)
        self.correction = self.vectors["correction"]
        self.weights = upload(
            torch.tensor(weights, dtype=torch.float64, device="cpu"), layout.device, layout.dtype
        )[:, None]
        self._stride = _STRIDE if layout.size >= _FEWEST_TO_SAMPLE else 1
        self._first = (layout.size - 1) % self._stride  # so that a short last block has a sample too
        self.sums = self.correction.new_zeros(layout.rows, len(range(self._first, layout.size, self._stride)))
        self.last = self.sums.new_zeros(2, *self.sums.shape)
        self.used = [-math.inf] * len(layout.params)

    def sampled(self, columns: slice) -> slice:
        """The sampled ones among these columns, counted from the first."""
        return slice((self._first - columns.start) % self._stride, columns.stop - columns.start, self._stride)

    def _blank(self, columns: slice) -> tuple[Tensor, Tensor]:
        """A fragment, and its columns without the padding."""
        width = columns.stop - columns.start
        flat = self.correction.new_empty(self.layout.rows, width + -width % self.block)
        flat[:, width:] = 0
        return flat.unflatten(1, (-1, self.block)), flat[:, :width]

    def _is_view(self, name: str, columns: slice) -> bool:
        is_whole = (columns.stop - columns.start) % self.block == 0
        return is_whole and self.vectors[name].device == self.correction.device

    def read(self, name: str, columns: slice) -> Tensor:
        """It is a view where that is possible. After changing it, `write` it back."""
        values = self.vectors[name][:, columns]
        if self._is_view(name, columns):
            return values.unflatten(1, (-1, self.block))
        fragment, own = self._blank(columns)
        own.copy_(values)
        return fragment

    def write(self, columns: slice, **fragments: Tensor) -> None:
        for name, fragment in fragments.items():
            if not self._is_view(name, columns):
                self.vectors[name][:, columns] = fragment.flatten(1)[:, : columns.stop - columns.start]

    def add(self, name: str, columns: slice, fragment: Tensor, factors: Tensor) -> None:
        self.write(columns, **{name: self.read(name, columns).addcmul_(fragment, factors)})

    def move(self, columns: slice, change: Tensor) -> None:
        """Add to the anchor, and to the parameters as much of that as they can hold."""
        anchor = self.read("anchor", columns)
        before = self.rounded(anchor, columns) if self.layout.halves else None
        self.write(columns, anchor=anchor.add_(change))
        change = change if before is None else self.rounded(anchor, columns).sub_(before)
        self.layout.window(columns).write(self.layout.held(), change.flatten(1), adds=True)

    def parameters(self, columns: slice) -> Tensor:
        fragment, own = self._blank(columns)
        self.layout.window(columns).read(self.layout.held(), own)
        return fragment

    def set_parameters(self, columns: slice, fragment: Tensor) -> None:
        self.layout.window(columns).write(self.layout.held(), fragment.flatten(1))

    def rounded(self, fragment: Tensor, columns: slice) -> Tensor:
        """As the parameters would hold it. What that loses stays in the anchor, and is no travel."""
        result = fragment.clone() if self.layout.halves else fragment
        for span, dtype in self.layout.halves:
            part = result.flatten(1)[
                :, max(span.start - columns.start, 0) : max(span.stop - columns.start, 0)
            ]
            part.copy_(part.to(dtype))
        return result

    def take_norms(self, columns: slice, travel: Tensor, steps: int) -> list[Tensor]:
        """End a round of so many steps. Returns each block's norms, as estimated from the samples.

        They are those of the mean gradient, of `travel`, and of the change in each since the last round.
        """
        sampled, before = self.sampled(columns), len(range(self._first, columns.start, self._stride))
        travels = travel.flatten(1)[:, sampled]
        sums, last = (each[..., before : before + travels.shape[1]] for each in (self.sums, self.last))
        now = torch.stack([sums / steps, travels])
        # A block's samples, with a zero in place of those that it has too few.
        starts = torch.arange(travel.shape[1] + 1, device=now.device).mul_(self.block).sub_(sampled.start)
        firsts = (starts + self._stride - 1).div(self._stride, rounding_mode="floor").clamp_(max=now.shape[2])
        index = firsts[:-1, None] + torch.arange(-(-self.block // self._stride), device=now.device)
        padded = torch.nn.functional.pad(torch.cat([now, now - last]), (0, 1))
        by_block = padded[..., index.masked_fill_(index >= firsts[1:, None], now.shape[2])]
        last.copy_(now)
        sums.zero_()
        return list(torch.linalg.vector_norm(by_block, dim=3, keepdim=True) * math.sqrt(self._stride))

    def ages(self, columns: slice, step: int, unit: float) -> Tensor:
        """For each parameter in a fragment, the time since it was `used`, in units of so many steps."""
        ages = [(step - self.used[number]) / unit for number in self.layout.within(columns)]
        return upload(torch.tensor(ages, device="cpu"), self.layout.device, self.layout.dtype).expand(
            self.layout.rows, -1
        )

    def hear_ages(self, columns: slice, ages: Tensor, step: int, unit: float) -> float:
        """Take in such ages, as they were at `step`. Returns the greatest."""
        heard = ages.cpu()
        for number, age in zip(self.layout.within(columns), heard.amin(dim=0).tolist(), strict=True):
            self.used[number] = max(self.used[number], step - age * unit)
        return float(heard.max())

    def spread(self, values: Tensor, columns: slice) -> Tensor:
        """A fragment that has each of its parameters' value in all that parameter's columns."""
        fragment, own = self._blank(columns)
        for value, number in zip(values.T, self.layout.within(columns), strict=True):
            span = self.layout.columns[number]
            own[:, max(span.start - columns.start, 0) : span.stop - columns.start] = value[:, None]
        return fragment
