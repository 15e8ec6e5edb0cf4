"""Named graphs. Undirected ones take any `weights` that `Topology.from_graph` does."""

import math
import os
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._utils._arguments import as_integer, as_number, check_choice
from . import _base_graph, _weights
from ._limits import check_fastest, check_graph, check_size
from ._topology import Topology, convert

_DRAWS = 50


def _count(n: int, degree: Callable[[int], float] = lambda n: 0) -> int:
    n = as_integer("the number of nodes", n, 1)
    check_size(n)
    check_size(n, n * degree(n))
    return n


def _checked(n: int, weights: str, edges: Callable[[int], float] = lambda n: n) -> int:
    """The number of nodes of an undirected graph, after all that can be refused before building it."""
    n = _count(n)
    check_choice("weights", weights, _weights.CHOICES)
    check_graph(n, edges(n))
    if "fastest" in weights:
        check_fastest(n)
    return n


def ring(n: int, *, weights: str = "auto") -> Topology:
    """A cycle: two neighbors each. Mixes slowly, with a gap that falls as 1 / n^2."""
    return Topology.from_graph(nx.cycle_graph(_checked(n, weights)), weights)


def path(n: int, *, weights: str = "auto") -> Topology:
    """A line from node 0 to node n - 1."""
    return Topology.from_graph(nx.path_graph(_checked(n, weights)), weights)


def star(n: int, *, weights: str = "auto") -> Topology:
    """n nodes in all, with node 0 as the hub."""
    return Topology.from_graph(nx.star_graph(_checked(n, weights) - 1), weights)


def complete(n: int, *, weights: str = "auto") -> Topology:
    """Every pair linked: with the default weights, one round gives the exact mean."""
    n = _count(n, lambda n: n)
    _checked(n, weights)
    # Not through networkx, which takes some hundred bytes an edge.
    rule = _weights.UNDIRECTED["metropolis" if weights == "auto" else weights]
    return Topology([rule(sparse.csr_array(1 - np.eye(n)))], _fastest=weights == "fastest")


def grid(n: int, columns: int | None = None, *, weights: str = "auto") -> Topology:
    """`grid(n)`: n nodes in the squarest rectangle that they fill. `grid(rows, columns)`: that one."""
    return Topology.from_graph(nx.grid_2d_graph(*_rectangle(n, columns, weights)), weights)


def torus(n: int, columns: int | None = None, *, weights: str = "auto") -> Topology:
    """A `grid` whose edges wrap around. For a prime n that is a ring."""
    return Topology.from_graph(nx.grid_2d_graph(*_rectangle(n, columns, weights), periodic=True), weights)


def _rectangle(n: int, columns: int | None, weights: str) -> tuple[int, int]:
    rows = _count(n)
    n = _checked(
        rows * (1 if columns is None else as_integer("columns", columns, 1)), weights, lambda n: 2 * n
    )
    if columns is None:
        rows = next(rows for rows in range(math.isqrt(n), 0, -1) if n % rows == 0)
    return rows, n // rows


def hypercube(n: int, *, weights: str = "auto") -> Topology:
    """Links between nodes whose numbers differ in one bit. n need not be a power of two."""
    graph = nx.empty_graph(n := _checked(n, weights, lambda n: n * math.log2(n) / 2))
    graph.add_edges_from((i, i ^ hop) for hop in _hops(n) for i in range(n) if i & hop)
    return Topology.from_graph(graph, weights)


def exponential(n: int) -> Topology:
    """Node i receives from i + 1, i + 2, i + 4, ... (modulo n), with equal weights. One-way links."""
    n = _count(n, math.log2)
    return Topology([_circulant(n, _hops(n))])


def one_peer_exponential(n: int) -> Topology:
    """At step k, node i averages with node i + 2^(k mod ceil(log2 n)): one message out and one in.

    When n is a power of two, one period gives the exact mean.
    """
    n = _count(n, lambda n: 2 * math.log2(n))
    return Topology([_circulant(n, [hop]) for hop in _hops(n)] or [_circulant(n, [])])


def base_graph(n: int, k: int = 1) -> Topology:
    """The Base-(k+1) schedule: at most k neighbors per step, and one period gives the exact mean for any n.

    Its links are two-way, and its period is at most 2 log(n) / log(k + 1) + 2.

    Example:
        >>> topology = base_graph(6)
        >>> topology.period, topology.spectral_gap
        (4, 1.0)
    """
    return Topology(_base_graph.schedule(_count(n), as_integer("k", k, 1)))


def _hops(n: int) -> list[int]:
    return [2**power for power in range((n - 1).bit_length())]


