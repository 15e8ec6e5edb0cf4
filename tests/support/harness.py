"""Run a function in several real processes that share a gloo group on the loopback interface."""

import contextlib
import faulthandler
import gc
import io
import multiprocessing
import multiprocessing.connection
import os
import pickle
import runpy
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.support import deprecations, overhead

# Importing these takes seconds (every optimizer imports torch._dynamo), so one server does it and each
# rank is forked from that server. Forking pytest itself would copy its threads' locks in any state.
PRELOADED = ["torch._dynamo", "torchgt", "torchvision", "torch.distributed.fsdp", "pytest"]
PRELOADED += ["matplotlib.figure", "numba", "scipy.optimize"]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


class RanksFailed(AssertionError):
    """A rank raised, exited with a non-zero code or did not finish in time."""


def run_ranks(worker, world_size, *args, timeout=60, may_fail=(), fresh_interpreter=False):
    """Call ``worker(rank, *args)`` in ``world_size`` processes and return the results in rank order.

    ``worker`` must be defined at the top level of a module, and its arguments and result must pickle.
    The default process group exists when it is called. As in a user's script, no barrier follows it.

    Args:
        timeout: seconds after which the remaining ranks are killed and their stacks reported.
        may_fail: ranks that are allowed to raise, die or freeze. They are killed once the others have
            finished, and their result is None unless they had returned one.
        fresh_interpreter: start each rank from scratch, which takes seconds. A forked rank skips
            ``atexit`` and the interpreter's shutdown, so tests of exiting need this.
    """
    context = multiprocessing.get_context("spawn" if fresh_interpreter else "forkserver")
    context.set_forkserver_preload(PRELOADED)
    # Plain pickle copies tensors. multiprocessing's would share their memory between the ranks.
    job = pickle.dumps((worker, args))
    with tempfile.TemporaryDirectory(prefix="torchgt-ranks-") as name:
        folder = Path(name)
        processes = []
        try:
            for rank in range(world_size):
                process = context.Process(target=_main, args=(rank, world_size, job, folder, timeout))
                process.start()
                processes.append(process)
            problem = _watch(processes, set(range(world_size)) - set(may_fail), timeout)
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
                process.join(10)
        if problem:
            raise RanksFailed("\n".join([problem, *_logs(folder, world_size)]))
        return [_result(folder, rank, rank in may_fail) for rank in range(world_size)]


def run_script(processes, script, *flags):
    """Run a script in the environment that torchrun would give it, and return what it printed."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": _free_port(), "TORCHELASTIC_RUN_ID": "test"}
    shared |= dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(processes))
    environment = {**os.environ, **shared, "GROUP_RANK": "0"}
    argv = list(map(str, (script, *flags)))
    return "".join(run_ranks(_as_script, processes, environment, argv, timeout=300))


def _as_script(rank, environment, argv):
    dist.barrier()
    dist.destroy_process_group()  # the script makes its own
    os.environ.update(environment, RANK=str(rank), LOCAL_RANK=str(rank), GLOO_SOCKET_IFNAME=LOOPBACK)
    sys.argv, sys.path[:0] = argv, [str(Path(argv[0]).resolve().parent)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(argv[0], run_name="__main__")
    return printed.getvalue()


def run_torchrun(processes, script, *flags):
    """As `run_script`, but under torchrun itself. Each process then takes seconds to start."""
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={_free_port()}", script, *map(str, flags)]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        try:
            printed, errors = job.communicate(timeout=300)
        finally:
            job.terminate()  # torchrun then ends its workers, which killing it would leave behind
    assert job.returncode == 0, errors
    return printed


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def _watch(processes, required, timeout):
    """Wait for the required ranks, and describe the first thing that goes wrong."""
    deadline = time.monotonic() + timeout
    running = {processes[rank].sentinel: rank for rank in required}
    while running:
        ended = multiprocessing.connection.wait(list(running), max(deadline - time.monotonic(), 0))
        if not ended:
            return f"ranks {sorted(running.values())} did not finish within {timeout} s"
        for sentinel in ended:
            rank = running.pop(sentinel)
            processes[rank].join(10)
            if processes[rank].exitcode != 0:
                return f"rank {rank} exited with code {processes[rank].exitcode}"
    return None


def _logs(folder, world_size):
    for rank in range(world_size):
        log = folder / f"{rank}.log"
        if log.exists() and (text := log.read_text()):
            yield f"--- rank {rank} ---\n{text}"


def _result(folder, rank, optional):
    path = folder / f"{rank}.result"
    if path.exists():
        return pickle.loads(path.read_bytes())
    if not optional:
        raise RanksFailed(f"rank {rank} exited without returning a result")
    return None


def _main(rank, world_size, job, folder, timeout):
    # A bare descriptor stays open to the very end, so that a crash or a hang while exiting is logged too.
    log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_CREAT)
    faulthandler.enable(log)
    faulthandler.dump_traceback_later(0.8 * timeout, file=log)
    try:
        os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
        torch.set_num_threads(1)
        deprecations.install()
        overhead.skip_profiler_labels()
        gc.freeze()  # or each pass over the heap would visit, and copy, all that the server imported
        worker, args = pickle.loads(job)
        gc.freeze()  # and all that the worker's module has
        store = dist.FileStore(str(folder / "store"), world_size)
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=world_size, timeout=timedelta(seconds=timeout)
        )
        # Otherwise a quick rank could exit while a slow one is still connecting to it.
        dist.barrier()
        result = worker(rank, *args)
        # Renamed into place, as a rank that may fail can be killed in the middle of the write.
        partial = folder / f"{rank}.partial"
        partial.write_bytes(pickle.dumps(result))
        partial.rename(folder / f"{rank}.result")
        if dist.is_initialized():
            dist.destroy_process_group()
    except BaseException:
        os.write(log, traceback.format_exc().encode())
        os._exit(1)
