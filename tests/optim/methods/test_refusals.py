"""What would be unstable or miss the optimum is refused or warned of, with the reason and what to use."""

import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch

import torchgt
from tests.support.family import (
    BASE_2,
    DECAY,
    DIGRAPH,
    DIGRAPHS,
    GRAPH,
    NAMED,
    ONE_PEER,
    converge,
    directed,
)
from tests.support.oracles import textbook
from tests.support.problems import residual, starts_apart
from tests.support.training import Trainer
from torchgt import Topology, compose

pytestmark = starts_apart

RING = nx.cycle_graph(6, nx.DiGraph)  # doubly stochastic, but not symmetric
ONE_WAY = nx.path_graph(4, nx.DiGraph)
FASTEST = Topology.from_graph(nx.star_graph(7), weights="fastest")  # the hub's own weight is negative
CHEBYSHEV = {"gossip_rounds": 3, "chebyshev": True}


def build(method, topology, **options):
    comm = torchgt.MatrixCommunicator(getattr(topology, "topology", topology))
    if method in (torchgt.DSA, torchgt.DiffusionAVRG, torchgt.GTSAG):
        options["num_components"] = 3
    return method([torch.zeros(comm.num_nodes, 2, requires_grad=True)], 0.1, comm=comm, **options)


ONE_VECTOR = "EXTRA DSA ExactDiffusion DiffusionAVRG"
# The optimizers, their topology and options, and the reason and alternative that the error must give.
REFUSALS = [
    (ONE_VECTOR, BASE_2, {}, "needs a fixed topology.*diverges.*GTSGD"),
    (ONE_VECTOR, ONE_PEER, {}, "needs a fixed topology.*diverges.*GTSGD"),
    (ONE_VECTOR, RING, {}, "needs symmetric weights.*diverges.*GTSGD or ADDOPT"),
    (ONE_VECTOR, nx.empty_graph(3), {}, "not connected.*Add links"),
    (f"{ONE_VECTOR} DEXTRA", GRAPH, {"max_grad_norm": 1}, "max_grad_norm.*keep growing.*GTSGD"),
    ("EXTRA DSA DEXTRA", GRAPH, {"adapt_then_combine": True}, "always mixes first.*ExactDiffusion"),
    ("DEXTRA", DIGRAPHS, {}, "needs a fixed topology.*diverges.*ADDOPT"),
    ("FROST", DIGRAPHS, {}, "needs a fixed topology.*misses the optimum.*AB"),
    ("DSGD", DIGRAPH, {}, "doubly stochastic.*wrong point.*GTSGD or SGP"),
    ("GTSGD GTSAG GTSARAH", DIGRAPH.A[0], {}, "doubly stochastic.*wrong point.*AB"),
    ("GTSGD AB SGP ADDOPT DEXTRA FROST", ONE_WAY, {}, "strongly connected.*Add links"),
    ("SGP ADDOPT DEXTRA FROST", FASTEST, {}, "divides by a number that it mixes.*Pass the graph"),
    ("GTSGD GTSAG GTSARAH AB", FASTEST, {}, "negative eigenvalues.*lazy_fastest"),
    ("GTSGD DSGD", BASE_2, CHEBYSHEV, "one symmetric matrix.*plain gossip_rounds"),
    ("GTSGD AB ADDOPT", DIGRAPH, CHEBYSHEV, "one symmetric matrix.*plain gossip_rounds"),
    ("FROST", GRAPH, CHEBYSHEV, "divides by a share.*GTSGD"),
    ("GTSGD", GRAPH, {"chebyshev": True}, "several rounds.*gossip_rounds=2"),
    ("GTSGD", GRAPH, {"gossip_rounds": 0}, "gossip_rounds.*1"),
]


@pytest.mark.parametrize(("names", "topology", "options", "message"), REFUSALS)
def test_a_refusal_gives_its_reason_and_an_alternative(names, topology, options, message):
    for name in names.split():
        with pytest.raises(ValueError, match=message):
            build(getattr(torchgt, name), topology, **options)


