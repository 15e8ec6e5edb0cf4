"""Mixing link by link, so that a link can fail."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._utils._devices import upload
from ..._utils._memory import Buffers
from .._protocol._delivery import Conditions
from .._protocol._session import Session
from ._channel import Lane
from ._plain import LockstepChannel, plain_wire, side_by_side


class FlowChannel(LockstepChannel):
    """A node that does not hear from a neighbor keeps that neighbor's weight for itself.

    A conserved lane also keeps the flow f_ij = sum of w_ij (v_j - v_i) of each link, which is -f_ji. When
    the link is gone, each end that is left takes its flow back, and the changes made to the survivors sum to
    zero again, with no coordinator. Where a message can be lost one way, flows travel too, and each that
    arrives first restores the balance: f_ij = (f_ij - f_ji) / 2.

    A node's links are its "slots", in the order of its neighbors. All nodes held here go a slot at a time.
    """

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        buffers: Buffers,
        conditions: Conditions,
        training: bool,
    ) -> None:
        self._conditions, self._training = conditions, training
        links, nodes = lanes[0].weights.links, session.network.nodes
        self._own = np.arange(nodes.start, nodes.stop)[:, None]
        self._senders = _neighbors(links)[nodes.start : nodes.stop]
        if not conditions.lossy:  # otherwise messages, which hold every slot, must be of one length
            self._senders = self._senders[:, : np.diff(links.indptr[nodes.start : nodes.stop + 1]).max()]
        self._lossy = conditions.lossy and self._senders.size > 0
        if self._lossy:
            # A node's slot at its neighbor is the number of that neighbor's smaller neighbors.
            places = links.sorted_indices()
            places.data = np.arange(links.nnz) - np.repeat(links.indptr[:-1], np.diff(links.indptr))
            self._slot_there = _entries_at(places, self._senders, self._own)
        slots, kept = self._senders.shape[1], [lane for lane in lanes if lane.conserved and conditions.repair]
        carried = sum(lane.size for lane in kept) if self._lossy else 0
        super().__init__(
            lanes, buffers, wire := plain_wire(session, lanes, buffers, training, slots * carried)
        )
        self._spans = side_by_side(lanes, own := wire.own)
        end = self._spans[-1].stop
        wire.row_bytes = (
            end + carried
        ) * buffers.dtype.itemsize  # a real link would carry its own flow alone
        self._flows: dict[Lane, Tensor] = {}
        self._carried: dict[Lane, slice] = {}
        for lane in kept:
            self._carried[lane] = slice(end, end := end + slots * lane.size)
            flows = own[:, self._carried[lane]] if self._lossy else buffers.zeros(slots * lane.size)
            self._flows[lane] = flows.view(len(own), slots, lane.size)
            for slot in range(slots):
                self.state[f"{lane.name}_flow_{slot}"] = self._flows[lane][:, slot]
        self._slots = [self._slots_in(entry) for entry in range(len(wire.routes))]

    def _slots_in(self, entry: int) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's weight in this entry, and the working row that its message fills."""
        nodes = self.wire.routes[entry].nodes
        weights = _entries_at(self.lanes[0].weights.entries[entry], self._own, self._senders)
        weights[self._own == self._senders] = 0
        order = np.argsort(nodes)
        return weights, order[np.searchsorted(nodes, self._senders, sorter=order).clip(max=len(nodes) - 1)]

    def _finish(self) -> None:
        rows = self.wire.wait().together()
        shares, origins = self._slots[self._round % len(self._slots)]
        came, gone = self._conditions.delivery(
            self.wire.session.step, self._training, self._own, self._senders
        )
        came = came & (shares != 0)
        # A row that did not come may hold anything, NaN included, so the node's own is read in its place.
        sources = self._on_device(np.where(came, origins, self._own - self._own[0]))
        weights = self._on_device(shares, self._buffers.dtype)
        for lane, span in zip(self.lanes, self._spans, strict=True):
            pulls = (
                rows[sources[:, slot], span].sub_(lane.sent).mul_(weights[:, slot, None])
                for slot in range(sources.shape[1])
            )
            total = torch.zeros_like(lane.sent)
            if lane not in self._flows:
                for pull in pulls:
                    total += pull
            else:
                flows, plain = self._flows[lane], torch.zeros_like(total)
                lane.unrepaid = plain, 1.0
                excess = self._excess(lane, rows, sources, came) if self._lossy else None
                for slot, pull in enumerate(pulls):
                    plain += pull
                    new = pull.add_(flows[:, slot])
                    if excess is not None:
                        new.sub_(excess[:, slot], alpha=0.5)
                    if gone[:, slot].any():
                        new.masked_fill_(self._on_device(gone[:, slot, None]), 0)
                    total += new - flows[:, slot]  # as rounded, so that taking the flow back undoes it all
                    flows[:, slot] = new
            lane.change = total, 1.0

    def _excess(self, lane: Lane, rows: Tensor, sources: Tensor, came: np.ndarray) -> Tensor:
        """f_ij + f_ji for each slot whose message came, which is zero unless an earlier one was lost."""
        flows = self._flows[lane]
        theirs = rows[:, self._carried[lane]].view(len(rows), *flows.shape[1:])
        excess = theirs[sources, self._on_device(self._slot_there)].add_(flows)
        return excess.masked_fill_(self._on_device(~came[..., None]), 0)

    def _on_device(self, array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return upload(torch.from_numpy(np.ascontiguousarray(array)), self._buffers.device, dtype)


def _entries_at(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows, columns)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape) if rows.size else np.zeros(rows.shape)


def _neighbors(links: sparse.csr_array) -> np.ndarray:
    """A row of neighbors for each node, padded with the node itself."""
    degrees, nodes = np.diff(links.indptr), np.arange(links.shape[0])
    table = np.repeat(nodes[:, None], degrees.max(), axis=1)
    table[np.arange(degrees.max()) < degrees[:, None]] = links.sorted_indices().indices
    return table
