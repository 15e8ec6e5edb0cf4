"""Decides whether `_kernels.py` can run a rule, builds its arguments, and calls it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from ...._utils._compiling import has_numba, with_threads
from ...._utils._memory import holds_values
from ....comm._exchange._plain import Channel, Lane
from ....comm._protocol._network import Network
from ....topology._mixing import Mixing
from ..._interface import Rule, Segment
from ..._interface._store import Store
from ..._rules import Diffusion, Extra, Gossip, PushPull, Tracking
from ..._rules._one_vector import note_rates
from ._arrays import AT_ONCE, Form, Weights

_DENSE = 48  # weights in a row, beyond which a full matrix is quicker by BLAS

# Whether it tracks, whether it integrates, and its share of mixing. A subclass may do anything, so has none.
_RULES: dict[type, tuple[bool, bool, float]] = {
    Gossip: (False, False, 1.0),
    Tracking: (True, False, 1.0),
    PushPull: (True, False, 1.0),
    Extra: (False, True, 1.0),
    Diffusion: (False, True, 0.5),
}


class Compiled:
    """Takes the place of the channels' mixing and the rule's `update`, to rounding."""

    def __init__(self, rule: Rule, store: Store, channels: Sequence[Channel]) -> None:
        tracks, integrates, self._share = _RULES[type(rule)]
        lanes = {lane.name: (lane, each.wire.own.numpy()) for each in channels for lane in each.lanes}
        (parameters, sent), (tracker, trackers) = (
            lanes["parameters"],
            lanes.get("tracker", lanes["parameters"]),
        )
        self._correction = store.vectors["correction"] if tracks or integrates else store.zeros(0)
        form = Form(
            tracks,
            integrates,
            parameters in store.late,
            parameters.weights.period,
            sent,
            parameters.columns.start,
            trackers,
            tracker.columns.start,
            self._correction.numpy(),
        )
        pull = _weights(parameters.weights, sent.dtype)
        push = pull if tracker.weights is parameters.weights else _weights(tracker.weights, sent.dtype)
        self.arguments, self._integrates, self._number = (form, pull, push), integrates, sent.dtype.type
        row_bytes = sum(channel.wire.row_bytes for channel in channels)
        self._bytes = [route.num_links * row_bytes for route in channels[0].wire.routes]

    @staticmethod
    def suits(rule: Rule, store: Store, channels: Sequence[Channel], network: Network) -> bool:
        lanes: list[Lane] = store.early + store.late
        if (
            type(rule) not in _RULES
            or network.control.size > 1
            or any(type(c) is not Channel for c in channels)
        ):
            return False
        sent, nodes = lanes[0].sent, network.weights.num_nodes
        is_dense = any(each.nnz > max(_DENSE, 0.3 * nodes) * nodes for each in network.weights.entries)
        return sent.is_cpu and holds_values(sent) and sent.numel() > 0 and not is_dense and has_numba()

    def rates(self, segment: Segment) -> tuple[Any, ...]:
        """Call this once before the steps that a segment takes at its present rate."""
        gathers = self._integrates and note_rates(segment, self._correction)
        return tuple(map(self._number, (segment.lr, 0.5 / segment.lr if gathers else 0, self._share)))

    def update(self, round_: int, segments: Sequence[Segment], x: Tensor, gradient: Tensor) -> None:
        from ._kernels import update

        flats = x.numpy(), gradient.numpy()
        for segment in segments:
            start, stop = segment.columns.start, segment.columns.stop
            arguments = *self.arguments, round_, *flats, (start, stop), self.rates(segment)
            with_threads(len(x) * (stop - start), update, *arguments)

    def bytes_of(self, first: int, count: int) -> int:
        """What these rounds send."""
        each = self._bytes
        periods, rest = divmod(count, len(each))
        return periods * sum(each) + sum(each[(first + i) % len(each)] for i in range(rest))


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
