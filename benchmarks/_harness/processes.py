"""Starting, freezing and ending processes, and running a function on each rank of a gloo group."""

import contextlib
import gc
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist

from _harness import limited_links
from _harness.relay import LongLink

Result = TypeVar("Result")
Kind = TypeVar("Kind", bound="Job")

TIMEOUT_SECONDS = 3600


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
    with started(worker, ranks, mbit, *args) as job:
        while job.check(wait=True):
            pass
        return [pickle.loads((job.folder / str(rank)).read_bytes()) for rank in range(ranks)]


class Job:
    """A process for each of some hosts. Each is forked from one that has done its imports."""

    def __init__(self, hosts: Sequence[limited_links.Host], folder: Path) -> None:
        self.hosts, self.folder, self._deadline = hosts, folder, time.monotonic() + TIMEOUT_SECONDS
        self.running: dict[int, Any] = {}

    def start(self, rank: int, worker: Callable[..., Any], *args: Any) -> None:
        call = pickle.dumps((worker, args))  # multiprocessing's own pickler would share tensors between ranks
        (process := limited_links.fork_server().Process(target=_main, args=(self.hosts[rank], call))).start()
        self.running[rank] = process

    def check(self, wait: bool = False) -> bool:
        """Whether any still runs, after waiting for one to end if asked. Raises on a failure or time-out."""
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError(f"ranks {list(self.running)} took more than {TIMEOUT_SECONDS} s")
        running = dict(self.running)
        ended = multiprocessing.connection.wait([each.sentinel for each in running.values()], left * wait)
        for rank, process in running.items():
            if process.sentinel in ended:
                process.join(10)
                if process.exitcode != 0:
                    raise RuntimeError(f"rank {rank} exited with code {process.exitcode}; see above")
                del self.running[rank]
        return bool(self.running)

    def end(self) -> None:
        """End the ranks and whatever they started. All stop first, or some would report a dead peer."""
        alive = [process for process in self.running.values() if process.is_alive()]
        for name in ("SIGSTOP", "SIGKILL"):
            for process in alive:
                with contextlib.suppress(AttributeError, ProcessLookupError):
                    os.killpg(process.pid, getattr(signal, name))
        for process in alive:
            process.kill()
            process.join(10)


@contextlib.contextmanager
def on_hosts(kind: type[Kind], count: int, mbit: int | LongLink | None = None) -> Iterator[Kind]:
    """On loopback, or on links of this rate. Leaving the block ends whatever still runs."""
    with limited_links.hosts(count, mbit) as hosts, tempfile.TemporaryDirectory(prefix="torchgt-") as name:
        job = kind(hosts, Path(name))
        try:
            yield job
        finally:
            job.end()


@contextlib.contextmanager
def started(worker: Callable[..., Any], ranks: int, mbit: int | LongLink | None, *args: Any) -> Iterator[Job]:
    """As `launch`, but the block runs meanwhile, and leaving it ends the ranks."""
    with on_hosts(Job, ranks, mbit) as job:
        for rank in range(ranks):
            job.start(rank, _in_group, rank, ranks, job.folder, worker, args)
        yield job


def _main(host: limited_links.Host, call: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher ends the ranks
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
    host.enter()
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or Decent-DP alone would move its model to a GPU
    torch.set_num_threads(1)
    gc.freeze()  # or a full collection would visit, and copy, all that the server imported
    worker, args = pickle.loads(call)
    worker(*args)


def _in_group(rank: int, ranks: int, folder: Path, worker: Callable[..., Any], args: Any) -> None:
    store = dist.FileStore(str(folder / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks, timeout=timedelta(minutes=5))
    (folder / str(rank)).write_bytes(pickle.dumps(worker(*args)))
    dist.barrier()
    dist.destroy_process_group()
