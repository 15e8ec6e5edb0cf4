"""Fastest weights, Base-(k+1) schedules, spectra, and properties of the weights of any graph."""

import math
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.oracles import listings
from tests.support.problems import ONE_WAY, assert_near
from torchgt import topology
from torchgt.topology import Topology, _spectrum

WEIGHTS = ["metropolis", "laplacian", "lazy", "fastest", "lazy_fastest"]
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def matrices(network):
    return [network.matrix(step).numpy() for step in range(network.period)]


def modulus(W):
    return np.abs(np.linalg.eigvals(W - 1 / len(W))).max()


def assert_doubly_stochastic(W, tolerance=1e-14):
    assert_near([W.sum(axis=0), W.sum(axis=1)], np.ones((2, len(W))), tolerance)


@pytest.mark.parametrize(
    ("graph", "best"),
    [
        (nx.path_graph(8), math.cos(math.pi / 8)),
        (nx.path_graph(60), math.cos(math.pi / 60)),
        (nx.star_graph(7), 7 / 9),
        # Where all edges are alike, one weight balances the Laplacian's extreme eigenvalues.
        (nx.petersen_graph(), (5 - 2) / (5 + 2)),
        (nx.hypercube_graph(4), (8 - 2) / (8 + 2)),
        (nx.complete_graph(5), 0),
    ],
)
def test_fastest_weights_reach_the_known_optimum(graph, best):
    gap = 1 - modulus(Topology.from_graph(graph, "fastest").matrix().numpy())
    assert 0.998 * (1 - best) <= gap <= 1 - best + 1e-12


def test_a_general_solver_finds_nothing_faster_on_an_irregular_graph():
    graph = nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (1, 5), (3, 5)])
    E = nx.incidence_matrix(graph, range(6), oriented=True).toarray()

    def slack(point):
        values = np.linalg.eigvalsh(np.eye(6) - E * point[1:] @ E.T - 1 / 6)
        return np.concatenate([point[0] - values, point[0] + values])

    best = scipy.optimize.minimize(
        lambda point: point[0], [1] + [0.2] * 7, method="SLSQP", constraints={"type": "ineq", "fun": slack}
    )
    assert Topology.from_graph(graph, "fastest").spectral_gap == pytest.approx(1 - best.fun, rel=2e-3)


@pytest.mark.parametrize(
    "graph",
    [nx.barabasi_albert_graph(40, 3, seed=0), nx.lollipop_graph(8, 20), topology.geometric(50).graph()],
)
def test_fastest_weights_do_not_depend_on_rounding(graph):
    # Renumbering changes the order of every sum, as another machine's BLAS would.
    order = np.random.default_rng(0).permutation(len(graph))
    renumbered = Topology.from_graph(nx.relabel_nodes(graph, dict(enumerate(order))), "fastest")
    W = Topology.from_graph(graph, "fastest").matrix().numpy()
    assert_near(renumbered.matrix().numpy()[np.ix_(order, order)], W, 0)
    assert_doubly_stochastic(W, 0)


def test_lazy_fastest_is_halfway_to_the_identity():
    fast, lazy = (topology.star(8, weights=weights).matrix() for weights in ("fastest", "lazy_fastest"))
    assert fast[0, 0] < 0
    assert_near(lazy, (np.eye(8) + fast.numpy()) / 2, 0)


def test_each_part_of_a_graph_gets_its_own_fastest_weights():
    graph = nx.disjoint_union_all([nx.star_graph(3), nx.empty_graph(1), nx.path_graph(2)])
    parts = [topology.star(4, weights="fastest").matrix().numpy(), [[1.0]], np.full((2, 2), 0.5)]
    assert_near(Topology.from_graph(graph, "fastest").matrix(), scipy.linalg.block_diag(*parts), 0)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("build", [topology.ring, topology.complete])
def test_a_topology_remembers_fastest_weights(build, weights):
    schedule = Topology.from_schedule([topology.path(5), build(5, weights=weights)])
    assert pickle.loads(pickle.dumps(schedule))._mixing.fastest == (weights == "fastest")


@pytest.mark.parametrize("k", [1, 2, 3, 4, 100])
def test_a_period_of_a_base_graph_is_the_exact_mean_with_k_neighbors_a_step(k):
    for n in [*range(1, 34), 62, 107]:
        rounds = matrices(topology.base_graph(n, k))
        assert len(rounds) <= 2 * math.log(n, k + 1) + 2
        product = np.eye(n)
        for W in rounds:
            assert W.min() >= 0 and np.count_nonzero(W, axis=1).max() <= k + 1
            assert_near(W, W.T, 0)
            assert_doubly_stochastic(W)
            product = W @ product
        assert_near(product, np.full((n, n), 1 / n), 1e-15)


@pytest.mark.parametrize(("n", "k", "period"), [(16, 1, 4), (6, 1, 4), (12, 2, 3), (12, 3, 2), (9, 8, 1)])
def test_a_base_graph_takes_the_shorter_construction(n, k, period):
    assert topology.base_graph(n, k).period == period