def _circulant(n: int, hops: list[int]) -> sparse.csr_array:
    receivers = np.tile(np.arange(n), len(hops) + 1)
    senders = (receivers + np.repeat([0, *hops], n)) % n
    return sparse.csr_array((np.full(len(senders), 1 / (len(hops) + 1)), (receivers, senders)), (n, n))


def geometric(n: int, radius: float | None = None, seed: int = 0, *, weights: str = "auto") -> Topology:
    """Random points in the unit square, linked when within `radius`. Always connected.

    Points are drawn again until the graph is connected. If the radius is too small for that, each stray
    part is joined to its nearest other node. The default radius is a little above the threshold of
    connectivity. `graph()` gives the points as the nodes' "pos".
    """
    n = _count(n)
    if radius is None:
        radius = math.sqrt(math.log(n + 1) / n)
    radius = as_number("radius", radius, positive=True)
    _checked(n, weights, lambda n: n * n * min(1, math.pi * min(radius, 1) ** 2) / 2)
    generator = np.random.default_rng(as_integer("seed", seed, 0))
    for _ in range(_DRAWS if n <= 1000 else 1):
        points = generator.random((n, 2))
        tree = KDTree(points)
        graph = nx.empty_graph(n)
        graph.add_edges_from(tree.query_pairs(radius, output_type="ndarray").tolist())
        if nx.is_connected(graph):
            break
    while len(parts := sorted(nx.connected_components(graph), key=len)) > 1:
        for part in parts[:-1]:
            members = sorted(part)
            # Among any point's len(part) + 1 nearest, at least one lies outside the part.
            distances, nearest = tree.query(points[members], k=len(members) + 1)
            distances[np.isin(nearest, members)] = np.inf
            member, rank = np.unravel_index(np.argmin(distances), distances.shape)
            graph.add_edge(members[member], int(nearest[member, rank]))
    nx.set_node_attributes(graph, dict(enumerate(map(tuple, points.tolist()))), "pos")
    return Topology.from_graph(graph, weights)


def erdos_renyi(n: int, p: float | None = None, seed: int = 0, *, weights: str = "auto") -> Topology:
    """Each pair linked with probability `p` (default 2 ln(n) / n), drawn again until connected."""
    n = _count(n)
    p = min(1, 2 * math.log(n + 1) / n) if p is None else as_number("p", p)
    if p > 1:
        raise ValueError(f"p is a probability, so at most 1, got {p}")
    _checked(n, weights, lambda n: n * n * p / 2)
    return _connected_draw(lambda rng: nx.fast_gnp_random_graph(n, p, rng), seed, weights, f"p={p}")


def random_regular(n: int, degree: int = 4, seed: int = 0, *, weights: str = "auto") -> Topology:
    """A random connected graph with `degree` neighbors per node, or all the others if they are fewer."""
    n = _count(n)
    degree = min(as_integer("degree", degree, 1), n - 1)
    if n * degree % 2:
        raise ValueError(f"no graph of {n} nodes has degree {degree}: one of the two must be even")
    _checked(n, weights, lambda n: n * degree / 2)
    return _connected_draw(lambda rng: nx.random_regular_graph(degree, n, rng), seed, weights, f"{degree=}")


def _connected_draw(draw: Callable[[Any], nx.Graph], seed: int, weights: str, setting: str) -> Topology:
    generator = np.random.default_rng(as_integer("seed", seed, 0))
    for _ in range(_DRAWS):
        if nx.is_connected(graph := draw(generator)):
            return Topology.from_graph(graph, weights)
    raise ValueError(f"none of {_DRAWS} graphs drawn with {setting} was connected; use a larger value")


_BUILDERS: dict[str, Callable[[int], Topology]] = {
    builder.__name__: builder
    for builder in (
        ring,
        path,
        star,
        complete,
        grid,
        torus,
        hypercube,
        exponential,
        one_peer_exponential,
        base_graph,
        geometric,
        erdos_renyi,
        random_regular,
    )
}

NAMES = tuple(_BUILDERS)
"""The names that may stand for a topology wherever the number of nodes is known."""


def as_topology(source: Any, num_nodes: int | None = None) -> Topology:
    """Convert a `Topology`, networkx graph, weight matrix or name, checking its size if one is given."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and "." in source):
        raise ValueError(f"{str(source)!r} looks like a file; read it with torchgt.topology.load")
    if isinstance(source, str):
        name = source.replace("-", "_")
        check_choice("the name of a topology", name, NAMES)
        if num_nodes is None:
            raise ValueError(f"{source!r} does not say how many nodes; pass torchgt.topology.{name}(n)")
        return _BUILDERS[name](num_nodes)
    topology = convert(source)
    if num_nodes is not None and topology.num_nodes != num_nodes:
        raise ValueError(
            f"the topology has {topology.num_nodes} nodes, but there are {num_nodes}; build it for that size"
        )
    return topology
