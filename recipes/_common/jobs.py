"""Running an experiment in one process, or shared among torchrun's processes."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist

import torchgt
from _common.cli import InputError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Job:
    device: torch.device
    rank: int = 0
    local_rank: int = 0
    processes: int = 1

    def communicator(self, topology: torchgt.Topology) -> torchgt.Communicator:
        if self.processes == 1:
            return torchgt.MatrixCommunicator(topology)
        return torchgt.DistributedCommunicator(topology, stacked=True)

    def sharing(self) -> dict[str, Any]:
        """Arguments for `experiments.run`, with which the processes share its runs and their results."""
        return {"executor": _Shared(self) if self.processes > 1 else None, "progress": self.rank == 0}

    def barrier(self) -> None:
        if self.processes > 1:
            dist.barrier()

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, by rank. A collective."""
        values: list[Any] = [value] * self.processes
        if self.processes > 1:
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block meets a mistake in one process, raise it in all, so that none is left waiting."""
        mistake = None
        try:
            yield
        except InputError as error:
            mistake = str(error)
        mistakes = self.gather(mistake)
        for rank, message in enumerate(mistakes):
            if message is not None:
                raise InputError(message if len(set(mistakes)) == 1 else f"on rank {rank}, {message}")


class _Shared:
    """An executor that every process gives the same calls. They take turns, once a result is asked for."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._waiting: list[tuple[Future[Any], Callable[[], Any]]] = []

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.done = self._finish  # type: ignore[method-assign]
        self._waiting.append((future, partial(function, *args)))
        return future

    def _finish(self) -> bool:
        job, waiting, self._waiting = self._job, self._waiting, []
        shares = job.gather([call() for _, call in waiting[job.rank :: job.processes]])
        for number, (future, _) in enumerate(waiting):
            future.set_result(shares[number % job.processes][number // job.processes])
        return True


@contextmanager
def launch(device_name: str) -> Iterator[Job]:
    """Choose this process's device and, under torchrun, join the others."""
    # The tensors are small, and on a busy machine threads that wait for each other cost tenfold.
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    device = _usable_device(f"cuda:{local_rank}" if device_name == "cuda" else device_name)
    if processes == 1:
        yield Job(device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    yield Job(device, dist.get_rank(), local_rank, processes)
    dist.destroy_process_group()


def _usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except Exception as error:  # each backend has its own way to say that it is missing
        reason = str(error).strip().split("\n")[0].split(". ")[0]
        raise InputError(f"cannot compute in float64 on --device {name} ({reason}); try cpu") from error
    return device
