"""Input as people bring it trains as its clean form does, or is refused before anything changes."""

import copy
import math
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.problems import assert_near
from torchgt import Topology, topology

GRAPH = nx.lollipop_graph(3, 9)
CLEAN = Topology.from_graph(GRAPH).matrix().numpy()
OPTIMIZERS = {"DSGD": {}, "GTSGD": {}, "GTSAGA": {"num_components": 3}, "GTSVRG": {}}


def saga(network):
    comm = torchgt.MatrixCommunicator(network)
    x = torch.zeros(comm.num_nodes, 2, dtype=torch.float64, requires_grad=True)
    return x, torchgt.GTSAGA([x], lr=0.1, num_components=3, comm=comm)


def train(x, optimizer, steps=range(5), index=lambda j: j):
    for step in steps:
        x.grad = x.detach() - torch.arange(x.numel()).view_as(x) * (1 + step % 3)
        optimizer.step(index=index(step % 3))
    return x.detach()


def untidy(label):
    graph = nx.MultiGraph()
    for u, v in reversed(list(GRAPH.edges)):
        graph.add_edges_from([(label(v), label(u)), (label(u), label(v)), (label(u), label(u))], weight=u)
    return graph


FORMS = {
    "untidy graph": untidy(int),
    "digits": untidy(str),
    "digits and integers": untidy(lambda i: str(i) if i % 2 else i),
    "host names": untidy("gpu{}.lab".format),
    "tuples": untidy(lambda i: ("rack", str(i))),
    "three decimals": CLEAN.round(3).tolist(),
    "three decimals in float32": torch.tensor(CLEAN.round(3).tolist()),
    "float32": CLEAN.astype(np.float32),
    "sparse float32": scipy.sparse.coo_array(CLEAN.astype(np.float32)),
    "parameter": torch.nn.Parameter(torch.tensor(CLEAN).float()),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_network_trains_as_its_clean_form_does(name):
    assert_near(train(*saga(FORMS[name])), train(*saga(CLEAN)), 1e-13)


@pytest.mark.parametrize("n", [3, 6, 7, 64])
def test_equal_weights_typed_to_three_decimals_are_the_exact_mean(n):
    assert_near(Topology.from_matrix([[round(1 / n, 3)] * n] * n).matrix(), np.full((n, n), 1 / n), 1e-15)


@pytest.mark.parametrize("integer", [np.int64, np.uint8, np.array, torch.tensor])
def test_numpy_integers_and_0d_tensors_are_indices(integer):
    assert_near(train(*saga(CLEAN), index=integer), train(*saga(CLEAN)), 0)
    network = topology.base_graph(integer(6), integer(1))
    assert_near(network.matrix(integer(2)), topology.base_graph(6).matrix(2), 0)
    assert topology.grid(integer(20), integer(20)).num_nodes == 400


@pytest.mark.parametrize("index", [-1, 3, np.int64(-1), torch.tensor(3), torch.tensor([0] * 11 + [-1])])
def test_a_saga_index_out_of_range_changes_nothing(index):
    x, optimizer = saga(CLEAN)
    before = train(x, optimizer, range(2)).clone(), copy.deepcopy(optimizer.state_dict()["state"])
    with pytest.raises(ValueError, match=r"out of range.*0 to 2"):
        optimizer.step(index=index)
    torch.testing.assert_close((x, optimizer.state_dict()["state"]), before, rtol=0, atol=0)
    assert_near(train(x, optimizer, range(2, 5)), train(*saga(CLEAN)), 0)


SWAP = [[0, 1], [1, 0]]
UNUSABLE = {
    "two parts": (nx.Graph(["ab", "bc", "xy"]), r"not connected.*nodes a, b, c; nodes x, y"),
    "a lone node": (np.eye(2), r"not connected.*node 0; node 1"),
    "adjacency": (nx.to_numpy_array(GRAPH), "adjacency"),
    "adjacency of booleans": (torch.tensor(CLEAN) > 0, "adjacency"),
    "sparse adjacency": (nx.adjacency_matrix(GRAPH), "adjacency"),
    "swap": (SWAP, "never mix"),
    "two swaps": (Topology.from_schedule([SWAP, SWAP]), "never mix"),
    "long even ring": (nx.adjacency_matrix(nx.cycle_graph(1200)) / 2, "never mix"),
    "growing": ([[-0.5, 1.5], [1.5, -0.5]], "never mix"),
    "nan": ([[0.5, 0.5], [math.nan, 0.5]], r"NaN.*W\[1, 0\]"),
    "none": ([[0.5, 0.5], [None, 0.5]], r"NaN.*W\[1, 0\]"),
    "infinite": (scipy.sparse.csr_array([[0.5, math.inf], [0.5, 0.5]]), r"finite.*W\[0, 1\]"),
    "a file's name": ("links.csv", "topology.load"),
    "a path": (Path("links"), "topology.load"),
}


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize("name", UNUSABLE)
def test_an_unusable_network_is_refused_before_the_first_step(method, name):
    network, message = UNUSABLE[name]
    with pytest.raises(ValueError, match=message):
        comm = torchgt.MatrixCommunicator(network)
        x = torch.ones(comm.num_nodes, requires_grad=True)
        getattr(torchgt, method)([x], lr=0.1, comm=comm, **OPTIMIZERS[method])


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize(
    "model",
    [
        torch.nn.Linear(3, 2),
        torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Linear(4, 1)),
        torchgt.StackedModule(torch.nn.Linear(3, 2), 5),
    ],
    ids=["unstacked", "unstacked, first layer fits", "wrong size"],
)
def test_a_model_that_is_not_stacked_for_the_topology_is_refused(method, model):
    comm = torchgt.MatrixCommunicator(topology.ring(4))
    with pytest.raises(ValueError, match=r"4 nodes"):
        getattr(torchgt, method)(model.parameters(), lr=0.1, comm=comm, **OPTIMIZERS[method])


