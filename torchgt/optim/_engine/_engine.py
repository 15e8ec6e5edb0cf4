"""The one step that every method takes."""

import copy
import enum
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ...comm._communicator import Communicator
from ...comm._exchange._compact import channel_for
from ...comm._exchange._plain import Channel, Lane
from ...comm._p2p.training._channel import OpenChannel
from ...compression import Compact
from .._clipping import total_norms
from .._compatibility import takes_nonlinear
from .._guards._agreement import may_overlap, open_session
from .._guards._finite import FiniteGuard
from .._guards._frozen import average_frozen
from .._guards._settings import TrainingSession, checksum
from .._guards._start import Start
from .._interface import Estimator, Rule, Step, Workspace
from .._interface._layout import MASTER, Layout, Segment
from .._interface._store import Store
from .._interface._traits import traits_of
from .._method import Method
from .._torch_clipping import ClipCalls
from . import _blocks, _pieces
from ._misuse import Watched
from ._restarts import Pending, Restarts
from ._unused import Usage
from .numba._rule import Compiled

ROUND_START = "round_start"
"""Under `local_steps`, the name of the parameters that are in flight."""

_FEWEST_TO_COMPILE = 2**15  # numbers. With fewer, the passes through the model take most of the time


class Phase(enum.Enum):
    """Where an engine stands with this round's early message. A round takes the last three in turn."""

    UNJOINED = enum.auto()
    """The nodes have not agreed on this layout, and nothing may be sent. Every engine begins here."""
    EMPTY = enum.auto()
    """The send buffer lacks the parameters, and is free to hold a step's working copy of them."""
    STAGED = enum.auto()
    """The send buffer holds the message, and no transport is using it. Within a round it is saved state."""
    IN_FLIGHT = enum.auto()
    """The transport owns the buffers. Nothing may write to them, and the exchange must be waited for once."""


