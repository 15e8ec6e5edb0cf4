"""Ctrl-C ends `simulate` and torchrun jobs, and leaves no thread or process behind."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from datetime import timedelta

import pytest
import torch

import torchgt
from tests.support.faults import until
from tests.support.harness import LOOPBACK, run_ranks
from tests.support.loops import backward_of, build, mlp, train

pytestmark = pytest.mark.alone


@contextlib.contextmanager
def ctrl_c_when(condition):
    """The block must end in KeyboardInterrupt, from a real signal, and leave no thread behind."""

    def press():
        until(condition)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    threads, finger = set(threading.enumerate()), threading.Thread(target=press)
    with pytest.raises(KeyboardInterrupt):
        finger.start()
        yield
    finger.join()
    assert set(threading.enumerate()) == threads


def train_forever(comm, reached):
    model = mlp()
    optimizer = build("GTSGD", model.parameters(), comm=comm)
    while True:
        train(optimizer, backward_of(model, comm.node), 2)
        reached.set()


def never_communicate_again(comm, reached):
    comm.average(0.0)
    while comm.node == 2:
        reached.set()
        with contextlib.suppress(Exception):
            torch.ones(8).sum()
    comm.average(0.0)


def interrupt_simulate(rank, loop):
    reached, cleaned_up = threading.Event(), []

    def worker(comm):
        try:
            loop(comm, reached)
        finally:
            cleaned_up.append(comm.node)

    with ctrl_c_when(reached.is_set):
        torchgt.simulate(worker, torchgt.topology.ring(4))
    return sorted(cleaned_up), torchgt.simulate(lambda comm: comm.average(comm.node).item(), [[0.5] * 2] * 2)


@pytest.mark.parametrize("loop", [train_forever, never_communicate_again])
def test_ctrl_c_unwinds_every_worker_of_a_simulation_and_another_can_follow(loop):
    assert run_ranks(interrupt_simulate, 1, loop) == [([0, 1, 2, 3], [0.5, 0.5])]


def stuck_on_each_other(rank):
    """Node 0 has run out of data and waits in `average`, and node 1 waits for its next step."""
    model, comm = mlp(), torchgt.DistributedCommunicator(timeout=timedelta(hours=1))
    optimizer = build("GTSGD", model.parameters(), comm=comm)
    train(optimizer, backward_of(model, rank), 2)
    if rank == 1:
        with pytest.raises(torchgt.CommunicationError) as caught:
            train(optimizer, backward_of(model, rank), 9, first=2)
        return str(caught.value)
    well_stuck = time.monotonic() + 1
    with ctrl_c_when(lambda: time.monotonic() > well_stuck):
        comm.average(0.0)


def test_ctrl_c_ends_ranks_that_are_stuck_on_each_other_without_their_timeout():
    assert "node 0 closed its connection" in run_ranks(stuck_on_each_other, 2)[1]


SCRIPT = """
import atexit, itertools, os, pathlib, sys, threading
import torch, torch.distributed as dist

folder, rank = pathlib.Path(sys.argv[1]), os.environ["RANK"]
# Registered first, so it runs last. A rank that torchrun had to kill never gets here.
atexit.register(lambda: (folder / f"{rank}.ended").write_text(
    f"{type(sys.last_value).__name__} {threading.active_count()}"
))
import torchgt

dist.init_process_group("gloo")
x = torch.zeros(1000, requires_grad=True)
optimizer = torchgt.GTSGD([x], lr=0.1)
for step in itertools.count():
    x.grad = x.detach() - int(rank)
    optimizer.step()
    if step == 20:
        (folder / f"{rank}.pid").write_text(str(os.getpid()))
        (folder / f"{rank}.training").touch()
"""


def test_ctrl_c_ends_a_torchrun_job_and_every_rank_exits_by_itself(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command += [f"--master-port={port}", tmp_path / "train.py", tmp_path]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK}
    with subprocess.Popen(command, env=environment, start_new_session=True) as job:
        try:
            until(lambda: len(list(tmp_path.glob("*.training"))) == 2 or job.poll() is not None, 240)
            os.killpg(job.pid, signal.SIGINT)  # as a terminal does
            assert job.wait(120) != 0
        finally:
            job.terminate()  # torchrun then ends its workers, which killing it would leave behind
    endings = {(tmp_path / f"{rank}.ended").read_text() for rank in (0, 1)}
    # One rank may be gone before the signal reaches the other.
    assert endings - {"CommunicationError 1"} == {"KeyboardInterrupt 1"}
    for rank in (0, 1):
        with pytest.raises(ProcessLookupError):
            os.kill(int((tmp_path / f"{rank}.pid").read_text()), 0)
