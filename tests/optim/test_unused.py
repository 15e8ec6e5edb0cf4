"""A parameter decays as under DDP: on all nodes in a step in which any uses it, and otherwise on none."""

import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import assert_follows_reference, build, every_method, run, train
from tests.support.strict_nccl import run_on_nccl
from torchgt.compression import Compact, Quantize
from torchgt.topology import one_peer_exponential, ring


def loop_where(uses, steps=12, **options):
    """Of two parameters, the second has a gradient only where ``uses(node, k)``."""

    def loop(node, make):
        always, seldom = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        optimizer = make([always, seldom], **{"weight_decay": 0.5} | options)
        for k in range(steps):
            used = [always, seldom] if uses(node, k) else [always]
            train(optimizer, lambda u=used: sum((p - 2).square().sum() / 2 for p in u).backward(), k + 1, k)
        return seldom.detach()

    return loop


@every_method
def test_one_that_no_node_uses_stays_as_it_is(method):
    for end in run(loop_where(lambda node, k: False), method, 3):
        assert end.tolist() == pytest.approx([1, 1], abs=1e-12)


@pytest.mark.parametrize("method", ["GTSGD", "GTAdamW", "GTSAGA", "SGP"])
def test_one_that_nodes_use_by_turns_follows_the_reference(method):
    assert_follows_reference(loop_where(lambda node, k: k % 5 == node + 1 and k < 8), method, 3)


def end_on(comm, uses, **options):
    loop = loop_where(uses, 150, lr=0.1, momentum=0, **options)
    return loop(comm.node, lambda params, **given: build("GTSGD", params, comm=comm, **given))[0].item()


def by_node_0(node, k):
    return node == 0


# With (p - 2) / 4 + p / 2 = 0. A node that never decayed would end nearer to 2.
@pytest.mark.parametrize(
    ("uses", "options"),
    [
        (lambda node, k: node == k % 2, {}),
        (by_node_0, {"compressor": Quantize()}),
        (by_node_0, {"compressor": Compact(8)}),
        (by_node_0, {"local_steps": 2}),
    ],
    ids=["by turns", "Quantize", "Compact", "local steps"],
)
def test_one_that_a_single_node_uses_in_each_step_has_the_optimum_of_ddp(uses, options):
    ends = torchgt.simulate(lambda comm: end_on(comm, uses, **options), one_peer_exponential(4))
    assert sum(ends) / 4 == pytest.approx(2 / 3, abs=0.01)


def in_a_process(rank):
    return end_on(torchgt.DistributedCommunicator("ring"), by_node_0)


def test_so_it_has_in_processes_and_on_nccl(monkeypatch):
    assert run_ranks(in_a_process, 2) == pytest.approx([1, 1], abs=1e-3)
    on_nccl = run_on_nccl(
        monkeypatch, lambda group: end_on(torchgt.DistributedCommunicator(group=group), by_node_0), 4
    )
    assert on_nccl == pytest.approx([2 / 3] * 4, abs=0.01)


def test_and_on_an_open_network():
    def worker(comm):
        seldom, never = (torch.ones(1, requires_grad=True) for _ in range(2))
        optimizer = torchgt.GTSGD([seldom, never], 0.1, weight_decay=0.5, comm=comm)
        torchgt.catch_up({"optimizer": optimizer}, comm)
        for _ in comm.steps(150):
            seldom.grad = seldom.detach() - 2 if comm.node == 0 else None
            optimizer.step()
        return seldom.item(), never.item()

    assert list(torchgt.simulate_open(worker, 3).values()) == [(pytest.approx(0.8, abs=0.02), 1)] * 3


def test_one_that_is_no_longer_used_stops_decaying_after_as_many_steps_as_in_torch():
    def worker(comm):
        x = torch.ones(1, dtype=torch.float64, requires_grad=True)
        optimizer = torchgt.GTAdamW([x], 0.1, weight_decay=0.1)
        for k in range(40):
            x.grad = torch.zeros_like(x) if comm.node == 0 and k < 10 else None
            optimizer.step()
            if k == 10:
                optimizer.load_state_dict(optimizer.state_dict())
        return x.item()

    assert torchgt.simulate(worker, ring(5)) == pytest.approx([0.99**10] * 5, rel=1e-3)
