"""Mixing weights for a graph. Every function takes a 0/1 matrix of links with an empty diagonal."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from . import _fastest

_DAMPING = 0.75
_ROUNDS, _GROWTH = 300, 1e3  # enough to show an eigenvalue of -0.53
_MOST_GATHERED = 8  # nodes' worth. On a star, tracking at lr L = 0.1 diverges from about there


def links_of(weights: sparse.sparray) -> sparse.csr_array:
    """The 0/1 pattern of a matrix, without its diagonal."""
    entries = sparse.coo_array(weights)
    keep = (entries.row != entries.col) & (entries.data != 0)
    links = sparse.csr_array((np.ones(keep.sum()), (entries.row[keep], entries.col[keep])), weights.shape)
    links.data[:] = 1
    return links


def with_remainder(off_diagonal: sparse.sparray) -> sparse.csr_array:
    """Give each node, as the weight of its own value, what its row lacks of 1."""
    return sparse.csr_array(off_diagonal + sparse.diags_array(1 - off_diagonal.sum(axis=1)))


def metropolis(links: sparse.csr_array) -> sparse.csr_array:
    """w_ij = 1 / (1 + max(degree_i, degree_j))."""
    degree = links.sum(axis=1)
    edges = links.tocoo()
    edges.data = 1 / (1 + np.maximum(degree[edges.row], degree[edges.col]))
    return with_remainder(edges)


def laplacian(links: sparse.csr_array) -> sparse.csr_array:
    """w_ij = 1 / (1 + the largest degree)."""
    return with_remainder(links / (1 + links.sum(axis=1).max()))


def fastest(links: sparse.csr_array) -> sparse.csr_array:
    """The symmetric weights with the largest spectral gap. Some may be negative."""
    return with_remainder(_fastest.edge_weights(links))


def make_lazy(weights: sparse.csr_array) -> sparse.csr_array:
    """(I + W) / 2, which has no negative eigenvalue."""
    return sparse.csr_array((weights + sparse.eye_array(weights.shape[0])) / 2)


def steadied(weights: sparse.csr_array) -> sparse.csr_array:
    """The same weights if tracking is stable on them at an ordinary rate, and otherwise (I + 3 W) / 4.

    Tracking needs lr L < (1 + the least eigenvalue)^2 / 2, and on a bipartite graph that eigenvalue can be
    close to -1. The eigenvalues of (I + 3 W) / 4 lie within 3/4 of 1/4, so none is below -1/2. Those of W do
    so already unless (4 W - I) / 3 makes vectors grow. Trying that, unlike solving for eigenvalues, takes no
    BLAS, so that every process decides alike, and it works for one-way links and large graphs too.
    """
    if weights.diagonal().min() >= 1 - _DAMPING:
        return weights
    vector = np.random.default_rng(0).uniform(-1, 1, weights.shape[0])
    for _ in range(_ROUNDS):
        vector, before = vector + (weights @ vector - vector) / _DAMPING, vector
        if np.abs(vector).max() > _GROWTH:
            return sparse.csr_array(_DAMPING * weights + (1 - _DAMPING) * sparse.eye_array(len(vector)))
        if np.abs(vector - before).max() < 1e-12:
            break
    return weights


def row_stochastic(links: sparse.csr_array) -> sparse.csr_array:
    """Each node weighs itself and its in-neighbors equally."""
    heard = links + sparse.eye_array(links.shape[0])
    return sparse.csr_array(sparse.diags_array(1 / heard.sum(axis=1)) @ heard)


def column_stochastic(links: sparse.csr_array) -> sparse.csr_array:
    """Each node splits its value equally among itself and all that it sends to, unless that floods a hub.

    A hub's tracker would gather many nodes' gradients, and so multiply its step. Then w_ij is
    1 / (1 + the larger of j's out-degree and i's in-degree).
    """
    kept = row_stochastic(sparse.csr_array(links.T))
    if kept.sum(axis=0).max() > _MOST_GATHERED:
        edges = sparse.coo_array(links.T, copy=True)
        edges.data = 1 / (1 + np.maximum(links.sum(axis=0)[edges.row], links.sum(axis=1)[edges.col]))
        kept = with_remainder(edges)
    return sparse.csr_array(steadied(kept).T)


UNDIRECTED: dict[str, Callable[[sparse.csr_array], sparse.csr_array]] = {
    "metropolis": metropolis,
    "laplacian": laplacian,
    "lazy": lambda links: make_lazy(metropolis(links)),
    "fastest": fastest,
    "lazy_fastest": lambda links: make_lazy(fastest(links)),
}
CHOICES = ("auto", *UNDIRECTED)
