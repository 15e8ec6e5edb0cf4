"""Exchanging numbers as they are, among nodes in lockstep."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from ..._utils._memory import Buffers
from ...topology._mixing import Mixing
from .._protocol._session import Session
from ._channel import Channel, Lane, Part
from ._mixer import Change, mixer_for, padding
from ._routes import Rows, routes_for
from ._wire import Wire


class LockstepChannel(Channel):
    """A channel whose messages travel on a `Wire`, to the neighbors that a schedule names for each round."""

    def __init__(self, lanes: Sequence[Lane], buffers: Buffers, wire: Wire) -> None:
        super().__init__(lanes, buffers)
        self.wire, self._round = wire, 0

    def join(self) -> None:
        self.wire.join()

    def start(self, round_: int, checksum: int = 0) -> None:
        self._round = round_
        self.wire.start(round_, checksum)

    def discard(self) -> None:
        self.wire.wait()

    def _change(self, weights: Mixing, rows: Rows, out: Tensor | None = None) -> Change:
        if not rows.buffer.shape[1]:
            return None
        return mixer_for(self.wire.session.network, weights, self._round, rows.buffer)(rows, out)


def side_by_side(lanes: Sequence[Lane], row: Tensor) -> list[slice]:
    """Give each lane its columns of `row` to send from, and return those."""
    spans = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(e.size for e in lanes)])]
    for lane, span in zip(lanes, spans, strict=True):
        lane.sent = row[:, span]
    return spans


def plain_wire(
    session: Session, lanes: Sequence[Lane], buffers: Buffers, stamped: bool, more: int = 0
) -> Wire:
    """Return a wire with room for the lanes, and for `more` numbers after them."""
    network, width = session.network, sum(lane.size for lane in lanes) + more
    spare = padding(width) if network.control.size == 1 and network.stacked else 0
    return Wire(
        session, routes_for(network, lanes[0].weights), width, buffers.dtype, buffers.device, stamped, spare
    )


class PlainChannel(LockstepChannel):
    """The lanes lie side by side in the very rows that travel."""

    can_repeat = True

    def __init__(
        self, session: Session, lanes: Sequence[Lane], buffers: Buffers, stamped: bool = True
    ) -> None:
        super().__init__(lanes, buffers, plain_wire(session, lanes, buffers, stamped))
        self.spans = side_by_side(lanes, self.wire.own)

    def _finish(self) -> None:
        self._rows = self.wire.wait()

    def variant(self) -> Hashable:
        return None if self._muted else id(self._rows)

    def heard(self, part: Part) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return what a compiled loop needs in order to mix a part itself, for one node on a CPU.

        That is the neighbors' weights, their rows, and the column at which each of its lanes starts in those.
        """
        route, entry = (
            self.wire.routes[self._round % len(self.wire.routes)],
            self.lanes[0].weights.entry(self._round),
        )
        rows = self._rows.buffer[self._rows.ghosts]
        whole = rows.as_strided(
            (len(rows), rows.stride(0)), (rows.stride(0), 1), self._rows.ghosts.start * rows.stride(0)
        )
        firsts = [self.wire.own.storage_offset() + span.start + part.columns.start for span in self.spans]
        return route.block(entry).toarray()[0, 1:].astype(whole.numpy().dtype), whole.numpy(), firsts

    def _mix(self, part: Part, x: Tensor | None) -> None:
        for lane in part.lanes:
            lane.change = None  # frees the last round's before this one's is made
        if part is self.whole and all(lane.weights is self.lanes[0].weights for lane in self.lanes):
            change = self._change(self.lanes[0].weights, self._rows, self._rows.first_ghost())
            for lane, span in zip(self.lanes, self.spans, strict=True):
                lane.change = change and (change[0][:, span], change[1])
            return
        for lane, span in zip(part.lanes, self.spans, strict=True):
            if part is self.whole:
                lane.change = self._change(lane.weights, rows := self._rows.columns(span), rows.first_ghost())
            elif x is not None or not lane.is_model:
                rows = self._rows.columns(
                    slice(span.start + part.columns.start, span.start + part.columns.stop)
                )
                lane.change = self._change(lane.weights, rows, self._scratch(lane, part))
