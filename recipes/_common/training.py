"""Training the logistic model on every node at once, with work counted in epochs.

An epoch is as many component gradients as a node has samples. Every gradient counts: GT-SAGA pays for
filling its table, and GT-SVRG for its snapshots and for the second pass of each step. That is the
cost of the general method, though `torchgt.linear` spares a linear model the second pass.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchgt
from _common import logistic
from _common.mnist import Split


@dataclass(frozen=True)
class StepSize:
    """`scale` at every step or, with an offset, `scale / (k + offset)` at step k."""

    scale: float
    offset: int | None = None

    def __call__(self, step: int) -> float:
        return self.scale if self.offset is None else self.scale / (step + self.offset)

    def __str__(self) -> str:
        return f"{self.scale:g}" if self.offset is None else f"{self.scale:g}/(k+{self.offset})"


@dataclass(frozen=True)
class Problem:
    """The whole network's data and its optimum. Every process has the same one."""

    data: Split
    l2: float
    optimum: Tensor


@dataclass
class Result:
    """One run. Accuracies are those of the network's mean model, and costs are means over nodes."""

    step_size: str
    # One value an epoch, from epoch 0. The counts are running totals.
    residual: list[float] = field(default_factory=list)
    gradients: list[int] = field(default_factory=list)
    bytes_sent: list[float] = field(default_factory=list)
    train_accuracy: float | None = None
    unseen_accuracy: float | None = None
    diverged: bool = False  # then the lists end at the last finite residual


class Nodes:
    """A linear model with the data of the nodes that this process holds, and the work done on it so far."""

    def __init__(self, model: torchgt.linear.Logistic, comm: torchgt.Communicator, seed: int) -> None:
        self.model, self.comm, self.samples = model, comm, model.counts[0]
        self.generator = torch.Generator().manual_seed(seed)
        self.gradients = 0  # evaluated by each node
        self.rounds: float = 0  # of communication

    def draw(self, steps: int = 1) -> Tensor:
        """For each step, one sample's index for each node held."""
        # Drawn for the whole network, so that the run does not depend on how processes share the nodes.
        index = torch.randint(self.samples, (steps, self.comm.num_nodes), generator=self.generator)
        return index[:, self.comm.nodes.start : self.comm.nodes.stop]

    def advance(self, loop: Iterator[None], epoch: int) -> bool:
        """Train to the end of `epoch`. False if the optimizer stops, as its values are no longer finite."""
        try:
            while self.gradients < epoch * self.samples:
                next(loop)
        except FloatingPointError:
            return False
        return True

    def points(self) -> Tensor:
        """Each node's weights and intercept, as one row."""
        return self.model.coefficients.detach()[:, 0]


_TABLED = "gt-saga", "gt-sag", "dsa", "push-saga", "dsba"


def solver_loop(method: str, nodes: Nodes, step_size: StepSize, is_full: bool = False) -> Iterator[None]:
    """Run one of `torchgt.linear.METHODS` without end, and yield whenever an epoch may have ended."""
    samples, is_svrg = nodes.samples, method == "gt-svrg"
    options: dict[str, Any] = {"inner_steps": samples} if is_svrg else {}
    kind = torchgt.DSBA if method == "dsba" else partial(torchgt.linear.Solver, method=method)
    solver = kind(nodes.model, step_size(0), comm=nodes.comm, **options)
    if method in _TABLED:
        solver.initialize()
        nodes.gradients += samples
        yield
    cost, step = samples if is_full else 1 + is_svrg, 0
    while True:
        if is_svrg and step % samples == 0:
            nodes.gradients += samples  # the snapshot, which the next step takes
            yield
        steps = min(math.ceil((samples - nodes.gradients % samples) / cost), samples - step % samples)
        steps = steps if step_size.offset is None else 1
        solver.param_groups[0]["lr"] = step_size(step)
        solver.run(steps, index=None if is_full else nodes.draw(steps))
        nodes.gradients, nodes.rounds = nodes.gradients + steps * cost, (step := step + steps)
        yield


# For each method, an optimizer that takes the same topologies.
METHODS = {"dsgd": torchgt.DSGD, "gt-dsgd": torchgt.GTSGD, "gt-saga": torchgt.GTSGD, "gt-svrg": torchgt.GTSGD}


def train(
    problem: Problem,
    comm: torchgt.Communicator,
    method: str,
    step_size: StepSize,
    epochs: int,
    *,
    seed: int,
    device: torch.device,
    on_epoch: Callable[[Result], None] | None = None,
) -> Result:
    """Run one method from zero on a new communicator. Every process calls this, and gets the same result."""
    data, held = problem.data, slice(comm.nodes.start, comm.nodes.stop)
    model = torchgt.linear.Logistic(data.features[held], data.targets[held], l2=problem.l2).to(device)
    nodes = Nodes(model, comm, seed)
    loop = solver_loop(method, nodes, step_size)
    optimum = problem.optimum.to(device)
    result, measuring = Result(str(step_size)), 0  # the bytes of this function's own averages
    for epoch in range(epochs + 1):
        if not nodes.advance(loop, epoch):
            result.diverged = True
            return result
        distances = (nodes.points() - optimum).square().sum(dim=1)
        sent = torch.full_like(distances, (comm.bytes_sent - measuring) / len(distances))
        comm.wait()
        measuring -= comm.bytes_sent
        residual, bytes_sent = comm.average(torch.stack([distances, sent], dim=1)).tolist()
        measuring += comm.bytes_sent
        if not math.isfinite(residual):
            result.diverged = True
            return result
        result.residual.append(residual)
        result.gradients.append(nodes.gradients)
        result.bytes_sent.append(bytes_sent)
        if on_epoch:
            on_epoch(result)

    mean = comm.average(nodes.points()).cpu()
    result.train_accuracy = logistic.accuracy(mean, data.features, data.targets)
    result.unseen_accuracy = logistic.accuracy(mean, data.unseen_features, data.unseen_targets)
    return result
