"""`GTLoCo`'s rounds on an open network: what `Pairs` asks of the fragments, with bytes in and out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...comm._p2p.protocol._letters import MOST_FRAGMENTS
from ...comm._p2p.training._open_network import OpenNetwork
from ...comm._p2p.training._pairs._pairs import Pairs
from ...comm._p2p.training._pairs._records import Meeting
from .._guards._finite import FiniteGuard
from ._fragments import Ages, Fragments
from ._meeting import Outer, Settings
from ._state import State

_LATENESS = 0.5  # no move comes later than this in its round
_REACH = 40  # rounds in which news from any node reaches all, beside two for each hop


class OwnPace:
    """It stands in for `Rounds`. No meeting is saved, as a node that loads a state is a newcomer."""

    def __init__(self, settings: Settings, state: State, network: OpenNetwork, guard: FiniteGuard) -> None:
        self._settings, self._state, self._layout, self._network = settings, state, state.layout, network
        self._fragments = Fragments(settings, state, guard, MOST_FRAGMENTS)
        self.count = len(self._fragments)
        self._norms: dict[int, list[Tensor]] = {}
        self._rotated: dict[int, Tensor] = {}  # of the last card alone, by its seed
        self._distances: dict[int, float] = {}
        places = network.member.peer.settings.num_nodes  # the same on all nodes, even as members are added
        self._reach = _REACH + 2 * math.isqrt(places) + network.weights.rounds_to_reach_all
        self._pairs: Pairs | None = None
        self._step = 0

    @property
    def horizon(self) -> int:
        return math.ceil(self._reach * self._round_steps)

    @property
    def _round_steps(self) -> float:
        return self._pairs.schedule.round_steps if self._pairs else self._settings.sync_every

    @property
    def distance(self) -> float | None:
        """The squared distance to the last partners, for a monitor."""
        return sum(self._distances.values()) if self._distances else None

    def save(self) -> list[list[Any]]:
        return []

    def load(self, saved: list[list[Any]]) -> None:
        pass

    def drop(self) -> None:
        if self._pairs:
            self._pairs.abandon()

    def join(self, description: Mapping[str, Any], summary: str) -> None:
        self._state.correction.zero_()
        self._state.sums.zero_()
        self._pairs = Pairs(self._network.training, self, self._settings.sync_every)
        longest = max(
            (max(sum(sizes[:2]), sizes[2]) for sizes in map(self.sizes, range(self.count))), default=0
        )
        self._pairs.join(description, summary, longest)

    def receive(self, step: int) -> None:
        assert self._pairs is not None
        self._pairs.check()

    def advance(self, step: int) -> None:
        assert self._pairs is not None
        self._step = step
        self._pairs.advance()
        self._rotated.clear()

    def sizes(self, fragment: int) -> tuple[int, int, int]:
        size, columns = self._layout.dtype.itemsize, self._fragments.columns[fragment]
        card = self._fragments.card_width(fragment) * size
        return card, self._fragments.code_bytes(fragment), (columns.stop - columns.start) * size

    def end_round(self, fragment: int, steps: int, slowness: float) -> None:
        _, travel = self._fragments.end_round(fragment, self._step, slowness)
        self._norms[fragment] = self._fragments.measure(fragment, travel, steps)

    def card(self, meeting: Meeting) -> np.ndarray:
        self._rotated = {meeting.seed: (rotated := self._fragments.rotate(meeting.fragment, meeting.seed))}
        ages = Ages(self._step, self._round_steps, self._reach)
        meeting.notes = ages
        return _as_bytes(self._fragments.card(meeting.fragment, self._norms[meeting.fragment], rotated, ages))

    def is_sound(self, fragment: int, card: np.ndarray) -> bool:
        numbers = torch.from_numpy(card).view(self._layout.dtype)
        ages = len(self._layout.within(self._fragments.columns[fragment]))
        return bool(numbers[0] > 0 and numbers[:-ages].isfinite().all() and (numbers[-ages:] >= 0).all())

    def code(self, meeting: Meeting) -> np.ndarray:
        rotated = self._rotated.pop(meeting.seed, None)
        return _as_bytes(self._fragments.code(meeting.fragment, meeting.seed, self._cards(meeting), rotated))

    @torch.no_grad()
    def finish(self, meeting: Meeting, learns: bool) -> None:
        """Only the correction's rate has to be the same at both ends."""
        own, theirs = map(self._on_device, meeting.codes)
        arguments = meeting.seed, self._cards(meeting), (own, theirs), meeting.notes, _LATENESS
        outcome = self._fragments.weigh(meeting.fragment, *arguments)
        if self._network.training.measures:
            self._distances[meeting.fragment] = float(outcome.gap.square().sum())
        trust, moves, rates = meeting.trust, meeting.moves, outcome.rates
        share = rates.anchor * trust + (1 - trust) * (meeting.lead < 0)
        rates = Outer(
            share * moves, rates.outer_momentum * (trust * moves), rates.correction * (trust * learns)
        )
        self._fragments.apply(meeting.fragment, outcome._replace(rates=rates))

    def restart(self) -> None:
        self._state.correction.zero_()

    def bequeath(self, fragment: int) -> np.ndarray:
        correction = self._state.correction[:, self._fragments.columns[fragment]]
        weighted = _as_bytes(correction * self._state.weights)
        correction.zero_()
        return weighted

    def inherit(self, fragment: int, data: np.ndarray) -> bool:
        weighted = self._on_device(data).view(self._layout.dtype)
        if is_finite := bool(weighted.isfinite().all()):
            self._state.correction[:, self._fragments.columns[fragment]] += weighted / self._state.weights
        return is_finite

    def _cards(self, meeting: Meeting) -> Sequence[Tensor]:
        return [self._on_device(each).view(self._layout.dtype) for each in meeting.cards]

    def _on_device(self, data: np.ndarray) -> Tensor:
        return torch.from_numpy(data).to(self._layout.device)[None]


def _as_bytes(rows: Tensor) -> np.ndarray:
    """A copy, as an unrounded code is a view of the anchor."""
    return rows.view(torch.uint8).to("cpu", copy=True).numpy()[0]
