"""`GTLoCo` at work on one layout of the parameters."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...comm._p2p.training._open_network import OpenNetwork
from .._clipping import Limit
from .._guards._agreement import agree, describe, may_overlap, summarize
from .._guards._finite import FiniteGuard
from .._guards._frozen import average_frozen
from .._guards._settings import TrainingSession
from .._interface._layout import Layout
from .._interface._store import assign
from ._gradients import Gradients
from ._meeting import Outer, Settings
from ._own_pace import OwnPace
from ._rounds import Rounds
from ._state import State


@dataclasses.dataclass(frozen=True)
class Local:
    """The options that concern one process alone, and `same_start`, which no checkpoint need match."""

    max_grad_norm: float | None
    weights: tuple[float, ...]
    offload: bool
    same_start: bool


@dataclasses.dataclass
class Memory:
    """All that a run remembers beside the inner optimizer's state, apart from any layout.

    Attributes:
        params: For each that has begun, its part of `Outer`, and when it was last `used`.
        frozen: Those that have left the run, and are yet to be replaced by the nodes' mean.
        weights: The nodes' weights, under which the corrections sum to zero.
        rounds: The samples and meetings under way, which hold only for exactly these `params`.
    """

    steps: int = 0
    params: dict[Tensor, dict[str, Any]] = dataclasses.field(default_factory=dict)
    frozen: list[Tensor] = dataclasses.field(default_factory=list)
    weights: Sequence[float] = ()
    moved: bool = False
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    rounds: dict[str, Any] | None = None


class Run:
    """Attributes:
    moved: torchgt has overwritten the parameters on every node, which is no travel of theirs.
    """

    def __init__(
        self, settings: Settings, local: Local, layout: Layout, session: TrainingSession, memory: Memory
    ) -> None:
        self._settings, self._local, self.layout, self._session = settings, local, layout, session
        self.steps, self.moved, self._frozen = memory.steps, memory.moved, memory.frozen
        self._fresh, self._has_joined = {p for p in layout.params if p not in memory.params}, False
        self._state = state = State(layout, local.weights, local.offload)
        self._guard = FiniteGuard("skip", state, session)
        self._rounds = rounds = (
            OwnPace(settings, state, network, self._guard)
            if isinstance(network := session.network, OpenNetwork)
            else Rounds(settings, state, session, self._guard)
        )
        tracks = settings.tracking and session.network.weights.num_nodes > 1
        self._gradients = Gradients(state, self._guard, (lambda: rounds.horizon) if tracks else None)
        for number, (param, views) in enumerate(state.views().items()):
            if saved := memory.params.get(param):
                assign(views, {name: saved[name] for name in Outer._fields}, layout.device)
                state.used[number] = float(saved["used"])
        assign(state.values, memory.values, layout.device)
        if memory.rounds is not None:
            samples = {"sums": state.sums, "last": state.last}
            assign(samples, {name: memory.rounds[name] for name in samples}, layout.device)
            self._rounds.load(memory.rounds["meetings"])
        for row, (before, now) in enumerate(zip(memory.weights, local.weights, strict=False)):
            if before != now:  # the weighted sum stays zero
                state.correction[row] *= before / now

    def memory(self) -> Memory:
        """It holds views, and not copies."""
        state = self._state
        entries = zip(state.views().items(), state.used, strict=True)
        params = {p: {**views, "used": used} for (p, views), used in entries if p not in self._fresh}
        rounds = (
            None if self._fresh else {"sums": state.sums, "last": state.last, "meetings": self._rounds.save()}
        )
        return Memory(self.steps, params, self._frozen, self._local.weights, self.moved, state.values, rounds)

    def step(
        self,
        inner_step: Callable[[Tensor | bool], None],
        limits: Sequence[Limit],
        scaling: tuple[Any, Any],
        local: Sequence[Tensor],
    ) -> None:
        """It waits for the partners first, so that a step which fails for want of one changes nothing.

        Args:
            inner_step: It is told whether to skip.
            local: The inner optimizer's parameters that stay on this node.
        """
        self._gradients.check()
        self._session.network.check_usable()
        self.join()
        if self.moved:
            self._rounds.drop()
            self._anchor_at_parameters(self.layout.params)
            self._state.sums.zero_()
            self.moved = False
        self._rounds.receive(self.steps)
        with self._gradients.corrected(self.steps, limits, local, *scaling) as skips:
            inner_step(skips)
        self._guard.commit()
        if not self._session.outliers.note_stride(is_own=True):
            return
        self._rounds.advance(self.steps)
        self._session.outliers.note_move()
        self.steps = self._session.step = self.steps + 1
        self._guard.warn()

    def join(self) -> None:
        """Before this layout's first message, make it known, and settle the parameters that it leaves out."""
        layout, session, rounds = self.layout, self._session, self._rounds
        if self._has_joined and (session.is_active or isinstance(rounds, OwnPace)):
            return
        description = describe("GTLoCo", dataclasses.asdict(self._settings), layout)
        if isinstance(rounds, OwnPace):
            rounds.join(description, summarize(description, layout))
        same = isinstance(rounds, OwnPace) or self._agree(rounds, description)
        if self._frozen:
            average_frozen(session.network, self._frozen)
        self._anchor_at_parameters(self._fresh)
        for number, param in enumerate(layout.params):
            if param in self._fresh:  # those that start apart must meet, whether or not they are used
                self._state.used[number] = -math.inf if same else self.steps - rounds.horizon - 1
        self._frozen, self._fresh, self._has_joined = [], set(), True
        if isinstance(rounds, Rounds):
            rounds.join()

    def _agree(self, rounds: Rounds, description: dict[str, Any]) -> bool:
        """Nodes in lockstep compare their layouts. Returns whether their fresh parameters are now equal."""
        layout, session, local = self.layout, self._session, self._local
        fresh = [segment for segment in layout.segments if segment.params[0] in self._fresh]
        description["meetings under way"] = str([(number, len(cards)) for number, cards in rounds.save()])
        session.step = self.steps
        settle = agree(
            session, layout, description, len(self._frozen), fresh, [], local.same_start, local.max_grad_norm
        )
        rounds.overlaps = may_overlap(session)
        return settle()

    def _anchor_at_parameters(self, params: Any) -> None:
        views, chosen = self._state.views(), set(params)
        for param, held in zip(self.layout.params, self.layout.held(), strict=True):
            if param in chosen:
                views[param]["anchor"].copy_(held)
        torch.clear_autocast_cache()
