"""Sending each neighbor a message of its own, and keeping each neighbor's apart."""

import numpy as np
import torch
from scipy import sparse

from ..._utils._memory import Buffers
from ...topology._mixing import Mixing
from .._protocol._session import Session
from ._channel import Lane
from ._plain import LockstepChannel
from ._routes import Route
from ._wire import Wire


def link_ends(weights: Mixing) -> sparse.csr_array:
    """The weights without their diagonal. Its k-th stored entry, at (i, j), is node i's end of a link."""
    ends = sparse.csr_array(weights.entries[0] - sparse.diags_array(weights.entries[0].diagonal()))
    ends.eliminate_zeros()
    ends.sort_indices()
    return ends


class LinkChannel(LockstepChannel):
    """One lane with a row for each end of a link.

    To the wire, each end is a node whose only neighbor is the link's other end.
    """

    def __init__(self, session: Session, lane: Lane, buffers: Buffers) -> None:
        network, ends = session.network, link_ends(lane.weights)
        at, toward = ends.tocoo().coords
        opposite, count = np.lexsort((at, toward)), ends.nnz
        pairs = sparse.csr_array((np.ones(count), opposite, np.arange(count + 1)), (count, count))
        route = Route(pairs, ends.indptr[network.bounds], network.control.rank)
        route.senders = sparse.csr_array(ends != 0)
        super().__init__([lane], buffers, Wire(session, [route], lane.size, buffers.dtype, buffers.device))
        self._sources = torch.tensor(route.block(pairs).indices, dtype=torch.int64, device=buffers.device)
        lane.sent, lane.received = self.wire.own, torch.zeros_like(self.wire.own)

    def _finish(self) -> None:
        received = self.lanes[0].received
        assert received is not None
        torch.index_select(self.wire.wait().together(), 0, self._sources, out=received)
        if not received.is_cpu:  # its sender learns of a NaN only after it has gone out
            received.nan_to_num_(0, 0, 0)
