"""One run of one entrant, in real processes.

The hosts only train, and leave a copy of their parameters every few steps. A referee in the launching process
evaluates the copies' mean, so no host ever pauses for it, and it ends the run once the target is reached.
"""

import importlib.util
import math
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
from _harness import fortunes, limited_links, measuring, processes
from _harness.recipes import gpt, language
from _harness.relay import LongLink
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from _race.entrants import ENTRANTS, Settings

LANGUAGES, WARM_UP_STEPS = 4, 20
_VALIDATION_WINDOWS = 32  # of each language
_STALLED_SECONDS = 600

Mark = dict[str, float]
"""At a "step": the last host's "seconds", the mean model's "loss", and the mean of the hosts' totals."""


class NotInstalled(RuntimeError):
    """An entrant's package is missing here."""


@dataclass(frozen=True)
class Task:
    """Host i reads language i modulo `LANGUAGES`, and the validation loss is over them all."""

    folder: Path
    size: gpt.Size
    tokens: int
    target: float

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return gpt.GPT(self.size)


@dataclass(frozen=True)
class Heat:
    """Attributes:
    link: None for one as fast as the machine, on which only the steps are counted.
    every: The steps from one mark to the next.
    """

    task: Task
    name: str
    settings: Settings
    hosts: int
    link: LongLink | None
    seed: int
    steps: int
    every: int

    def run(self, judged: bool = True, give_up: tuple[str, float] = ("step", math.inf)) -> list[Mark]:
        """The marks up to the first that meets the target, or that reaches the limit to `give_up` at."""
        if importlib.util.find_spec((entrant := ENTRANTS[self.name]).package) is None:
            raise NotInstalled(f"{entrant.label} did not race everywhere, as {entrant.package} is missing.")
        with (
            tempfile.TemporaryDirectory(prefix="torchgt-") as folder,
            ThreadPoolExecutor(1) as referee,
            processes.started(_train, self.hosts, self.link or 100_000, self, Path(folder), give_up) as job,
        ):
            return referee.submit(self._judge, Path(folder), job.check, judged, give_up).result()

    def _judge(
        self, folder: Path, check: Callable[[], object], judged: bool, give_up: tuple[str, float]
    ) -> list[Mark]:
        if self.link:  # take only the CPU time that the hosts leave
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)
        model, marks = self.task.model(0), []
        corpora = fortunes.load(self.task.folder, LANGUAGES)
        text = torch.cat([each.windows(self.task.size.context, _VALIDATION_WINDOWS) for each in corpora])
        for step, copies in self._copies(folder, check):
            vector_to_parameters(
                torch.stack([c.pop("parameters") for c in copies]).mean(0), model.parameters()
            )
            mark = {name: statistics.fmean(each[name] for each in copies) for name in copies[0]}
            marks.append(mark | {"step": step, "seconds": max(each["seconds"] for each in copies)})
            if judged:
                marks[-1]["loss"] = language.validation_loss(model, text, 16)
                if not marks[-1]["loss"] > self.task.target or marks[-1][give_up[0]] >= give_up[1]:
                    break
        return marks

    def _copies(
        self, folder: Path, check: Callable[[], object]
    ) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        for step in range(self.every, self.steps + 1, self.every):
            paths = [folder / f"{step}-{rank}" for rank in range(self.hosts)]
            deadline = time.monotonic() + _STALLED_SECONDS
            while late := [rank for rank, path in enumerate(paths) if not path.exists()]:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"hosts {late} of {self.name} hung before step {step}; try --resume")
                check()
                time.sleep(0.05)
            yield step, [torch.load(path) for path in paths]
            for path in paths:
                path.unlink()


def _train(heat: Heat, folder: Path, give_up: tuple[str, float]) -> None:
    task, rank = heat.task, dist.get_rank()
    text = fortunes.load(task.folder, LANGUAGES)[rank % LANGUAGES].train.unfold(0, task.size.context + 1, 1)
    draws = torch.Generator().manual_seed(heat.seed * limited_links.MAX_RANKS + rank)
    model = task.model(heat.seed)
    setup = ENTRANTS[heat.name].set_up(model, **heat.settings)
    comm = getattr(setup.optimizer, "comm", None)
    dist.barrier()
    began, sent, stepping = time.perf_counter(), limited_links.bytes_carried() or 0, 0.0
    for step in range(1, heat.steps + 1):
        setup.optimizer.param_groups[0]["lr"] = heat.settings["lr"] * min(step / WARM_UP_STEPS, 1)
        batch = text[torch.randint(len(text), (task.tokens // task.size.context,), generator=draws)]
        model.zero_grad()
        language.next_token_loss(setup.module, batch.long()).backward()
        stepping += measuring.seconds(setup.step)
        if step % heat.every == 0:
            copy: dict[str, Any] = {
                "seconds": time.perf_counter() - began,
                "bytes": (limited_links.bytes_carried() or 0) - sent,
                "parameters": parameters_to_vector(model.parameters()).detach(),
                **(
                    {"waiting": comm.seconds_waited, "stepping": stepping - comm.seconds_waited}
                    if comm
                    else {}
                ),
            }
            torch.save(copy, partial := folder / f"partial-{rank}")
            partial.rename(folder / f"{step}-{rank}")
            if give_up[0] == "seconds" and copy["seconds"] >= give_up[1]:
                break  # and leave the CPU to the referee, which may be far behind
    time.sleep(processes.TIMEOUT_SECONDS)  # others may still need this host; the launcher ends all together


def finish(marks: list[Mark], target: float) -> Mark | None:
    """Where the line between the last two marks crosses the target, if it does."""
    if not marks or not marks[-1]["loss"] <= target:
        return None
    if len(marks) == 1:
        return marks[0]
    before, after = marks[-2:]
    share = (before["loss"] - target) / (before["loss"] - after["loss"])
    return {name: value + share * (after[name] - value) for name, value in before.items()}
