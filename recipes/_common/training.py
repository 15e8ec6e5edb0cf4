"""Training the logistic model on every node at once, with work counted in epochs.

An epoch is as many component gradients as a node has samples. Every gradient counts: GT-SAGA pays for
filling its table, and GT-SVRG for its snapshots and for the second pass of each step.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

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
    """The models and data of the nodes that this process holds."""

    def __init__(self, problem: Problem, comm: torchgt.Communicator, seed: int, device: torch.device) -> None:
        self.comm, self.l2, self.device = comm, problem.l2, device
        self.held = slice(comm.nodes.start, comm.nodes.stop)
        self.features = problem.data.features[self.held].to(device)
        self.targets = problem.data.targets[self.held, :, None].to(device)
        num_held, self.samples, pixels = self.features.shape
        self.rows = torch.arange(num_held, device=device)[:, None]
        self.generator = torch.Generator().manual_seed(seed)
        self.gradients = 0  # evaluated so far by each node

        model = nn.Linear(pixels, 1, dtype=torch.float64, device=device)
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        self.models = torchgt.StackedModule(model, num_held)
        self.weight, self.bias = self.models.parameters()

    def optimizer(self, kind: Callable[..., Any], lr: float, **options: Any) -> Any:
        """An optimizer with L2 on the weights and not on the intercept."""
        groups = [{"params": [self.weight], "weight_decay": self.l2}, {"params": [self.bias]}]
        return kind(groups, lr=lr, comm=self.comm, **options)

    def draw(self) -> Tensor:
        """One sample's index for each node held."""
        # Drawn for the whole network, so that the run does not depend on how processes share the nodes.
        index = torch.randint(self.samples, (self.comm.num_nodes,), generator=self.generator)
        return index[self.held].to(self.device)

    def backward(self, index: Tensor | int | None = None) -> Tensor:
        """Leave in `.grad` the gradient of one sample a node or, with no index, of all of its samples."""
        features, targets = self.features, self.targets
        if index is not None:
            columns = torch.as_tensor(index, device=self.device).reshape(-1, 1)
            features, targets = features[self.rows, columns], targets[self.rows, columns]
        self.gradients += features.shape[1]
        self.models.zero_grad()
        loss = self.models.loss(binary_cross_entropy_with_logits, self.models(features), targets)
        loss.backward()
        return loss

    def points(self) -> Tensor:
        """Each node's weights and intercept, as one row."""
        return torch.cat([self.weight.detach()[:, 0], self.bias.detach()], dim=1)


def _sgd_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, step_size(0))
    for step in count():
        _set_lr(optimizer, step_size(step))
        nodes.backward(nodes.draw())
        optimizer.step()
        yield


def _saga_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, step_size(0), num_components=nodes.samples)
    optimizer.initialize(nodes.backward)
    yield
    for step in count():
        _set_lr(optimizer, step_size(step))
        index = nodes.draw()
        nodes.backward(index)
        optimizer.step(index=index)
        yield


def _svrg_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, step_size(0))
    for step in count():
        if step % nodes.samples == 0:
            optimizer.snapshot(nodes.backward)
            yield
        _set_lr(optimizer, step_size(step))
        optimizer.step(partial(nodes.backward, nodes.draw()))
        yield


def _set_lr(optimizer: torch.optim.Optimizer, lr: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = lr


@dataclass(frozen=True)
class Method:
    optimizer: Callable[..., Any]
    # Endless, and yields whenever it has evaluated gradients.
    loop: Callable[[Callable[..., Any], Nodes, StepSize], Iterator[None]]


METHODS = {
    "dsgd": Method(torchgt.DSGD, _sgd_loop),
    "gt-dsgd": Method(torchgt.GTSGD, _sgd_loop),
    "gt-saga": Method(partial(torchgt.GTSAGA, num_components=1), _saga_loop),  # the loop gives the number
    "gt-svrg": Method(torchgt.GTSVRG, _svrg_loop),
}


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
    nodes = Nodes(problem, comm, seed, device)
    loop = METHODS[method].loop(METHODS[method].optimizer, nodes, step_size)
    optimum = problem.optimum.to(device)
    result = Result(str(step_size))
    for epoch in range(epochs + 1):
        while nodes.gradients < epoch * nodes.samples:
            next(loop)
        distances = (nodes.points() - optimum).square().sum(dim=1)
        sent = torch.full_like(distances, comm.bytes_sent / len(distances))
        residual, bytes_sent = comm.average(torch.stack([distances, sent], dim=1)).tolist()
        if not math.isfinite(residual):
            result.diverged = True
            return result
        result.residual.append(residual)
        result.gradients.append(nodes.gradients)
        result.bytes_sent.append(bytes_sent)
        if on_epoch:
            on_epoch(result)

    mean, data = comm.average(nodes.points()).cpu(), problem.data
    result.train_accuracy = logistic.accuracy(mean, data.features, data.targets)
    result.unseen_accuracy = logistic.accuracy(mean, data.unseen_features, data.unseen_targets)
    return result
