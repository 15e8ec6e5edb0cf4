"""A fragment's part in a meeting: its round's end, its card, its code and its move."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ...compression._lattice import Lattice, Unrounded
from .._guards._finite import FiniteGuard
from ._meeting import Outer, Report, Settings, end_round, meet, momentum_when_slower, reported
from ._state import State


class Ages(NamedTuple):
    """How a card says when its parameters were last used.

    Attributes:
        step: That at which the card was made.
        unit: The steps that it counts as one.
        horizon: The age up to which a parameter counts as in use.
    """

    step: int
    unit: float
    horizon: float


class Fragments:
    """Each pair is this end's and then the other's. A card holds a `Report`, the codec's probes, and ages."""

    def __init__(self, settings: Settings, state: State, guard: FiniteGuard, most: int) -> None:
        self._settings, self._state, self._layout, self._guard = settings, state, state.layout, guard
        self._codec = Unrounded() if settings.bits is None else Lattice(settings.bits)
        blocks = -(-state.layout.size // state.block)
        count = min(blocks, most)
        cuts = [min(blocks * i // max(count, 1) * state.block, state.layout.size) for i in range(count + 1)]
        self.columns = [slice(*ends) for ends in itertools.pairwise(cuts)]

    def __len__(self) -> int:
        return len(self.columns)

    def _blocks(self, fragment: int) -> int:
        return -((self.columns[fragment].start - self.columns[fragment].stop) // self._state.block)

    def card_width(self, fragment: int) -> int:
        ages = len(self._layout.within(self.columns[fragment]))
        return 1 + self._blocks(fragment) * (2 + self._codec.probes) + ages

    def code_bytes(self, fragment: int) -> int:
        return self._codec.code_bytes(self._blocks(fragment) * self._state.block, self._layout.dtype)

    def end_round(self, fragment: int, step: int, slowness: float = 1.0) -> tuple[Tensor, Tensor]:
        """Take the outer step. Returns the new anchor, and the round's travel."""
        state, columns, settings = self._state, self.columns[fragment], self._settings
        y, anchor = state.parameters(columns), state.read("anchor", columns)
        travel = y - (start := state.rounded(anchor, columns))
        if self._layout.halves:
            y += anchor - start
        self._guard.check_parameters(travel.flatten(1), step)
        if slowness > 1:
            settings = dataclasses.replace(settings, outer_momentum=momentum_when_slower(settings, slowness))
        end_round(settings, y, travel, anchor, momentum := state.read("outer_momentum", columns))
        state.write(columns, anchor=anchor, outer_momentum=momentum)
        state.set_parameters(columns, anchor)
        if slowness > 1:  # as much as would carry a node of the usual momentum equally far
            travel *= (1 - self._settings.outer_momentum) / (1 - settings.outer_momentum)
        return anchor, travel

    def measure(self, fragment: int, travel: Tensor, steps: int) -> list[Tensor]:
        """The norms of a round of so many steps, which has just ended."""
        return reported(*self._state.take_norms(self.columns[fragment], travel, steps))

    def rotate(self, fragment: int, seed: int, anchor: Tensor | None = None) -> Tensor:
        anchor = self._state.read("anchor", self.columns[fragment]) if anchor is None else anchor
        return self._codec.rotate(anchor, seed)

    def card(self, fragment: int, norms: Sequence[Tensor], rotated: Tensor, ages: Ages) -> Tensor:
        of_blocks = torch.cat([*norms, rotated[..., : self._codec.probes]], dim=2).flatten(1)
        own = self._state.ages(self.columns[fragment], ages.step, ages.unit)
        return torch.cat([self._state.weights, of_blocks, own], dim=1)

    def is_in_use(self, fragment: int, step: int) -> bool:
        """Whether this node has had a gradient for each of its parameters at that step."""
        return all(self._state.used[number] == step for number in self._layout.within(self.columns[fragment]))

    def _read(self, fragment: int, card: Tensor) -> tuple[Report, Tensor, Tensor]:
        """Its report, probes and ages."""
        stop = 1 + (blocks := self._blocks(fragment)) * (2 + self._codec.probes)
        each = card[:, 1:stop].unflatten(1, (blocks, -1))
        return Report(card[:, :1, None], each[..., :1], each[..., 1:2]), each[..., 2:], card[:, stop:]

    def code(self, fragment: int, seed: int, cards: Sequence[Tensor], rotated: Tensor | None) -> Tensor:
        own, theirs = (self._read(fragment, card)[1] for card in cards)
        rotated = self.rotate(fragment, seed) if rotated is None else rotated
        return self._codec.encode(rotated, (own, theirs), seed)

    def weigh(
        self,
        fragment: int,
        seed: int,
        cards: Sequence[Tensor],
        codes: tuple[Tensor, Tensor],
        ages: Ages | None,
        lateness: float,
    ) -> "Outcome":
        """What a meeting comes to, once both codes are there.

        Args:
            ages: None if this end's were all zero. The other's then change nothing, and need not be read.
        """
        state, columns = self._state, self.columns[fragment]
        (own, probes, own_ages), (theirs, their_probes, their_ages) = (self._read(fragment, c) for c in cards)
        gap = self._codec.gap(codes, (probes, their_probes), seed)
        gap.flatten(1)[:, columns.stop - columns.start :] = 0
        learned = gap
        if (
            ages is not None
            and holds_values(youngest := own_ages.minimum(their_ages))
            and state.hear_ages(columns, youngest, ages.step, ages.unit) > ages.horizon
        ):
            # The code's noise would otherwise move a parameter that no node uses.
            gap = gap * state.spread(youngest.isfinite(), columns)
            learned = gap * state.spread(youngest <= ages.horizon, columns)
        distance = torch.linalg.vector_norm(learned, dim=2, keepdim=True)
        return Outcome(
            gap, learned, meet(self._settings, own, theirs, distance, state.weights[..., None], lateness)
        )

    def apply(self, fragment: int, outcome: "Outcome") -> None:
        state, columns, (gap, learned, rates) = self._state, self.columns[fragment], outcome
        state.add("outer_momentum", columns, gap, rates.outer_momentum)
        state.add("correction", columns, learned, rates.correction)
        state.move(columns, gap.mul_(rates.anchor))


class Outcome(NamedTuple):
    """The partner's anchor less this one, the part of that which the correction learns from, and rates."""

    gap: Tensor
    learned: Tensor
    rates: Outer
