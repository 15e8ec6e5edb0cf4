"""The buffers of an exchange, and its messages."""

import struct

import numpy as np
import torch
from torch import Tensor

from ...topology._mixing import Mixing
from .._protocol._session import Session
from .._transports._base import STAMP_BYTES, Messages, from_bytes
from ._plan import Plan, plans_for

_HEADER_BYTES = 64  # the stamp, padded so that the payload stays aligned


class Wire:
    """Carries `width` numbers from each node to the nodes that hear from it: one message a neighbouring rank.

    Fill `own`, call `start`, and leave `own` alone until `wait` has returned the working rows. Those
    end in `padding` more columns of zeros.
    """

    def __init__(
        self,
        session: Session,
        weights: Mixing,
        width: int,
        dtype: torch.dtype,
        device: torch.device,
        stamped: bool = True,
        padding: int = 0,
    ) -> None:
        network = session.network
        self.session, self.plans = session, plans_for(network, weights)
        self._stamped = stamped and network.transport(device).checked
        header = _HEADER_BYTES // dtype.itemsize if self._stamped else 0
        height = max(len(plan.nodes) for plan in self.plans)
        self._buffer = torch.zeros(height, header + width + padding, dtype=dtype, device=device)
        self.rows = self._buffer[:, header:]
        self._rows = [self.rows[: len(plan.nodes)] for plan in self.plans]
        self.row_bytes = width * dtype.itemsize
        self.own = self.rows[: len(network.nodes)]
        if self._stamped:
            self._stamps = self._buffer[: len(network.nodes), :header].view(torch.uint8)[:, :STAMP_BYTES]
        self._messages = [self._lay_out(plan) for plan in self.plans]
        self._entry = 0
        self._stamp = b""

    def _lay_out(self, plan: Plan) -> tuple[Messages, Messages, list[tuple[Tensor, Tensor]]]:
        sends, packing = [], []
        runs: dict[tuple[int, int], Tensor] = {}
        for peer, rows in plan.sends:
            first, end = int(rows[0]), int(rows[-1]) + 1
            if end - first == len(rows):  # adjacent rows are sent from where they lie
                sends.append((peer, runs.setdefault((first, end), self._buffer[first:end])))
            else:
                outbox = self._buffer.new_empty(len(rows), self._buffer.shape[1])
                packing.append((torch.tensor(rows.astype(np.int64), device=outbox.device), outbox))
                sends.append((peer, outbox))
        return sends, [(peer, self._buffer[rows]) for peer, rows in plan.receives], packing

    def join(self) -> None:
        """Take part in the session, which has just been opened."""
        for sends, receives, _ in self._messages:
            longest = max((message.nbytes for _, message in receives), default=0)
            self.session.expect({peer for peer, _ in sends}, {peer for peer, _ in receives}, longest)

    def start(self, round_: int, checksum: int = 0) -> None:
        """Begin a round. Neighbours that give another round or checksum are found out in `wait`."""
        self._entry = round_ % len(self.plans)
        sends, receives, packing = self._messages[self._entry]
        if self._stamped:
            self._stamp = struct.pack("<qq", round_, checksum)
            self._stamps.copy_(from_bytes(self._stamp))
        for rows, outbox in packing:
            torch.index_select(self._buffer, 0, rows, out=outbox)
        self.session.post(sends, receives)

    def wait(self) -> Tensor:
        stamps = self.session.wait()
        if self._stamped and any(stamp != self._stamp for stamp in stamps.values()):
            this_round = [stamp for stamp in stamps.values() if stamp[:8] == self._stamp[:8]]
            self.session.interrupted(other_checksum=any(stamp != self._stamp for stamp in this_round))
        self.session.network.bytes_sent += self.plans[self._entry].num_links * self.row_bytes
        return self._rows[self._entry]
