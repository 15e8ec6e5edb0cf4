"""GTLoCo follows its oracle in every way to run, reaches the optimum, and keeps to its bytes and memory."""

import functools
import gc

import numpy as np
import pytest
import torch

import torchgt
from tests.support.loco import Node, optimum, problem, stacked, trained
from tests.support.loops import assert_close, backward_of, flat, mlp, noise, train
from tests.support.modes import MODES, launch
from tests.support.oracles.loco import loco
from tests.support.strict_nccl import run_on_nccl
from torchgt import topology
from torchgt.topology._matchings import Matchings

pytestmark = pytest.mark.filterwarnings("error")
STEPS = 14
CASES = {
    "defaults": {"delay": 2},
    "unrounded, at once": {"bits": None, "delay": 0, "outer_lr": 0.5, "outer_momentum": 0.9},
    "no tracking, late": {"tracking": False, "delay": 4, "bits": 8},
    "clipped, weighted": {"delay": 1, "max_grad_norm": 2.0, "node_weight": [1, 2, 3, 8, 0.5], "bits": 3},
    "fragments in flight": {"size": 9 * 4096 + 70, "sync_every": 6, "delay": 3},
}


def expected(nodes, options):
    options = {"size": 6, "sync_every": 4} | options
    curvatures, targets = (each.numpy() for each in problem(nodes, options.pop("size")))
    return loco(lambda y: curvatures * (y - targets), np.zeros_like(targets), STEPS, 0.1, **options)


@functools.cache
def results(mode):
    network = topology.one_peer_exponential(5)
    jobs = {(name, False): (network, trained, STEPS, options) for name, options in CASES.items()}
    jobs |= {
        (name, True): (network, trained, STEPS, CASES[name], True)
        for name in ("defaults", "fragments in flight")
    }
    return {key: torch.cat(each) for key, each in launch(mode, jobs).items()}


@pytest.mark.parametrize("mode", MODES)
def test_it_follows_the_oracle(mode):
    for name, options in CASES.items():
        np.testing.assert_allclose(results(mode)[name, False], expected(5, options), 0, 1e-10, err_msg=name)


@pytest.mark.parametrize("mode", MODES)
def test_a_resume_at_every_step_changes_no_bit(mode):
    for name in ("defaults", "fragments in flight"):
        assert torch.equal(results(mode)[name, True], results(mode)[name, False])


@pytest.mark.parametrize("nodes", [3, 4])
def test_on_nccl_its_messages_pair_up_around_collectives(monkeypatch, nodes):
    def worker(group):
        node = Node(comm := torchgt.DistributedCommunicator(group=group), **CASES["fragments in flight"])
        end = node.train(STEPS, lambda k: (k == 5 and comm.average(1), k == 9 and node.resume()))
        comm.close()
        return end

    ends = torch.stack(run_on_nccl(monkeypatch, worker, nodes))
    np.testing.assert_allclose(ends, expected(nodes, CASES["fragments in flight"]), 0, 1e-10)


