"""`node_weight`: the optimum is that of the weighted losses of the nodes that are present."""

from functools import partial

import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.open_network import CURVATURES, SIZE, TARGETS, Node, loco

WEIGHTS = [200, 20_000, 3000, 1000]
RATES_AND_STEPS = {"GTSGD": (0.1, 600), "GTAdamW": (0.1, 1200), "GTLoCo": (0.03, 1300)}
KINDS = {
    "GTSGD": partial(torchgt.GTSGD, momentum=0.3),
    "GTAdamW": partial(torchgt.GTAdamW, amsgrad=True, weight_decay=0),
    "GTLoCo": loco,
}


def error(xs, nodes, decay=0):
    weights = torch.tensor(WEIGHTS, dtype=torch.float64)[nodes, None]
    best = (weights * CURVATURES[nodes] * TARGETS[nodes]).sum(0) / (
        weights * (CURVATURES[nodes] + decay)
    ).sum(0)
    return max((x - best).square().sum().item() for x in xs)


def stacked(kind, steps, scales=1, **options):
    x, comm = torch.zeros(4, SIZE, dtype=torch.float64), torchgt.MatrixCommunicator(torchgt.topology.ring(4))
    optimizer = kind([x.requires_grad_()], lr=0.1, comm=comm, **options)
    for _ in range(steps):
        x.grad = scales * CURVATURES[:4] * (x.detach() - TARGETS[:4])
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("name", KINDS)
def test_in_lockstep_it_is_exact_with_clipping(name):
    assert error(stacked(KINDS[name], 2500, node_weight=WEIGHTS, max_grad_norm=0.5), [0, 1, 2, 3]) < 1e-10


def test_weight_decay_keeps_its_strength():
    assert (
        error(stacked(torchgt.GTSGD, 900, node_weight=WEIGHTS, weight_decay=0.3), [0, 1, 2, 3], 0.3) < 1e-20
    )


@pytest.mark.parametrize("kind", [KINDS["GTSGD"], KINDS["GTAdamW"], torchgt.DSGD, torchgt.ExactDiffusion])
def test_it_is_the_gradient_times_the_weight_over_the_mean_weight(kind):
    scales = torch.tensor(WEIGHTS, dtype=torch.float64)[:, None] / (sum(WEIGHTS) / 4)
    torch.testing.assert_close(
        stacked(kind, 9, node_weight=WEIGHTS), stacked(kind, 9, scales), atol=1e-12, rtol=0
    )
    assert torch.equal(stacked(kind, 9, node_weight=0.1), stacked(kind, 9))


def large(rank):
    """It is stepped in tiles, and must leave `.grad` as it was."""
    x = torch.zeros(2**21, requires_grad=True)
    optimizer, x.grad = torchgt.GTSGD([x], lr=1, node_weight=1 + 2 * rank), torch.ones_like(x)
    optimizer.step()
    return x.unique().tolist(), x.grad.unique().tolist()


def test_processes_learn_the_mean_weight_from_each_other():
    assert run_ranks(large, 2) == [([-0.5], [1]), ([-1.5], [1])]


@pytest.mark.parametrize("name", KINDS)
def test_on_an_open_network_it_is_exact_at_unequal_paces_as_nodes_come_and_go(name):
    def worker(comm):
        lr, steps = RATES_AND_STEPS[name]
        return Node(comm, KINDS[name], lr, node_weight=WEIGHTS[comm.node], max_grad_norm=2).train(steps)

    events = [(2, "start", 1), (4, "kill", 3)]
    results = torchgt.simulate_open(worker, 4, step_time={0: 0.25}, events=events)
    assert error(results.values(), [0, 1, 2]) < 1e-12


@pytest.mark.parametrize(
    ("weight", "words"),
    [(0, "above 0"), (float("nan"), "finite"), ("3", "a number"), ([1, 2], "has 2 numbers")],
)
def test_a_bad_weight_is_refused(weight, words):
    with pytest.raises((ValueError, TypeError), match=f"node_weight .*{words}"):
        stacked(torchgt.GTAdamW, 0, node_weight=weight)
