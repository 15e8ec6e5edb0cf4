"""A file gives the topology of its clean form, however it was saved, or is refused with the cause."""

import gzip

import networkx as nx
import numpy as np
import pytest

from tests.support.oracles import listings
from tests.support.problems import ONE_WAY, assert_near
from torchgt.topology import load
from torchgt.topology._formats import _files

# No renumbering maps this graph to itself, so the matrix shows every mistake in order.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 9), (9, 10), (2, 11), (4, 9)]
EXPECTED = listings.metropolis(12, EDGES)
NAMES = ["Abe", "Bea", "Cy", "Dee", "Eli", "Fay", "Gus", "Hal", "Ida", "Jo", "Zoë", "Šárka"]


def table(pattern="{},{}", label=str):
    return "".join(pattern.format(label(u), label(v)) + "\n" for u, v in reversed(EDGES))


def named(pattern="{},{}"):
    return table(pattern, NAMES.__getitem__)


def labels_of(network):
    return [label for _, label in network.graph().nodes(data="label")]


@pytest.fixture
def write(tmp_path):
    def write(content, name="links.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


TEXTS = {
    "commas": table(),
    "spaces": table("  {}   {} "),
    "semicolons and decimal commas": table("{};{};0,5"),
    "spaces and decimal commas": named("{} {} 0,5"),
    "tabs": table("{}\t{}"),
    "tabs and spaces": table("{}\t{}").replace("\t", " ", 3),
    "padded": table("{} ,\xa0{} "),
    "quoted": table('"{}" , "{}"'),
    "further columns": named('{},{},a;b,"two\nlines"'),
    "crlf": table().replace("\n", "\r\n") + "\x1a",
    "cr": table().replace("\n", "\r").rstrip(),
    "from one": table(label=lambda i: i + 1),
    "zero padded": table("{:0>3},{}"),
    "floats": table("{:.18e} {:.1f}", float),
    "exponents": table("{:.0E},{}", float),
    "code fence": "```\n" + table() + "```",
    "hosts": table(label="node{}".format),
    "spaces in labels": table(label="node {}".format),
    "hashes in labels": table(label="gpu#{}".format),
    "commas in labels": table("{};{}", "rack, {}".format),
    "header": "left,right\n" + table(),
    "header over names": "Source,Target,Weight\n" + named("{},{},2"),
    "header twice": "from,to\n" + named() + "from,to\n" + named(),
    "columns in another order": "id,target,source\n" + table("99,{},{}"),
    "pandas index": ",0,1\n" + table("99,{},{}"),
    "empty first column": ",a,b\n" + table(",{},{}"),
    "title": "Our cluster\n" + named(),
    "title and header": "Links, March 2024\n,\nsource,target\n" + named(),
    "title and header with spaces": "Cluster 4 at noon\n\nu v\n" + table("{} {}"),
    "excel separator line": "sep=;\n" + table("{};{}"),
    "comments": "# it's 5,6\n% 7,1\n" + table("{},{} # 1 Gb/s, new\n  # 3,7"),
    "blank lines and empty cells": "\n,,\n" + table("{},{},\n\n , ,"),
    "loops and repeats": table() + table("{1},{0}") + "3,3\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_an_edge_list_gives_the_weights_of_its_clean_form(write, name):
    assert_near(load(write(TEXTS[name])).matrix(), EXPECTED, 1e-15)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_labels_survive_any_usual_encoding(write, encoding):
    network = load(write(named().encode(encoding), "LINKS.CSV"))
    assert labels_of(network) == NAMES
    assert_near(network.matrix(), EXPECTED, 1e-15)


@pytest.mark.parametrize(
    ("one", "other"),
    [("Paris", "paris"), ("São Paulo", "Sao Paulo"), ("New York", "New  York"), ("gpu-1", "gpu_1")],
)
def test_one_node_in_two_spellings_is_refused_unless_a_link_joins_the_two(write, one, other):
    text = f"{one},Rome\nRome,Oslo\nOslo,{other}\n"
    with pytest.raises(ValueError, match=f"'{one}' on line 1 and '{other}' on line 3"):
        load(write(text))
    assert load(write(text + f"{one},{other}")).num_nodes == 4


ZEROS = {
    "third column": table("{} {} 2.5") + "0 11 0.0\n",
    "named column": "id,to,Bandwidth (Gb/s),from\n" + table("0,{},10,{}") + "1,0,0,11\n",
    "unit": "u;v;weight\n" + table("{};{};0,5 Gb/s") + "0;11;0 Gb/s\n",
    "networkx": table("{} {} {{'weight': 0.5}}") + "0 11 {'weight': 0, 'cost': 1}\n",
    "no weight": "source,target,latency\n" + table("{},{},0") + "0,1,5\n",
    "row numbers": "".join(f"{u},{v},{i}\n" for i, (u, v) in enumerate(EDGES)),
    "total": "source,target,weight\n" + named("{},{},1") + "Total,,12\n",
}


@pytest.mark.parametrize("name", ZEROS)
def test_a_weight_of_zero_is_no_link_and_other_zeros_change_nothing(write, name):
    assert_near(load(write(ZEROS[name])).matrix(), EXPECTED, 1e-15)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
@pytest.mark.parametrize("suffix", ["graphml", "gml", "pajek", "edgelist"])
def test_a_node_whose_only_edge_weighs_nothing_stays_without_a_link(tmp_path, suffix, kind):
    (graph := kind()).add_weighted_edges_from([("a", "b", 0.5), ("b", "c", 0.0)])
    getattr(nx, f"write_{suffix}")(graph, tmp_path / f"a.{suffix}")
    network = load(tmp_path / f"a.{suffix}")
    assert (network.labels, list(network.graph().edges)) == (["a", "b", "c"], [(0, 1)])


WRITERS = {
    "a.edgelist": nx.write_edgelist,
    "a.txt.gz": nx.write_edgelist,
    "bare": lambda graph, path: nx.write_edgelist(graph, path, data=False),
    "a.csv": lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
    "a.TXT": nx.write_weighted_edgelist,
    "a.graphml": nx.write_graphml,
    "a.GraphML": nx.write_graphml,
    "a.GML": nx.write_gml,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("label", [int, NAMES.__getitem__, lambda i: (i // 4 - 2, i % 4)])
def test_what_networkx_writes_is_read_back(tmp_path, name, label):
    graph = nx.Graph((label(v), label(u)) for u, v in reversed(EDGES))
    graph.add_edge(label(0), label(1), weight=2.5, note="it's #1, a; b")
    WRITERS[name](graph, tmp_path / name)
    network = load(str(tmp_path / name))
    assert labels_of(network) == [label(i) for i in range(12)]
    assert_near(network.matrix(), EXPECTED, 1e-15)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("suffix", ["graphml", "gml"])
def test_markup_survives_being_saved_again_on_windows(write, suffix, encoding):
    graph = nx.Graph((NAMES[u], NAMES[v]) for u, v in EDGES)
    lines = nx.generate_gml(graph) if suffix == "gml" else nx.generate_graphml(graph)
    text = "\r\n".join(lines).replace("&#235;", "ë")
    text = text if suffix == "gml" else "<?xml version='1.0' encoding='utf-8'?>" + text
    network = load(write(text.encode(encoding), f"a.{suffix}"))
    assert labels_of(network) == NAMES
    assert_near(network.matrix(), EXPECTED, 1e-15)


def test_gml_needs_no_labels_and_may_repeat_an_edge(write):
    nodes = "".join(f"node [ id {i} ]\n" for i in reversed(range(12)))
    text = "graph [\n" + nodes + 2 * table("edge [ source {} target {} ]") + "]"
    assert_near(load(write(text, "a.gml")).matrix(), EXPECTED, 1e-15)


def test_direction_comes_from_the_argument_or_from_a_file_that_states_it(write, tmp_path):
    cycle = {(0, 1), (1, 2), (2, 0)}
    assert not load(write("0,1\n1,2\n2,0")).graph().is_directed()
    assert set(load(write("0,1\n1,2\n2,0"), directed=True).graph().edges) == cycle
    assert set(load(write("to,from\n1,0\n2,1\n0,2"), directed=True).graph().edges) == cycle
    nx.write_graphml(nx.DiGraph(list(cycle)), tmp_path / "a.graphml")
    assert set(load(tmp_path / "a.graphml").graph().edges) == cycle
    nx.write_gml(nx.Graph(list(cycle)), tmp_path / "a.gml")
    with pytest.raises(ValueError, match="undirected"):
        load(tmp_path / "a.gml", directed=True)


def test_weights_can_be_chosen(write):
    assert_near(load(write(table()), weights="lazy").matrix(), (np.eye(12) + EXPECTED) / 2, 1e-15)


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("left,right\na,b\nb,c", 5),
        ("hub 0\n0 1\n1 2", 4),
        ("source,target\ntarget,a\na,b", 4),
        ("3 4\n1 2\n2 3\n3 1\n1 3", 4),
    ],
)
def test_a_first_row_that_could_be_either_needs_the_argument(write, text, nodes):
    with pytest.raises(ValueError, match=r"line 1 .* header or an edge.*header=True"):
        load(write(text))
    assert load(write(text), header=False).num_nodes == nodes
    assert load(write(text), header=True).num_nodes == 3


@pytest.mark.parametrize(
    ("text", "nodes"), [("a,b", 2), ("0 1\n1 0", 2), ("0 1\n2 3", 4), ("0 1 1\n1 2 1\n2 0 1", 3)]
)
def test_a_tiny_file_is_no_header_and_no_matrix(write, text, nodes):
    assert load(write(text)).num_nodes == nodes


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (ONE_WAY[0], [ONE_WAY[0]]),
        (np.asfortranarray(ONE_WAY[0]).astype(">f8"), [ONE_WAY[0]]),
        (EXPECTED.astype(np.float32), [EXPECTED]),
        (np.stack([EXPECTED, np.eye(12)]), [EXPECTED, np.eye(12)]),
        (np.array(EDGES), [EXPECTED]),
    ],
    ids=["matrix", "other layout", "float32", "schedule", "edges"],
)
def test_npy_holds_weights_or_edges(tmp_path, array, expected):
    with open(tmp_path / "W.NPY", "wb") as file:
        np.save(file, array)
    network = load(tmp_path / "W.NPY")
    assert_near([network.matrix(step).numpy() for step in range(network.period)], expected, 1e-15)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no edges"),
        ("a.csv", "# nothing\nsource,target\n", "no edges"),
        ("a.csv", "0,1\n\n1\n1,2", "line 3 .* two nodes"),
        ("a.csv", "0,1\n1,,5\n1,2", "line 2 .* two nodes"),
        ("a.csv", "0,\n0,1\n1,2", "line 1 .* one node"),
        ("a.csv", '0,1\n1,2,"oops\n2,3\n', "line 2 .* quotes"),
        ("a.csv", "0,1\n1,2\nTotal,2", "line 3 .* whole numbers"),
        ("a.csv", "0;1\n1;999\n999;1.000", "line 3 .* thousands"),
        ("a.csv", "a,b\nb,c\nTotal,2", "line 3 .* a total"),
        ("a.csv", "from,to,Gewicht\n0,1,2\n1,2,0", "line 3 has a 0 .* 'weight'"),
        ("a.csv", "0,1,1,5\n1,2,0,5", "line 2 has a 0 .* 'weight'"),
        ("a.csv", "Abe,Zoë\n".encode() + "Zoë,Abe\n".encode("cp1252"), "lines 2 and 1 .* encodings"),
        ("a.csv", "u,v\n0,1\n#REF!,2\n1,2", "line 3 .* whole numbers"),
        ("a.csv", "from,to\n-,-\n0,1\n1,2", "line 2 .* whole numbers"),
        ("a.csv", "0,1,1,0\n1,0,0\n1,0,0,1\n0,0,1,0", "matrix, but line 2 .* number of cells"),
        ("a.csv", "0,1,1,0,1\n1,0,0,1,0\n1,0,0,1,0\n0,0,1,0,1", "matrix, but its 4 rows do not match"),
        ("a.csv", "0,1,1,0,1\n1,0,0,1,0\n1,0,?,1,0\n0,0,1,0,1\n1,0,0,1,0", "matrix, but line 3 has '.'"),
        ("a.txt", "0.5 0.5 0\n0.5 0.2 0.4\n0 0.3 0.7", "row 1 sums to 1.1"),
        ("a.net", "0 1\n1 2", "not a Pajek network"),
        ("a.net", "*Vertices 2\n*Edges\n1 3", "line 3 .* numbered from 1 to 2"),
        ("a.net", "*Vertices 2\n*Edges\n1", "line 3 .* two vertices"),
        ("a.net", "*Vertices 2\n*Links\n1 2", "line 2 .* unknown section"),
        ("a.net", "*Vertices 2\n*Matrix\n0 1 1", "line 3 .* 2 rows and columns"),
        ("a.net", "*Vertices 99999999999\n", "limit"),
        ("a.txt", "Rome Oslo\nOslo New York\n", "line 2 .* spaces"),
        ("a.txt", "New York Oslo {}\nNew York Rome {}\n", "line 1 .* spaces"),
        ("a.txt", "node 0 node 1\nnode 1 node 2\n", "line 1 .* spaces"),
        ("a.adjlist", "0 1 2\n1 2\n", "not an edge list"),
        ("a.txt", "[[0, 1], [1, 2]]", "not an edge list"),
        ("a.xlsx", b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00", "not text"),
        ("a.txt.gz", gzip.compress(table().encode(), mtime=0)[:-12], "cut short"),
        ("a.graphml", "<graphml><graph>", "not valid GraphML"),
        ("a.gml", "graph [ node [", "not valid GML"),
        ("a.npy", "0,1\n1,2\n2,3\n", "numpy.save"),
        ("a.npy", "", "numpy.save"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(write, name, content, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load(write(content, name))


def test_a_bad_array_is_refused(tmp_path):
    path = tmp_path / "a.npy"
    for array, message in [
        (0.7 - np.eye(3), "stochastic"),
        (np.array([{}]), "numbers"),
        (np.ones(3), "square"),
    ]:
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            load(path)
    np.save(path, EXPECTED)
    with pytest.raises(ValueError, match="leave out weights"):
        load(path, weights="lazy")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="not a whole array"):
        load(path)


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
def test_a_missing_file_raises_as_open_does(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=name):
        load(tmp_path / name)


def test_the_size_limit_counts_unpacked_bytes(write, monkeypatch):
    monkeypatch.setattr(_files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        load(write(gzip.compress(b"0,1\n" * 251), "a.csv.gz"))
