"""Who talks to whom, and with what weights."""

from ._formats._files import load
from ._named import (
    NAMES,
    as_topology,
    base_graph,
    complete,
    erdos_renyi,
    exponential,
    geometric,
    grid,
    hypercube,
    one_peer_exponential,
    path,
    random_regular,
    ring,
    star,
    torus,
)
from ._topology import Topology

__all__ = [
    "NAMES",
    "Topology",
    "as_topology",
    "base_graph",
    "complete",
    "erdos_renyi",
    "exponential",
    "geometric",
    "grid",
    "hypercube",
    "load",
    "one_peer_exponential",
    "path",
    "random_regular",
    "ring",
    "star",
    "torus",
]
