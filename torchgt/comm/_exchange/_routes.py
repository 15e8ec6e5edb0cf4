"""Which rows go to which process, for one weight matrix."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...topology._mixing import Mixing
from .._protocol._network import Network


class Route:
    """One process's part in one round.

    Its working rows are the nodes that it holds, followed by "ghosts": copies of the other processes' nodes
    that it hears from, in node order. With one node a process, or all nodes in one, this is no different.

    Attributes:
        nodes: The node of each working row.
        sends: For each rank that hears from this one, which of the rows held here it needs.
        receives: For each rank that this one hears from, the working rows that its message fills.
        num_links: The links that leave the nodes held here, whether or not they leave the process.
        senders: Entry (i, j) is true if node j sends to node i, over the whole network.
    """

    def __init__(self, weights: sparse.csr_array, bounds: np.ndarray, rank: int) -> None:
        first, end = int(bounds[rank]), int(bounds[rank + 1])
        self._held = slice(first, end)
        self.num_held, self.senders = end - first, weights

        senders = np.unique(weights.indices[weights.indptr[first] : weights.indptr[end]])
        ghosts = senders[(senders < first) | (senders >= end)]
        self.nodes = np.concatenate([np.arange(first, end), ghosts])
        edges = self.num_held + np.searchsorted(ghosts, bounds)
        self.receives = [
            (int(peer), slice(int(edges[peer]), int(edges[peer + 1])))
            for peer in np.flatnonzero(np.diff(edges))
        ]

        outgoing = weights[:, self._held].tocoo()
        self.num_links = int((outgoing.row != outgoing.col + first).sum())
        owners = np.searchsorted(bounds, outgoing.row, side="right") - 1
        self.sends = [
            (int(peer), np.unique(outgoing.col[owners == peer])) for peer in np.unique(owners) if peer != rank
        ]

    def block(self, weights: sparse.csr_array) -> sparse.csr_array:
        """The rows held here of a matrix with this route's links, with a column for each working row."""
        return sparse.csr_array(weights[self._held][:, self.nodes])


class Rows(NamedTuple):
    """A route's working rows: the first `held` of `buffer`, and the `ghosts`, which may lie further on."""

    buffer: Tensor
    held: int
    ghosts: slice

    @classmethod
    def of(cls, rows: Tensor, held: int) -> "Rows":
        return cls(rows, held, slice(held, len(rows)))

    def columns(self, columns: slice) -> "Rows":
        return Rows(self.buffer[:, columns], self.held, self.ghosts)

    def first_ghost(self) -> Tensor:
        """Memory that a mixer may overwrite, if these rows are mixed only once."""
        return self.buffer[self.ghosts][:1]

    def together(self) -> Tensor:
        """As one tensor, which is a copy unless their spacing is even."""
        buffer, held, ghosts = self
        if ghosts.start == held:
            return buffer[: ghosts.stop]
        if held == ghosts.stop - ghosts.start == 1:
            return buffer[: ghosts.stop : ghosts.start]
        return torch.cat([buffer[:held], buffer[ghosts]])


def routes_for(network: Network, weights: Mixing) -> list[Route]:
    if (key := (weights,)) not in network.cache:
        network.cache[key] = [Route(entry, network.bounds, network.control.rank) for entry in weights.entries]
    return network.cache[key]
