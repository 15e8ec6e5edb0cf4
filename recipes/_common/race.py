"""Every method that torchgt ships, set up for the logistic problem, and a search for its step size."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchgt
from _common import logistic, training
from _common.mnist import Split
from _common.training import Problem, StepSize
from torchgt import compose

_BLOWN_UP = 1e8  # times the first residual
_MOST_DOUBLINGS = 10


def make_problem(data: Split, l2: float) -> Problem:
    """ADFS needs the penalty on every coefficient, so here it covers the intercept, for all methods."""
    inputs = _with_ones(data.features)
    # The solver adds an intercept with no penalty. Each sample's mirror image, of equal loss, keeps it at 0.
    optimum = logistic.solve(torch.cat([inputs, -inputs]), torch.cat([data.targets, 1 - data.targets]), l2)
    return Problem(data, l2, optimum[:-1])


def _with_ones(features: Tensor) -> Tensor:
    return torch.cat([features, torch.ones_like(features[..., :1])], dim=-1)


class Nodes(training.Nodes):
    """Trains a `torchgt.linear` model, which the proximal solvers need, with gradients in closed form."""

    def __init__(self, problem: Problem, topology: torchgt.Topology, seed: int) -> None:
        super().__init__(problem, torchgt.MatrixCommunicator(topology), seed, torch.device("cpu"))
        self.inputs = _with_ones(self.features)
        self.model = torchgt.linear.Logistic(self.inputs, self.targets, l2=self.l2, intercept=False)

    def optimizer(self, kind: Callable[..., Any], lr: float, **options: Any) -> Any:
        if kind is not torchgt.GTAdamW:
            return kind(self.model.parameters(), lr=lr, weight_decay=self.l2, comm=self.comm, **options)

        def penalize(*_: Any) -> None:  # its own decay is decoupled, and would lead to another optimum
            for param in self.model.parameters():
                assert param.grad is not None
                param.grad.add_(param.detach(), alpha=self.l2)

        optimizer = kind(self.model.parameters(), lr=lr, weight_decay=0, amsgrad=True, comm=self.comm)
        optimizer.register_step_pre_hook(penalize)
        return optimizer

    def backward(self, index: Tensor | int | None = None) -> Tensor:
        inputs, targets = self.inputs, self.targets
        if index is not None:
            columns = torch.as_tensor(index).reshape(-1, 1)
            inputs, targets = inputs[self.rows, columns], targets[self.rows, columns]
        self.gradients += inputs.shape[1]
        slopes = (torch.sigmoid(self.points()[:, None] @ inputs.mT) - targets.mT) / inputs.shape[1]
        self.model.coefficients.grad = slopes @ inputs
        return slopes

    def points(self) -> Tensor:
        return self.model.coefficients.detach()[:, 0]


def _full_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, step_size.scale)
    while True:
        optimizer.step(nodes.backward)
        yield


def _avrg_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    optimizer = nodes.optimizer(kind, step_size.scale, num_components=nodes.samples)
    while True:
        for index in torch.rand(nodes.samples, len(nodes.rows), generator=nodes.generator).argsort(dim=0):
            optimizer.step(partial(nodes.backward, index), index=index)
            yield


def _dsba_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    solver = kind(nodes.model, step_size.scale, comm=nodes.comm)
    solver.initialize()
    nodes.gradients += nodes.samples
    while True:
        yield
        solver.step(index=nodes.draw())
        nodes.gradients += 1


def _adfs_loop(kind: Callable[..., Any], nodes: Nodes, step_size: StepSize) -> Iterator[None]:
    solver = kind(nodes.model, comm=nodes.comm, seed=nodes.generator.initial_seed())
    while True:
        solver.step()
        nodes.gradients += 1
        yield


def _push_saga(params: Any, num_components: int, **options: Any) -> compose.Optimizer:
    estimator, rule = compose.SAGA(num_components), compose.PushSum(compose.Tracking())
    return compose.Optimizer(params, estimator=estimator, rule=rule, **options)


_sgd_loop, _saga_loop, _svrg_loop = (training.METHODS[name].loop for name in ("dsgd", "gt-saga", "gt-svrg"))


@dataclass(frozen=True)
class Method:
    label: str
    family: str
    optimizer: Callable[..., Any]
    loop: Callable[..., Iterator[None]]  # endless; it yields whenever it has evaluated gradients
    step_factor: float | None = 1  # times the common default step size; None if it takes none


FAMILIES = SAMPLED, FULL, REDUCED, PROXIMAL = "one sample", "full gradient", "variance-reduced", "proximal"

METHODS = {
    method.label.lower().replace(" ", "-"): method
    for method in (
        Method("DSGD", SAMPLED, torchgt.DSGD, _sgd_loop),
        Method("GT-DSGD", SAMPLED, torchgt.GTSGD, _sgd_loop),
        Method("GT-Adam", SAMPLED, torchgt.GTAdam, _sgd_loop, step_factor=0.005),
        Method("GT-AdamW", SAMPLED, torchgt.GTAdamW, _sgd_loop, step_factor=0.005),
        Method("D2", SAMPLED, torchgt.ExactDiffusion, _sgd_loop),
        Method("QDGD", SAMPLED, torchgt.QDGD, _sgd_loop),
        Method("SGP", SAMPLED, torchgt.SGP, _sgd_loop),
        Method("S-AB", SAMPLED, torchgt.AB, _sgd_loop),
        Method("GT-DGD", FULL, torchgt.GTSGD, _full_loop),
        Method("EXTRA", FULL, torchgt.EXTRA, _full_loop),
        Method("Exact Diffusion", FULL, torchgt.ExactDiffusion, _full_loop),
        Method("AB", FULL, torchgt.AB, _full_loop),
        Method("ADD-OPT", FULL, torchgt.ADDOPT, _full_loop),
        Method("FROST", FULL, torchgt.FROST, _full_loop),
        Method("DEXTRA", FULL, torchgt.DEXTRA, _full_loop),
        Method("GT-SAGA", REDUCED, torchgt.GTSAGA, _saga_loop),
        Method("GT-SAG", REDUCED, torchgt.GTSAG, _saga_loop),
        Method("GT-SVRG", REDUCED, torchgt.GTSVRG, _svrg_loop),
        Method("GT-SARAH", REDUCED, torchgt.GTSARAH, _svrg_loop),
        Method("DSA", REDUCED, torchgt.DSA, _saga_loop),
        Method("Diffusion-AVRG", REDUCED, torchgt.DiffusionAVRG, _avrg_loop),
        Method("Push-SAGA", REDUCED, _push_saga, _saga_loop),
        Method("DSBA", PROXIMAL, torchgt.DSBA, _dsba_loop),
        Method("ADFS", PROXIMAL, torchgt.ADFS, _adfs_loop, step_factor=None),
    )
}


@dataclass
class Run:
    """One value an epoch, from epoch 0, until the target is reached. Costs are running totals for a node."""

    lr: float | None
    epochs: list[float] = field(default_factory=list)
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
        next(method.loop(method.optimizer, Nodes(self.problem, self.topology, self.seed), StepSize(0)))

    def run(self, method: Method, lr: float | None) -> Run:
        torch.manual_seed(self.seed)
        nodes, run = Nodes(self.problem, self.topology, self.seed), Run(lr)
        loop = method.loop(method.optimizer, nodes, StepSize(lr or 0))
        for epoch in range(self.epochs + 1):
            while nodes.gradients < epoch * nodes.samples:
                next(loop)
            residual = (nodes.points() - self.problem.optimum).square().sum(dim=1).mean().item()
            if epoch and not residual < (_BLOWN_UP * run.residual[0] if lr else math.inf):
                run.diverged = True
                return run
            run.epochs.append(nodes.gradients / nodes.samples)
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
