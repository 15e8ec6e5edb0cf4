"""Messages between the rivals' nodes, which are either stacked in one process or one to a process."""

from collections.abc import Callable, Iterable

import torch
import torch.distributed as dist
from torch import Tensor

import torchgt

Arrival = Callable[[], Tensor]
"""Waits for the messages, and returns them. Call it once."""


class Wire:
    """Tensors have a row for each node held here. Messages travel in the background.

    Attributes:
        bytes_sent: By each node.
    """

    def __init__(self, comm: torchgt.Communicator) -> None:
        self.nodes, self.rows, self._node = comm.num_nodes, len(comm.nodes), comm.nodes[0]
        self.bytes_sent, self._tag = 0, 0

    def all_to_all(self, parts: Tensor) -> Arrival:
        """Each node sends `parts[row, j]` to node j, and receives a part from every node."""
        self.bytes_sent += (self.nodes - 1) * parts[0, 0].nbytes
        if self.rows == self.nodes:
            return lambda: parts.transpose(0, 1)
        arrival = self._post(enumerate(parts[0]))
        return lambda: arrival()[None]

    def all_gather(self, rows: Tensor) -> Arrival:
        """Each node sends its row to all. They all receive the same, so that is returned once."""
        arrival = self.all_to_all(rows[:, None].expand(-1, self.nodes, *rows.shape[1:]))
        return lambda: arrival()[0]

    def swap(self, rows: Tensor, partners: Tensor) -> Tensor:
        """Each node's partner's row."""
        self.bytes_sent += rows[0].nbytes
        if self.rows == self.nodes:
            return rows[partners]
        return self._post([(int(partners[self._node]), rows[0])])()

    def _post(self, messages: Iterable[tuple[int, Tensor]]) -> Arrival:
        self._tag += 1
        parts = {peer: part.contiguous() for peer, part in messages}
        received = {peer: part.clone() for peer, part in parts.items()}
        peers = sorted(parts.keys() - {self._node})
        works = [dist.irecv(received[peer], peer, tag=self._tag) for peer in peers]
        works += [dist.isend(parts[peer], peer, tag=self._tag) for peer in peers]

        def arrival() -> Tensor:
            for work in filter(None, works):
                work.wait()
            return torch.stack([*received.values()])

        return arrival