def try_wrong_sizes_then_mix(rank):
    for n, stacked in [(1, False), (1, True), (3, False)]:
        with pytest.raises(ValueError, match=f"has {n} nodes?, but the group has 2"):
            torchgt.DistributedCommunicator(topology.ring(n), stacked=stacked)
    comm = torchgt.DistributedCommunicator(topology.path(6, weights="fastest"), stacked=True)
    return comm.mix(torch.eye(6, dtype=torch.float64)[3 * rank : 3 * rank + 3])


def test_processes_refuse_a_topology_of_the_wrong_size_and_agree_on_weights_they_each_solve_for():
    rows = torch.cat(run_ranks(try_wrong_sizes_then_mix, 2))
    assert_near(rows, topology.path(6, weights="fastest").matrix(), 1e-15)


def test_graphs_of_a_schedule_must_name_the_same_nodes():
    assert Topology.from_schedule([nx.path_graph("abc"), nx.path_graph("cab"), nx.path_graph(3)]).period == 3
    with pytest.raises(ValueError, match=r"same labels.*nodes c, d"):
        Topology.from_schedule([nx.path_graph("abc"), nx.path_graph("abd")])


def test_tensors_as_labels_are_refused():
    with pytest.raises(TypeError, match="tolist"):
        Topology.from_graph(nx.Graph([tuple(edge) for edge in torch.tensor([[0, 1], [1, 2]])]))


HUGE = 100_000


@pytest.mark.parametrize(
    "call",
    [
        lambda: Topology.from_matrix([[1 / HUGE] * HUGE] * HUGE),
        lambda: Topology.from_matrix(np.broadcast_to(1 / HUGE, (HUGE, HUGE))),
        lambda: Topology.from_matrix(torch.ones((), dtype=torch.bfloat16).expand(HUGE, HUGE)),
        lambda: Topology.from_matrix(scipy.sparse.coo_array((10**10, 10**10))),
        lambda: topology.complete(HUGE),
        lambda: topology.ring(9_000_000),
        lambda: topology.torus(HUGE, HUGE),
        lambda: topology.hypercube(2**21),
        lambda: topology.geometric(HUGE, radius=1e200),
        lambda: topology.erdos_renyi(HUGE, 0.5),
        lambda: topology.random_regular(HUGE, 1000),
        lambda: topology.base_graph(HUGE, HUGE),
        lambda: topology.base_graph(HUGE + 3, 1000),
        lambda: topology.ring(4_000_000, weights="fastest"),
        lambda: topology.complete(101, weights="lazy_fastest"),
        lambda: Topology.from_graph(nx.path_graph(1001), "fastest"),
        *[lambda name=name: getattr(topology, name)(10**30) for name in topology.NAMES],
    ],
)
def test_a_size_past_the_limits_is_refused_without_being_built(call):
    with pytest.raises(ValueError, match="limit"):
        call()
