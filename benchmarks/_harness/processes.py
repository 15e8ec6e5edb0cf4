"""Running a function in one process a rank, over gloo, for a bounded time."""

import gc
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist

from _harness import limited_links
from _harness.relay import LongLink

Result = TypeVar("Result")

_TIMEOUT_SECONDS = 3600


def run_main(main: Callable[[], None]) -> None:
    """Call `main` so that Ctrl-C, `kill` and a closed terminal all unwind it, and so clean up."""

    def leave(number: int, _: object) -> NoReturn:
        sys.exit(128 + number)

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), leave)
    main()


def launch(
    worker: Callable[..., Result], ranks: int, mbit: int | LongLink | None, *args: Any
) -> list[Result]:
    """Call `worker(*args)` on each rank, with one thread and a default process group. Results in rank order.

    Args:
        mbit: The rate at which each rank can send, a link that has delay too, or None for loopback.
    """
    # Importing takes seconds, so one server does it and each rank is forked from that.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "torch._dynamo", "torchgt"])
    job = pickle.dumps((worker, args))  # multiprocessing's own pickler would share tensors between ranks
    with limited_links.hosts(ranks, mbit) as hosts, tempfile.TemporaryDirectory(prefix="torchgt-") as name:
        folder, processes = Path(name), []
        try:
            for rank, host in enumerate(hosts):
                processes.append(context.Process(target=_main, args=(rank, ranks, host, job, folder)))
                processes[-1].start()
            _watch(processes)
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
                    process.join(10)
        return [pickle.loads((folder / str(rank)).read_bytes()) for rank in range(ranks)]


def _watch(processes: Sequence[multiprocessing.process.BaseProcess]) -> None:
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    running = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        ended = multiprocessing.connection.wait(list(running), max(deadline - time.monotonic(), 0))
        if not ended:
            raise TimeoutError(f"ranks {list(running.values())} took more than {_TIMEOUT_SECONDS} s")
        for rank in [running.pop(sentinel) for sentinel in list(running) if sentinel in ended]:
            processes[rank].join(10)
            if processes[rank].exitcode != 0:
                raise RuntimeError(f"rank {rank} exited with code {processes[rank].exitcode}; see above")


def _main(rank: int, ranks: int, host: limited_links.Host, job: bytes, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher ends the ranks
    host.enter()
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or Decent-DP alone would move its model to a GPU
    torch.set_num_threads(1)
    gc.freeze()  # or a full collection would visit, and copy, all that the server imported
    worker, args = pickle.loads(job)
    store = dist.FileStore(str(folder / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks, timeout=timedelta(minutes=5))
    (folder / str(rank)).write_bytes(pickle.dumps(worker(*args)))
    dist.barrier()
    dist.destroy_process_group()
