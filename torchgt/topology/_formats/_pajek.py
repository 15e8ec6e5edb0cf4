"""Pajek's .net files.

`networkx.parse_pajek` drops the direction of arcs that edges follow, and knows no lists of neighbors.
"""

import re

import networkx as nx

from .._limits import check_graph
from ._zeros import is_zero

_SECTIONS = "arcs", "edges", "arcslist", "edgeslist", "matrix"
_VERTEX = re.compile(r'(\d+)(?:\s+(?:"([^"]*)"|(\S+)))?(?:\s.*)?')


def is_pajek(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*\*vertices\s+\d", text[:10_000]))


def parse_pajek(text: str) -> nx.Graph:
    """Nodes are the file's numbers, with any name as their "label". It is directed if it has any arc."""
    graph, section, is_directed, row = nx.DiGraph(), "", False, 0
    for number, line in enumerate((line.strip() for line in re.split(r"\r\n|\r|\n", text)), 1):
        try:
            if not line or line.startswith(("%", "#")):
                continue
            if line.startswith("*"):
                section, row = _open_section(line, graph), 0
            elif section == "vertices":
                if not (match := _VERTEX.fullmatch(line)):
                    raise ValueError("does not start with a vertex's number")
                graph.nodes[_vertex(match[1], graph)]["label"] = match[2] or match[3]
            elif section in _SECTIONS:
                links = _links(section, line.split(), row := row + 1, graph)
                graph.add_edges_from(links)
                if section.startswith("edges"):
                    graph.add_edges_from((target, source) for source, target in links)
                is_directed |= section.startswith("arcs") and bool(links)
        except ValueError as error:
            raise ValueError(f"line {number} ({line[:40]!r}) {error}") from None
    if not graph:
        raise ValueError("it is not a Pajek network, which starts with a line such as '*Vertices 8'")
    is_directed = is_directed or not all(graph.has_edge(v, u) for u, v in graph.edges)
    return graph if is_directed else graph.to_undirected()


def _open_section(line: str, graph: nx.DiGraph) -> str:
    section, *rest = line[1:].lower().split() or [""]
    if section == "vertices" and not graph:
        if not (rest and rest[0].isdecimal()):
            raise ValueError("does not give the number of vertices")
        check_graph(int(rest[0]), 0)
        graph.add_nodes_from(range(1, int(rest[0]) + 1))
    elif section == "network" and graph:
        raise ValueError("starts a second network; save each in a file of its own")
    elif section in ("vertices", "partition", "vector", "cluster", "permutation"):
        return "other"  # a project's values for each vertex
    elif section not in (*_SECTIONS, "network"):
        raise ValueError(f"starts an unknown section; links go under *{', *'.join(_SECTIONS)}")
    return section


def _links(section: str, cells: list[str], row: int, graph: nx.DiGraph) -> list[tuple[int, int]]:
    if section == "matrix":
        if len(cells) != len(graph) or row > len(graph):
            raise ValueError(f"does not fit a matrix of {len(graph)} rows and columns")
        if not all(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", cell) for cell in cells):
            raise ValueError("must hold only numbers")
        return [(row, column) for column, cell in enumerate(cells, 1) if float(cell)]
    if len(cells) < 2 and not section.endswith("list"):
        raise ValueError("does not start with two vertices")
    source, *targets = (_vertex(cell, graph) for cell in (cells if section.endswith("list") else cells[:2]))
    is_unused = not section.endswith("list") and len(cells) > 2 and is_zero(cells[2])
    return [] if is_unused else [(source, target) for target in targets]


def _vertex(cell: str, graph: nx.DiGraph) -> int:
    if not cell.isdecimal() or int(cell) not in graph:
        raise ValueError(f"names {cell!r}, but the vertices are numbered from 1 to {len(graph)}")
    return int(cell)
