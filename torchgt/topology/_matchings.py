"""Pairing nodes off, anew for each meeting."""

import math

import numpy as np
from scipy import sparse

from ._mixing import Mixing

_BAD_LUCK = 40  # meetings for which random pairs may pass a node by


class Matchings:
    """Pairs follow an undirected topology's links. On a directed or complete one, any two nodes may meet.

    Attributes:
        reach: A generous count of the meetings in which news from any node reaches all.
    """

    def __init__(self, weights: Mixing) -> None:
        self._nodes = nodes = weights.num_nodes
        patterns = [sparse.csr_array(each != 0) for each in weights.entries]
        is_complete = all(sparse.triu(each, 1).nnz == nodes * (nodes - 1) // 2 for each in patterns)
        is_free = is_complete or any((each != each.T).nnz for each in patterns)
        self._edges = [] if is_free else [np.stack(sparse.triu(each, 1).nonzero(), 1) for each in patterns]
        self._links, self._is_cube = weights.links, is_free and nodes.bit_count() == 1
        trips = 2 * (math.ceil(math.log2(nodes)) if is_free else 2 * weights.rounds_to_reach_all)
        self.reach = trips + (2 if self._is_cube else _BAD_LUCK)

    def partners(self, turn: int, seed: int) -> np.ndarray:
        """Each node's partner, or itself if it is left over. A schedule or a hypercube is at entry `turn`."""
        partners = np.arange(self._nodes)
        if self._is_cube:
            return partners ^ 1 << turn % (self._nodes.bit_length() - 1) if self._nodes > 1 else partners
        if not self._edges:
            pairs = _shuffled(self._nodes, seed)[: self._nodes // 2 * 2].reshape(-1, 2)
            partners[pairs] = pairs[:, ::-1]
            return partners
        edges = self._edges[turn % len(self._edges)]
        for one, other in edges[_shuffled(len(edges), seed)].tolist():
            if partners[one] == one and partners[other] == other:
                partners[one], partners[other] = other, one
        return partners

    def may_meet(self, nodes: range) -> np.ndarray:
        """All that can be a partner of one of these."""
        if self._is_cube:
            return np.unique(np.array(nodes)[:, None] ^ 1 << np.arange(self._nodes.bit_length() - 1))
        return (
            np.unique(self._links[nodes.start : nodes.stop].indices)
            if self._edges
            else np.arange(self._nodes)
        )


def _shuffled(count: int, seed: int) -> np.ndarray:
    """From the generator's raw output, which unlike its shuffles is the same in every release of NumPy."""
    return np.argsort(np.random.PCG64([seed, count]).random_raw(count), kind="stable")
