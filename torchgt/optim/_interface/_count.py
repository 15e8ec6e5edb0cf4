"""A number for each node and parameter, such as the steps that Adam has taken."""

import bisect
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ._layout import Layout, Segment


class Count:
    """It is a tensor, as the host does not know which nodes skip a step on a GPU.

    A segment's parameters count alike unless a user has edited some, so a step works on runs of equal counts.

    Attributes:
        values: `[nodes, parameters]`. Call `find_runs` after any change that is not alike for a segment.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.values = torch.zeros(layout.rows, len(layout.params), dtype=layout.dtype, device=layout.device)
        sizes = [len(segment.params) for segment in layout.segments]
        self._firsts = [0, *itertools.accumulate(sizes)][:-1]
        self.of_segments = self.values.split(sizes, dim=1) if sizes else ()
        self._cut_at(self._firsts)

    def find_runs(self) -> None:
        if holds_values(self.values):
            changes = (self.values[:, 1:] != self.values[:, :-1]).any(dim=0).nonzero()[:, 0] + 1
            self._cut_at(sorted({*self._firsts, *changes.tolist()}))

    def _cut_at(self, firsts: list[int]) -> None:
        self._starts = [*(self._layout.columns[first].start for first in firsts), self._layout.size]
        self._counts = [self.values[:, first : first + 1] for first in firsts]

    def runs(
        self, segments: Sequence[Segment], *flats: Tensor
    ) -> Iterator[tuple[Segment, Tensor, list[Tensor]]]:
        """Each run within `segments`: as a segment, its `[nodes, 1]` count, and its columns of `flats`."""
        for segment in segments:
            start, stop = segment.columns.start, segment.columns.stop
            number, own = bisect.bisect_right(self._starts, start) - 1, [segment.of(flat) for flat in flats]
            if start < stop <= self._starts[min(number + 1, len(self._counts))]:
                yield segment, self._counts[number], own
                continue
            at = start
            while at < stop:
                run = segment.narrowed(slice(at, end := min(self._starts[number + 1], stop)))
                yield run, self._counts[number], [flat[:, at - start : end - start] for flat in own]
                at, number = end, number + 1
