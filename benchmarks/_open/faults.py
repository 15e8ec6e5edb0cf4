"""Quadratics on 8 nodes that are killed, frozen and started again. A sleep stands for the computing."""

import heapq
import random
import statistics
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from _harness import measuring

import torchgt
from _open.crew import Crew, Site, assembled, resources, sleep_until

WITNESSES = 2  # the last nodes, which are frozen but never killed, so that a leak has time to show


@dataclass(frozen=True)
class Job:
    nodes: int = 8
    size: int = 2**17  # in float64, so that an update is 2.1 MB
    step_time: float = 0.25
    steps: int = 10**9
    meet_every: int | None = None
    timeout: float = 300.0
    sync_every: int | None = None  # for GTLoCo, in place of GTSGD


def work(site: Site, job: Job, min_nodes: int) -> None:
    warnings.filterwarnings("ignore", ".*leaves out the nodes")
    generator = torch.Generator().manual_seed(0)
    curvatures = 0.8 + 0.2 * torch.rand(job.nodes, job.size, generator=generator, dtype=torch.float64)
    targets = torch.randn(job.nodes, job.size, generator=generator, dtype=torch.float64)
    x = torch.zeros(job.size, dtype=torch.float64, requires_grad=True)
    with site.connect(job.timeout, min_nodes=min_nodes) as comm:
        optimizer: torch.optim.Optimizer
        if job.sync_every:
            optimizer = torchgt.GTLoCo(torch.optim.SGD([x], lr=0.1), job.sync_every, comm=comm)
        else:
            optimizer = torchgt.GTSGD([x], lr=0.2, comm=comm)
        torchgt.catch_up({"optimizer": optimizer}, comm)
        for step in comm.steps(job.steps, meet_every=job.meet_every):
            time.sleep(job.step_time)
            x.grad = curvatures[site.node] * (x.detach() - targets[site.node])
            optimizer.step()
            site.report(step=step, **resources())
            if job.meet_every and step % job.meet_every == 0:
                shares = comm.average(torch.eye(job.nodes, dtype=torch.float64)[site.node])
                site.report(is_mean=bool((shares[shares > 0] == 1 / int(shares.count_nonzero())).all()))
        optimum = (curvatures * targets).sum(dim=0) / curvatures.sum(dim=0)
        site.report(error=(x.detach() - optimum).square().sum().item())


def disturb(
    crew: Crew, job: Job, count: int, interval: float, longest: float, seed: int
) -> list[tuple[str, int, float, float]]:
    """Each fault's kind, node, beginning and end. Faults may overlap, but leave half the nodes alone."""
    draws, began = random.Random(seed), time.monotonic()
    faults, returns = [], list[tuple[float, int, str]]()

    def bring_back(until: float, most_away: int) -> None:
        while returns and (returns[0][0] <= until or len(returns) > most_away):
            moment, node, kind = heapq.heappop(returns)
            sleep_until(moment)
            crew.start(node, work, job, 2) if kind == "kill" else crew.wake(node)

    for number in range(count):
        bring_back(moment := began + interval * (number + draws.random() / 4), job.nodes // 2 - 1)
        sleep_until(moment)
        node = draws.choice(sorted(set(range(job.nodes)) - {node for _, node, _ in returns}))
        kind = "freeze" if node >= job.nodes - WITNESSES else draws.choice(["kill", "kill", "freeze"])
        crew.wait(lambda: True)
        crew.kill(node) if kind == "kill" else crew.freeze(node)
        faults.append((kind, node, now := time.monotonic(), end := now + draws.uniform(0.1, 1) * longest))
        heapq.heappush(returns, (end, node, kind))
    bring_back(0, 0)
    return faults


def soak(count: int, quick: bool, seed: int, sync_every: int | None = None) -> tuple[str, dict[str, Any]]:
    """With `sync_every`, a round takes as long as a step does without, and the model is that much smaller."""
    interval, longest, finer = 1.0, 1 if quick else 5, sync_every or 1
    step_time = (0.015 if quick else 0.2) / finer
    steps = round((count * interval + longest + 1) / step_time) + (600 * finer if sync_every else 300)
    job = Job(*(4, 64) if quick else (8, 2**17 // finer), step_time, steps, 20 * finer, 6, sync_every)
    with assembled(job.nodes) as crew:
        for node in range(job.nodes):
            crew.start(node, work, job, job.nodes)
        crew.wait_for_step(20)
        faults = disturb(crew, job, count, interval, longest, seed)
        crew.finish(120 + 8 * steps * step_time)
        errors = [each["error"] for each in crew.reports("error")]
        means = [each["is_mean"] for each in crew.reports("is_mean")]
        watched = [each for each in crew.reports("threads") if each["node"] >= job.nodes - WITNESSES]
    began, quarter = faults[0][2], (faults[-1][3] - faults[0][2]) / 4
    parts = [
        [each for each in watched if (each["time"] - began) // quarter == i] or watched for i in range(-1, 4)
    ]
    rows = [
        [name, *(f"{statistics.median(each[name] for each in part):.0f}" for part in (*parts, watched[-20:]))]
        for name in ("megabytes", "threads", "descriptors")
    ]
    kinds = Counter(kind for kind, *_ in faults)
    text = (
        f"{'GTLoCo' if sync_every else 'GTSGD'}: {kinds['kill']} kills and {kinds['freeze']} freezes on "
        f"{job.nodes} nodes, with a model of {8 * job.size / 1e6:.1f} MB. {len(errors)} nodes finished, with "
        f"squared errors up to {max(errors):.1e}. Of {len(means)} averages, {means.count(False)} were "
        "wrong.\n\n"
    ) + measuring.table(
        ["a node that is never killed", "before", "1st quarter", "2nd", "3rd", "4th", "after"], rows
    )
    right = len(errors) == job.nodes and max(errors) < 1e-20 and all(means)
    return text, {"errors": errors, "resources": rows, "right": right}


def pace(count: int, quick: bool, seed: int) -> tuple[str, dict[str, Any]]:
    job, interval = (Job(4, 64, 0.01), 0.5) if quick else (Job(), 30.0)
    with assembled(job.nodes) as crew:
        for node in range(job.nodes):
            crew.start(node, work, job, job.nodes)
        crew.wait_for_step(10)
        began = time.monotonic()
        sleep_until(middle := began + interval)
        faults = disturb(crew, job, count, interval, interval * 2 / 3, seed)
        sleep_until(end := middle + count * interval)
        reports = crew.reports("step")

    def rate(first: float, last: float, without: int | None) -> float:
        """The mean over the other nodes of their steps a second."""
        times = [
            [r["time"] for r in reports if r["node"] == node and first <= r["time"] < last]
            for node in range(job.nodes)
            if node != without
        ]
        return statistics.fmean((len(each) - 1) / (each[-1] - each[0]) for each in times if len(each) > 1)

    calm, ends = rate(began, middle, None), [*(fault[2] for fault in faults[1:]), end]
    shares = [rate(first, last, node) / calm for (_, node, first, _), last in zip(faults, ends, strict=True)]
    each = ", ".join(f"{fault[0]} {share:.1%}" for fault, share in zip(faults, shares, strict=True))
    text = (
        f"With a fault every {interval:g} s, the other nodes kept {statistics.fmean(shares):.1%} of the "
        f"{calm:.2f} steps a second that they took before ({each})."
    )
    return text, {"calm": calm, "shares": shares}
