"""Graphs become the weights that their definitions give, and bad input is refused with the cause."""

import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

from tests.support.oracles import listings
from tests.support.problems import IRREGULAR, ONE_WAY, SCHEDULE, assert_near
from torchgt import topology
from torchgt.topology import Topology

EDGES = [(0, 1), (0, 2), (1, 2), (2, 3)]
METROPOLIS = np.array([[5, 4, 3, 0], [4, 5, 3, 0], [3, 3, 3, 3], [0, 0, 3, 9]]) / 12


def heard_by(node, network, step=0):
    return set(network.matrix(step)[node].nonzero().flatten().tolist()) - {node}


def period_product(network):
    product = np.eye(network.num_nodes)
    for step in range(network.period):
        product = network.matrix(step).numpy() @ product
    return product


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ("metropolis", METROPOLIS),
        ("lazy", (np.eye(4) + METROPOLIS) / 2),
        ("laplacian", np.array([[2, 1, 1, 0], [1, 2, 1, 0], [1, 1, 1, 1], [0, 0, 1, 3]]) / 4),
    ],
)
def test_weights_are_those_of_their_definition(weights, expected):
    matrix = Topology.from_graph(nx.Graph(EDGES), weights=weights).matrix()
    assert matrix.dtype == torch.float64
    assert_near(matrix, expected, 1e-15)


def test_metropolis_is_the_default_on_any_graph():
    graph = nx.barabasi_albert_graph(30, 2, seed=0)
    assert_near(Topology.from_graph(graph).matrix(), listings.metropolis(30, list(graph.edges)), 1e-15)


@pytest.mark.parametrize(
    "label",
    [int, str, np.int64, lambda i: i + 1, lambda i: f"host{i}", lambda i: (i // 4, i % 4)],
    ids=["integers", "digits", "numpy", "from one", "names", "tuples"],
)
def test_nodes_are_numbered_by_label_whatever_order_the_graph_holds_them_in(label):
    edges = list(nx.barabasi_albert_graph(12, 2, seed=0).edges)
    graph = nx.Graph((label(j), label(i)) for i, j in reversed(edges))
    assert_near(Topology.from_graph(graph).matrix(), listings.metropolis(12, edges), 1e-15)


def test_self_loops_repeated_edges_and_attributes_change_nothing():
    graph = nx.MultiGraph([*EDGES, (1, 0), (3, 3)])
    graph.add_edge(2, 3, weight=7.0)
    assert_near(Topology.from_graph(graph).matrix(), METROPOLIS, 1e-15)


def test_a_directed_edge_goes_from_sender_to_receiver():
    network = Topology.from_graph(nx.DiGraph([(0, 1), (1, 2), (2, 0)]))
    assert [heard_by(node, network) for node in range(3)] == [{2}, {0}, {1}]
    assert set(network.graph().edges) == {(0, 1), (1, 2), (2, 0)}


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.array,
        scipy.sparse.coo_array,
        scipy.sparse.csc_matrix,
        torch.tensor,
        lambda W: torch.tensor(W).to_sparse(),
    ],
    ids=["lists", "numpy", "coo", "csc", "torch", "sparse torch"],
)
def test_a_matrix_is_taken_in_any_form_and_not_transposed(convert):
    network = Topology.from_matrix(convert(ONE_WAY[0]))
    assert network.num_nodes == 4
    assert_near(network.matrix(), ONE_WAY[0], 0)


@pytest.mark.parametrize(
    "rounded", [METROPOLIS.round(3), METROPOLIS.astype(np.float32)], ids=["typed", "f32"]
)
def test_rounded_weights_get_exact_sums_and_keep_their_zeros(rounded):
    matrix = Topology.from_matrix(rounded).matrix().numpy()
    assert_near([matrix.sum(axis=0), matrix.sum(axis=1)], np.ones((2, 4)), 1e-15)
    assert_near(matrix, METROPOLIS, 1e-3)
    assert np.array_equal(matrix == 0, METROPOLIS == 0)


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_array, torch.tensor])
def test_a_topology_shares_no_memory_with_its_input_or_output(convert):
    source = convert(ONE_WAY[0])
    network = Topology.from_matrix(source)
    source[0, 0] = 9
    network.matrix().zero_()
    assert_near(network.matrix(), ONE_WAY[0], 0)


def test_a_schedule_takes_its_entries_in_turn():
    network = Topology.from_schedule([topology.complete(4), nx.Graph(EDGES), ONE_WAY[0]])
    expected = [np.full((4, 4), 0.25), METROPOLIS, ONE_WAY[0]]
    for step in range(7):
        assert_near(network.matrix(step), expected[step % 3], 1e-15)


@pytest.mark.parametrize("name", topology.NAMES)
@pytest.mark.parametrize("n", [1, 2, 3, 6, 7, 16])
def test_every_named_graph_is_doubly_stochastic_and_mixes_at_any_size(name, n):
    network = getattr(topology, name)(n)
    assert network.num_nodes == n
    for step in range(network.period):
        matrix = network.matrix(step).numpy()
        assert matrix.min() >= 0
        assert_near([matrix.sum(axis=0), matrix.sum(axis=1)], np.ones((2, n)), 1e-14)
    assert_near(np.linalg.matrix_power(period_product(network), 4096), np.full((n, n), 1 / n), 1e-9)
    assert 0 < network.spectral_gap <= 1


