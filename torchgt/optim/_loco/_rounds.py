"""In lockstep: when each fragment's round ends, and taking its meeting through two swaps to its result."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...comm._exchange._swap import Swap, add_lines
from ...comm._protocol._session import Line, Session
from ...topology._matchings import Matchings
from .._guards._finite import FiniteGuard
from ._fragments import Ages, Fragments
from ._meeting import Settings
from ._state import State

_FEWEST_FRAGMENTS = 24  # a meeting holds some ten temporary copies of its fragment


@dataclasses.dataclass
class _Meeting:
    """The two ends first swap cards, and then codes.

    Attributes:
        number: Its place among the meetings of all fragments.
        cards: This end's, and the other's once it has come.
        was_in_use: Whether all the ages on this end's card are known to be zero.
    """

    number: int
    cards: list[Tensor]
    swap: Swap | None = None
    rotated: Tensor | None = None
    code: Tensor | None = None
    was_in_use: bool = False


class Rounds:
    """The fragments' rounds end in turn, evenly over `sync_every` steps.

    A node takes its own outer step as a round ends, and only the move toward its partner comes later. So a
    meeting that both ends drop leaves nothing to undo.
    """

    def __init__(self, settings: Settings, state: State, session: Session, guard: FiniteGuard) -> None:
        self._settings, self._state, self._session = settings, state, session
        self._layout, self._matchings = state.layout, Matchings(session.network.weights)
        period = settings.sync_every
        self._fragments = Fragments(settings, state, guard, period * -(-_FEWEST_FRAGMENTS // period))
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
            shape = len(like), self._fragments.card_width(meeting.number % len(self._fragments))
            if not (1 <= len(meeting.cards) <= 2 and all(card.shape == shape for card in meeting.cards)):
                raise KeyError(f"meeting {meeting.number}")

    def drop(self) -> None:
        """Give up the meetings under way. Every node must do so at the same step."""
        for meeting in self._meetings:
            if meeting.swap is not None and self._session.is_active:
                meeting.swap.wait()
        self._meetings = []

    def join(self) -> None:
        """Take part in the session, which has just been opened."""
        settings, dtype, fragments = self._settings, self._layout.dtype, self._fragments
        at_once = min(len(fragments), settings.delay * len(fragments) // settings.sync_every + 2)
        partners = self._matchings.may_meet(self._session.network.nodes)
        cards = {fragments.card_width(each) * dtype.itemsize for each in range(len(fragments))}
        codes = {fragments.code_bytes(each) for each in range(len(fragments))}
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
        fragments, fragment = self._fragments, number % len(self._fragments)
        anchor, travel = fragments.end_round(fragment, step)
        if self._session.network.weights.num_nodes > 1:
            rotated = fragments.rotate(fragment, number, anchor)
            norms = fragments.measure(fragment, travel, self._settings.sync_every)
            card = fragments.card(fragment, norms, rotated, Ages(step, 1, self.horizon))
            self._meetings.append(
                _Meeting(number, [card], rotated=rotated, was_in_use=fragments.is_in_use(fragment, step))
            )
            self._send(self._meetings[-1])

    def _send(self, meeting: _Meeting) -> None:
        """Start the swap that comes next."""
        number, stage = meeting.number, len(meeting.cards) - 1
        if stage:
            meeting.code = self._fragments.code(
                number % len(self._fragments), number, meeting.cards, meeting.rotated
            )
            meeting.rotated = None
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
        number, fragment = meeting.number, meeting.number % len(self._fragments)
        codes = meeting.code, meeting.swap.wait()
        ages = None if meeting.was_in_use else Ages(self._began(number), 1, self.horizon)
        lateness = self._settings.delay / self._settings.sync_every
        self._fragments.apply(
            fragment, self._fragments.weigh(fragment, number, meeting.cards, codes, ages, lateness)
        )
