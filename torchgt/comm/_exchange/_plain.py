"""Mixing several tensors with one message."""

import copy
import itertools
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ...topology._mixing import Mixing
from .._protocol._session import Session
from ._mixer import Change, mixer_for, padding
from ._routes import Rows
from ._wire import Wire

_HALVES = {
    dtype: torch.tensor([-0.5, 0.5], dtype=dtype, device="cpu") for dtype in (torch.float32, torch.float64)
}


class Lane:
    """One quantity in a message.

    Attributes:
        conserved: What it mixes into must keep its sum over the network, even if messages are lost.
        sent: What the nodes held here send, `[nodes, size]`, at `columns` of its channel's rows.
        change: (W - I) v of the last exchange, unless `halving`.
        unrepaid: Under faults, the change without what restores a conserved sum.
        most_haste: By how much a conserved sum may safely be exchanged faster, to make up for a slow node.
            `unrepaid` is then the change at the usual speed.
        afresh: A conserved sum starts again, so its target gives back all that it has gathered.
        halving: The change is half the difference of `pair`'s two columns, v and the one neighbor's. That
            takes one pass in place of two. Other weights would round, by more than the nodes disagree.
    """

    sent: Tensor
    columns: slice
    pair: Tensor

    def __init__(self, name: str, size: int, weights: Mixing, conserved: bool = False) -> None:
        self.name, self.size, self.weights, self.conserved = name, size, weights, conserved
        self.change: Change = None
        self.unrepaid: Change = None
        self.most_haste = 1.0
        self.afresh = self.halving = False

    def mix_into(
        self, target: Tensor, alpha: float = 1.0, columns: slice | None = None, repay: bool = True
    ) -> None:
        """Add `alpha` times the change, or only its `columns`, to a target of that width."""
        if self.afresh and repay:
            target.zero_()
        if self.halving and target is self.sent:
            target[0].lerp_(self.pair[:, 1], alpha / 2)
        elif self.halving:
            target[0].addmv_(self.pair, _HALVES[target.dtype], alpha=alpha)
        elif self.change is not None:
            change, factor = (not repay and self.unrepaid) or self.change
            whole = columns is None or change.shape == target.shape
            target.add_(change if whole else change[:, columns], alpha=alpha * factor)

    def drop_nonfinite(self) -> None:
        """Have the last exchange change nothing where it brought NaN or inf."""
        for change in filter(None, (self.change, self.unrepaid)):
            change[0].nan_to_num_(0, 0, 0)

    def mute(self, columns: slice) -> None:
        """Have the last exchange change nothing in these columns."""
        for change in filter(None, (self.change, self.unrepaid)):
            change[0][:, columns] = 0


class Channel:
    """Exchanges lanes whose weights have the same links, side by side in one row for each node.

    Attributes:
        state: What a checkpoint must hold beyond the lanes, each `[rows, size of a lane]`.
        in_parts: Whether `wire.wait()` and `mix_parts` may take the place of `finish`.
    """

    in_parts = True

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        stamped: bool = True,
    ) -> None:
        self.lanes = lanes
        self.state: dict[str, Tensor] = {}
        self._network, self._dtype, self._device = session.network, dtype, device
        self._round = 0
        ends = list(itertools.accumulate(lane.size for lane in lanes))
        self.wire, self._sent = self._allocate(session, ends[-1], stamped)
        for lane, end in zip(lanes, ends, strict=True):
            lane.columns = slice(end - lane.size, end)
            lane.sent = self._sent[:, lane.columns]

    def _allocate(self, session: Session, width: int, stamped: bool) -> tuple[Wire, Tensor]:
        """The wire, and the tensor that the lanes are written to."""
        spare = padding(width) if self._network.control.size == 1 and self._network.stacked else 0
        wire = Wire(session, self.lanes[0].weights, width, self._dtype, self._device, stamped, spare)
        return wire, wire.own

    def _zeros(self, rows: int, size: int) -> Tensor:
        return torch.zeros(rows, size, dtype=self._dtype, device=self._device)

    def prime(self, name: str, values: Tensor, columns: slice) -> None:
        """Learn that every node holds these columns of `values`, which the lane `name` has never sent."""

    def start(self, round_: int, checksum: int = 0) -> None:
        self._round = round_
        self.wire.start(round_, checksum)

    def discard(self) -> None:
        """In place of `finish`, leave all state as if this round had never been sent."""
        self.wire.wait()

    def finish(self) -> None:
        """Wait for the neighbors, after which each lane can be mixed and its `sent` overwritten."""
        rows = self.wire.wait()
        for lane in self.lanes:
            lane.change = None  # frees the last round's before this one's is made
        weights = self.lanes[0].weights
        if all(lane.weights is weights for lane in self.lanes):
            change = self._mix(weights, rows, disposable=True)
            for lane in self.lanes:
                lane.change = change and (change[0][:, lane.columns], change[1])
        else:
            self.mix_parts(self.lanes, rows)

    def restart(self, names: Collection[str], columns: slice) -> None:
        """After `finish`: these columns of the named lanes, and of `state`, start again from zero."""
        for tensor in self.state.values():
            tensor[:, columns] = 0
        for lane in self.lanes:
            if lane.name in names:
                lane.sent[:, columns] = 0
                lane.mute(columns)

    def mix_parts(self, parts: Sequence[Lane], rows: Rows) -> None:
        """Mix lanes, or parts of them, given the wire's `rows`."""
        for part in parts:
            part.halving = False
            part.change = self._mix(part.weights, rows.columns(part.columns), disposable=True)

    def halves(self) -> bool:
        """Whether the one node held here takes the plain mean with one neighbor in this round."""
        node, entries = self._network.nodes[0], (lane.weights.entry(self._round) for lane in self.lanes)
        own = all(w.data[w.indptr[node] : w.indptr[node + 1]].tolist() == [0.5, 0.5] for w in entries)
        return own and len(self.wire.routes[self._round % len(self.wire.routes)].nodes) == 2

    def halve_parts(self, parts: Sequence[Lane], pair: Tensor) -> None:
        """In place of `mix_parts` when it `halves`, given the wire's two rows."""
        for part in parts:
            part.halving, part.pair = True, pair[:, part.columns].T

    def part(self, lane: Lane, columns: slice) -> Lane:
        """Some columns of a lane, to be mixed by themselves."""
        part, first = copy.copy(lane), lane.columns.start
        part.sent, part.columns = lane.sent[:, columns], slice(first + columns.start, first + columns.stop)
        return part

    def _mix(self, weights: Mixing, rows: Rows, disposable: bool) -> Change:
        if not rows.buffer.shape[1]:
            return None
        return mixer_for(self._network, weights, self._round, rows.buffer)(rows, disposable)
