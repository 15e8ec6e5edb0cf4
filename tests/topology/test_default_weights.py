"""Tracking is stable at an ordinary rate on the default weights, which are Metropolis's if those do."""

import networkx as nx
import numpy as np
import pytest
import torch

import torchgt
from tests.support.oracles import listings
from tests.support.problems import assert_near
from torchgt import topology
from torchgt.topology import Topology

NETWORKS = {
    "hypercube": lambda: topology.hypercube(64),
    "part of a hypercube": lambda: topology.hypercube(100),
    "torus": lambda: topology.torus(36),
    "base graph": lambda: topology.base_graph(33),
    "bipartite": lambda: nx.complete_bipartite_graph(30, 30),
    "bipartite digraph": lambda: nx.complete_bipartite_graph(5, 9).to_directed(),
    "three layers in a cycle": lambda: nx.DiGraph(
        (i, j) for i in range(30) for j in range(30) if j % 3 == (i + 1) % 3
    ),
    "hub of a digraph": lambda: nx.star_graph(20).to_directed(),
    "schedule": lambda: Topology.from_schedule([nx.hypercube_graph(5)] * 2),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NETWORKS)
def test_tracking_finds_the_mean(name):
    comm = torchgt.MatrixCommunicator(NETWORKS[name]())
    targets = torch.arange(comm.num_nodes, dtype=torch.float64).square().sin()
    x = torch.zeros_like(targets, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
    for _ in range(400):
        x.grad = x.detach() - targets
        optimizer.step()
    assert (x - targets.mean()).abs().max() < 1e-4


@pytest.mark.parametrize(
    "network",
    [
        *(topology.as_topology(name, n) for name in ("ring", "star", "grid", "torus") for n in (8, 9, 64)),
        *(topology.hypercube(n) for n in (8, 16)),
        topology.geometric(100, 0.25),
        Topology.from_graph(nx.complete_bipartite_graph(3, 30)),
    ],
)
def test_metropolis_weights_are_damped_only_if_they_have_a_low_eigenvalue(network):
    W = listings.metropolis(network.num_nodes, list(network.graph().edges))
    is_low = np.linalg.eigvalsh(W)[0] < -0.51
    assert_near(network.matrix(), (np.eye(len(W)) + 3 * W) / 4 if is_low else W, 1e-15)
    assert_near(Topology.from_graph(network.graph(), "metropolis").matrix(), W, 1e-15)


def test_a_file_gets_the_same_default(tmp_path):
    nx.write_edgelist(topology.hypercube(32).graph(), tmp_path / "links.txt")
    assert_near(topology.load(tmp_path / "links.txt").matrix(), topology.hypercube(32).matrix(), 0)


def test_damped_weights_take_the_state_of_the_undamped_ones_and_of_no_others():
    before = Topology.from_schedule([topology.hypercube(16, weights="metropolis"), topology.ring(16)])._mixing
    now = Topology.from_schedule([topology.hypercube(16), topology.ring(16)])._mixing
    assert now.digest != before.digest and now.takes_state_of(before.digest)
    assert not now.takes_state_of(topology.ring(16)._mixing.digest)


@pytest.mark.parametrize(
    ("method", "options"),
    [(torchgt.FROST, {}), (torchgt.GTSGD, {"compressor": torchgt.compression.Quantize(8)})],
)
def test_state_that_was_saved_on_metropolis_weights_resumes_on_the_default(method, options):
    x, targets = torch.zeros(16, dtype=torch.float64, requires_grad=True), torch.arange(16.0).double().sin()
    saved = None
    for weights, steps in ("metropolis", 10), ("auto", 700):
        comm = torchgt.MatrixCommunicator(topology.hypercube(16, weights=weights))
        optimizer = method([x], lr=0.03, comm=comm, **options)
        if saved:
            optimizer.load_state_dict(saved)
        for _ in range(steps):
            x.grad = x.detach() - targets
            optimizer.step()
        saved = optimizer.state_dict()
    assert (x - targets.mean()).abs().max() < 1e-6
