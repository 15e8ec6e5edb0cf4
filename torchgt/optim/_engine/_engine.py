"""The one step that every method takes."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

from ..._utils._internals import count_writes
from ...comm._codecs._compact import Blocks
from ...comm._communicator import Communicator
from ...comm._exchange._channel import Channel, Lane
from ...compression import Compact
from .._compatibility import takes_nonlinear
from .._guards._finite import FiniteGuard
from .._guards._frozen import average_frozen
from .._guards._settings import TrainingSession
from .._interface import Estimator, Rule, Step, Workspace
from .._interface._layout import MASTER, Layout
from .._interface._store import Store
from .._interface._traits import traits_of
from .._method import Method
from .._torch_clipping import ClipCalls
from . import _cutting
from ._joining import announce
from ._misuse import Watched
from ._restarts import Pending, Restarts
from ._schedule import Phase, Schedule
from ._tiles import Tiles
from ._unused import Usage
from .numba._all_nodes import CompiledTile, Runner

ROUND_START = "round_start"
"""Under `local_steps`, the name of the parameters that are in flight."""


class Engine:
    """A method at work on one layout of the parameters.

    Attributes:
        estimates: The names of the estimator's vectors.
        mixes_after_step: Whether the rule moves the parameters before it exchanges them, as far as is known.
    """

    def __init__(
        self,
        method: Method,
        layout: Layout,
        comm: Communicator,
        session: TrainingSession,
        steps: int,
        pending: Pending,
        clip_calls: ClipCalls,
    ) -> None:
        self.method, self.layout, self.session, self.steps = method, layout, session, steps
        self.name, self.local_steps, self.network = method.name, method.local_steps, session.network
        self.store, self.clip_calls = (store := Store(layout)), clip_calls
        work = Workspace(store, comm, method.local_steps)
        self.estimator, self.transform = copy.copy(method.estimator), copy.copy(method.transform)
        self.estimator.setup(work)
        self.estimates, self._takes_grad = set(store.vectors), type(self.estimator) is Estimator
        layout.master = store.vector(MASTER) if layout.halves else None
        self._usage = Usage(store, self.local_steps, not self._takes_grad, self.network.control.size == 1)
        session.tally = self._usage if layout.params else None
        self.transform.setup(store)
        private = {*store.vectors, ROUND_START}
        (rule := copy.copy(method.rule)).setup(work)
        self.transform.set_up_clipping(comm.num_nodes > 1, takes_nonlinear(method, self.network))
        self._estimator = Watched(self.estimator, [*store.vectors.values()])
        self._guard = FiniteGuard(method.nonfinite, store, session)
        if is_cut := self._is_to_be_cut():
            store.lent, rule = (
                None,
                method.rule,
            )  # which frees its flat scratch, before the channels take more
        early, late = self._channel(store.early) if store.early else None, self._late_channels()
        store.finish_setup()
        self.tiles = Tiles(store, self.transform, early)
        self.schedule = Schedule(early, late, store, self.tiles, self._guard, self.local_steps)
        self._compiled: CompiledTile | None = None
        self._borrows, self.mixes_after_step = False, store.model in store.late
        self._backup: dict[str, Any] | None = {} if late and self.network.control.size > 1 else None
        if is_cut:
            self.tiles.cut(method, rule, work)
        else:
            self._keep_whole(rule)
        self.restarts = Restarts(
            store, sorted(store.vectors.keys() - private), self.schedule.channels, pending
        )

    def _is_to_be_cut(self) -> bool:
        store, layout, method = self.store, self.layout, self.method
        is_columnwise = store.model in store.early and not (
            store.late or store.initial or store.before_sending
        )
        if isinstance(method.exchange.compressor, Compact) and layout.size:
            if not is_columnwise:
                raise ValueError(
                    f"{self.name} cannot take Compact, which needs a rule that sends the parameters as they "
                    "are, and only flat streams that are not blocking. Use Quantize"
                )
            return True
        may_be = is_columnwise and "blocks" in traits_of(method.rule).supports and self.local_steps == 1
        return may_be and self._takes_grad and layout.rows == 1 and layout.size > _cutting.LARGE

    def _late_channels(self) -> list[Channel]:
        """A rule may exchange each blocking stream by itself, so each has a message of its own."""
        messages: dict[str, list[Lane]] = {}
        for lane in self.store.late:
            messages.setdefault(self.store.leaders.get(lane.name, lane.name), []).append(lane)
        return list(map(self._channel, messages.values()))

    def _channel(self, lanes: list[Lane]) -> Channel:
        if lanes[0].name in self.store.by_link:
            return self.method.exchange.link_channel(self.session, lanes[0], self.store.buffers)
        blocks = Blocks([segment.columns for segment in self.layout.segments], self.transform.squares)
        channel = self.method.exchange.channel(self.session, lanes, self.store.buffers, blocks)
        self.store.vectors.update(channel.state)
        self.store.tables.update(channel.state)
        return channel

    def _keep_whole(self, rule: Rule) -> None:
        store, method, watched = self.store, self.method, [*self.store.vectors.values()]
        x = sent = store.model.sent if store.model else store.zeros()
        if self.local_steps > 1 and self.schedule.early:  # it is in flight while the parameters move on
            store.vectors[ROUND_START], x = sent, store.zeros()
        compiles = CompiledTile.suits(method, store, self.schedule.channels, self.network)
        # Borrowing overwrites state, so it will do only if nothing can fail once the early exchange is in.
        self._borrows = (
            bool(store.lent) and self._backup is None and method.nonfinite == "skip" and not compiles
        )
        gradient = store.lent() if store.lent and self._borrows else store.zeros()
        self.tiles.keep_whole(Watched(rule, watched, gradient if self._borrows else None), x, sent, gradient)
        if compiles:
            self._compiled = CompiledTile(self.tiles.all[0], self.schedule.channels, self._guard)

    def step(self, closure: Callable[[], Any] | None, index: Any, grad_scale: Any, found_inf: Any) -> Any:
        """Communicate first and commit second, so that a step that fails changes nothing."""
        step, schedule, pending = (
            Step(self, closure, index, grad_scale, found_inf),
            self.schedule,
            self.restarts.pending,
        )
        self.clip_calls.undo()
        if self.estimator.calls_closure:
            self.start_together()
        loss = self.estimator.evaluate(step)
        self.transform.begin(self.clip_calls.limits)
        self.network.check_usable()
        self.join()
        pending.notes.round = self.steps // self.local_steps
        if self.steps % self.local_steps == 0:
            self.restarts.restart_if_due(pending.notes.round)
        schedule.send(self.steps, step.ends_round)
        compiled = None if pending.edited or self.transform.clipper.limits else self._compiled
        if self._borrows:
            self._receive(step)
        self._estimate(step, found_inf)
        with self.store.undoing(self._backup if step.ends_round else None, self.estimates):
            if not (self._borrows or compiled):
                self._receive(step)
            if self.local_steps == 1:
                schedule.phase = Phase.EMPTY
            self.store.awaited = {lane.name for lane in self.store.late}
            if step.reads_grad:
                step.idle = self._usage.idle(schedule.early.signs_of_use() if schedule.early else ())
            tiles = [compiled] if compiled else self.tiles.all
            self.tiles.update(step, tiles, functools.partial(self._commit_estimate, step), schedule.overlaps)
        self.transform.finish(step)
        self._guard.commit()
        if step.reads_grad:
            self._usage.commit(step.ends_round)
        self.clip_calls.limits.clear()
        self._count(1, step.ends_round)
        self._guard.warn()
        if self.tiles.fuser:
            self.tiles.fuser.warn()
        return loss

    def run(self, count: int, index: Any) -> int:
        """Take up to `count` steps in one compiled call, if the estimator can. Returns how many it took."""
        pending, compiled, estimator = self.restarts.pending, self._compiled, self.estimator
        if (
            not (compiled and isinstance(estimator, Runner))
            or pending.edited
            or pending.notes.due >= self.steps
        ):
            return 0
        self.network.check_usable()
        self.join()
        if self.transform.weights is not None:
            return 0
        self.schedule.send(self.steps, True)
        if taken := estimator.run(Step(self, index=index), count, compiled):
            compiled.count_bytes(self.steps, taken)
            self._guard.count_taken(taken)
            self._count(taken, True)
        return taken

    def _estimate(self, step: Step, found_inf: Any) -> None:
        if (out := self.tiles.estimate) is not None:
            self._estimator.check("estimate", self.estimator.estimate(step, out), out)  # type: ignore[func-returns-value]
        norms = self.tiles.norms(step)
        if self.layout.shards and not self.schedule.overlaps:
            self.session.wait_for_all()  # on NCCL, the guard's all-reduce is unsafe beside a transfer
        step.skipped = self._guard.inspect(norms, self.steps, found_inf)

    def _commit_estimate(self, step: Step) -> None:
        self.estimator.commit(step)
        self._estimator.check("commit", None)

    def _receive(self, step: Step) -> None:
        if step.ends_round:
            has_arrived = self.schedule.receive()
            if self.restarts.pending.edited:
                self.restarts.finish_restart(self.steps // self.local_steps)
            if has_arrived and self.schedule.early and not self.store.is_cut:
                self.schedule.early.mix()

    def _count(self, steps: int, ends_round: bool) -> None:
        """Count steps that have been taken, and send the next round's message."""
        self.steps = self.session.step = self.steps + steps
        self.restarts.pending.untrained.clear()
        if ends_round:
            self.schedule.phase, self.restarts.pending.edited = Phase.EMPTY, []
            if self.network.control.size > 1 or self.network.is_open:
                self.session.note_settings(self.store)
            if self.schedule.overlaps:
                self.schedule.send(self.steps, True, is_sent=self.local_steps == 1 and not self.layout.rounds)

    def exchange_late(self, streams: Sequence[Any]) -> None:
        tile, model, awaited = self.tiles.all[0], self.store.model, set(self.store.awaited)
        has_moved = count_writes(tile.x) != tile.writes_before
        self.schedule.exchange_late(streams, self.steps, tile.x)
        if model is None or model.name in awaited - self.store.awaited:
            self.mixes_after_step = has_moved

    def note_move(self) -> None:
        """torchgt has overwritten the parameters on every node."""
        self.schedule.moved = True

    def start_together(self) -> None:
        """Before a gradient that the method takes itself, so that it is taken at the common start."""
        network = self.network
        if self.steps == 0 and self.method.same_start and network.control.size > 1 and not network.stacked:
            self.join()

    def join(self) -> None:
        """Before this layout's first message, make it known, and settle the parameters that it leaves out."""
        session, schedule, pending = self.session, self.schedule, self.restarts.pending
        if schedule.phase is Phase.UNJOINED or not (session.is_active or self.network.is_open):
            announce(
                self.method, session, self.store, schedule, self.tiles, self.transform, pending, self.steps
            )
            session.notes = pending.notes
            self.store.adopt(self._usage.values | (schedule.early.values if schedule.early else {}))
        if self.network.is_open:  # where their mean changes as nodes come and go
            self.transform.weigh(self.network.relative_weights(self.method.weights))
        if pending.frozen:
            average_frozen(self.network, pending.frozen)
            pending.frozen = []
