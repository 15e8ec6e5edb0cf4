"""Running a function in one process a rank, over gloo, for a bounded time."""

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
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist

from _harness import limited_links
from _harness.relay import LongLink

Result = TypeVar("Result")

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
    """Ranks that have been started."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._deadline = folder, time.monotonic() + TIMEOUT_SECONDS
        self.running: dict[int, multiprocessing.process.BaseProcess] = {}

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
        for process in self.running.values() if hasattr(os, "killpg") else ():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGSTOP)  # type: ignore[arg-type]
        for process in self.running.values():
            with contextlib.suppress(AttributeError, ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # type: ignore[arg-type]
            process.kill()
            process.join(10)


@contextlib.contextmanager
def started(worker: Callable[..., Any], ranks: int, mbit: int | LongLink | None, *args: Any) -> Iterator[Job]:
    """As `launch`, but the block runs meanwhile, and leaving it ends the ranks."""
    context = limited_links.fork_server()
    call = pickle.dumps((worker, args))  # multiprocessing's own pickler would share tensors between ranks
    with limited_links.hosts(ranks, mbit) as hosts, tempfile.TemporaryDirectory(prefix="torchgt-") as name:
        job = Job(Path(name))
        try:
            for rank, host in enumerate(hosts):
                (process := context.Process(target=_main, args=(rank, ranks, host, call, job.folder))).start()
                job.running[rank] = process
            yield job
        finally:
            job.end()


def _main(rank: int, ranks: int, host: limited_links.Host, job: bytes, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher ends the ranks
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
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
