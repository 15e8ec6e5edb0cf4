"""Every method that torchgt ships, set up for the logistic problem, and a search for its step size."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor

import torchgt
from _common import logistic, training
from _common.training import StepSize

_BLOWN_UP = 1e8  # times the first residual
_MOST_DOUBLINGS = 16


class Problem:
    """Logistic regression whose samples are in the nodes' order, with equally many on each.

    ADFS needs the penalty on every coefficient, so here it covers the intercept, for all methods.
    """

    def __init__(self, features: Any, targets: np.ndarray, l2: float) -> None:
        ones = np.ones((len(targets), 1))
        is_sparse = sparse.issparse(features)
        self.inputs = (
            sparse.csr_array(sparse.hstack([features, ones])) if is_sparse else np.hstack([features, ones])
        )
        self.targets, self.l2 = targets, l2
        self.optimum = logistic.minimize(self.inputs, targets, np.full(self.inputs.shape[1], l2))


class Nodes(training.Nodes):
    """Also gives `.grad` to the optimizers that `torchgt.linear` has no solver for."""

    def __init__(self, problem: Problem, topology: torchgt.Topology, seed: int) -> None:
        self.problem, samples = problem, len(problem.targets) // topology.num_nodes
        self.firsts = np.arange(topology.num_nodes) * samples
        self.shards = [
            [each[first : first + samples] for first in self.firsts]
            for each in (problem.inputs, problem.targets)
        ]
        model = torchgt.linear.Logistic(*self.shards, l2=problem.l2, intercept=False)
        super().__init__(model, torchgt.MatrixCommunicator(topology), seed)

    def optimizer(self, kind: Callable[..., Any], lr: float, **options: Any) -> Any:
        l2, params = self.problem.l2, self.model.parameters()
        if kind is not torchgt.GTAdamW:
            return kind(params, lr=lr, weight_decay=l2, comm=self.comm, **options)

        def penalize(*_: Any) -> None:  # its own decay is decoupled, and would lead to another optimum
            assert self.model.coefficients.grad is not None
            self.model.coefficients.grad.add_(self.model.coefficients.detach(), alpha=l2)

        optimizer = kind(params, lr=lr, weight_decay=0, amsgrad=True, comm=self.comm)
        optimizer.register_step_pre_hook(penalize)
        return optimizer

    def backward(self, index: Tensor | None = None) -> None:
        """Leave in `.grad` the gradient of one sample a node or, with no index, of all of its samples."""
        points = self.points().numpy()
        if index is None:
            each = zip(*self.shards, points, strict=True)
            gradient = np.stack([x.T @ (expit(x @ point) - y) / len(y) for x, y, point in each])
        else:
            rows = self.problem.inputs[chosen := self.firsts + index.numpy()]
            rows = rows.toarray() if sparse.issparse(rows) else rows
            gradient = rows * (expit((rows * points).sum(axis=1)) - self.problem.targets[chosen])[:, None]
        self.gradients += self.samples if index is None else 1
        self.model.coefficients.grad = torch.from_numpy(gradient)[:, None]


def _sgd_loop(kind: Callable[..., Any], nodes: Nodes, lr: float) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, lr)
    while True:
        nodes.backward(nodes.draw()[0])
        optimizer.step()
        nodes.rounds += 1
        yield


def _sarah_loop(kind: Callable[..., Any], nodes: Nodes, lr: float) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, lr)
    while True:
        optimizer.snapshot(nodes.backward)
        yield
        for index in nodes.draw(nodes.samples):
            optimizer.step(partial(nodes.backward, index))
            nodes.rounds += 1
            yield


def _avrg_loop(kind: Callable[..., Any], nodes: Nodes, lr: float) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, lr, num_components=nodes.samples)
    while True:
        for index in torch.rand(nodes.samples, len(nodes.firsts), generator=nodes.generator).argsort(dim=0):
            optimizer.step(partial(nodes.backward, index), index=index)
            nodes.rounds += 1
            yield


def _adfs_loop(kind: Callable[..., Any], nodes: Nodes, lr: float) -> Iterator[None]:
    solver = kind(nodes.model, comm=nodes.comm, seed=nodes.generator.initial_seed())
    # It uses one link at a time, so a round is as much traffic as one vector each way on every link.
    round_bytes = 2 * nodes.comm.topology.graph().number_of_edges() * nodes.points()[0].nbytes
    while True:
        solver.step()
        nodes.gradients, nodes.rounds = nodes.gradients + 1, nodes.comm.bytes_sent / round_bytes
        yield


@dataclass(frozen=True)
class Method:
    """With no loop of its own, it runs as the `torchgt.linear` solver with its optimizer's iterates."""

    label: str
    family: str
    optimizer: Callable[..., Any]
    own_loop: Callable[..., Iterator[None]] | None = None
    step_factor: float | None = 1  # times the common default step size; None if it takes none

    @property
    def name(self) -> str:
        return self.label.lower().replace(" ", "-")

    def loop(self, nodes: Nodes, lr: float) -> Iterator[None]:
        """Endless. It yields whenever an epoch may have ended."""
        if self.own_loop:
            return self.own_loop(self.optimizer, nodes, lr)
        return training.solver_loop(self.name, nodes, StepSize(lr), self.family == FULL)


