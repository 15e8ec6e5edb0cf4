"""Settings that differ between nodes stop the run, if they would move its optimum."""

import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import build
from tests.support.strict_nccl import run_on_nccl
from torchgt.topology import one_peer_exponential, ring

pytestmark = pytest.mark.filterwarnings("error")


def outcome(comm, method, option, value, steps=80, **options):
    """``value(node, k)`` is the option's at step k. Returns the steps taken, and any error."""
    x, k = torch.zeros(1, requires_grad=True), 0
    optimizer = build(method, [x], comm=comm, **options)
    try:
        for k in range(steps):
            optimizer.param_groups[0][option] = value(comm.node, k)
            x.grad = x.detach() - comm.node
            optimizer.step()
        comm.average(1)
    except torchgt.CommunicationError as error:
        return k, str(error)
    return steps, ""


def everywhere(*args, topology=None, **options):
    return torchgt.simulate(lambda comm: outcome(comm, *args, **options), topology or ring(5))


def doubled_from(step):
    return lambda node, k: 0.05 / (1 + k) * (1 + 1.003 * (k >= step and node == 2))


def test_the_first_step_says_whose_differ():
    ((steps, error),) = set(everywhere("DSGD", "lr", doubled_from(0)))
    assert steps == 0 and "lr differs in DSGD (it is 0.05 on nodes 0, 1, 3, 4; 0.10015 on node 2)" in error


@pytest.mark.parametrize(("method", "option"), [("DSGD", "lr"), ("SGP", "lr"), ("GTSGD", "momentum")])
@pytest.mark.parametrize(("since", "topology"), [(0, ring(3)), (4, ring(5)), (4, one_peer_exponential(4))])
def test_every_node_stops_with_the_cause(method, option, since, topology):
    for steps, error in everywhere(method, option, doubled_from(since), topology=topology):
        assert steps < since + 40 and f"{option} differs in {method}" in error


def in_a_process(rank):
    return outcome(torchgt.DistributedCommunicator("path"), "DSGD", "lr", doubled_from(4))


def test_so_they_do_in_processes_and_on_nccl(monkeypatch):
    def on_nccl(group):
        return outcome(torchgt.DistributedCommunicator(group=group), "DSGD", "lr", doubled_from(4), 30)

    for _, error in [*run_ranks(in_a_process, 4), *run_on_nccl(monkeypatch, on_nccl, 5)]:
        assert "lr differs" in error


@pytest.mark.parametrize(
    ("method", "value"),
    [
        ("GTSGD", doubled_from(0)),
        ("GTAdamW", doubled_from(0)),
        ("DSGD", lambda node, k: 0.05 / (1 + k - min(k, 15) * (node == 2))),
        ("DSGD", lambda node, k: 0.05 * (node != 2 or k % 10 != 5)),
    ],
    ids=["GTSGD", "GTAdamW", "a schedule that trails", "an odd step now and then"],
)
def test_rates_that_keep_the_optimum_go_on(method, value):
    assert everywhere(method, "lr", value, 70, topology=ring(3)) == [(70, "")] * 3


@pytest.mark.parametrize("local_steps", [1, 3])
def test_one_schedule_goes_on_though_nodes_send_at_different_moments(local_steps):
    def worker(comm):
        options = {"overlap": comm.node % 2, "local_steps": local_steps}
        return outcome(comm, "DSGD", "lr", lambda _, k: 0.1 / (1 + k), 40 * local_steps, **options)

    assert torchgt.simulate(worker, ring(3)) == [(40 * local_steps, "")] * 3