def test_the_same_refusals_hold_for_composed_methods():
    with pytest.raises(ValueError, match=r"SARAH x Extra needs a fixed topology"):
        build(compose.Optimizer, BASE_2, estimator=compose.SARAH(), rule=compose.Extra())
    with pytest.raises(ValueError, match=r"not known to be stable.*PushSum\(Tracking\(\)\)"):
        compose.PushSum(compose.Diffusion())
    for rule in (compose.PushPull(), compose.Frost(), compose.PushSum(compose.Gossip())):
        with pytest.raises(ValueError, match=r"already runs on directed graphs.*without PushSum"):
            compose.PushSum(rule)


@pytest.mark.parametrize(
    ("name", "options"), [("ExactDiffusion", {}), ("GTSGD-chebyshev", {}), ("GTSAG", {"gossip_rounds": 2})]
)
def test_the_fastest_weights_serve_where_no_negative_eigenvalue_is_left(name, options):
    converge(Trainer(replace(NAMED[name].with_options(**options), network=FASTEST)))


def test_dextra_warns_just_where_small_steps_fail():
    case = replace(NAMED["DEXTRA"], network=directed(5, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]))
    with pytest.warns(UserWarning, match=r"DEXTRA diverges at small step sizes.*ADDOPT") as caught:
        trainer = Trainer(replace(case, lr=1e-6))
    errors = residual(trainer.points(400)[:-1], trainer.case.problem.optimum(DECAY))
    growth = (errors[300:].mean() / errors[200:300].mean()) ** (1 / 200)
    assert float(str(caught[0].message).split("factor of ")[1].split()[0]) == pytest.approx(growth, abs=3e-3)
    with warnings.catch_warnings(action="error"):
        stable = Trainer(NAMED["DEXTRA"]), Trainer(case.with_options(gossip_rounds=4))
    for trainer in stable:
        converge(trainer)


def test_frost_warns_where_cycles_are_long():
    with pytest.warns(UserWarning, match=r"FROST multiplies a gradient by 2\.05e\+03.*AB"):  # 2^15 / 16
        build(torchgt.FROST, nx.cycle_graph(16, nx.DiGraph))
    with warnings.catch_warnings(action="error"):
        build(torchgt.FROST, RING)


@pytest.mark.parametrize("lr", [0.05, 0.0])
@pytest.mark.parametrize("name", ["EXTRA", "ExactDiffusion", "DEXTRA"])
def test_one_node_with_another_step_size_is_found_out(name, lr):
    def worker(comm):
        trainer = Trainer(NAMED[name], comm)
        trainer.run(3)
        if comm.node == 2:
            trainer.optimizer.param_groups[0]["lr"] = lr
        trainer.run(3)

    with pytest.raises((ValueError, torchgt.CommunicationError), match="same learning rate"):
        torchgt.simulate(worker, NAMED[name].network.topology)


def test_avrg_refuses_a_component_twice_in_an_epoch_and_then_goes_on():
    trainer, undisturbed = Trainer(NAMED["DiffusionAVRG"]), Trainer(NAMED["DiffusionAVRG"])
    trainer.run(13)
    with pytest.raises(ValueError, match=r"node 0 has already used.*randperm"):
        trainer.optimizer.step(trainer.backward, index=trainer.case.samples[12])
    with pytest.raises(ValueError, match="DiffusionAVRG needs a closure"):
        trainer.optimizer.step()
    assert np.array_equal(trainer.points(12), undisturbed.points(25)[13:])


def test_push_sum_refuses_what_cannot_reach_the_mean():
    with pytest.raises(ValueError, match="push_sum needs a strongly connected"):
        torchgt.push_sum(torch.zeros(4), torchgt.MatrixCommunicator(ONE_WAY), rounds=3)
    comm = torchgt.MatrixCommunicator(textbook.sender_weights(6, RING.edges))
    with pytest.raises(ValueError, match="rounds"):
        torchgt.push_sum(torch.zeros(6), comm, rounds=-1)
    with pytest.raises(ValueError, match="its 6 nodes"):
        torchgt.push_sum(torch.zeros(5), comm, rounds=3)
