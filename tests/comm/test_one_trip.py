"""On gloo a message's receive is posted a round ahead, and every such receive is answered in the end."""

import gc
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.harness import run_ranks
from tests.support.problems import SCHEDULE, assert_near, starts_apart
from tests.support.training import Case, Trainer, run_case, train

pytestmark = starts_apart
ONE_WAY_RING = (np.eye(3) + np.roll(np.eye(3), 1, axis=0)) / 2


def ledger_of(comm):
    return comm._network.control.ledger


def while_the_neighbor_computes(rank, folder, options):
    """Node 1 does not step until node 0's next message has left, which takes a posted receive."""
    x, comm = torch.zeros(10, requires_grad=True), torchgt.DistributedCommunicator()
    optimizer = torchgt.GTSGD([x], 0.1, comm=comm, **options)
    for step in range(4):
        mark = folder / f"{len(options)}-{step}"
        if rank == 1 and step:
            wait_until(mark.exists)
        optimizer.step()
        if rank == 0 and step:
            (transfer,) = ledger_of(comm).unfinished
            _, send = transfer._works.pop()
            send.wait()
            mark.touch()
    comm.close()


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def after_sweeping(rank):
    """The receives that wait for dropped optimizers, before and after a collective."""
    comm = torchgt.DistributedCommunicator()
    for options in ({}, {"adapt_then_combine": True}):
        torchgt.GTSGD([torch.zeros(3, requires_grad=True)], 0.1, comm=comm, **options).step()
    gc.collect()
    before = len(ledger_of(comm).ahead)
    comm.average(0.0)
    return before, len(ledger_of(comm).ahead) + len(ledger_of(comm).unfinished)


def on_two_ranks(rank, folder):
    for options in ({}, {"compressor": torchgt.compression.Compact()}):
        while_the_neighbor_computes(rank, folder, options)
    return after_sweeping(rank)


def test_a_message_leaves_before_its_receiver_has_stepped_and_a_collective_frees_what_waits(tmp_path):
    assert run_ranks(on_two_ranks, 2, tmp_path) == [(2, 0)] * 2


def with_collectives(comm, case):
    """A broadcast makes the next step send its round again, and an average ends the receives ahead."""
    trainer = Trainer(case, comm)
    for between in (torchgt.broadcast, torchgt.average_state_dict, torchgt.broadcast):
        trainer.run(4)
        between(trainer.model, comm)
    return trainer.run(5)


@pytest.mark.parametrize(
    ("case", "worker"),
    [
        (Case("GTSGD", network=SCHEDULE), with_collectives),
        (Case("GTSVRG", {"anchor": "average"}, SCHEDULE), train),
    ],
    ids=["collectives", "snapshots that move the parameters"],
)
def test_a_round_that_is_sent_again_reaches_the_right_buffers(case, worker):
    assert_near(run_case(case, "processes", worker).points, run_case(case, "matrix", worker).points)


def leave_at_once(rank, folder):
    x = torch.full((10,), float(rank), requires_grad=True)
    optimizer = torchgt.DSGD([x], 0.1, comm=torchgt.DistributedCommunicator(ONE_WAY_RING))
    optimizer.step()
    if rank == 1:
        time.sleep(1)
        assert not (folder / "0").exists(), "node 0 hung up before its listener had taken the last step"
    optimizer.step()
    dist.destroy_process_group()
    torchgt.comm._transports._group._finish_at_exit()
    (folder / str(rank)).touch()


def test_at_exit_a_node_waits_until_its_listener_has_what_it_needs(tmp_path):
    run_ranks(leave_at_once, 3, tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
