"""One run of one entrant, in real processes on a real link.

The hosts only train, and leave a copy of their parameters every few steps. A referee in the launching process
evaluates the copies' mean, so no host ever pauses for it, and it ends the run once the target is reached.
"""

import os
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from _harness import limited_links, processes, stacked_gpt
from _harness.local_methods import Settings
from _harness.relay import LongLink

from _race.entrants import ENTRANTS
from _race.task import Mark, Task

_STALLED_SECONDS = 900


@dataclass(frozen=True)
class Heat:
    """Attributes:
    pass_seconds: A sleep makes each pass last this long, as if every host had a machine of its own.
    marks: The steps after which the hosts leave a copy.
    slow: The factor by which the first host's pass is longer.
    """

    task: Task
    name: str
    settings: Settings
    link: LongLink
    pass_seconds: float
    marks: range
    slow: float = 1

    def run(self, target: float | None = None) -> list[Mark]:
        """The marks up to the first that meets the target. Without one, they have no loss."""
        with (
            tempfile.TemporaryDirectory(prefix="torchgt-") as folder,
            ThreadPoolExecutor(1) as referee,
            processes.started(_train, self.task.hosts, self.link, self, Path(folder)) as job,
        ):
            return referee.submit(self._judge, Path(folder), job.check, target).result()

    def _judge(self, folder: Path, check: Callable[[], object], target: float | None) -> list[Mark]:
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)  # take only what the hosts leave
        passes, marks = stacked_gpt.Passes(stacked_gpt.new_model(self.task.size, 0), self.task.corpora()), []
        for step, copies in self._copies(folder, check):
            mean = [
                torch.stack(each).mean(0) for each in zip(*(c.pop("params") for c in copies), strict=True)
            ]
            mark = {name: statistics.fmean(each[name] for each in copies) for name in copies[0]}
            marks.append(mark | {"step": step, "seconds": max(each["seconds"] for each in copies)})
            if target is not None:
                marks[-1]["loss"] = passes.validation_loss(mean)
                if not marks[-1]["loss"] > target:
                    break
        return marks

    def _copies(
        self, folder: Path, check: Callable[[], object]
    ) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        for step in self.marks:
            paths = [folder / f"{step}-{rank}" for rank in range(self.task.hosts)]
            deadline = time.monotonic() + _STALLED_SECONDS
            while late := [rank for rank, path in enumerate(paths) if not path.exists()]:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"hosts {late} of {self.name} hung before step {step}; try --resume")
                check()
                time.sleep(0.05)
            yield step, [torch.load(path) for path in paths]
            for path in paths:
                path.unlink()


def _train(heat: Heat, folder: Path) -> None:
    task, rank = heat.task, dist.get_rank()
    corpus, model = task.corpora()[rank], stacked_gpt.new_model(task.size, 0)
    batches, passes = (
        stacked_gpt.batches(corpus, task.size, task.tokens, 0, rank),
        stacked_gpt.Passes(model, []),
    )
    setup, params = ENTRANTS[heat.name].set_up(model, **heat.settings), list(model.parameters())
    comm = getattr(setup.optimizer, "comm", None)
    dist.barrier()
    began, sent, stepping = time.perf_counter(), limited_links.bytes_carried() or 0, 0.0
    for step in range(1, heat.marks[-1] + 1):
        end = time.perf_counter() + heat.pass_seconds * (1 if rank else heat.slow)
        gradients = passes.gradients(params, next(batches))
        time.sleep(max(end - time.perf_counter(), 0))
        setup.give(gradients)
        task.step(setup.optimizer, heat.settings["lr"], step)
        stepping += time.perf_counter() - end
        if step in heat.marks:
            copy: dict[str, Any] = {
                "seconds": time.perf_counter() - began,
                "bytes": (limited_links.bytes_carried() or 0) - sent,
                "params": [param.detach() for param in params],
            }
            if comm:
                copy |= {"waiting": comm.seconds_waited, "stepping": stepping - comm.seconds_waited}
            torch.save(copy, partial := folder / f"partial-{rank}")
            partial.rename(folder / f"{step}-{rank}")
    time.sleep(processes.TIMEOUT_SECONDS)  # others may still need this host; the launcher ends all together
