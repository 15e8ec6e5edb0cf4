"""on_failure="continue": the survivors drop a dead node, and reach the optimum of the data that is left."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
import warnings
from datetime import timedelta
from unittest import mock

import networkx as nx
import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.faults import Fault, run_with_faults
from tests.support.harness import LOOPBACK, run_ranks

pytestmark = pytest.mark.alone

NEVER, SOON = 50, 3  # timeouts in seconds: a kill is seen without one
DIAMOND = nx.Graph([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4), (4, 0)])
STEPS = 260


def data(node):
    generator = torch.Generator().manual_seed(node)
    curvature = 0.7 + 0.3 * torch.rand(3, generator=generator, dtype=torch.float64)
    return curvature, torch.randn(3, generator=generator, dtype=torch.float64) + node


def optimum(nodes):
    return sum(a * b for a, b in map(data, nodes)) / sum(a for a, _ in map(data, nodes))


def connect(graph, timeout):
    return torchgt.DistributedCommunicator(graph, timeout=timedelta(seconds=timeout), on_failure="continue")


def train(rank, faults, graph, timeout, options=None, steps=STEPS, before_step=None):
    comm = connect(graph, timeout)
    model = torch.nn.ParameterList([torch.zeros(3, dtype=torch.float64)])
    model.register_buffer("origin", torch.tensor(rank))
    optimizer = torchgt.GTSGD(model.parameters(), **{"lr": 0.15, **(options or {})}, comm=comm)
    (curvature, target), x = data(rank), model[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            for step in range(steps):
                faults.at(rank, step)
                if before_step:
                    before_step(rank, faults, step)
                x.grad = curvature * (x.detach() - target)
                optimizer.step()
            faults.at(rank, steps)
            result = {"mean rank": comm.average(rank).item(), "mixed": comm.mix(torch.ones(2))}
            result |= {"state": torchgt.average_state_dict(model, comm), "present": comm.present}
        except torchgt.CommunicationError as error:
            result = {"error": str(error)}
    return {**result, "x": x.detach(), "warnings": [str(warning.message) for warning in caught]}


def assert_survivors_are_exact(results, dead):
    survivors = [node for node in range(len(results)) if node not in dead]
    best = optimum(survivors)
    assert (best - optimum(range(len(results)))).square().sum() > 1e-3
    for result in (results[node] for node in survivors):
        assert "error" not in result, result["error"]
        assert (result["x"] - best).square().sum() < 1e-20
        assert (result["state"]["0"] - best).square().sum() < 1e-20
        assert result["state"]["origin"] == survivors[0]
        assert result["mean rank"] == pytest.approx(sum(survivors) / len(survivors))
        assert result["mixed"].tolist() == [1, 1]
        assert result["present"] == survivors
        assert 1 <= len(result["warnings"]) <= len(dead), result["warnings"]


@pytest.mark.parametrize(
    ("schedule", "options"),
    [
        pytest.param([Fault("kill", 3, 20)], {}, id="a kill"),
        pytest.param([Fault("kill", 0, 20)], {"overlap": False}, id="node 0"),
        pytest.param([Fault("kill", 1, 20, True)], {"momentum": 0.2}, id="mid-exchange"),
        pytest.param([Fault("kill", 1, 20, True, 1)], {"adapt_then_combine": True}, id="mid-blocking"),
        pytest.param([Fault("kill", 4, 10), Fault("kill", 0, 30)], {}, id="two deaths"),
        pytest.param([Fault("kill", 4, 0)], {}, id="before the first step"),
    ],
)
def test_survivors_reach_the_optimum_of_their_own_data(schedule, options):
    results = run_with_faults(train, 5, schedule, DIAMOND, NEVER, options)
    dead = [fault.rank for fault in schedule]
    assert_survivors_are_exact(results, dead)
    for result in filter(None, results):
        # News of two deaths may arrive together, and then makes one warning.
        named = re.findall(r"nodes? ([\d, ]+) stopped answering", " ".join(result["warnings"]))
        assert sorted(map(int, re.findall(r"\d+", " ".join(named)))) == sorted(dead), result["warnings"]


def thaw_later(rank, faults, step):
    if (rank, step) == (0, 40):
        faults.thaw(faults.schedule[0])


def test_a_frozen_node_is_dropped_without_those_that_wait_for_it_and_stops_when_it_thaws():
    # Node 2's neighbors keep nodes 0 and 4 waiting for the whole timeout.
    graph = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 3), (1, 4)])
    results = run_with_faults(
        train, 5, [Fault("freeze", 2, 20)], graph, SOON, {}, STEPS, thaw_later, may_fail=()
    )
    assert_survivors_are_exact(results, [2])
    assert "went on without this node" in results[2]["error"]


def sleep_alone(rank, faults, step):
    if step == 10:
        time.sleep(1.3 * SOON)  # all at once, as in evaluating: nobody is kept waiting
    if (rank, step) == (3, 20):
        time.sleep(2.2 * SOON)


def test_a_node_whose_program_is_stuck_is_dropped_but_a_pause_of_all_is_harmless():
    results = run_with_faults(train, 4, [], "complete", SOON, {}, 200, sleep_alone)
    assert_survivors_are_exact(results, [3])
    assert "step 21" in results[0]["warnings"][0]
    assert "went on without this node" in results[3]["error"]


def test_the_last_node_goes_on_alone_and_says_that_it_has_no_majority():
    results = run_with_faults(train, 2, [Fault("kill", 0, 5)], None, NEVER, {}, 240)
    assert_survivors_are_exact(results, [0])
    assert "No majority" in results[1]["warnings"][0]


@pytest.mark.parametrize("sends_before", [1, 12, 13, 15])
def test_survivors_agree_on_an_average_during_which_a_node_dies(sends_before):
    # Node 1 makes 12 sends in two floods, one up the tree, one down it, and 6 in a last flood.
    schedule = [Fault("kill", 1, 0, True, sends_before)]
    results = run_with_faults(average_only, 4, schedule)
    (mean,) = {results[node] for node in (0, 2, 3)}
    assert mean in (pytest.approx(1101 / 3), pytest.approx(1111 / 4))


def average_only(rank, faults):
    comm = connect("ring", NEVER)
    faults.at(rank, 0)
    with warnings.catch_warnings(action="ignore"):
        return comm.average(10**rank).item()


def test_when_the_graph_splits_the_smaller_part_stops_and_the_larger_says_so():
    graph = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 2)])
    results = run_with_faults(train, 5, [Fault("kill", 1, 10)], graph, NEVER)
    assert "the graph has split" in results[0]["error"] and "node 1 stopped" in results[0]["error"]
    assert_survivors_are_exact(results, [0, 1])
    for node in 2, 3, 4:
        assert "the graph has split: node 0 can no longer be reached" in results[node]["warnings"][-1]


def undisturbed(rank, folder):
    def run(comm, resume=False):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        state = {"x": x, "optimizer": torchgt.GTSGD([x], lr=0.1, local_steps=2, comm=comm)}
        for step in range(torchgt.load_checkpoint(folder, state)["step"] if resume else 0, 12):
            if step == 7 and not resume:
                torchgt.save_checkpoint(folder, {**state, "step": step})
            x.grad = data(rank)[0] * (x.detach() - data(rank)[1])
            state["optimizer"].step()
        comm.close()
        return x.detach()

    threads = threading.active_count()
    plain = run(torchgt.DistributedCommunicator("ring"))
    assert threading.active_count() == threads  # the default path starts nothing
    with warnings.catch_warnings(action="error"):
        points = plain, run(connect("ring", NEVER)), run(connect("ring", NEVER), resume=True)
    assert threading.active_count() == threads

    comm, refusals = connect(None, NEVER), []
    x = torch.zeros(2 + (rank == 3), requires_grad=True)
    for attempt in [
        lambda: connect("one_peer_exponential", NEVER),
        lambda: connect("exponential", NEVER),
        lambda: torchgt.DistributedCommunicator("ring", stacked=True, on_failure="continue"),
        lambda: torchgt.DistributedCommunicator(on_failure="ignore"),
        mock.patch.object(dist, "get_backend_config", lambda _: "cuda:nccl")(lambda: connect("ring", NEVER)),
        lambda: torchgt.EXTRA([x], comm=comm),
        lambda: torchgt.GTSGD([x], comm=comm).step(),
    ]:
        with pytest.raises(ValueError) as refusal:
            attempt()
        refusals.append(str(refusal.value))
    dist.barrier()
    return points, refusals


def test_with_no_fault_it_trains_and_resumes_as_usual_and_refuses_what_it_cannot_repair(tmp_path):
    reasons = ["fixed topology", "symmetric", "node per process", "'continue'", "NCCL", "recover", "shape"]
    for (plain, linked, resumed), refusals in run_ranks(undisturbed, 4, tmp_path):
        torch.testing.assert_close(linked, plain, rtol=0, atol=1e-13)
        assert torch.equal(resumed, linked)
        for reason, refusal in zip(reasons, refusals, strict=True):
            assert reason in refusal


def outlive_and_save(rank, faults, folder):
    comm = connect("ring", NEVER)
    model = torch.nn.Linear(2, 1)
    torchgt.broadcast(model, comm)
    state = {"model": model, "optimizer": torchgt.GTSGD(model.parameters(), lr=0.1, comm=comm)}
    monitor = torchgt.Monitor(state["optimizer"], mock.Mock(), every=2)
    with warnings.catch_warnings(action="ignore"):
        for step, batch in enumerate(torchgt.even_batches(torch.ones(4 + 2 * rank, 2), comm)):
            faults.at(rank, step)
            model.bias.requires_grad_(step < 6)
            model(batch + rank).sum().backward()
            state["optimizer"].step()
            if step % 2:
                torchgt.save_checkpoint(folder, {**state, "step": step}, keep=1)
    return monitor.latest["consensus_error"], torchgt.mean_model(model, comm).weight.tolist()


def test_survivors_can_monitor_freeze_and_save_and_the_last_whole_checkpoint_is_kept(tmp_path):
    results = run_with_faults(outlive_and_save, 3, [Fault("kill", 1, 4)], tmp_path)
    assert results[0] == results[2]
    files = [len(list(folder.glob("*.pt"))) for folder in sorted(tmp_path.iterdir()) if folder.is_dir()]
    assert files == [3, 2, 2]


def deadlocked(rank):
    comm = connect("ring", 2)
    x = torch.zeros(1, requires_grad=True)
    optimizer = torchgt.GTSGD([x], overlap=False, comm=comm)
    optimizer.step()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            optimizer.step() if rank else comm.average(1.0)
        except torchgt.CommunicationError as error:
            return str(error)
    return str(caught[0].message)


def test_nodes_that_wait_for_each_other_do_not_hang():
    assert any("a deadlock" in outcome for outcome in run_ranks(deadlocked, 2))


SCRIPT = """
import os, torch, torchgt
torch.distributed.init_process_group("gloo")
comm = torchgt.DistributedCommunicator(on_failure="continue")
x = torch.zeros(1, requires_grad=True)
optimizer = torchgt.GTSGD([x], lr=0.2, comm=comm)
for step in range(100):
    if (comm.node, step) == (0, 10):
        os.kill(os.getpid(), 9)
    x.grad = x.detach() - comm.node
    optimizer.step()
