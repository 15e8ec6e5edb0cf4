"""Row- and column-stochastic weights on a topology's links, for the methods that run on directed graphs."""

import weakref

from scipy import sparse

from . import _weights
from ._matrix import COLUMNS, ROWS, sums_to_one
from ._topology import Topology, mixing_of

_derived: "weakref.WeakKeyDictionary[Topology, dict[int, Topology]]" = weakref.WeakKeyDictionary()


def row_stochastic(topology: Topology) -> Topology:
    """The topology's own weights where their rows sum to 1; else each node weighs all it hears equally."""
    return _stochastic(topology, ROWS)


def column_stochastic(topology: Topology) -> Topology:
    """Its own weights where their columns sum to 1; else each node splits its value equally."""
    return _stochastic(topology, COLUMNS)


def for_push_sum(topology: Topology, user: str) -> Topology:
    weights = column_stochastic(topology)
    require_positive(weights, user)
    return weights


def require_positive(weights: Topology, user: str) -> None:
    """Refuse weights that do not mix, or under which a mixed positive number could reach zero."""
    mixing_of(weights).require_mixing(user)
    if not all(w.data.min() > 0 and w.diagonal().min() > 0 for w in mixing_of(weights).entries):
        raise ValueError(
            f"{user} divides by a number that it mixes, so it needs weights that are not negative and give "
            "each node some of its own. Pass the graph, and let it choose them"
        )


def _stochastic(topology: Topology, axis: int) -> Topology:
    mixing = mixing_of(topology)
    # The result must not invite another choice of weights, as one made from a DiGraph would.
    suits = not mixing.from_digraph and all(sums_to_one(weights, axis) for weights in mixing.entries)
    if suits or mixing.doubly_stochastic:
        return topology
    known = _derived.setdefault(topology, {})  # communicators cache their plans by a topology's identity
    if axis not in known:
        entries = [w if sums_to_one(w, axis) else _on_the_links_of(w, axis) for w in mixing.entries]
        known[axis] = Topology(entries, _labels=mixing.labels)
    return known[axis]


def _on_the_links_of(weights: sparse.csr_array, axis: int) -> sparse.csr_array:
    links = _weights.links_of(weights)
    if axis == ROWS:
        return _weights.steadied(_weights.row_stochastic(links))
    return _weights.column_stochastic(links)


def require_fixed(topology: Topology, user: str, alternative: str) -> None:
    if topology.period > 1:
        raise ValueError(
            f"{user} needs a fixed topology: on a schedule, such as the default one-peer exponential graph, "
            "it diverges or misses the optimum. Give the communicator one such as 'ring', or use "
            f"{alternative}"
        )
