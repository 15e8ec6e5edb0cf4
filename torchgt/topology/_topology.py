"""The `Topology` class."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from .._utils._arguments import as_integer, check_choice, name_nodes
from . import _weights
from ._labels import ordered
from ._limits import check_dense, check_size
from ._matrix import read_weights
from ._mixing import Mixing
from ._spectrum import is_symmetric


class Topology:
    """The mixing weights of a network: one matrix, or several used in turn.

    `W[i, j]` is the weight that node i gives to what it receives from node j. Weights are stored sparse
    and never change. Build one with `from_graph`, `from_matrix`, `from_schedule` or a named graph in
    `torchgt.topology`. A topology only describes: each optimizer refuses those that it cannot use.

    Example:
        >>> import networkx as nx
        >>> topology = Topology.from_graph(nx.cycle_graph(4))
        >>> topology.num_nodes, round(topology.spectral_gap, 3)
        (4, 0.667)
    """

    def __init__(
        self,
        entries: Sequence[sparse.csr_array],
        *,
        _labels: Sequence[Hashable] | None = None,
        _positions: Mapping[int, Any] | None = None,
        _from_digraph: bool = False,
        _fastest: bool = False,
        _undamped: Sequence[sparse.csr_array] | None = None,
    ) -> None:
        if not isinstance(entries, list | tuple) or not all(isinstance(w, sparse.csr_array) for w in entries):
            raise TypeError("build a Topology with Topology.from_graph, from_matrix or from_schedule")
        self._mixing = Mixing(entries, _labels, _positions, _from_digraph, _fastest, _undamped)

    @classmethod
    def from_graph(cls, graph: nx.Graph, weights: str = "auto") -> "Topology":
        """Choose weights for any networkx graph.

        Labels that are the integers 0..n-1, or strings of them, are the node numbers. Other labels are
        numbered in sorted order: numbers, then text (with digits compared as numbers, so "a9" comes before
        "a10"), then tuples. Self-loops, repeated edges and edge attributes are ignored.

        Args:
            graph: In a `DiGraph`, the edge (u, v) means that u sends to v, and each node weighs itself and
                its in-neighbors equally.
            weights: "metropolis" is 1 / (1 + the larger degree of an edge's two ends), "laplacian" is
                1 / (1 + the graph's largest degree), and "lazy" is (I + Metropolis) / 2. "fastest" has
                the largest spectral gap of all symmetric weights, for up to 1,000 nodes and 5,000 edges.
                Gradient tracking diverges on it, and takes "lazy_fastest", which is (I + fastest) / 2.
                "auto" takes the Metropolis weights W, or a `DiGraph`'s equal ones, unless they have an
                eigenvalue below about -1/2. Tracking would then need small steps, so it takes (I + 3 W) / 4.
        """
        if not isinstance(graph, nx.Graph):
            raise TypeError(
                f"expected a networkx graph, got {type(graph).__name__}; see Topology.from_matrix"
            )
        check_choice("weights", weights, _weights.CHOICES)
        if not len(graph):
            raise ValueError("the graph has no nodes")
        check_size(len(graph), 2 * graph.number_of_edges())
        labels = ordered(graph)
        links = _weights.links_of(nx.to_scipy_sparse_array(graph, labels, weight=None, dtype=np.float64).T)
        if not graph.is_directed():
            matrix = _weights.UNDIRECTED["metropolis" if weights == "auto" else weights](links)
        elif weights in ("auto", "metropolis"):
            matrix = _weights.row_stochastic(links)
        else:
            raise ValueError(
                f"{weights!r} weights need an undirected graph; leave `weights` out for a DiGraph"
            )
        positions = {i: graph.nodes[v]["pos"] for i, v in enumerate(labels) if "pos" in graph.nodes[v]}
        return cls(
            [_weights.steadied(matrix) if weights == "auto" else matrix],
            _labels=labels,
            _positions=positions,
            _from_digraph=graph.is_directed(),
            _fastest=weights == "fastest",
            _undamped=[matrix],
        )

    @classmethod
    def from_matrix(cls, W: Any) -> "Topology":
        """Take weights from nested lists, or a NumPy, SciPy sparse or torch matrix.

        Rows, columns or both must sum to 1. Entries rounded to float32, or to three or more decimals,
        are repaired to exact sums with the same pattern of zeros.
        """
        if isinstance(W, nx.Graph):
            raise TypeError("from_matrix got a networkx graph; use Topology.from_graph")
        return cls([read_weights(W)])

    @classmethod
    def from_schedule(cls, topologies: Iterable[Any]) -> "Topology":
        """Use topologies, graphs or matrices in turn: step k takes entry k modulo their number."""
        if isinstance(topologies, Topology | nx.Graph | str):
            raise TypeError("from_schedule takes a list of topologies, graphs or matrices")
        parts = [mixing_of(convert(item)) for item in topologies]
        if not parts:
            raise ValueError("a schedule needs at least one topology")
        for position, part in enumerate(parts):
            if part.num_nodes != parts[0].num_nodes:
                raise ValueError(
                    f"every entry of a schedule needs the same number of nodes, but entry 0 has "
                    f"{parts[0].num_nodes} and entry {position} has {part.num_nodes}; add idle nodes too"
                )
        # Entries whose labels are the node numbers fit any others.
        numbers = [str(i) for i in range(parts[0].num_nodes)]
        names = (list(map(str, part.labels)) for part in parts if isinstance(part.labels, tuple))
        named = [set(labels) for labels in names if labels != numbers]
        if named and (strays := set.union(*named) - set.intersection(*named)):
            raise ValueError(
                f"every graph of a schedule needs the same labels, but some lack "
                f"{name_nodes(ordered(strays))}; add idle nodes too"
            )
        return cls(
            [weights for part in parts for weights in part.entries],
            _labels=parts[0].labels,
            _positions=parts[0].positions,
            _from_digraph=any(part.from_digraph for part in parts),
            _fastest=any(part.fastest for part in parts),
            _undamped=[weights for part in parts for weights in part.undamped],
        )

    @property
    def num_nodes(self) -> int:
        return self._mixing.num_nodes

    @property
    def period(self) -> int:
        """The number of matrices used in turn: 1 unless this is a schedule."""
        return self._mixing.period

    @property
    def labels(self) -> list[Hashable]:
        """What the graph or file called each node, in the order of the nodes' numbers."""
        return list(self._mixing.names or self._mixing.labels)

    def matrix(self, step: int = 0) -> torch.Tensor:
        """The weights of one step, as a new dense float64 tensor."""
        check_dense(self.num_nodes)
        return torch.from_numpy(self._mixing.entry(as_integer("step", step, 0)).toarray())

    def graph(self, step: int | None = None) -> nx.Graph:
        """The links of one step, or of a whole period, on nodes 0..n-1.

        It is a `DiGraph`, with edges from sender to receiver, if any link is one-way. Nodes carry their
        original "label", and "pos" where they had one.
        """
        links = self._mixing.links if step is None else self._mixing.entry(as_integer("step", step, 0))
        links = _weights.links_of(links)
        graph = nx.Graph() if is_symmetric(links) else nx.DiGraph()
        graph.add_nodes_from((i, {"label": label}) for i, label in enumerate(self._mixing.labels))
        nx.set_node_attributes(graph, dict(self._mixing.positions), "pos")
        receivers, senders = links.nonzero()
        graph.add_edges_from(zip(senders.tolist(), receivers.tolist(), strict=True))
        return graph

    @property
    def spectral_gap(self) -> float:
        """1 minus the second largest modulus of an eigenvalue: the share of disagreement a round removes.

        For a schedule it is that of one period's product, taken per step. Computed on first use.
        """
        return self._mixing.spectral_gap

    def __repr__(self) -> str:
        labels = self._mixing.names or self._mixing.labels
        shown = ", ".join(f"{node}: {label!r}" for node, label in enumerate(labels[:8]))
        is_named = isinstance(labels, tuple) and any(str(label) != str(i) for i, label in enumerate(labels))
        named = f", labels={{{shown}{', ...' * (len(labels) > 8)}}}" * is_named
        return f"Topology(num_nodes={self.num_nodes}, period={self.period}{named})"


def mixing_of(topology: Topology) -> Mixing:
    return topology._mixing  # noqa: SLF001


def convert(source: Any) -> Topology:
    if isinstance(source, Topology):
        return source
    return Topology.from_graph(source) if isinstance(source, nx.Graph) else Topology.from_matrix(source)
