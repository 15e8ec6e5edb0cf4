"""A torchrun job that is killed again and again ends with the same bits as one that is left alone.

This file is also the job's script.
"""

import contextlib
import json
import os
import pickle
import resource
import signal
import socket
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

import torchgt
from tests.support import ROOT
from tests.support.checkpointed import bits, stateful
from tests.support.harness import LOOPBACK

STEPS, SAVES = 12, (3, 6, 9)
CUT_AT_BYTE = 5000


def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def job(disk):
    """Rank 1 dies between two saves, then while it writes its file, then before it renames its file."""
    store, rank, size = next(dist.rendezvous("env://"))
    # torchrun's store outlives a restart, and gloo would find the dead processes' addresses in it.
    store = dist.PrefixStore(os.environ["TORCHELASTIC_RESTART_COUNT"], store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=100))
    log = disk / "log"
    attempt = len(log.read_text().splitlines()) if log.exists() else 0
    left = {str(path.relative_to(disk / "run")): path.stat().st_size for path in disk.glob("run/*/*")}
    run = stateful(torchgt.DistributedCommunicator(timeout=timedelta(seconds=100))).load(disk / "run")
    with log.open("a") as file:
        print(json.dumps([run.steps, left]), file=file)

    def after_step():
        fault = (attempt, run.steps) if rank == 1 else None
        if fault == (0, 5):
            kill()
        if fault == (1, 6):  # the kernel ends a process whose file outgrows this limit
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (CUT_AT_BYTE, CUT_AT_BYTE))
        if fault == (2, 9):
            Path.replace = lambda path, _: kill_once_there_is(
                disk.with_name("0") / "run" / path.parent.name / "node-0.pt"
            )
        if run.steps in SAVES:
            run.save(disk / "run")

    (disk / "bits").write_bytes(pickle.dumps(bits(run.train(STEPS, after_step))))
    dist.destroy_process_group()


def kill_once_there_is(path):
    deadline = time.monotonic() + 60
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    kill()


def torchrun(host, port, disk):
    """The command of docs/checkpoints.md."""
    options = f"--nnodes 2 --node-rank {host} --master-addr 127.0.0.1 --master-port {port} --max-restarts 3"
    command = [sys.executable, "-m", "torch.distributed.run", *options.split(), "-m", __name__, disk]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK}
    disk.mkdir()
    with (disk / "output").open("w") as output:
        return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=output, stderr=output)


def test_two_hosts_with_their_own_disks_outlive_kills_in_mid_run_and_in_mid_save(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    disks = [tmp_path / str(host) for host in range(2)]
    agents = [torchrun(host, port, disk) for host, disk in enumerate(disks)]
    deadline = time.monotonic() + 300
    try:
        for agent in agents:
            with contextlib.suppress(subprocess.TimeoutExpired):
                agent.wait(max(deadline - time.monotonic(), 0))
        assert [agent.poll() for agent in agents] == [0, 0], [(disk / "output").read_text() for disk in disks]
    finally:
        for agent in agents:
            agent.terminate()  # it then ends its workers
            agent.wait(60)

    resumed, found = zip(*map(json.loads, (disks[1] / "log").read_text().splitlines()), strict=True)
    assert resumed == (0, 3, 3, 9)
    assert list(found[1]) == ["checkpoint-000001/node-1.pt"]
    assert found[2]["checkpoint-000002/node-1.partial"] == CUT_AT_BYTE
    assert "checkpoint-000004/node-1.partial" in found[3]
    undisturbed = torchgt.simulate(
        lambda comm: bits(stateful(comm).train(STEPS)), torchgt.topology.one_peer_exponential(2)
    )
    assert [pickle.loads((disk / "bits").read_bytes()) for disk in disks] == undisturbed


if __name__ == "__main__":
    job(Path(sys.argv[1]))