def error_after(node, rounds, weights=None):
    """It stops early once that is tiny, or huge."""
    best = optimum(node.comm.num_nodes, weights=weights)
    for _ in range(rounds // 10):
        if not 1e-21 < (error := (node.train(20) - best).square().mean().item()) < 1e6:
            break
    return error


@pytest.mark.parametrize(
    ("nodes", "options"),
    [
        (2, {}),
        (3, {"bits": 2}),
        (32, {}),
        (7, {"inner": lambda params: torch.optim.SGD(params, 0.03, 0.9)}),
        (7, {"inner": lambda params: torch.optim.Adam(params, 0.05, amsgrad=True)}),
        (4, {"max_grad_norm": 0.5}),
        (4, {"node_weight": [1, 2, 5, 0.5]}),
        (6, {"topology": topology.ring(6)}),
    ],
    ids=["2", "3", "32", "momentum", "AMSGrad", "clipped", "weighted", "ring"],
)
def test_it_is_exact(nodes, options):
    assert error_after(stacked(nodes, sync_every=2, **options), 1500, options.get("node_weight")) < 1e-20


def test_so_it_is_where_the_gradient_rests_against_weight_decay():
    node = stacked(4, sync_every=2, inner=lambda params: torch.optim.SGD(params, 0.1, weight_decay=0.5))
    best = (node.curvatures * node.targets).sum(dim=0) / (node.curvatures + 0.5).sum(dim=0)
    assert (node.train(500) - best).square().mean() < 1e-20


def test_without_tracking_it_is_not():
    assert error_after(stacked(4, sync_every=2, tracking=False), 100) > 1e-3


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(("outer_lr", "outer_momentum"), [(1, 0.9), (0.1, 0)])
def test_it_does_not_diverge_where_one_round_solves_a_nodes_own_problem(delay, outer_lr, outer_momentum):
    options = {"delay": delay, "outer_lr": outer_lr, "outer_momentum": outer_momentum}
    node = stacked(4, inner=lambda params: torch.optim.SGD(params, 0.8), sync_every=2, **options)
    assert error_after(node, 20) > error_after(node, 40) > error_after(node, 40)


@pytest.mark.parametrize("graph", [topology.ring(32), topology.one_peer_exponential(256)], ids=str)
@pytest.mark.parametrize(("outer_lr", "outer_momentum", "delay"), [(1, 0, 0), (0.7, 0.9, 2)])
def test_nor_where_a_round_goes_only_a_little_way_and_the_nodes_mix_slowly(
    graph, outer_lr, outer_momentum, delay
):
    options = {"delay": delay, "outer_lr": outer_lr, "outer_momentum": outer_momentum, "sync_every": 2}
    node = stacked(graph.num_nodes, graph, inner=lambda params: torch.optim.SGD(params, 0.004), **options)
    assert error_after(node, 100) > error_after(node, 100) > error_after(node, 100)


def test_a_rate_of_zero_winds_no_correction_up():
    node = stacked(8)
    node.train(9)
    node.optimizer.param_groups[0]["lr"] = 0
    node.train(60)
    corrections = [each["correction"] for each in node.optimizer.state_dict()["torchgt"]["state"].values()]
    assert torch.cat(corrections, dim=1).abs().max() < 2 * (node.curvatures * node.targets).abs().max()


def test_with_no_outer_step_one_node_is_the_inner_optimizer():
    def end(wrap):
        model = mlp()
        train(wrap(torch.optim.AdamW(model.parameters(), 0.05)), backward_of(model, 0), 9)
        return flat(model)

    assert torch.equal(end(lambda x: torchgt.GTLoCo(x, 2, outer_lr=1, outer_momentum=0)), end(lambda x: x))


def test_on_two_nodes_it_can_take_the_steps_of_diloco():
    (curvatures, targets), shared = problem(2, 6), torch.zeros(6, dtype=torch.float64)
    outer = torch.optim.SGD([shared], 0.8, 0.6, nesterov=True)
    for _ in range(3):
        shared.grad = ((shared - targets) * (1 - (1 - 0.1 * curvatures) ** 4)).mean(dim=0)
        outer.step()
    assert_close(stacked(2, tracking=False, bits=None, delay=0).train(12), shared.expand(2, -1))


@pytest.mark.parametrize(
    "graph", [topology.ring(7), topology.base_graph(6), topology.one_peer_exponential(7)]
)
def test_partners_follow_undirected_links_and_reach_all(graph):
    matchings, met = Matchings(graph._mixing), np.eye(graph.num_nodes, dtype=bool)
    for turn in range(60):
        partners, nodes = matchings.partners(turn, turn), np.arange(graph.num_nodes)
        assert (partners[partners] == nodes).all()
        if graph._mixing.symmetric:
            assert (graph._mixing.entry(turn).toarray()[nodes, partners][partners != nodes] > 0).all()
        met[nodes, partners] = True
    assert np.linalg.matrix_power(met, graph.num_nodes).all()
    assert all({*np.flatnonzero(met[i])} - {i} <= {*matchings.may_meet(range(i, i + 1))} for i in nodes)


def large(nodes, sync_every=30, **options):
    x = torch.zeros(nodes, 2**17 + 5, requires_grad=True)
    comm = torchgt.MatrixCommunicator(topology.one_peer_exponential(nodes))
    optimizer, gradient = (
        torchgt.GTLoCo(torch.optim.SGD([x]), sync_every, comm=comm, **options),
        noise(0, *x.shape),
    )

    def step():
        x.grad = gradient.float()
        optimizer.step()

    return x, optimizer, step


@pytest.mark.parametrize(("sync_every", "bits"), [(30, 0.15), (100, 0.05)])
def test_bits_sent_for_a_parameter_in_a_step_are_few_and_evenly_spread(sync_every, bits):
    (x, optimizer, step), sent = large(2, sync_every), []
    for _ in range(sync_every + 5):
        step()
        sent.append(8 * optimizer.comm.bytes_sent / x.numel())
    assert 4 < sent[-1] - sent[4] < bits * sync_every and np.diff(sent).max() < 0.3


def test_it_holds_little_more_than_three_copies_of_the_model():
    def held():
        tensors = (
            each for each in gc.get_objects() if type(each) is torch.Tensor and each.layout == torch.strided
        )
        return sum(
            {
                t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors if t.is_cpu
            }.values()
        )

    x, _, step = large(2)
    x.grad = torch.zeros_like(x)
    gc.collect()
    before = held()
    for _ in range(10):
        step()
    assert 3 < (held() - before) / x.nbytes < 3.3


def test_bfloat16_parameters_lose_no_meeting_to_rounding():
    """Each move is below the spacing of the parameters, or soon is, and their mean is 1 + 2^-8."""
    x = torch.tensor([[1.0], [1 + 2**-7]], dtype=torch.bfloat16, requires_grad=True)
    comm = torchgt.MatrixCommunicator(topology.ring(2))
    optimizer = torchgt.GTLoCo(torch.optim.SGD([x]), 2, comm=comm, same_start=False, outer_momentum=0)
    for _ in range(20):
        optimizer.step()
    anchors = optimizer.state_dict()["torchgt"]["state"][0]["anchor"]
    assert anchors.dtype == torch.float32 and anchors.flatten().tolist() == pytest.approx(
        [1 + 2**-8] * 2, abs=1e-5
    )
