"""Matrices saved as text, Pajek files, and which label becomes which node."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import torchgt
from tests.support.oracles import listings
from tests.support.problems import assert_near
from torchgt.topology import Topology, load, star

NAMES = ["ada", "bo", "cy", "di", "ed"]
TWO_WAY = [(0, 1), (1, 2), (2, 3), (1, 4), (3, 1)]
ONE_WAY = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (2, 0)]
SHUFFLE = [3, 0, 4, 2, 1]


def adjacency(edges, value=1):
    matrix = np.zeros((5, 5), type(value))
    matrix[tuple(zip(*edges, strict=True))] = value
    return matrix


def heard_equally(edges):
    heard = adjacency(edges).T + np.eye(5)
    return heard / heard.sum(axis=1, keepdims=True)


def text(matrix, above=None, beside=False, delimiter=",", names=NAMES):
    """With labels, the nodes are in another order than their numbers."""
    order = SHUFFLE if above is not None or beside else range(5)
    rows = [[names[i]] * beside + [matrix[i][j] for j in order] for i in order]
    heading = [] if above is None else [[*above, *(names[i] for i in order)]]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in heading + rows)


def with_totals(matrix, row="Total", column="Total"):
    """A labeled matrix with a last row and a last column of these names."""
    frame = pd.DataFrame(matrix, NAMES, NAMES).iloc[SHUFFLE, ::-1]
    if column:
        frame[column] = frame.sum(axis=1)
    if row:
        frame.loc[row] = frame.sum()
    return frame


def with_labels_last(matrix):
    frame = with_totals(matrix, None, None)
    return frame.assign(host=frame.index, notes=["new, fast", "", "42", "down at 10:30 AM", ""])


LAYOUTS = {
    "total row": lambda matrix: with_totals(matrix, column=None).to_csv(),
    "total column": lambda matrix: with_totals(matrix, None, "Summe").to_csv(),
    "both totals": lambda matrix: with_totals(matrix).to_csv(),
    "pandas.crosstab": lambda matrix: with_totals(matrix, "All", "All").to_csv(),
    "totals without labels": lambda matrix: text(matrix) + ",".join(map(str, matrix.sum(axis=0))),
    "totals and labels above": lambda matrix: (
        with_totals(matrix).iloc[[1, 4, 3, 0, 2, 5], [4, 3, 2, 1, 0, 5]].to_csv(index=False)
    ),
    "labels last, and remarks": lambda matrix: with_labels_last(matrix).to_csv(index=False),
    "bare": text,
    "trailing commas": lambda matrix: text(matrix).replace("\n", ",\n"),
    "two header rows": lambda matrix: "Host,Links,,,,\n" + text(matrix, ["host"], True),
    "spaces": lambda matrix: text(matrix, delimiter=" "),
    "numpy.savetxt": lambda matrix: text([[f"{v:.18e}" for v in row] for row in matrix], delimiter=" "),
    "pandas": lambda matrix: text(matrix, [""], True),
    "pandas with numbers": lambda matrix: text(matrix, [""], True, names=range(5)),
    "named corner": lambda matrix: text(matrix, ["host"], True, "\t"),
    "R": lambda matrix: text(matrix, [], True, " ", [f'"{name}"' for name in NAMES]),
    "labels above": lambda matrix: text(matrix, []),
    "numbers above": lambda matrix: text(matrix, [], names=range(5)),
    "labels beside": lambda matrix: text(matrix, beside=True),
    "title, decimal commas": lambda matrix: (
        "Our links\n\n" + text(1.0 * matrix, [""], True, ";").replace(".", ",")
    ),
    "blank for zero": lambda matrix: text([[v or "" for v in row] for row in matrix], [""], True),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", **options):
        (tmp_path / name).write_text(content)
        return load(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("value", [1, 25])
def test_an_adjacency_matrix_keeps_its_one_way_and_two_way_links(read, layout, value):
    half = adjacency(TWO_WAY, value)
    assert_near(read(LAYOUTS[layout](half + half.T)).matrix(), listings.metropolis(5, TWO_WAY), 1e-15)
    assert_near(read(LAYOUTS[layout](adjacency(ONE_WAY, value))).matrix(), heard_equally(ONE_WAY), 1e-15)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_matrix_of_mixing_weights_is_taken_as_it_is(read, layout):
    assert_near(read(LAYOUTS[layout](heard_equally(ONE_WAY))).matrix(), heard_equally(ONE_WAY), 1e-15)


def test_columns_are_matched_to_rows_by_their_labels(read):
    network = read(",c,a,b\na,0,0,1\nb,1,0,0\nc,0,1,0")
    assert (network.labels, sorted(network.graph().edges)) == (["a", "b", "c"], [(0, 1), (1, 2), (2, 0)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b,c\na,0,7,3\nb,7,0,2\nc,3,2,0\nd,5,5,5", "line 5 .* no column"),
        (",a,b,c,d\na,0,7,3,4\nb,7,0,2,4\nc,3,2,0,4", "column 5 .* no row"),
        (",a,b,c\na,0,7,3\nb,7,0,2\nc,3,2,0\nc,3,0,0", "line 5 .* no column"),
        (",a,b,c\na,0,7,3\nb,7,0,n/a\nc,3,2,0", "line 3 has 'n/a'"),
        (",a,b,c\na,0,7,3\nb,7,2\nc,3,2,0", "line 3 .* number of cells"),
    ],
)
def test_a_matrix_that_does_not_match_its_labels_is_not_read_as_an_edge_list(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_matrix_may_group_its_thousands(read):
    network = read(',a,b,c\na,0,"52,000.5",0\nb,"52,000.5",0,1 200\nc,0,1.200.000,0')
    assert (network.labels, sorted(network.graph().edges)) == (["a", "b", "c"], [(0, 1), (1, 2)])


def test_a_triangle_lists_two_way_links_unless_they_are_said_to_be_directed(read):
    half = adjacency(TWO_WAY)
    triangle = text(np.triu(half + half.T).astype(bool))
    assert_near(read(triangle).matrix(), listings.metropolis(5, TWO_WAY), 1e-15)
    assert read(triangle, directed=True).graph().is_directed()


def test_an_adjacency_array_is_read_and_the_advice_for_one_keeps_its_direction(tmp_path):
    np.save(tmp_path / "a.npy", A := adjacency(ONE_WAY))
    assert_near(load(tmp_path / "a.npy").matrix(), heard_equally(ONE_WAY), 1e-15)
    with pytest.raises(ValueError, match="adjacency") as refusal:
        Topology.from_matrix(A)
    advice = str(refusal.value).partition("; use ")[2].partition(" to have")[0]
    followed = eval(advice, {"Topology": Topology, "networkx": nx, "A": A})
    assert_near(followed.matrix(), heard_equally(ONE_WAY), 1e-15)


@pytest.mark.parametrize(
    "content", ["0,1,5\n1,2,7\n2,0,9", "a,b,1\nb,c,1\nc,a,1", "u,v,w\n0,1,1\n1,2,1\n2,0,1"]
)
def test_a_square_edge_list_stays_an_edge_list(read, content):
    assert sorted(read(content, directed=True).graph().edges) == [(0, 1), (1, 2), (2, 0)]


VERTICES = "*Vertices 5\n" + "".join(f'{i} "{name} b" 0.1 0.2\n' for i, name in enumerate(NAMES, 1))


@pytest.mark.parametrize(
    "content",
    [
        VERTICES + "*Arcs\n1 2 1.5\n2 3\n3 4\n4 5\n5 1\n*Edges\n1 3",
        "% links\r\n*Network n\r\n*vertices 5\r\n*edges\r\n1 3\r\n*arcslist\r\n1 2\n2 3\r\n3 4\r\n4 5\r\n5 1",
        VERTICES + "*Matrix\n" + text(adjacency(ONE_WAY), delimiter=" ") + "*Partition p\n*Vertices 5\n1\n1",
    ],
)
def test_a_pajek_file_keeps_its_one_way_links(read, content):
    assert_near(read(content, "a.NET").matrix(), heard_equally(ONE_WAY), 1e-15)


def test_pajek_files_from_networkx_are_numbered_by_their_labels(tmp_path):
    graph = nx.Graph([(NAMES[u], NAMES[v]) for u, v in reversed(TWO_WAY)])
    nx.write_pajek(graph, tmp_path / "a.net")
    network = load(tmp_path / "a.net", weights="lazy")
    assert network.labels == NAMES
    assert_near(2 * network.matrix().numpy() - np.eye(5), listings.metropolis(5, TWO_WAY), 1e-15)


def test_gml_and_graphml_keep_their_numbering_and_show_it(read):
    names = ["oslo", "bern", "rome"]  # a path, whose middle is bern
    nodes = "".join(f'node [ id {i} label "{name}" ] ' for i, name in enumerate(names))
    gml = read(f"graph [ {nodes} edge [ source 0 target 1 ] edge [ source 1 target 2 ] ]", "a.gml")
    graph = nx.path_graph(["n0", "n1", "n2"])
    nx.set_node_attributes(graph, dict(zip(graph, names, strict=True)), "label")
    graphml = read("\n".join(nx.generate_graphml(graph)), "a.graphml")
    assert (gml.labels, graphml.labels) == (sorted(names), names)
    assert [each.graph().degree(each.labels.index("bern")) for each in (gml, graphml)] == [2, 2]
    assert repr(gml) == "Topology(num_nodes=3, period=1, labels={0: 'bern', 1: 'oslo', 2: 'rome'})"
    assert (star(3).labels, repr(star(3))) == ([0, 1, 2], "Topology(num_nodes=3, period=1)")


def build(weights, method=torchgt.GTSGD, **options):
    comm = torchgt.MatrixCommunicator(weights)
    return method([torch.zeros(comm.num_nodes, requires_grad=True)], comm=comm, **options)


@pytest.mark.filterwarnings("error")
def test_fastest_weights_are_refused_for_tracking_however_they_are_given():
    weights = star(8, weights="fastest").matrix()
    for given in weights, weights.float(), Topology.from_schedule([weights]):
        with pytest.raises(ValueError, match="negative eigenvalues"):
            build(given)
    build(weights, torchgt.DSGD)
    build(weights, gossip_rounds=2)
    build(weights, adapt_then_combine=True)
    build(torchgt.topology.hypercube(16, weights="metropolis").matrix())  # which happen to be the fastest


@pytest.mark.parametrize("size", [8, 600])
def test_other_weights_with_an_eigenvalue_near_minus_one_draw_a_warning_with_the_limit(size):
    lowest = (1 - size) / (1 + size)
    with pytest.warns(UserWarning, match=f"eigenvalue of {lowest:.2f}.*weights='lazy'"):
        build(Topology.from_graph(nx.complete_bipartite_graph(size, size), "metropolis"))
