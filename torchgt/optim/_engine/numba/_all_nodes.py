"""Decides whether `_kernels.py` can run a rule, builds its arguments, and calls it."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from ...._utils._compiling import has_numba, with_threads
from ...._utils._memory import holds_values
from ....comm._exchange._channel import Channel
from ....comm._exchange._plain import PlainChannel
from ....comm._protocol._network import Network
from ....topology._mixing import Mixing
from ..._guards._finite import FiniteGuard
from ..._interface import Estimator, Segment, Step
from ..._interface._store import Store
from ..._method import Method
from ..._rules import Diffusion, Extra, Gossip, PushPull, Tracking
from ..._rules._one_vector import note_rates
from .._tile import Gradients, Tile
from ._arrays import AT_ONCE, Form, Weights

_FEWEST_TO_COMPILE = 2**15  # numbers. With fewer, the passes through the model take most of the time
_DENSE = 48  # weights in a row, beyond which a full matrix is quicker by BLAS

# Whether it tracks, whether it integrates, and its share of mixing. A subclass may do anything, so has none.
_RULES: dict[type, tuple[bool, bool, float]] = {
    Gossip: (False, False, 1.0),
    Tracking: (True, False, 1.0),
    PushPull: (True, False, 1.0),
    Extra: (False, True, 1.0),
    Diffusion: (False, True, 0.5),
}


class CompiledTile(Tile):
    """The whole model of a whole network. It mixes as well as the rule's `update` does, to rounding."""

    def __init__(self, whole: Tile, channels: Sequence[Any], guard: FiniteGuard) -> None:
        super().__init__(store := whole.store, whole.transform, whole.rule, store.zeros(), whole.gradient)
        tracks, self._integrates, self._share = _RULES[type(whole.rule.part)]
        lanes = {
            lane: (c.wire.own.numpy(), at.start)
            for c in channels
            for lane, at in zip(c.lanes, c.spans, strict=True)
        }
        model = next(lane for lane in lanes if lane.is_model)
        tracker = next((lane for lane in lanes if lane.conserved), model)
        self._correction = store.vectors["correction"] if tracks or self._integrates else store.zeros(0)
        self._guard, self._is_late, dtype = guard, model in store.late, lanes[model][0].dtype
        kind = tracks, self._integrates, self._is_late, model.weights.period
        form = Form(*kind, *lanes[model], *lanes[tracker], self._correction.numpy())
        pull = _weights(model.weights, dtype)
        push = pull if tracker.weights is model.weights else _weights(tracker.weights, dtype)
        self.arguments, self._number, self._network = (
            (form, pull, push),
            dtype.type,
            channels[0].wire.session.network,
        )
        self._wires = [(channel.wire, channel.lanes[0] in store.late) for channel in channels]
        row_bytes = sum(channel.wire.row_bytes for channel in channels)
        self._bytes = [route.num_links * row_bytes for route in channels[0].wire.routes]

    @staticmethod
    def suits(method: Method, store: Store, channels: Sequence[Channel], network: Network) -> bool:
        layout, nodes = store.layout, network.weights.num_nodes
        is_large = layout.rows > 1 and layout.rows * layout.size >= _FEWEST_TO_COMPILE
        return (
            (is_large or isinstance(method.estimator, Runner))
            and method.local_steps == network.control.size == 1
            and type(method.rule) in _RULES
            and not method.transform.nonlinear
            and all(isinstance(channel, PlainChannel) for channel in channels)
            and all(each.nnz <= max(_DENSE, 0.3 * nodes) * nodes for each in network.weights.entries)
            and (sent := channels[0].lanes[0].sent).is_cpu
            and holds_values(sent)
            and layout.size > 0
            and has_numba()
        )

    def rates(self, segment: Segment) -> tuple[Any, ...]:
        """Call this once before the steps that a segment takes at its present rate."""
        gathers = self._integrates and note_rates(segment, self._correction)
        return tuple(map(self._number, (segment.lr, 0.5 / segment.lr if gathers else 0, self._share)))

    def update(self, step: Step, x: Tensor, gradients: Gradients, sends: bool) -> None:
        from ._kernels import update

        if self._is_late:  # the kernel mixes what it has just computed
            self._guard.check_parameters(x, step.number)
        flats = x.numpy(), self.transform.prepare(step, x, self.gradient).numpy()
        for segment in self.segments:
            start, stop = segment.columns.start, segment.columns.stop
            arguments = *self.arguments, step.number, *flats, (start, stop), self.rates(segment)
            with_threads(len(x) * (stop - start), update, *arguments)
        self.count_bytes(step.number, 1)

    def count_bytes(self, first: int, rounds: int) -> None:
        """No channel is waited for in these rounds, so none counts what they send."""
        each, timeline = self._bytes, self._network.timeline
        for wire, is_late in self._wires if timeline else ():  # which takes its steps one at a time
            if is_late:
                timeline.send(wire, wire.routes[first % len(each)].senders, wire.row_bytes)
            timeline.wait(wire)
        periods, rest = divmod(rounds, len(each))
        self._network.bytes_sent += periods * sum(each) + sum(
            each[(first + i) % len(each)] for i in range(rest)
        )


class Runner(Estimator, abc.ABC):
    """An estimator that has compiled loops of its own, and so can take many steps in one call."""

    @abc.abstractmethod
    def run(self, step: Step, count: int, tile: CompiledTile) -> int:
        """Take up to `count` steps, and return how many."""


def _weights(mixing: Mixing, dtype: Any) -> Weights:
    nodes = mixing.num_nodes
    change = sparse.vstack([each - sparse.eye_array(nodes) for each in mixing.entries])
    excess = change.sum(axis=1)  # not zero only where rows do not sum to 1
    rows = sparse.csr_array(sparse.hstack([change, np.where(np.abs(excess) < 1e-13, 0, excess)[:, None]]))
    rows.eliminate_zeros()
    lengths = np.diff(rows.indptr)
    offsets = np.concatenate([[0], np.cumsum(-(-lengths // AT_ONCE) * AT_ONCE, dtype=np.int64)])
    places = np.arange(rows.nnz) + np.repeat(offsets[:-1] - rows.indptr[:-1], lengths)
    columns, values = np.zeros(offsets[-1], np.uint32), np.zeros(offsets[-1], dtype)
    columns[places], values[places] = rows.indices, rows.data
    return Weights(offsets, columns, values)