FAMILIES = SAMPLED, FULL, REDUCED, PROXIMAL = "one sample", "full gradient", "variance-reduced", "proximal"

METHODS = {
    method.name: method
    for method in (
        Method("DSGD", SAMPLED, torchgt.DSGD),
        Method("GT-DSGD", SAMPLED, torchgt.GTSGD),
        Method("GT-Adam", SAMPLED, torchgt.GTAdam, _sgd_loop, step_factor=0.005),
        Method("GT-AdamW", SAMPLED, torchgt.GTAdamW, _sgd_loop, step_factor=0.005),
        Method("D2", SAMPLED, torchgt.ExactDiffusion),
        Method("QDGD", SAMPLED, torchgt.QDGD, _sgd_loop),
        Method("SGP", SAMPLED, torchgt.SGP),
        Method("S-AB", SAMPLED, torchgt.AB),
        Method("GT-DGD", FULL, torchgt.GTSGD),
        Method("EXTRA", FULL, torchgt.EXTRA),
        Method("Exact Diffusion", FULL, torchgt.ExactDiffusion),
        Method("AB", FULL, torchgt.AB),
        Method("ADD-OPT", FULL, torchgt.ADDOPT),
        Method("FROST", FULL, torchgt.FROST),
        Method("DEXTRA", FULL, torchgt.DEXTRA),
        Method("GT-SAGA", REDUCED, torchgt.GTSAGA),
        Method("GT-SAG", REDUCED, torchgt.GTSAG),
        Method("GT-SVRG", REDUCED, torchgt.GTSVRG),
        Method("GT-SARAH", REDUCED, torchgt.GTSARAH, _sarah_loop),
        Method("DSA", REDUCED, torchgt.DSA),
        Method("Diffusion-AVRG", REDUCED, torchgt.DiffusionAVRG, _avrg_loop),
        Method("Push-SAGA", REDUCED, torchgt.compose.Optimizer),
        Method("DSBA", PROXIMAL, torchgt.DSBA),
        Method("ADFS", PROXIMAL, torchgt.ADFS, _adfs_loop, step_factor=None),
    )
}


@dataclass
class Run:
    """One value an epoch, from epoch 0, until the target is reached. Costs are running totals for a node."""

    lr: float | None
    epochs: list[float] = field(default_factory=list)
    rounds: list[float] = field(default_factory=list)
    bytes_sent: list[float] = field(default_factory=list)
    residual: list[float] = field(default_factory=list)
    reached_target: bool = False
    diverged: bool = False

    def badness(self) -> tuple[bool, float, float]:
        """Orders runs by the epochs to the target or, short of it, by the last tenth's residuals."""
        if self.diverged:
            return True, math.inf, math.inf
        if self.reached_target:
            return False, self.epochs[-1], self.residual[-1]
        last = self.residual[-math.ceil(len(self.residual) / 10) :]
        return False, math.inf, sum(map(math.log, last)) / len(last)


@dataclass(frozen=True)
class Race:
    problem: Problem
    topology: torchgt.Topology
    epochs: int
    target: float
    seed: int

    def check(self, method: Method) -> None:
        """Raise the `ValueError` with which the method refuses this topology, if it does."""
        next(method.loop(Nodes(self.problem, self.topology, self.seed), 0))

    def run(self, method: Method, lr: float | None) -> Run:
        torch.manual_seed(self.seed)
        nodes, run = Nodes(self.problem, self.topology, self.seed), Run(lr)
        loop = method.loop(nodes, lr or 0)
        for epoch in range(self.epochs + 1):
            residual = math.inf
            if nodes.advance(loop, epoch):
                residual = (nodes.points() - self.problem.optimum).square().sum(dim=1).mean().item()
            if epoch and not residual < (_BLOWN_UP * run.residual[0] if lr else math.inf):
                run.diverged = True
                return run
            run.epochs.append(nodes.gradients / nodes.samples)
            run.rounds.append(nodes.rounds)
            run.bytes_sent.append(nodes.comm.bytes_sent / nodes.comm.num_nodes)
            run.residual.append(residual)
            if residual <= self.target:
                run.reached_target = True
                return run
        # Logistic gradients are bounded, so an unstable run may only swing about. ADFS always overshoots at
        # first.
        run.diverged = lr is not None and run.residual[-1] > 2 * run.residual[0]
        return run


def search(run: Callable[[float], Run], start: float) -> list[Run]:
    """Double or halve the step while that helps, then try half a doubling each way. The best comes first."""
    runs: dict[float, Run] = {}

    def badness(power: float) -> tuple[bool, float, float]:
        if power not in runs:
            runs[power] = run(float(f"{start * 2**power:.2g}"))
        return runs[power].badness()

    # DEXTRA may be stable only at larger steps, so those are tried too when all the smaller ones diverge.
    powers = [*range(0, -_MOST_DOUBLINGS, -1), 1, 2, 3]
    best: float = next((power for power in powers if not badness(power)[0]), 0)
    for direction in (1, -1):
        while abs(best) < _MOST_DOUBLINGS and badness(best + direction) < badness(best):
            best += direction
    badness(best - 0.5), badness(best + 0.5)
    return sorted(runs.values(), key=Run.badness)