@pytest.mark.parametrize(
    ("network", "node", "expected"),
    [
        (topology.ring(6), 0, {1, 5}),
        (topology.path(6), 0, {1}),
        (topology.star(5), 0, {1, 2, 3, 4}),
        (topology.star(5), 3, {0}),
        (topology.complete(4), 2, {0, 1, 3}),
        (topology.grid(3, 4), 0, {1, 4}),
        (topology.torus(12), 0, {1, 3, 4, 8}),
        (topology.hypercube(8), 5, {1, 4, 7}),
        (topology.exponential(10), 3, {4, 5, 7, 1}),
    ],
)
def test_named_graphs_link_the_right_nodes(network, node, expected):
    assert heard_by(node, network) == expected


def test_one_peer_exponential_doubles_its_hop_each_step():
    network = topology.one_peer_exponential(6)
    assert [heard_by(3, network, step) for step in range(4)] == [{4}, {5}, {1}, {4}]


@pytest.mark.parametrize("n", [2, 8, 32])
def test_one_period_of_one_peer_exponential_is_the_exact_mean_for_a_power_of_two(n):
    network = topology.one_peer_exponential(n)
    assert_near(period_product(network), np.full((n, n), 1 / n), 1e-15)
    assert network.spectral_gap == 1


def test_a_geometric_graph_links_exactly_the_points_within_its_radius():
    graph = topology.geometric(60, radius=0.3, seed=0).graph()
    points = nx.get_node_attributes(graph, "pos")
    close = {(i, j) for i in graph for j in graph if i < j and math.dist(points[i], points[j]) <= 0.3}
    assert {tuple(sorted(edge)) for edge in graph.edges} == close


@pytest.mark.parametrize("seed", range(3))
def test_a_geometric_graph_is_connected_even_at_a_tiny_radius(seed):
    assert nx.is_connected(nx.from_numpy_array(topology.geometric(30, 0.02, seed).matrix().numpy()))


@pytest.mark.parametrize("build", [topology.geometric, topology.erdos_renyi, topology.random_regular])
def test_a_random_graph_is_fixed_by_its_seed(build):
    first, again, other = (build(20, seed=seed).matrix() for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("n", [5, 40, 3000])
def test_a_rings_spectral_gap_is_its_closed_form(n):
    assert topology.ring(n).spectral_gap == pytest.approx(2 / 3 * (1 - math.cos(2 * math.pi / n)), rel=1e-6)


@pytest.mark.parametrize("network", [IRREGULAR, ONE_WAY, SCHEDULE, [np.array([[0.1, 0.9], [0.9, 0.1]])]])
def test_the_spectral_gap_is_one_minus_the_second_modulus_per_step(network):
    schedule = Topology.from_schedule(network)
    second = np.sort(np.abs(np.linalg.eigvals(period_product(schedule))))[-2]
    assert schedule.spectral_gap == pytest.approx(1 - second ** (1 / len(network)))


def test_a_disconnected_graph_is_described_with_no_gap():
    assert Topology.from_graph(nx.Graph([(0, 1), (2, 3)])).spectral_gap == 0


def test_a_large_graph_is_held_sparse():
    network = topology.one_peer_exponential(100_000)
    assert network.num_nodes == 100_000
    with pytest.raises(ValueError, match="dense"):
        network.matrix()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Topology.from_matrix([[0.5, 0.5]]), ValueError, "square"),
        (lambda: Topology.from_matrix([[1, 0], [1]]), ValueError, "square"),
        (lambda: Topology.from_matrix([[math.nan, 0.5], [0.5, 0.5]]), ValueError, "NaN"),
        (lambda: Topology.from_matrix([[0.5, 0.4], [0.4, 0.5]]), ValueError, "sums to 0.9"),
        (lambda: Topology.from_matrix(1 - np.eye(3)), ValueError, "adjacency"),
        (lambda: Topology.from_matrix(nx.Graph(EDGES)), TypeError, "from_graph"),
        (lambda: Topology.from_graph(METROPOLIS), TypeError, "from_matrix"),
        (lambda: Topology.from_graph(nx.Graph()), ValueError, "no nodes"),
        (lambda: Topology.from_graph(nx.Graph(EDGES), "uniform"), ValueError, "metropolis"),
        (lambda: Topology.from_schedule([]), ValueError, "at least one"),
        (lambda: Topology.from_schedule([topology.ring(3), topology.ring(4)]), ValueError, "same number"),
        (lambda: topology.ring(0), ValueError, "at least 1"),
        (lambda: topology.ring(2.5), TypeError, "integer"),
        (lambda: topology.geometric(5, radius=-1), ValueError, "radius"),
        (lambda: topology.as_topology("rnig", 4), ValueError, "'ring'"),
        (lambda: topology.as_topology("ring"), ValueError, "how many nodes"),
        (lambda: topology.as_topology(topology.ring(3), 4), ValueError, "3 nodes"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