def test_a_large_base_graph_is_exact():
    assert topology.base_graph(10_007, 2).spectral_gap == 1


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(
    "network",
    [
        topology.ring(50),
        topology.erdos_renyi(50, weights="lazy"),
        topology.star(50, weights="fastest"),
        topology.complete(50),
        Topology.from_matrix((1 - np.eye(50)) / 49),
    ],
    ids=["ring", "all positive", "negative weights", "all zero", "all negative"],
)
def test_spectrum_bounds_leave_out_only_the_one(network, solver, monkeypatch):
    monkeypatch.setattr(_spectrum, "DENSE_NODES", 1000 if solver == "dense" else 1)
    values = np.linalg.eigvalsh(network.matrix().numpy())
    assert_near(Topology.from_schedule([network])._mixing.spectrum_bounds, values[[0, -2]], 1e-9)


def test_spectrum_bounds_of_a_long_ring_are_its_closed_form():
    assert_near(
        topology.ring(4000)._mixing.spectrum_bounds, [-1 / 3, (1 + 2 * math.cos(math.pi / 2000)) / 3], 1e-10
    )


def test_spectrum_bounds_need_one_symmetric_matrix():
    schedules = [topology.base_graph(6), Topology.from_schedule([topology.ring(4), ONE_WAY[0]])]
    assert [network._mixing.symmetric for network in schedules] == [True, False]
    for network in (schedules[0], topology.exponential(6)):
        with pytest.raises(ValueError, match="one symmetric"):
            _ = network._mixing.spectrum_bounds


@st.composite
def graphs(draw, sizes=None, kind=nx.MultiGraph, connected=False):
    """Any graph on 0..n-1, with self-loops and repeated edges, its nodes held in any order."""
    n = draw(st.integers(1, 9) if sizes is None else sizes)
    graph = kind()
    graph.add_nodes_from(draw(st.permutations(range(n))))
    graph.add_edges_from(draw(st.lists(st.tuples(*[st.integers(0, n - 1)] * 2), max_size=2 * n)))
    if connected:
        graph.add_edges_from((i, draw(st.integers(0, i - 1))) for i in range(1, n))
    return graph


def allowed(graph):
    return nx.to_numpy_array(graph, range(len(graph))).T + np.eye(len(graph)) > 0


@seeded
@given(graphs())
def test_any_graph_gets_valid_weights(graph):
    gaps = {}
    for weights in WEIGHTS:
        network = Topology.from_graph(graph, weights)
        W = network.matrix().numpy()
        assert_doubly_stochastic(W)
        assert_near(W, W.T, 0)
        assert not W[~allowed(graph)].any()
        assert "fastest" in weights or W[allowed(graph)].min() > 0
        assert np.linalg.eigvalsh(W)[0] > (0 if "lazy" in weights else -1)
        gaps[weights] = network.spectral_gap
        assert gaps[weights] == pytest.approx(1 - modulus(W), abs=1e-9)
        assert (gaps[weights] > 0) == nx.is_connected(graph)
    assert gaps["fastest"] >= 0.998 * max(gaps.values())
    edges = {tuple(sorted(edge)) for edge in graph.edges() if edge[0] != edge[1]}
    metropolis = listings.metropolis(len(graph), list(edges))
    assert_near(Topology.from_graph(graph, "metropolis").matrix(), metropolis, 1e-15)


@seeded
@given(graphs(kind=nx.MultiDiGraph))
def test_in_any_digraph_a_node_weighs_all_that_it_hears_equally(graph):
    heard = allowed(graph)
    equal = heard / heard.sum(axis=1, keepdims=True)
    assert_near(Topology.from_graph(graph, "metropolis").matrix(), equal, 1e-15)


@seeded
@given(st.integers(2, 7).flatmap(lambda n: st.lists(graphs(st.just(n)), min_size=1, max_size=4)))
def test_any_schedule_is_accepted_exactly_when_its_links_together_are_connected(entries):
    network = Topology.from_schedule(entries)
    product = np.eye(network.num_nodes)
    for graph, W in zip(entries, matrices(network), strict=True):
        assert np.array_equal(W > 0, allowed(graph))
        product = W @ product
    assert_doubly_stochastic(product)
    if nx.is_connected(nx.compose_all(entries)):
        network._mixing.require_doubly_stochastic("a method")
        assert (1 - network.spectral_gap) ** len(entries) == pytest.approx(modulus(product), abs=1e-4)
        assert modulus(product) < 1 - 1e-6
    else:
        with pytest.raises(ValueError, match="not connected"):
            network._mixing.require_doubly_stochastic("a method")


@seeded
@given(graphs(connected=True), st.integers(0, 99), st.sampled_from([3, 4, 6, "float32"]))
def test_any_rounded_doubly_stochastic_matrix_is_repaired(graph, seed, precision):
    n, random = len(graph), np.random.default_rng(seed)
    shuffle = np.eye(n)[random.permutation(n)]
    share = random.uniform(0.1, 0.9)
    exact = share * Topology.from_graph(graph).matrix().numpy() + (1 - share) * shuffle
    rounded = exact.astype(np.float32) if precision == "float32" else exact.round(precision)
    W = Topology.from_matrix(rounded).matrix().numpy()
    assert_doubly_stochastic(W)
    assert np.array_equal(W == 0, exact == 0)
    assert_near(W, exact, 1e-6 if precision == "float32" else 3 * 10.0**-precision)
