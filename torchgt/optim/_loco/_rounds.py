"""When each fragment's round ends, and taking its meeting through two swaps to its result."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ...comm._channels._pairs import Swap, add_lines
from ...comm._protocol._session import Line, Session
from ...compression._lattice import Lattice, Unrounded
from ...topology._matchings import Matchings
from .._guards._finite import FiniteGuard
from ._meeting import Report, Settings, end_round, meet, reported
from ._state import State

_FEWEST_FRAGMENTS = 24  # a meeting holds some ten temporary copies of its fragment


@dataclasses.dataclass
class _Meeting:
    """The two ends first swap cards, and then codes.

    Attributes:
        number: Its place among the meetings of all fragments.
        cards: This end's, and the other's once it has come. Each holds a `Report`, probes and ages.
    """

    number: int
    cards: list[Tensor]
    swap: Swap | None = None
    rotated: Tensor | None = None
    code: Tensor | None = None


class Rounds:
    """The fragments' rounds end in turn, evenly over `sync_every` steps.

    A node takes its own outer step as a round ends, and only the move toward its partner comes later. So a
    meeting that both ends drop leaves nothing to undo.
    """

    def __init__(self, settings: Settings, state: State, session: Session, guard: FiniteGuard) -> None:
        self._settings, self._state, self._session, self._guard = settings, state, session, guard
        self._layout, self._matchings = state.layout, Matchings(session.network.weights)
        self._codec = Unrounded() if settings.bits is None else Lattice(settings.bits)
        period, blocks = settings.sync_every, -(-state.layout.size // state.block)
        count = min(blocks, period * -(-_FEWEST_FRAGMENTS // period))
        cuts = (
            [min(blocks * i // count * state.block, state.layout.size) for i in range(count + 1)]
            if count
            else []
        )
        self._fragments = [slice(*ends) for ends in itertools.pairwise(cuts)]
        self._to_code = settings.delay // 3 or int(settings.delay > 1)  # steps, for the cards to travel
        self._meetings: list[_Meeting] = []
        self._lines: list[list[Line]] = []
        self.overlaps = True
        self.horizon = period * self._matchings.reach
        """The steps for which a parameter counts as in use, after some node's last gradient for it."""

    def save(self) -> list[list[Any]]:
        return [[meeting.number, meeting.cards] for meeting in self._meetings]

    def load(self, saved: list[list[Any]]) -> None:
        """The swaps start again at `join`."""
        like = self._state.correction
        self._meetings = [
            _Meeting(int(number), [c.to(like, copy=True) for c in cards]) for number, cards in saved
        ]
        for meeting in self._meetings:
            shape = len(like), self._card_width(self._columns(meeting.number))
            if not (1 <= len(meeting.cards) <= 2 and all(card.shape == shape for card in meeting.cards)):
                raise KeyError(f"meeting {meeting.number}")

    def drop(self) -> None:
        """Give up the meetings under way. Every node must do so at the same step."""
        for meeting in self._meetings:
            if meeting.swap is not None and self._session.is_open:
                meeting.swap.wait()
        self._meetings = []

    def join(self) -> None:
        """Take part in the session, which has just been opened."""
        settings, dtype, fragments = self._settings, self._layout.dtype, self._fragments
        at_once = min(len(fragments), settings.delay * len(fragments) // settings.sync_every + 2)
        partners = self._matchings.may_meet(self._session.network.nodes)
        cards = {self._card_width(each) * dtype.itemsize for each in fragments}
        codes = {self._codec.code_bytes(self._blocks(each) * self._state.block, dtype) for each in fragments}
        self._lines = [add_lines(self._session, at_once, partners, widths) for widths in (cards, codes)]
        for meeting in self._meetings:
            self._send(meeting)

    def receive(self, step: int) -> None:
        """Before a step changes anything, wait for what it will need."""
        for meeting in self._meetings:
            if meeting.swap is not None and self._is_due(meeting, step):
                meeting.swap.wait()

    def advance(self, step: int) -> None:
        """After the inner optimizer has taken `step`, counted from 0."""
        self._finish_those_due(step)
        count, period = len(self._fragments), self._settings.sync_every
        for number in range(step * count // period, (step + 1) * count // period):
            self._begin(number, step)
            if not self._settings.delay:  # one at a time, which bounds the memory
                self._send_codes_due(step)
                self._finish_those_due(step)
        self._send_codes_due(step)  # last, or on a thin link the new cards would queue behind them

    def _columns(self, number: int) -> slice:
        return self._fragments[number % len(self._fragments)]

    def _blocks(self, columns: slice) -> int:
        return -((columns.start - columns.stop) // self._state.block)

    def _began(self, number: int) -> int:
        """The step that ends this meeting's round."""
        return ((number + 1) * self._settings.sync_every - 1) // len(self._fragments)

    def _is_due(self, meeting: _Meeting, step: int) -> bool:
        return step - self._began(meeting.number) >= (
            self._to_code if len(meeting.cards) == 1 else self._settings.delay
        )

    def _send_codes_due(self, step: int) -> None:
        for meeting in self._meetings:
            if len(meeting.cards) == 1 and self._is_due(meeting, step):
                assert meeting.swap is not None
                meeting.cards.append(meeting.swap.wait().view(self._layout.dtype))
                self._send(meeting)

    def _finish_those_due(self, step: int) -> None:
        for meeting in list(self._meetings):
            if len(meeting.cards) == 2 and self._is_due(meeting, step):
                self._finish(meeting)
                self._meetings.remove(meeting)

    def _begin(self, number: int, step: int) -> None:
        state, columns = self._state, self._columns(number)
        y, anchor = state.parameters(columns), state.read("anchor", columns)
        travel = y - (start := state.rounded(anchor, columns))
        if self._layout.halves:
            y += anchor - start
        self._guard.check_parameters(travel.flatten(1), step)
        end_round(self._settings, y, travel, anchor, momentum := state.read("outer_momentum", columns))
        state.write(columns, anchor=anchor, outer_momentum=momentum)
        state.set_parameters(columns, anchor)
        if self._session.network.weights.num_nodes > 1:
            rotated = self._codec.rotate(anchor, number)
            norms = reported(*state.take_norms(columns, travel, self._settings.sync_every))
            of_blocks = torch.cat([*norms, rotated[..., : self._codec.probes]], dim=2).flatten(1)
            card = torch.cat([state.weights, of_blocks, state.ages(columns, step)], dim=1)
            self._meetings.append(_Meeting(number, [card], rotated=rotated))
            self._send(self._meetings[-1])

    def _card_width(self, columns: slice) -> int:
        return 1 + self._blocks(columns) * (2 + self._codec.probes) + len(self._layout.within(columns))

    def _read(self, meeting: _Meeting, end: int) -> tuple[Report, Tensor, Tensor]:
        """One end's report, probes and ages."""
        card, blocks = meeting.cards[end], self._blocks(self._columns(meeting.number))
        stop = 1 + blocks * (2 + self._codec.probes)
        each = card[:, 1:stop].unflatten(1, (blocks, -1))
        return Report(card[:, :1, None], each[..., :1], each[..., 1:2]), each[..., 2:], card[:, stop:]

    def _send(self, meeting: _Meeting) -> None:
        """Start the swap that comes next."""
        number, stage = meeting.number, len(meeting.cards) - 1
        if stage:
            if (rotated := meeting.rotated) is None:
                rotated = self._codec.rotate(self._state.read("anchor", self._columns(number)), number)
            probes = self._read(meeting, 0)[1], self._read(meeting, 1)[1]
            meeting.code, meeting.rotated = self._codec.encode(rotated, probes, number), None
        rows = meeting.cards[0].view(torch.uint8) if meeting.code is None else meeting.code
        line = self._lines[stage][number % len(self._lines[stage])]
        meeting.swap = Swap(self._session, line, self._partners(number), rows, number)
        if not self.overlaps:
            self._session.wait(line)

    def _partners(self, number: int) -> np.ndarray:
        """Fragments start at different entries of a schedule, so that all links are in use."""
        return self._matchings.partners(sum(divmod(number, len(self._fragments))), number)

    def _finish(self, meeting: _Meeting) -> None:
        assert meeting.swap is not None and meeting.code is not None
        state, number, columns = self._state, meeting.number, self._columns(meeting.number)
        (own, probes, ages), (theirs, their_probes, their_ages) = (self._read(meeting, end) for end in (0, 1))
        gap = self._codec.gap((meeting.code, meeting.swap.wait()), (probes, their_probes), number)
        gap.flatten(1)[:, columns.stop - columns.start :] = 0
        learned, youngest = gap, ages.minimum(their_ages)
        if holds_values(youngest) and state.hear_ages(columns, youngest, self._began(number)) > self.horizon:
            # The code's noise would otherwise move a parameter that no node uses.
            gap = gap * state.spread(youngest.isfinite(), columns)
            learned = gap * state.spread(youngest <= self.horizon, columns)
        distance = torch.linalg.vector_norm(learned, dim=2, keepdim=True)
        rates = meet(self._settings, own, theirs, distance, state.weights[..., None])
        state.add("outer_momentum", columns, gap, rates.outer_momentum)
        state.add("correction", columns, learned, rates.correction)
        state.move(columns, gap.mul_(rates.anchor))