class Engine:
    """A method at work on one layout of the parameters.

    Early streams are sent as a step ends and received in the next, so they travel during the forward and
    backward passes. Late streams are exchanged inside the rule's `update`.

    Attributes:
        moved: torchgt has overwritten the parameters on every node, so the next step goes back to EMPTY.
        estimates: The names of the estimator's vectors.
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
        self.clip_calls = clip_calls
        self.method, self.layout, self.session, self.steps = method, layout, session, steps
        self.name, self.local_steps, self.network = method.name, method.local_steps, session.network
        self.phase, self.moved, self._overlap = Phase.UNJOINED, False, method.overlap
        self.store = store = Store(layout)
        work = Workspace(store, comm, method.local_steps)
        self.estimator, self.transform = copy.copy(method.estimator), copy.copy(method.transform)
        self.estimator.setup(work)
        self.estimates = set(store.vectors)
        layout.master = store.vector(MASTER) if layout.halves else None
        self._usage = Usage(
            store, self.local_steps, type(self.estimator) is not Estimator, self.network.control.size == 1
        )
        session.tally = self._usage if layout.params else None
        if (
            isinstance(compact := method.exchange.compressor, Compact)
            and layout.size
            and not self.network.is_open
        ):
            store.piece = _pieces.width_for(layout, channel_for(layout.held()[0]).num_pieces)
        self.transform.setup(store)
        private = {*store.vectors, ROUND_START}
        (rule := copy.copy(method.rule)).setup(work)
        self.transform.set_up_clipping(comm.num_nodes > 1, takes_nonlinear(method, self.network))
        self._estimator, self._rule = (
            Watched(part, [*store.vectors.values()]) for part in (self.estimator, rule)
        )
        self._guard = FiniteGuard(method.nonfinite, store, session)
        self._early: Channel | None = None
        self._late: Channel | None = None
        self._blocks: _blocks.Blocks | None = None
        self._pieces: _pieces.Pieces | None = None
        self._compiled: Compiled | None = None
        if isinstance(compact, Compact) and store.piece:
            self._set_up_pieces(rule, work, compact, store.piece)
        else:
            self._set_up_flat(rule, work)
        self.restarts = Restarts(store, sorted(store.vectors.keys() - private), self._channels, pending)

    @property
    def _channels(self) -> list[Channel]:
        return [channel for channel in (self._early, self._late) if channel]

    def _set_up_pieces(self, rule: Rule, work: Workspace, compact: Compact, width: int) -> None:
        store, layout = self.store, self.layout
        if store.late or store.initial or store.before_sending or "parameters" not in work.streams:
            raise ValueError(
                f"{self.name} cannot take Compact, which needs a rule that sends the parameters as they are, "
                "and only flat streams that are not blocking. Use Quantize"
            )
        spans = [segment.columns for segment in layout.segments]
        self._early = channel_for(layout.held()[0])(
            self.session,
            store.early,
            layout.dtype,
            layout.device,
            compact,
            spans,
            width,
            store.vectors.get("exp_avg_sq"),
        )
        store.finish_setup()
        self._estimate = None if type(self.estimator) is Estimator else store.zeros()
        self._pieces = _pieces.Pieces(rule, work, store, self._early, self._estimate)

    def _set_up_flat(self, rule: Rule, work: Workspace) -> None:
        store, method, layout = self.store, self.method, self.layout
        self._early, self._late = self._channel(store.early), self._channel(store.late)
        store.finish_setup()
        self._x = self._sent_x = (
            work.streams["parameters"].sent if "parameters" in work.streams else store.zeros()
        )
        if self.local_steps > 1 and self._early is not None:
            # It is in flight for a whole round, while the parameters move on.
            store.vectors[ROUND_START], self._x = self._sent_x, store.zeros()

        # Borrowing overwrites state, so it will do only if nothing can fail once the early exchange is in.
        self._backup: dict[str, Tensor] | None = {} if self._late and self.network.control.size > 1 else None
        is_large = layout.rows > 1 and layout.rows * layout.size >= _FEWEST_TO_COMPILE
        is_linear = self.local_steps == 1 and not method.transform.nonlinear
        is_worth = is_linear and (is_large or hasattr(self.estimator, "run"))
        if is_worth and Compiled.suits(rule, store, self._channels, self.network):
            self._compiled, self._present = Compiled(rule, store, self._channels), store.zeros()
        lends = self._backup is None and method.nonfinite == "skip" and not self._compiled
        self._lent = store.lent() if store.lent and lends else None
        self._gradient = store.zeros() if self._lent is None else self._lent
        if self._early and self._early.in_parts and not layout.shards and self._suits_blocks():
            self._blocks = _blocks.Blocks(rule, work, store, self._early, self._x, self._gradient)

    def _channel(self, lanes: list[Lane]) -> Channel | None:
        if not lanes:
            return None
        channel = self.method.exchange.channel(self.session, lanes, self.layout.dtype, self.layout.device)
        self.store.vectors.update(channel.state)
        self.store.tables.update(channel.state)
        return channel

    def _suits_blocks(self) -> bool:
        method, layout, store = self.method, self.layout, self.store
        large = layout.rows == 1 and layout.size > _blocks.NUMBERS_PER_THREAD
        by_column = "blocks" in traits_of(method.rule).supports and method.transform.max_grad_norm is None
        one_exchange = not (store.late or store.initial)
        takes_grad = (
            type(method.estimator) is Estimator and self.local_steps == 1 and not store.before_sending
        )
        return (
            large and by_column and one_exchange and takes_grad and self._x.is_cpu and holds_values(self._x)
        )

    def step(self, closure: Callable[[], Any] | None, index: Any, grad_scale: Any, found_inf: Any) -> Any:
        """Communicate first and commit second, so that a step that fails changes nothing."""
        step = Step(self, closure, index, grad_scale, found_inf)
        self.clip_calls.undo()
        if self.estimator.calls_closure:
            self.start_together()
        loss = self.estimator.evaluate(step)
        self.transform.begin(self.clip_calls.limits)
        self.network.check_usable()
        self.join()
        pending, round_ = self.restarts.pending, self.steps // self.local_steps
        pending.notes.round = round_
        if self.steps % self.local_steps == 0:
            self.restarts.restart_if_due(round_)
        self._send(step.ends_round)
        is_plain = not (pending.edited or self.transform.clipper.limits)
        if self._pieces:
            self._update_in_pieces(step, self._pieces, grad_scale, found_inf)
        elif self._blocks and found_inf is None and is_plain and (gradients := self._sound_gradients(step)):
            self.phase = Phase.EMPTY
            self._blocks.update(step, self.transform, gradients)
            self.transform.finish(step)
        elif self._compiled and is_plain:
            self._update_compiled(step, self._compiled, found_inf)
        else:
            self._update(step, found_inf)
        self.steps = self.session.step = self.steps + 1
        self._guard.commit()
        if step.reads_grad:
            self._usage.commit(step.ends_round)
        pending.untrained.clear()
        self.clip_calls.limits.clear()
        if step.ends_round:
            self.phase, pending.edited = Phase.EMPTY, []
            if self.network.control.size > 1 or self.network.is_open:
                self.session.note_settings(self.store)
            if self._overlap:
                self._send(
                    True, x_is_current=not (self._pieces or self.layout.rounds) and self._x is self._sent_x
                )
        self._guard.warn()
        return loss

    def run(self, count: int, index: Any) -> int:
        """Take up to `count` steps in one compiled call, if the estimator can. Returns how many it took."""
        pending, compiled = self.restarts.pending, self._compiled
        if compiled is None or pending.edited or pending.notes.due >= self.steps:
            return 0
        self.network.check_usable()
        self.join()
        self._send(True)
        if taken := self.estimator.run(Step(self, index=index), count, compiled, self._gradient):  # type: ignore[attr-defined]
            self._ran_compiled(compiled, taken)
            self._guard.count_taken(taken)
            self.steps = self.session.step = self.steps + taken
            pending.untrained.clear()
            if self._overlap:
                self._send(True, x_is_current=True)
        return taken

    def _sound_gradients(self, step: Step) -> list[Tensor] | None:
        """Those for a step in blocks, which cannot skip."""
        assert self._blocks is not None
        if gradients := self._blocks.gradients():
            step.reads_grad = True
            self._inspect(step, total_norms(self.layout.gradients(), self.layout), None)
        return gradients if step.skipped is None else None

    def _ran_compiled(self, compiled: Compiled, rounds: int) -> None:
        """In one process, a message that is in flight needs no waiting for."""
        self.phase = Phase.EMPTY
        self.network.bytes_sent += compiled.bytes_of(self.steps, rounds)

    def _update_compiled(self, step: Step, compiled: Compiled, found_inf: Any) -> None:
        self._estimate_flat(step, found_inf)
        x = step.read_parameters(self._present)
        if self._late:  # the kernel mixes what it has just computed
            self._guard.check_parameters(x, self.steps)
        self._find_idle(step)
        compiled.update(self.steps, step.segments, x, self.transform.prepare(step, x, self._gradient))
        self._ran_compiled(compiled, 1)
        self._commit_flat(step, x)

    def _update_in_pieces(self, step: Step, pieces: _pieces.Pieces, grad_scale: Any, found_inf: Any) -> None:
        if (estimate := self._estimate) is not None:
            self._estimator.check("estimate", self.estimator.estimate(step, estimate), estimate)  # type: ignore[func-returns-value]
            norms = torch.linalg.vector_norm(estimate, dim=1, keepdim=True)
        else:
            norms, step.reads_grad = total_norms(self.layout.gradients(), self.layout), True
            norms = norms if grad_scale is None else norms / grad_scale.to(norms.device)
        self._inspect(step, norms, found_inf)
        restarted = self._receive(step)
        self._find_idle(step)
        self.phase = Phase.EMPTY
        self.estimator.commit(step)
        self._estimator.check("commit", None)
        pieces.update(step, self.transform, grad_scale, restarted)
        self.transform.finish(step)

    def _inspect(self, step: Step, norms: Tensor, found_inf: Any) -> None:
        if self.layout.shards and not self._overlap:
            self.session.wait_for_all()  # on NCCL, the guard's all-reduce is unsafe beside a transfer
        if step.skipped is None:
            step.skipped = self._guard.inspect(norms, self.steps, found_inf)

    def _find_idle(self, step: Step) -> None:
        """Once this round's early messages are in."""
        if step.reads_grad:
            step.idle = self._usage.idle(self.store.early if self.network.is_open else ())

    def _update(self, step: Step, found_inf: Any) -> None:
        """The rule on flat copies of the gradients and parameters."""
        if self._lent is not None:
            self._receive(step)
        self._estimate_flat(step, found_inf)
        may_fail = self._backup is not None and step.ends_round
        restore = self.store.backup(self._backup, self.estimates) if may_fail else None  # type: ignore[arg-type]
        try:
            if self._lent is None:
                self._receive(step)
            if self.local_steps == 1:
                self.phase = Phase.EMPTY
            x = step.read_parameters(self._x)  # as they are now: the user may have edited what was sent
            self.store.awaited = True
            self._find_idle(step)
            self._rule.update(step, x, self.transform.prepare(step, x, self._gradient), self._lent)
        except BaseException:
            if restore is not None:
                restore()
            raise
        self._commit_flat(step, x)

    def _estimate_flat(self, step: Step, found_inf: Any) -> None:
        self._estimator.check("estimate", self.estimator.estimate(step, self._gradient), self._gradient)  # type: ignore[func-returns-value]
        self._inspect(step, torch.linalg.vector_norm(self._gradient, dim=1, keepdim=True), found_inf)

    def _commit_flat(self, step: Step, x: Tensor) -> None:
        self.transform.finish(step)
        self.estimator.commit(step)
        self._estimator.check("commit", None)
        self.layout.write_parameters(x)

    def exchange_late(self) -> None:
        if self._late is None:
            raise ValueError("step.exchange() needs a stream declared with blocking=True")
        self.store.awaited = False
        self._guard.check_parameters(self._x, self.steps)
        self._start(self._late)
        self._finish(self._late)

    def _finish(self, channel: Channel) -> None:
        channel.finish()
        for lane in channel.lanes:
            if not lane.sent.is_cpu:  # its sender learns of a NaN only after it has gone out
                lane.drop_nonfinite()

    def _start(self, channel: Channel) -> None:
        rates = self.store.rates(self.layout.segments) if self.store.rates else ()
        channel.start(self.steps // self.local_steps, checksum(rates))

    def _send(self, needed_now: bool, x_is_current: bool = False) -> None:
        """Start this round's early exchange, unless it is under way already or may wait."""
        if self._early is None:
            return
        if self.moved:
            stale, self.phase, self.moved = self.phase is Phase.IN_FLIGHT, Phase.EMPTY, False
            if stale:
                self._early.discard()
        if self.phase is Phase.EMPTY:
            if not (self._pieces or x_is_current):
                self.layout.read_parameters(self._sent_x)
            self._guard.check_parameters(
                self._pieces.pack(self.steps) if self._pieces else self._sent_x, self.steps
            )
            for change in self.store.before_sending:
                change(self._sent_x)
            self.phase = Phase.STAGED
        if self.phase is Phase.STAGED and (needed_now or self._overlap):
            self._start(self._early)
            self.phase = Phase.IN_FLIGHT

    def _receive(self, step: Step) -> list[slice]:
        """Returns the columns whose shared state restarts in this step."""
        if self._early is not None and step.ends_round and self.phase is Phase.IN_FLIGHT:
            self.phase = Phase.STAGED
            self._finish(self._early)
        restarts = step.ends_round and self.restarts.pending.edited
        return self.restarts.finish_restart(self.steps // self.local_steps) if restarts else []

    def start_together(self) -> None:
        """Before a gradient that the method takes itself, so that it is taken at the common start."""
        network = self.network
        if self.steps == 0 and self.method.same_start and network.control.size > 1 and not network.stacked:
            self.join()

    def join(self) -> None:
        """Before this layout's first message, make it known, and settle the parameters that it leaves out."""
        if self.phase is Phase.UNJOINED or not (self.session.is_active or self.network.is_open):
            self._announce()
        if self.restarts.pending.frozen:
            average_frozen(self.network, self.restarts.pending.frozen)
            self.restarts.pending.frozen = []

    def _announce(self) -> None:
        method, layout, pending = self.method, self.layout, self.restarts.pending
        options = method.options(self.network)
        description = {"method": method.name, "option": options, **layout.describe()}
        if not isinstance(self._early, OpenChannel):
            self._agree({**description, "number of parameters just frozen": len(pending.frozen)})
        else:
            shown = "".join(f", {name}={value}" for name, value in options.items() if value)
            summary = f"{layout.size:,} numbers in {len(layout.params)} tensors ({method.name}{shown})"
            self._early.join(description, summary, pending.notes)
            self.phase = Phase.EMPTY
        self.session.notes = pending.notes
        self._usage.adopt_state()

    def _agree(self, description: dict[str, Any]) -> None:
        """Nodes in lockstep compare their layouts in a roll call."""
        method, layout, network = self.method, self.layout, self.network
        transport, channels = network.transport(layout.device), self._channels
        if self._pieces:  # a message is laid out group by group
            description["ends of the parameter groups"] = str([each.columns.stop for each in layout.segments])
        if not transport.checked:
            description["overlap"] = method.overlap  # with no tags, messages pair up by their order alone
        # A compressor need not send what all nodes hold already, which would take a coarse one many rounds.
        referenced = method.exchange.compressor and not self._pieces
        unsent = [s for s in layout.segments if referenced and "primed" not in s.state]
        start = Start(network, layout, method.same_start, self._fresh(), unsent)
        self.session.step = self.steps
        description["option"] = description["option"] | {"same_start": method.same_start}
        same = open_session(self.session, layout, description, start.digest, method.transform.max_grad_norm)
        for channel in channels:
            channel.wire.join()
        self._overlap = method.overlap and may_overlap(self.session)
        if self.steps == 0:
            self.session.require_equal_settings(self.store)
        same = start.settle(same, self.steps == 0)
        self.phase = Phase.STAGED if self.steps % self.local_steps else Phase.EMPTY
        if self._pieces:
            self._pieces.adopt_state()
        if unsent:
            layout.read_parameters(self._x)
        for segment in unsent:
            segment.state["primed"] = True
            for channel in channels if same else ():
                channel.prime("parameters", self._x, segment.columns)
            if same and self.phase is Phase.STAGED:  # this round's message must match the references
                segment.of(self._sent_x).copy_(segment.of(self._x))

    def _fresh(self) -> list[Segment]:
        """Those that have yet to take a step."""
        untrained = set(self.restarts.pending.untrained)
        return [each for each in self.layout.segments if not self.steps or each.params[0] in untrained]
