"""`simulate` gives each worker what its own process would, repeatably, and never hangs."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchgt
from tests.support.problems import assert_near
from torchgt.topology import complete, path, ring

pytestmark = pytest.mark.timeout(60)


def train_with_dropout(comm):
    """Seeded by nothing: every draw comes from torch's global state."""
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Dropout(), torch.nn.Linear(8, 1))
    torchgt.broadcast(model, comm)
    optimizer = torchgt.GTSGD(model.parameters(), lr=0.05, momentum=0.5, comm=comm)
    for _ in range(10):
        optimizer.zero_grad()
        (model(torch.randn(4, 3)) - comm.node).square().mean().backward()
        optimizer.step()
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def test_results_come_back_in_node_order():
    assert torchgt.simulate(lambda comm: (comm.node, comm.num_nodes), ring(12)) == [
        (i, 12) for i in range(12)
    ]


def test_a_run_repeats_bit_for_bit():
    runs = []
    for _ in range(2):
        torch.manual_seed(3)
        runs.append(torch.stack(torchgt.simulate(train_with_dropout, ring(5))))
    assert torch.equal(*runs)


def test_each_worker_draws_from_its_own_global_generator():
    def draw(node, between):
        torch.manual_seed(node)
        values = []
        for _ in range(4):
            values.append(torch.rand(node + 1))
            between()
        return torch.cat(values)

    together = torchgt.simulate(lambda comm: draw(comm.node, lambda: comm.mix(torch.zeros(1))), ring(4))
    torch.testing.assert_close(together, [draw(node, lambda: None) for node in range(4)], rtol=0, atol=0)


def test_one_workers_grad_mode_does_not_reach_another():
    def worker(comm):
        with torch.set_grad_enabled(comm.node == 1):
            comm.average(0.0)
            enabled = torch.is_grad_enabled()
            comm.average(0.0)
        return enabled

    assert torchgt.simulate(worker, ring(3)) == [False, True, False]


def test_an_optimizer_finds_its_workers_communicator_and_no_other():
    def step(value):
        x = torch.tensor([float(value)], requires_grad=True)
        x.grad = torch.ones(1)
        optimizer = torchgt.DSGD([x], lr=0.5, same_start=False)
        optimizer.step()
        return x.item()

    assert_near(torchgt.simulate(lambda comm: step(3 * comm.node), complete(3)), [2.5] * 3, 1e-6)
    assert step(9) == 8.5


def test_a_message_is_unaffected_by_what_its_sender_does_afterwards():
    def worker(comm):
        value = torch.tensor([4.0 * comm.node])
        result = comm.mix(value)
        value.fill_(torch.nan)
        mean = comm.average(result)
        seen = result.item(), mean.item()
        result.fill_(torch.nan)
        mean.fill_(torch.nan)
        return seen

    assert torchgt.simulate(worker, complete(2)) == [(2.0, 2.0)] * 2


@pytest.mark.parametrize("rounds_before", [0, 3])
def test_an_exception_reaches_the_caller_with_its_node_and_ends_every_worker(rounds_before):
    ended = []

    def worker(comm):
        try:
            for k in range(10):
                if (comm.node, k) == (2, rounds_before):
                    raise KeyError("the reason")
                comm.mix(torch.zeros(1))
        finally:
            ended.append(comm.node)

    threads = set(threading.enumerate())
    with pytest.raises(KeyError, match="node 2: the reason"):
        torchgt.simulate(worker, ring(5))
    assert {0, 1, 2} <= set(ended)
    assert set(threading.enumerate()) <= threads


def one_leaves_early(comm):
    for _ in range(2 if comm.node == 1 else 5):
        comm.mix(torch.zeros(1))


def one_skips_the_average(comm):
    if comm.node != 1:
        comm.average(1.0)


def one_averages_while_others_mix(comm):
    (comm.average if comm.node == 1 else comm.mix)(torch.zeros(1))


@pytest.mark.parametrize("worker", [one_leaves_early, one_skips_the_average, one_averages_while_others_mix])
def test_workers_that_would_wait_forever_raise(worker):
    threads = set(threading.enumerate())
    with pytest.raises(torchgt.CommunicationError, match="node"):
        torchgt.simulate(worker, path(3))
    assert set(threading.enumerate()) <= threads
    assert torchgt.simulate(lambda comm: float(comm.average(comm.node)), path(3)) == [1.0] * 3


def test_a_worker_has_one_thread_until_its_model_is_large_and_the_caller_keeps_its_own():
    def worker(comm):
        before = torch.get_num_threads()
        torchgt.GTSGD([torch.zeros(2**20 if comm.node == 0 else 1, requires_grad=True)], comm=comm)
        comm.average(1)
        return before, torch.get_num_threads()

    torch.set_num_threads(2)
    try:
        assert torchgt.simulate(worker, torchgt.topology.ring(3)) == [(1, 2), (1, 1), (1, 1)]
        with ThreadPoolExecutor(1) as pool:
            assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == 2
    finally:
        torch.set_num_threads(1)