print(f"{x.item():.4f}")
"""


def test_a_job_launched_as_the_docs_say_outlives_the_node_with_the_store_and_exits_cleanly():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "3"}
    shared["GLOO_SOCKET_IFNAME"] = LOOPBACK
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    ranks = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env={**shared, "RANK": r}, **pipes) for r in "012"
    ]
    try:
        outputs = [process.communicate(timeout=180) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    assert [process.returncode for process in ranks] == [-9, 0, 0], outputs
    for printed, log in outputs[1:]:
        assert printed == "1.5000\n" and log.count("node 0 stopped answering") == 1


def die_in_a_long_message(rank, faults):
    comm = connect("ring", NEVER)
    x = torch.zeros(8_000_000, requires_grad=True)  # far more than a socket holds
    optimizer = torchgt.GTSGD([x], lr=0.1, overlap=False, comm=comm)
    with warnings.catch_warnings(action="ignore"):
        for step in range(3):
            x.grad = x.detach() - rank
            if (rank, step) == (1, 1):
                time.sleep(1)  # until the others have posted, so that the messages start at once
            faults.at(rank, step)
            optimizer.step()
        return comm.average(rank).item(), comm.average(optimizer.state[x]["correction"]).abs().max().item()


def test_a_message_that_is_cut_off_halfway_holds_up_nobody_and_is_not_used():
    # gloo never wakes a wait for such a message, and would keep the survivors until their timeout.
    results = run_with_faults(die_in_a_long_message, 3, [Fault("kill", 1, 1, True, 1)], timeout=NEVER - 5)
    assert results == [(1.0, 0.0), None, (1.0, 0.0)]
