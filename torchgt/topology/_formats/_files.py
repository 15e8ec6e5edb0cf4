"""Reading a topology from a file."""

import bz2
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from ..._utils._arguments import check_choice
from .. import _weights
from .._labels import ordered
from .._limits import MAX_FILE_BYTES, check_dense, check_graph
from .._matrix import read_weights
from .._topology import Topology, mixing_of
from ._edge_list import as_label, read_cells, read_edges
from ._pajek import is_pajek, parse_pajek
from ._table import Table, read_table
from ._zeros import WEIGHT, is_zero

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open}
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
# Text formats that might otherwise pass for an edge list, and give another graph.
_OTHER_FORMATS = {".adjlist", ".dot", ".gexf", ".gv", ".json", ".mtx", ".yaml", ".yml"}
_FORMATS = "save it as an edge list or a matrix (text or CSV), .graphml, .gml, .net or .npy"


def load(
    path: str | os.PathLike[str],
    *,
    directed: bool = False,
    header: bool | None = None,
    weights: str = "auto",
) -> Topology:
    """Read a topology from an edge list or a matrix (text or CSV), or a .graphml, .gml, .net or .npy file.

    An edge list has two nodes a line. An edge of weight 0 is no link, and other edge weights are ignored. In
    an adjacency matrix, an entry in row u and column v means that u sends to v. A matrix of fractions whose
    rows or columns sum to 1 holds the mixing weights themselves. A .npy file holds a matrix, a stack of
    weight matrices to use in turn, or an integer array of edges with two columns.

    Nodes are numbered as in `Topology.from_graph`, by their labels. In GraphML those are the nodes' ids, and
    not their "label" attributes. The result's `labels` shows which label became which node.

    Args:
        path: Its extension, in either case, picks the format.
        directed: Read the edge "u v" as u sending to v. Other formats state their own direction.
        header: Whether an edge list's first row names its columns. By default the file decides, and a row
            that could be either raises.
        weights: As in `Topology.from_graph`.

    Raises:
        ValueError: With the file's name, the cause and, in an edge list, the line.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    if directed not in (True, False) or header not in (True, False, None):
        raise TypeError(f"directed and header must be True or False, got {directed!r} and {header!r}")
    check_choice("weights", weights, _weights.CHOICES)
    file = Path(path).expanduser()
    try:
        if file.suffix.lower() == ".npy":
            return _from_array(file, directed, weights)
        if isinstance(found := _read_text(file, directed, header), Table):
            return _from_table(found, directed, weights)
        topology = Topology.from_graph(found, weights)
        mixing_of(topology).names = _names_in(found)
        return topology
    except ValueError as error:
        raise ValueError(f"cannot load a topology from {file}: {error}") from None


def _from_array(file: Path, directed: bool, weights: str) -> Topology:
    try:
        # Mapped, so that its size is judged before it is read. This never unpickles.
        array = np.lib.format.open_memmap(file, mode="r")
    except ValueError as error:
        raise ValueError(f"it is not a whole array of numbers from numpy.save ({error})") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {array.dtype}, not real numbers")
    if array.ndim == 2 and array.shape[1] == 2 and len(array) != 2 and array.dtype.kind in "iu":
        check_graph(0, len(array))
        return Topology.from_graph(_graph_of(array.tolist(), directed), weights)
    if array.ndim == 2 and 0 < len(array) == array.shape[1]:
        check_dense(len(array))
        if not any(np.allclose(array.sum(axis=axis), 1) for axis in (0, 1)) and _is_adjacency(array):
            return _from_table(Table(array, None), directed, weights)
    _refuse_choice_of(weights)
    return Topology.from_schedule(array) if array.ndim == 3 else Topology.from_matrix(array)


def _is_adjacency(values: np.ndarray) -> bool:
    return bool((values >= 0).all() and (values.dtype.kind != "f" or (values == values.round()).all()))


def _refuse_choice_of(weights: str) -> None:
    if weights != "auto":
        raise ValueError(f"it holds the weights themselves, so leave out weights={weights!r}")


def _from_table(table: Table, directed: bool, weights: str) -> Topology:
    values, labels = table.values, table.labels or list(range(len(table.values)))
    # Sums near 1 are weights too, so that a typing error in those is refused and not passed over.
    errors = (np.median(np.abs(values.sum(axis=axis) - 1)) for axis in (0, 1))
    if not _is_adjacency(values) and (min(errors) < 0.05 or values.min() < 0):
        _refuse_choice_of(weights)
        place = {label: number for number, label in enumerate(labels)}
        order = [place[label] for label in ordered(labels)]
        return Topology([read_weights(values[np.ix_(order, order)])], _labels=ordered(labels))
    links = values != 0
    # A triangle is how people list each two-way link once. As one-way links it could never be connected.
    is_triangle = not (np.tril(links, -1).any() and np.triu(links, 1).any())
    is_directed = directed or not (is_triangle or (links == links.T).all())
    graph = _graph_of(((labels[u], labels[v]) for u, v in np.argwhere(links)), is_directed)
    graph.add_nodes_from(labels)
    return Topology.from_graph(graph, weights)


def _names_in(graph: nx.Graph) -> tuple[Hashable, ...] | None:
    """What the file calls the nodes, in the order of their numbers."""
    for attribute in "label", "name", "Label":
        names = [graph.nodes[node].get(attribute) for node in ordered(graph)]
        if None not in names:
            return tuple(as_label(str(name)) for name in names)
    return None


def _read_text(file: Path, directed: bool, header: bool | None) -> nx.Graph | Table:
    suffix = file.suffix.lower()
    with _OPENERS.get(suffix, open)(file, "rb") as stream:
        try:
            data = stream.read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is damaged or cut short ({error})") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(
            f"it is past the limit of {MAX_FILE_BYTES // 10**6} MB; give Topology.from_matrix a sparse matrix"
        )
    if suffix in _OPENERS:
        suffix = Path(file.stem).suffix.lower()
    text = _decode(data)
    if suffix in (".graphml", ".xml", ".gml", ".net") or is_pajek(text):
        if suffix == ".net" or is_pajek(text):
            graph = _by_names(graph := parse_pajek(text), [name for _, name in graph.nodes(data="label")])
        else:
            graph = _parse_markup(text.strip(), "GML" if suffix == ".gml" else "GraphML")
        if directed and not graph.is_directed():
            raise ValueError("it declares an undirected graph, so leave out directed=True")
        return graph
    if suffix in _OTHER_FORMATS or re.match(r"\s*(<[?!a-z]|\{|\[\s*[\[{]|(di)?graph\s*[\[{])", text):
        raise ValueError(f"it is not an edge list; {_FORMATS}, with that extension")
    cells = read_cells(text)
    if table := read_table(cells):
        return table
    nodes, edges = read_edges(cells, header)
    (graph := _graph_of(edges, directed)).add_nodes_from(nodes)
    return graph


def _graph_of(edges: Iterable[Iterable[Hashable]], directed: bool) -> nx.Graph:
    return nx.from_edgelist(edges, nx.DiGraph if directed else nx.Graph)


def _decode(data: bytes) -> str:
    import charset_normalizer

    # The threshold is the most disorder that it accepts, and by default it expects prose.
    match = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if match is None or re.search(r"[\x00-\x08\x0e-\x1f]", text := str(match).rstrip("\x1a")):
        raise ValueError(f"it is not text in UTF-8, UTF-16 or Windows-1252; {_FORMATS}")
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))


def _parse_markup(text: str, kind: str) -> nx.Graph:
    try:
        if kind == "GraphML":
            graph = nx.parse_graphml(text)
            names = list(graph)
        else:
            # networkx refuses a repeated edge unless the file announces it.
            if not re.search(r"\bmultigraph\s+\d", text):
                text = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
            graph = nx.parse_gml(re.split(r"\r\n|\r|\n", text), label=None)
            names = [label for _, label in graph.nodes(data="label")]
    except (nx.NetworkXError, SyntaxError, LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"it is not valid {kind} ({error})") from None
    graph = _by_names(graph, names)
    default = graph.graph.get("edge_default", {})
    edges = graph.edges(data=True, **({"keys": True} if graph.is_multigraph() else {}))
    graph.remove_edges_from([edge for *edge, given in edges if _weighs_nothing(default | given)])
    for _, attributes in graph.nodes(data=True):
        if not isinstance(attributes.get("pos"), list | tuple):
            attributes.pop("pos", None)
    return graph


def _weighs_nothing(attributes: dict[Any, Any]) -> bool:
    return any(WEIGHT.fullmatch(str(name)) and is_zero(str(value)) for name, value in attributes.items())


def _by_names(graph: nx.Graph, names: list[Any]) -> nx.Graph:
    """Relabeled, if every node has a name of its own."""
    labels = [as_label(str(name)) for name in names]
    if None in names or len(set(labels)) < len(labels):
        return graph
    return nx.relabel_nodes(graph, dict(zip(graph, labels, strict=True)))
