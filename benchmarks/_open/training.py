"""A small GPT on 4 nodes with a language each: with one slow node, and with nodes that come and go.

Each step is padded to a set time with a sleep, as if every node had a machine of its own. Nodes only leave
copies of their parameters, whose mean is evaluated afterwards.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from _harness import fortunes, measuring, processes
from _harness.recipes import gpt, language
from _harness.tuning import best_of, tune
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchgt
from _open.crew import Site, assembled, sleep_until

NODES, BATCH, WARM_UP, SLOWNESS = 4, 4, 20, 4
OPEN, LOCKSTEP, DDP = "GTAdamW, open network", "GTAdamW, in lockstep", "DDP with AdamW"


@dataclass(frozen=True)
class Job:
    folder: Path
    size: gpt.Size
    steps: int
    lr: float
    seed: int
    step_time: float
    has_slow_node: bool = False
    decays: bool = False

    def time_of(self, node: int) -> float:
        return self.step_time * (SLOWNESS if self.has_slow_node and node == NODES - 1 else 1)

    def loss(self, parameters: Iterable[Tensor]) -> float:
        """Of their mean."""
        model = gpt.GPT(self.size)
        vector_to_parameters(torch.stack(list(parameters)).mean(dim=0), model.parameters())
        text = torch.cat([each.windows(self.size.context, 32) for each in fortunes.load(self.folder, NODES)])
        return language.validation_loss(model, text, len(text))


def train(
    comm: Any, job: Job, node: int, on_step: Callable[[int], None] = lambda step: None
) -> list[tuple[float, Tensor]]:
    """The time and the parameters after each step. No communicator stands for DDP."""
    text = fortunes.load(job.folder, NODES)[node].train.unfold(0, job.size.context + 1, 1)
    torch.manual_seed(job.seed)
    module = model = gpt.GPT(job.size)
    options: dict[str, Any] = {"lr": job.lr, "betas": (0.9, 0.95)}
    if comm is None:
        module, optimizer = DistributedDataParallel(model), torch.optim.AdamW(model.parameters(), **options)  # type: ignore[assignment]
    else:
        optimizer = torchgt.GTAdamW(model.parameters(), **options, comm=comm)  # type: ignore[assignment]
    decay = partial(gpt.warm_up_and_decay, steps=job.steps)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, decay if job.decays else lambda s: min((s + 1) / WARM_UP, 1)
    )
    start, steps = 0, iter(range(job.steps))
    if isinstance(comm, torchgt.OpenCommunicator):
        start = torchgt.catch_up({"model": model, "optimizer": optimizer, "schedule": schedule}, comm)
        steps = comm.steps(job.steps)
    draws = torch.Generator().manual_seed((job.seed * NODES + node) * job.steps + start)
    clock = (lambda: comm.time) if hasattr(comm, "time") else time.monotonic
    history, began = [], clock()
    for step in steps:
        due = time.monotonic() + job.time_of(node) * (not hasattr(comm, "time"))
        if comm is None:  # its exchange is in the backward pass, which a sleep afterwards would repeat
            sleep_until(due - job.step_time / 4)
        optimizer.zero_grad()
        batch = text[torch.randint(len(text), (BATCH,), generator=draws)]
        language.next_token_loss(module, batch.long()).backward()
        sleep_until(due if comm else 0)
        optimizer.step()
        schedule.step()
        on_step(step)
        history.append((clock() - began, parameters_to_vector(model.parameters()).detach().half()))
    return history


def _in_lockstep(name: str, job: Job) -> list[tuple[float, Tensor]]:
    return train(None if name == DDP else torchgt.DistributedCommunicator(), job, dist.get_rank())


def _on_site(site: Site, job: Job, min_nodes: int) -> None:
    def on_step(step: int) -> None:
        site.report(step=step)
        (site.folder / f"awaited-{site.node}").unlink(missing_ok=True)
        if step > 0.82 * job.steps and any(site.folder.glob("awaited-*")):
            time.sleep(0.5)  # or a short run might end before a restarted node is back

    with site.connect(6, min_nodes=min_nodes) as comm:
        history = train(comm, job, site.node, on_step)
    torch.save(history, site.folder / str(site.node))


def run(name: str, job: Job, faults: Iterable[tuple[float, str, int]] = ()) -> tuple[list[Any], int]:
    """Each node's history, and the steps of all together. A fault comes at a share of the run."""
    if name != OPEN:
        return processes.launch(_in_lockstep, NODES, None, name, job), NODES * job.steps
    with assembled(NODES) as crew:
        for node in range(NODES):
            crew.start(node, _on_site, job, NODES)
        for share, kind, node in faults:
            crew.wait_for_step(round(share * job.steps))
            crew.start(node, _on_site, job, 2) if kind == "start" else getattr(crew, kind)(node)
            if kind == "kill":
                (crew.folder / f"awaited-{node}").touch()
        crew.finish(600)
        return [torch.load(crew.folder / str(node)) for node in range(NODES)], len(crew.reports("step"))


