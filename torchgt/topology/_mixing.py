"""A topology's weights as the rest of the package reads them."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._utils._arguments import name_nodes
from . import _weights
from ._matrix import COLUMNS, ROWS, sums_to_one
from ._spectrum import eigenvalue_bounds, is_symmetric, lowest_below, second_modulus


class Mixing:
    """Sparse matrices that are used in turn, and what is known of them.

    Attributes:
        from_digraph: Only links were given, so a method may choose row- or column-stochastic weights.
        fastest: Some entry has "fastest" weights that were not made lazy.
        undamped: The entries as they were before "auto" weights steadied them.
        names: What a file calls the nodes, where that is not the `labels` that they are numbered by.
    """

    names: tuple[Hashable, ...] | None = None

    def __init__(
        self,
        entries: Sequence[sparse.csr_array],
        labels: Sequence[Hashable] | None,
        positions: Mapping[int, Any] | None,
        from_digraph: bool,
        fastest: bool,
        undamped: Sequence[sparse.csr_array] | None = None,
    ) -> None:
        self.undamped = tuple(undamped or entries)
        for weights in (*entries, *self.undamped):
            weights.sum_duplicates()
            weights.eliminate_zeros()
        self.entries, self.period, self.num_nodes = tuple(entries), len(entries), int(entries[0].shape[0])
        self.labels = range(self.num_nodes) if labels is None else tuple(labels)
        self.positions, self.from_digraph, self.fastest = positions or {}, from_digraph, fastest

    def entry(self, round_: int) -> sparse.csr_array:
        return self.entries[round_ % self.period]

    @cached_property
    def spectral_gap(self) -> float:
        if self.parts[0] > 1 and self.doubly_stochastic:
            return 0.0
        return 1 - second_modulus(self.entries) ** (1 / self.period)

    @cached_property
    def links(self) -> sparse.csr_array:
        """Links used at any step: entry (i, j) is 1 if j ever sends to i."""
        return _weights.links_of(sum(abs(weights) for weights in self.entries))

    @cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """The number of strongly connected parts, and each node's part."""
        return connected_components(self.links, connection="strong")

    @cached_property
    def rounds_to_reach_all(self) -> int:
        """Enough for news from any node to reach node 0, and all nodes from there, whenever it starts."""
        outward = [abs(weights) for weights in self.entries]
        total = 0
        for entries in outward, [weights.T for weights in reversed(outward)]:
            # A column for each entry at which the news may start.
            reached, rounds = np.zeros((self.num_nodes, self.period)), 0
            reached[0] = 1
            while not reached.all() and rounds < self.num_nodes * self.period:
                for start in range(self.period):
                    reached[entries[(start + rounds) % self.period] @ reached[:, start] > 0, start] = 1
                rounds += 1
            total += rounds
        return total

    @cached_property
    def doubly_stochastic(self) -> bool:
        return all(sums_to_one(weights, axis) for weights in self.entries for axis in (ROWS, COLUMNS))

    @cached_property
    def symmetric(self) -> bool:
        return all(is_symmetric(weights) for weights in self.entries)

    @cached_property
    def spectrum_bounds(self) -> tuple[float, float]:
        """The smallest eigenvalue of one symmetric matrix, and the largest other than consensus's 1."""
        if self.period > 1 or not self.symmetric:
            raise ValueError("bounds on eigenvalues need one symmetric matrix; use a fixed, undirected graph")
        return eigenvalue_bounds(self.entries[0])

    @cached_property
    def troubling_eigenvalue(self) -> float | None:
        """The least eigenvalue of symmetric weights, if it is below -1/2.

        In a schedule every entry must have one, as the others damp what a single entry stirs up.
        """
        found = []
        for weights in self.entries:
            if (lowest := lowest_below(weights, -0.5) if is_symmetric(weights) else None) is None:
                return None
            found.append(lowest)
        return min(found)

    @cached_property
    def is_tuned_for_gossip(self) -> bool:
        """Whether these are "fastest" weights, however they were given.

        Those lower the second eigenvalue until the least is just as far from zero. The usual weights do that
        too on some graphs, such as a hypercube, and are not meant.
        """
        if self.fastest or self.period > 1 or not self.symmetric or self.troubling_eigenvalue is None:
            return self.fastest
        usual = (
            abs(rule(self.links) - self.entries[0]).max()
            for rule in (_weights.metropolis, _weights.laplacian)
        )
        return min(usual) > 1e-3 and abs(sum(self.spectrum_bounds)) < 0.01

    @cached_property
    def digest(self) -> str:
        """Equal for equal weights. Rounded, as processes may differ in a weight's last bit."""
        return _digest(self.entries)

    def takes_state_of(self, digest: Any) -> bool:
        """Whether state that was saved on the weights with this digest is right for these.

        Damping keeps the links and each node's share of the consensus, and no state depends on more.
        """
        return digest in (self.digest, _digest(self.undamped))

    def require_mixing(self, user: str) -> None:
        """Refuse weights under which nodes would never agree."""
        count, part_of = self.parts
        if count > 1:
            parts = (np.flatnonzero(part_of == part) for part in list(dict.fromkeys(part_of))[:5])
            names = "; ".join(name_nodes(self.labels[i] for i in part) for part in parts)
            kind = "connected" if is_symmetric(self.links) else "strongly connected"
            raise ValueError(
                f"{user} needs a {kind} topology, but this one is not connected: it has {count} parts "
                f"({names}{'; ...' if count > 5 else ''}). Add links between them"
            )
        # Connected, non-negative weights with a positive diagonal always mix: no eigenvalue is needed.
        surely = all(weights.data.min() > 0 and weights.diagonal().min() > 0 for weights in self.entries)
        if not surely and self.spectral_gap < 1e-12:
            raise ValueError(
                f"{user} cannot use these weights: they never mix (the spectral gap is 0 or less), so nodes "
                "would never agree. Give each node some weight of its own, as in (I + W) / 2"
            )

    def require_doubly_stochastic(self, user: str, advice: str = "") -> None:
        """Refuse weights that do not keep the network's mean."""
        for weights in self.entries:
            for axis, line in ((ROWS, "row"), (COLUMNS, "column")):
                if not sums_to_one(weights, axis):
                    sums = weights.sum(axis=axis)
                    worst = int(np.argmax(np.abs(sums - 1)))
                    raise ValueError(
                        f"{user} needs doubly stochastic weights, or it settles at the wrong point, but "
                        f"{line} {worst} sums to {sums[worst]:.6g}. Use an undirected graph{advice}"
                    )
        self.require_mixing(user)


def _digest(entries: Sequence[sparse.csr_array]) -> str:
    digest = hashlib.sha256()
    for weights in entries:
        for array in (weights.indptr, weights.indices, np.round(weights.data * 1e10)):
            digest.update(array.astype(np.int64).tobytes())
    return digest.hexdigest()[:12]
