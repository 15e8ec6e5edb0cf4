"""The buffers of an exchange, and its messages."""

import struct

import numpy as np
import torch
from torch import Tensor

from .._protocol._session import Line, Session
from .._transports._base import FILLER, MIX_TAG, STAMP_BYTES, Lengths, Messages, from_bytes
from ._routes import Route, Rows

_LINE = 64  # bytes. A header is the stamp and any tally, each padded so that the payload stays aligned
_LONGEST_AHEAD = 2**26  # bytes. Beside a longer message, a trip saved is not worth a second buffer
_ROUND = struct.Struct("<qq")  # a stamp starts with the round and a checksum, and the notes follow


class Wire:
    """Carries `width` numbers from each node to the nodes that hear from it: one message a neighboring rank.

    Fill `own`, call `start`, and leave `own` alone until `wait` has returned the working rows. Those
    end in `padding` more columns of zeros, and are valid until the next `start`.

    Where the transport looks ahead, there are two sets of ghosts, used in turn. `start` posts the next
    round's receives into the idle set, so that a message costs one trip over its link and not a round trip.
    """

    def __init__(
        self,
        session: Session,
        routes: list[Route],
        width: int,
        dtype: torch.dtype,
        device: torch.device,
        stamped: bool = True,
        padding: int = 0,
    ) -> None:
        network = session.network
        self.session, self.routes = session, routes
        self._stamped = stamped and network.transport(device).checked
        self._tally = session.tally if network.control.size > 1 else None
        tally = slice(
            at := _LINE * self._stamped, at + (0 if self._tally is None else self._tally.sent.nbytes)
        )
        header = (tally.stop + -tally.stop % _LINE) // dtype.itemsize
        held, ghosts = routes[0].num_held, max(len(route.nodes) - route.num_held for route in self.routes)
        may_look_ahead = self._stamped and network.transport(device).looks_ahead and network.control.size > 1
        self._looks_ahead = may_look_ahead and width * dtype.itemsize <= _LONGEST_AHEAD
        self._firsts = [held, held + ghosts] if self._looks_ahead else [held]
        height = self._firsts[-1] + ghosts
        self._buffer = torch.zeros(height, header + width + padding, dtype=dtype, device=device)
        rows = self._buffer[:, header:]
        self._rows = [
            [Rows(rows, held, slice(first, first + len(route.nodes) - held)) for first in self._firsts]
            for route in self.routes
        ]
        self.row_bytes = width * dtype.itemsize
        self.own = rows[:held]
        if self._stamped:
            self._stamps = self._buffer[:held, :header].view(torch.uint8)[:, :STAMP_BYTES]
        if self._tally is not None:
            sent, tallies = self._tally.sent, self._buffer[:, :header].view(torch.uint8)[:, tally]
            self._tallies = tallies.view(sent.dtype).unflatten(1, sent.shape)
        self._messages = [self._lay_out(route) for route in self.routes]
        self._line = Line(MIX_TAG)  # until it joins a session
        self._entry = self._turn = 0
        self._expected: int | None = None  # the round whose receives were posted ahead
        self._stamp = b""

    def _lay_out(self, route: Route) -> tuple[Messages, list[Messages], list[tuple[Tensor, Tensor]]]:
        sends, packing = [], []
        runs: dict[tuple[int, int], Tensor] = {}
        for peer, rows in route.sends:
            first, end = int(rows[0]), int(rows[-1]) + 1
            if end - first == len(rows):  # adjacent rows are sent from where they lie
                sends.append((peer, runs.setdefault((first, end), self._buffer[first:end])))
            else:
                outbox = self._buffer.new_empty(len(rows), self._buffer.shape[1])
                packing.append((torch.tensor(rows.astype(np.int64), device=outbox.device), outbox))
                sends.append((peer, outbox))
        shifted = (self._buffer[first - route.num_held :] for first in self._firsts)
        return sends, [[(peer, each[rows]) for peer, rows in route.receives] for each in shifted], packing

    def join(self) -> None:
        """Take part in the session, which has just been opened."""
        sends = [message for each, _, _ in self._messages for message in each]
        receives = [message for _, each, _ in self._messages for message in each[0]]
        self._line = self.session.add_line(_lengths(sends), _lengths(receives))
        self._expected = None

    def start(self, round_: int, checksum: int = 0) -> None:
        """Begin a round. Neighbors that give another round or checksum are found out in `wait`."""
        if self._expected is not None:
            self._turn ^= 1
            if round_ != self._expected:
                self._pass_over(self._expected)
        self._entry = round_ % len(self.routes)
        sends, receives, packing = self._messages[self._entry]
        if self._stamped:
            self._stamp = _ROUND.pack(round_, checksum) + self.session.notes.pack()
            self._stamps.copy_(from_bytes(self._stamp))
        if self._tally is not None:
            self._tallies[: len(self.own)].copy_(self._tally.sent)
        for rows, outbox in packing:
            torch.index_select(self._buffer, 0, rows, out=outbox)
        self.session.post(self._line, sends, receives[self._turn])
        if timeline := self.session.network.timeline:
            timeline.send(self, self.routes[self._entry].senders, self.row_bytes)
        if self._looks_ahead:
            self._expected = round_ + 1
            sends, receives, _ = self._messages[self._expected % len(self.routes)]
            self.session.post_ahead(self._line, sends, receives[self._turn ^ 1])

    def _pass_over(self, round_: int) -> None:
        """Answer the receives that were posted ahead for a round that is not the next after all."""
        sends, receives, _ = self._messages[round_ % len(self.routes)]
        self.session.post(self._line, [(peer, from_bytes(FILLER)) for peer, _ in sends], receives[self._turn])
        if any(stamp != FILLER for stamp in self.session.wait(self._line).values()):
            self.session.interrupted()

    def wait(self) -> Rows:
        stamps = self.session.wait(self._line)
        if self._stamped and any(stamp != self._stamp for stamp in stamps.values()):
            self._compare(list(stamps.values()))
        if self._stamped:
            self.session.notes.hear_levels(self._stamp, stamps.values())
        self.session.network.bytes_sent += self.routes[self._entry].num_links * self.row_bytes
        if timeline := self.session.network.timeline:
            timeline.wait(self)
        rows = self._rows[self._entry][self._turn]
        if self._tally is not None:
            for _, theirs in self.routes[self._entry].receives:
                self._tally.hear(self._tallies[rows.ghosts.start - rows.held + theirs.start])
        return rows

    def _compare(self, stamps: list[bytes]) -> None:
        own, end = self._stamp, _ROUND.size
        if others := [stamp for stamp in stamps if stamp[:end] != own[:end]]:
            self.session.interrupted(other_checksum=any(stamp[:8] == own[:8] for stamp in others))
        delay = self.session.network.rounds_to_reach_all
        self.session.notes.hear(own[end:], [stamp[end:] for stamp in stamps], delay)


def _lengths(messages: Messages) -> Lengths:
    peers = sorted({peer for peer, _ in messages})
    return {peer: {message.nbytes for other, message in messages if other == peer} for peer in peers}
