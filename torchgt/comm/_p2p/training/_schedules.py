"""Keeping a node's schedulers with the network's when it skips steps."""

from collections.abc import Sequence
from typing import Protocol

from ..protocol._messages import Ticks

_MOST_AT_A_NUMBER = 1000  # steps of a scheduler, so that a damaged count cannot hang this node


class Schedulers(Protocol):
    def counts(self) -> list[int]:
        """How often each has been stepped."""

    def advance(self, steps: Sequence[int]) -> None: ...


class Schedules:
    """A program may step a scheduler at every iteration, once an epoch or never, and does not say which.

    So a node that skips numbers does to its schedulers what the node in front did at those numbers.

    Attributes:
        ticks: This node's own.
    """

    def __init__(self) -> None:
        self.schedulers: Schedulers | None = None
        self.ticks: Ticks = ()

    def note(self, number: int | None) -> None:
        """After the iteration of this number, or with None after code outside the loop, which all run."""
        counts = [max(count, 0) for count in self.schedulers.counts()] if self.schedulers else []
        known = self.ticks if len(self.ticks) == len(counts) else [(count, -1) for count in counts]
        self.ticks = tuple(
            (count, last if count == before or number is None else number)
            for count, (before, last) in zip(counts, known, strict=True)
        )

    def skip(self, numbers: range, front: Ticks) -> None:
        if not (self.schedulers and len(front) == len(self.ticks)):
            return
        # The front may be beyond these numbers, and may have stepped a scheduler at each of the later ones.
        due = (
            max(count - max(last + 1 - numbers.stop, 0) - own, 0) if last >= numbers.start else 0
            for (count, last), (own, _) in zip(front, self.ticks, strict=True)
        )
        self.schedulers.advance([min(each, _MOST_AT_A_NUMBER * len(numbers)) for each in due])
        self.note(numbers[-1])
