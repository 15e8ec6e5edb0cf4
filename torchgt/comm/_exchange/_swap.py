"""Swapping rows between paired nodes, with several swaps in flight."""

import struct
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..._utils._devices import upload
from .._protocol._session import Line, Session
from .._transports._base import STAMP_BYTES, from_bytes

_STAMP = struct.Struct(f"<q{STAMP_BYTES - 12}x")  # and then the four bytes of the levels


class Swap:
    """One row of bytes from each node held here to its partner, and one back. Making it starts it.

    All ranks make the same swaps in the same order, which is all that NCCL pairs messages by.

    Args:
        line: It must have no other swap in flight.
        partners: Each node's in the whole network. One that is its own partner gets its own row back.
        number: The same at both ends. Where the host sees messages, one with another number is found out.
    """

    def __init__(self, session: Session, line: Line, partners: np.ndarray, own: Tensor, number: int) -> None:
        network = session.network
        self._session, self._line, self._own, self._theirs = session, line, own, own[:0]
        self._stamp = _STAMP.pack(number) + session.notes.pack_levels() if session.transport.checked else b""
        self._sources = partners[network.nodes.start : network.nodes.stop] - network.nodes.start
        self._bytes = int((self._sources != np.arange(len(own))).sum()) * own.shape[1]
        owners = network.bounds.searchsorted(self._sources + network.nodes.start, side="right") - 1
        header = [upload(from_bytes(self._stamp), own.device)] if self._stamp else []
        sends, self._receives, arriving = [], [], len(own)
        for peer in sorted(set(owners.tolist()) - {network.control.rank}):
            rows = np.flatnonzero(owners == peer)  # each end sends in the order of its own nodes
            sends.append((peer, torch.cat([*header, *(own[row] for row in rows)])))
            self._receives.append((peer, torch.empty_like(sends[-1][1])))
            self._sources[rows] = arriving + self._sources[rows].argsort().argsort()
            arriving += len(rows)
        session.post(line, sends, self._receives)
        if network.timeline:
            network.timeline.swap(self, partners, own.shape[1])

    def wait(self) -> Tensor:
        """The partners' rows. Calling it again gives them again."""
        if not len(self._theirs):
            stamps = self._session.wait(self._line).values()
            if any(stamp[: _STAMP.size] != self._stamp[: _STAMP.size] for stamp in stamps):
                self._session.interrupted()
            if self._stamp:
                self._session.notes.hear_levels(self._stamp, stamps)
            own, start = self._own, len(self._stamp)
            rows = [*own, *(row for _, each in self._receives for row in each[start:].view(-1, own.shape[1]))]
            self._theirs, self._receives = torch.stack([rows[source] for source in self._sources]), []
            self._session.network.bytes_sent += self._bytes
            if timeline := self._session.network.timeline:
                timeline.wait(self)
        return self._theirs


def add_lines(session: Session, count: int, partners: np.ndarray, widths: Collection[int]) -> list[Line]:
    """For swaps of rows of these many bytes, with any of these nodes. The session has just been opened."""
    network, header = session.network, STAMP_BYTES * session.transport.checked
    peers = set((network.bounds.searchsorted(partners, side="right") - 1).tolist()) - {network.control.rank}
    held = np.diff(network.bounds).tolist()
    lengths = {
        peer: {header + rows * width for rows in (1, min(held[peer], len(network.nodes))) for width in widths}
        for peer in peers
    }
    return [session.add_line(lengths, lengths) for _ in range(count)]
