"""The race's task on its thin link, on an open network: calm, with a slow node, and with restarts.

The nodes only train, and leave a copy of their parameters at set times. The launcher evaluates their mean.
"""

import argparse
import math
import statistics
import sys
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from _harness import limited_links, measuring, stacked_gpt
from _harness.recipes import gpt
from _harness.relay import LongLink
from _race.entrants import ALONE, DDP, ENTRANTS
from _race.heat import Heat
from _race.task import Mark, Task, finish

import torchgt
from _open.crew import Crew, Site, assembled, sleep_until

NODES, SLOWNESS = 4, 4
_OURS = ENTRANTS["gtloco"].start  # the race's best on this link
_RIVAL = ENTRANTS["streaming"].start | ENTRANTS["streaming"].faster  # with its fewest steps in the race
_SETTLED = 2  # marks after its return, from which a node counts as back


@dataclass(frozen=True)
class Run:
    """Attributes:
    slowness: Of the last node.
    kill_every: The marks from one kill to the next, which hits another node. It is started again at once.
    """

    task: Task
    link: LongLink
    pass_seconds: float
    slowness: int = 1
    kill_every: int = 10**9

    @property
    def between_marks(self) -> float:
        return self.task.every * self.pass_seconds

    def until(self, target: float, tokens: float) -> list[Mark]:
        """The marks until both the loss and the count of all nodes' tokens have been reached."""
        passes = stacked_gpt.Passes(stacked_gpt.new_model(self.task.size, 0), self.task.corpora())
        with assembled(NODES, self.link) as crew:
            for node in range(NODES):
                crew.start(node, _train, self, NODES)
            crew.wait_for_step(0)
            began, marks = crew.reports("step")[0]["began"], list[Mark]()
            for number in range(1, 100):
                slot = math.floor(began / self.between_marks) + number + 1
                sleep_until(slot * self.between_marks + 2 * self.slowness * self.pass_seconds + 0.2)
                crew.wait(lambda: True)
                copies = [torch.load(path) for path in crew.folder.glob(f"{slot}-*")]
                if not copies:  # a busy machine has held up every node
                    continue
                mean = [torch.stack(each).mean(0) for each in zip(*copies, strict=True)]
                marks.append(self._mark(crew, began, slot))
                marks[-1] |= {"present": len(copies), "loss": passes.validation_loss(mean)}
                print(f"{self.slowness} times slower, {marks[-1]}", file=sys.stderr)
                has_arrived = any(mark["loss"] <= target for mark in marks)
                if number > 1 and has_arrived and marks[-1]["tokens"] >= tokens:
                    return marks
                if number % self.kill_every == 0:
                    crew.kill(node := number // self.kill_every % NODES)
                    crew.start(node, _train, self, 2)
        raise TimeoutError(f"the loss did not fall to {target:.3f}")

    def alone(self) -> list[Mark]:
        """With no communication, as the race measures it."""
        marks = range(self.task.every // 4, self.task.every, self.task.every // 2)
        return Heat(self.task, ALONE, ENTRANTS[ALONE].start, self.link, self.pass_seconds, marks).run()

    def _mark(self, crew: Crew, began: float, slot: int) -> Mark:
        moment = slot * self.between_marks
        steps = [each for each in crew.reports("step") if each["time"] <= moment]
        first = [each for each in steps if each["node"] == 0]
        return {
            "seconds": moment - began,
            "tokens": len(steps) * self.task.tokens,
            "steps": len(first),
            "bytes": first[-1]["bytes"] / len(first),
        }


def _train(site: Site, run: Run, min_nodes: int) -> None:
    task, model = run.task, stacked_gpt.new_model(run.task.size, 0)
    params, passes = list(model.parameters()), stacked_gpt.Passes(model, [])
    seconds = run.pass_seconds * (run.slowness if site.node == NODES - 1 else 1)
    comm = site.connect(min_nodes=min_nodes)
    optimizer = ENTRANTS["gtloco"].build(params, comm=comm, **_OURS, **stacked_gpt.ADAMW)
    start = torchgt.catch_up({"model": model, "optimizer": optimizer}, comm)
    batches, saved = (
        stacked_gpt.batches(task.corpora()[site.node], task.size, task.tokens, start, site.node),
        0,
    )
    for step in comm.steps(10**9):
        began = time.monotonic()
        for param, gradient in zip(params, passes.gradients(params, next(batches)), strict=True):
            param.grad = gradient
        if saved < (saved := math.floor(began / run.between_marks)):
            torch.save([param.detach() for param in params], partial := site.folder / f"partial-{site.node}")
            partial.rename(site.folder / f"{saved}-{site.node}")
        sleep_until(began + seconds)
        task.step(optimizer, _OURS["lr"], step + 1)
        site.report(step=step, began=began, bytes=limited_links.bytes_carried())


def _pace(marks: list[Mark]) -> float:
    """The first node's seconds a step, after the first mark."""
    return (marks[-1]["seconds"] - marks[0]["seconds"]) / max(marks[-1]["steps"] - marks[0]["steps"], 1)


def _crossing(marks: list[Mark], target: float) -> Mark:
    first = next(i for i, mark in enumerate(marks) if mark["loss"] <= target)
    return finish(marks[: first + 1], target) or {}


def _differences(calm: list[Mark], killed: list[Mark]) -> dict[str, float]:
    """In the loss at equal tokens, from the first kill on. An absent node's language is forgotten."""
    tokens, losses = ([mark[name] for mark in calm] for name in ("tokens", "loss"))
    first = next((i for i, mark in enumerate(killed) if mark["present"] < NODES), 0)
    gaps = {
        i: mark["loss"] - float(np.interp(mark["tokens"], tokens, losses))
        for i, mark in enumerate(killed)
        if i == first or (i > first and mark["tokens"] <= tokens[-1])
    }
    back = [i for i in gaps if all(mark["present"] == NODES for mark in killed[max(i - _SETTLED, 0) : i + 1])]
    return {"back": statistics.fmean([gaps[i] for i in back] or [math.nan]), "worst": max(gaps.values())}


def measure(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    if args.quick:
        base, steps = Run(Task(args.fortunes, NODES, gpt.Size(1, 32), 128, 20), LongLink(20, 5), 0.04), 40
    else:
        base, steps = (
            Run(Task(args.fortunes, NODES, gpt.Size(2, 192), 128, 100), LongLink(1, 25, 2), 0.15),
            1000,
        )
    if note := limited_links.why_unavailable(base.link):
        return note, {}

    def kept(function: Any, *arguments: Any) -> list[Mark]:
        return measuring.piece(args, (function.__self__, arguments), partial(function, *arguments))

    target = kept(base.task.simulate, DDP, ENTRANTS[DDP].start, steps)[-1]["loss"]
    rival = _crossing(kept(base.task.simulate, "streaming", _RIVAL, 6 * steps, target), target)["step"]
    calm = kept(base.until, target, 0)
    slow = kept(replace(base, slowness=SLOWNESS).until, target, 0)
    killed = kept(replace(base, kill_every=2 if args.quick else 8).until, math.inf, calm[-1]["tokens"])
    alone = _pace([mark | {"steps": mark["step"]} for mark in kept(base.alone)])
    data = {
        "calm": _crossing(calm, target) | {"computing": alone / _pace(calm)},
        "slow": _crossing(slow, target) | {"computing": alone / _pace(slow)},
        "rival": rival * SLOWNESS * base.pass_seconds,
        "restarts": _differences(calm, killed),
        "runs": [calm, slow, killed],
    }
    return _describe(base, target, data), data


def _describe(base: Run, target: float, data: dict[str, Any]) -> str:
    rows = [
        [label, f"{each['seconds']:.0f}", f"{each['computing']:.1%}", f"{each['bytes'] / 1e3:.1f}"]
        for label, each in (
            ("Undisturbed", data["calm"]),
            (f"One node {SLOWNESS} times slower", data["slow"]),
        )
    ]
    table = measuring.table([str(base.link), f"seconds to {target:.3f}", "computing", "kB a step"], rows)
    return (
        f"{table}\n\nWith that slow node and a link that costs nothing, Streaming DiLoCo would take "
        f"{data['rival']:.0f} s, or {data['rival'] / data['slow']['seconds']:.2f} times as long. Restarts "
        f"changed the loss at equal tokens by {data['restarts']['back']:+.3f} with all nodes back, and by up "
        f"to {data['restarts']['worst']:+.3f} in between."
    )