def reached(job: Job, histories: list[Any], target: float) -> float:
    """The seconds after which the mean of the nodes' latest parameters meets the target, by interpolation."""
    before = 0.0, float("inf")
    for moment, _ in histories[0][19::10]:
        latest = [
            [x for when, x in each if when <= moment + job.step_time / 2][-1].float() for each in histories
        ]
        if (loss := job.loss(latest)) <= target:
            return moment - (moment - before[0]) * (target - loss) / (before[1] - loss)
        before = moment, loss
    return float("inf")


def _simulated_seconds(name: str, job: Job, target: float) -> float:
    """For tuning. In lockstep the iterates do not depend on the pace, so those run as fast as they can."""
    if name == OPEN:
        times = {node: job.time_of(node) for node in range(NODES)}
        histories = torchgt.simulate_open(lambda comm: train(comm, job, comm.node), NODES, step_time=times)
        seconds = reached(job, list(histories.values()), target)
    else:
        pace = job.time_of(NODES - 1)
        counted = [
            [(pace * (i + 1), x) for i, (_, x) in enumerate(each)]
            for each in run(name, replace(job, step_time=0))[0]
        ]
        seconds = reached(job, counted, target)
    print(f"{name}, lr {job.lr:.2g}: {seconds:.1f}", file=sys.stderr)
    return seconds


def slow_node(args: argparse.Namespace, base: Job, target: float) -> tuple[str, dict[str, Any]]:
    base, results = replace(base, has_slow_node=True), {}
    for name, share in ((OPEN, 1.0), (LOCKSTEP, 0.7), (DDP, 0.7)):
        job = replace(base, steps=round(share * base.steps))

        def cost(lr: float, name: str = name, job: Job = job) -> float:
            trial = replace(job, lr=lr, seed=0)
            return measuring.piece(
                args, (name, trial, target), partial(_simulated_seconds, name, trial, target)
            )

        def timed(name: str, job: Job) -> dict[str, float]:
            histories = run(name, job)[0]
            paces = [len(each) / each[-1][0] for each in histories[:-1]]
            return {"lr": job.lr, "seconds": reached(job, histories, target), "pace": statistics.fmean(paces)}

        job = replace(job, lr=job.lr if args.quick else best_of(tune(cost, job.lr, factor=1.5)))
        results[name] = measuring.piece(args, ("timed", name, job, target), partial(timed, name, job))
    even = run(OPEN, replace(base, has_slow_node=False, steps=base.steps // 4))[0]
    full = statistics.fmean(len(each) / each[-1][0] for each in even)
    rows = [
        [
            name,
            f"{each['lr']:.2g}",
            f"{each['seconds']:.1f}",
            f"{each['seconds'] / results[OPEN]['seconds']:.2f}",
            f"{each['pace'] / full:.1%}",
        ]
        for name, each in results.items()
    ]
    header = [
        f"one of {NODES} nodes {SLOWNESS} times slower",
        "lr",
        f"seconds to {target:g}",
        "/ open",
        "the others' pace",
    ]
    return measuring.table(header, rows), results


def churn(args: argparse.Namespace, base: Job, seeds: int) -> tuple[str, dict[str, Any]]:
    """Each node is away for a tenth of the run, dead or frozen, so that run has more steps."""
    away = [
        (0.1, "kill", "start", 0),
        (0.3, "freeze", "wake", 1),
        (0.5, "kill", "start", 2),
        (0.7, "kill", "start", 3),
    ]
    faults = [each for at, off, on, node in away for each in ((at, off, node), (at + 0.1, on, node))]

    def final(job: Job, faults: list[tuple[float, str, int]]) -> list[float]:
        histories, steps = run(OPEN, job, faults)
        return [job.loss(each[-1][1].float() for each in histories), steps]

    results = []
    for job in (replace(base, seed=seed, decays=True) for seed in range(1, seeds + 1)):
        disturbed = replace(job, steps=round(job.steps / 0.9))
        results.append(
            [
                measuring.piece(args, ("churn", each), partial(final, *each))
                for each in ((job, []), (disturbed, faults))
            ]
        )
    rows = [
        [seed, *(f"{loss:.3f} ({steps:,})" for loss, steps in pair), f"{pair[1][0] - pair[0][0]:+.3f}"]
        for seed, pair in enumerate(results, 1)
    ]
    header = ["seed", "undisturbed: loss (all nodes' steps)", "coming and going", "difference"]
    return measuring.table(header, rows), {"runs": results}
