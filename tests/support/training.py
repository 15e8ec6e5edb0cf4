"""A training run as plain data, and the one loop that runs it."""

import functools
import inspect
import io
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

import torchgt
from tests.support.modes import launch, whole_network
from tests.support.oracles import textbook
from tests.support.problems import IRREGULAR, LeastSquares, assert_near, rows
from tests.support.stepping import take_step


@dataclass(frozen=True, eq=False)
class Case:
    """One training run, described fully enough for both the package and an oracle."""

    method: str  # the optimizer's name in torchgt
    options: dict = field(default_factory=dict)  # its keyword arguments, besides lr and comm
    network: Any = field(default_factory=lambda: IRREGULAR)  # matrices used in turn, a Topology or a Network
    lr: float = 0.05
    steps: int = 20
    problem: Any = field(default_factory=LeastSquares)
    dtype: torch.dtype = torch.float64
    schedule: Callable | None = None  # step k takes lr * schedule(k). With None, the loop leaves lr alone
    second_group: dict | None = None  # puts the last parameter in a group of its own, with these options
    initialize: bool = True  # whether a table is filled before the first step
    inner_steps: int = textbook.INNER_STEPS  # the steps from one snapshot to the next
    style: str = "plain"  # how `take_step` calls the optimizer
    estimator: Callable | None = None  # the textbook's. With `textbook.full`, each step sees all the data
    recursion: Callable | None = None  # the textbook's

    def __post_init__(self):
        size = len(self.network[0]) if isinstance(self.network, list) else self.topology.num_nodes
        object.__setattr__(self, "problem", self.problem.for_nodes(size))

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def with_problem(self, **fields):
        return replace(self, problem=replace(self.problem, **fields))

    @property
    def topology(self):
        if isinstance(self.network, list):
            return torchgt.Topology.from_schedule(self.network)
        return getattr(self.network, "topology", self.network)

    @property
    def full_gradients(self):
        return self.estimator is textbook.full

    @property
    def scales(self):
        return np.array([self.schedule(k) if self.schedule else 1.0 for k in range(self.steps)])

    @functools.cached_property
    def samples(self):
        """Each step's component at each node. The listings draw one more than they use."""
        return self.problem.order.take(range(self.steps + 1), axis=0, mode="wrap")


def falling(k):
    return 1 / (1 + 0.1 * k)


class Trace(NamedTuple):
    points: np.ndarray  # [steps + 1, nodes, size]: where each step took its gradient, then the last iterate
    trackers: np.ndarray  # [steps, nodes, size]: d_k, or zeros from a method that has no tracker


class Trainer:
    """A user's training loop for the nodes that ``comm`` holds: by default, all of the case's."""

    def __init__(self, case, comm=None):
        self.case, self.comm = case, comm or whole_network(case.topology)
        self.share = case.problem.share(self.comm, case.dtype)
        self.model, self.backward = self.share.model, self.share.backward
        self.params = groups = list(self.model.parameters())
        if case.second_group is not None:
            groups = [{"params": groups[:-1]}, {"params": groups[-1:], **case.second_group}]
        method = operator.attrgetter(case.method)(torchgt)
        counted = "num_components" in inspect.signature(method).parameters
        defaults = {"same_start": False} | ({"num_components": self.share.counts} if counted else {})
        self.optimizer = method(groups, case.lr, comm=self.comm, **defaults | case.options)
        # What a joint checkpoint holds. The loop uses a "scheduler" and a "scaler" that are put here.
        self.state = {"model": self.model, "optimizer": self.optimizer}
        self.steps, self.after_backward = 0, None

    def train(self, stop, after_step=lambda: None):
        """Go on until ``stop`` steps have been taken in all."""
        for index in itertools.islice(self.share.components(self.steps), stop - self.steps):
            self._step(index)
            after_step()
        return self

    def step(self):
        """Take one step, and return the point at which it took its gradient."""
        return self.train(self.steps + 1).last_point

    def run(self, count=None):
        """Take some more steps, or the rest of the case's, and return their trace."""
        points, trackers = [], []

        def record():
            points.append(self.last_point)
            trackers.append(self.tracker())

        self.train(self.case.steps if count is None else self.steps + count, record)
        return Trace(np.array([*points, self.point()]), np.array(trackers))

    def points(self, count=None):
        """The `points` of `run`, without the cost of reading the optimizer's state at each step."""
        count = self.case.steps - self.steps if count is None else count
        points = []
        self.train(self.steps + count, lambda: points.append(self.last_point))
        return np.array([*points, self.point()])

    def _step(self, index):
        case = self.case
        if case.schedule:
            for group, own in zip(self.optimizer.param_groups, ({}, case.second_group), strict=False):
                group["lr"] = own.get("lr", case.lr) * case.schedule(self.steps)

        def backward():
            loss = self.backward(None if case.full_gradients else index)
            if self.after_backward:
                self.after_backward()
            return loss

        def ready():
            self.last_point = self.point()

        take_step(
            self.optimizer,
            backward,
            self.steps,
            index=index,
            style=case.style,
            estimator=case.options.get("estimator"),
            full_backward=self.backward,
            component_backward=self.backward if case.initialize else None,
            inner_steps=case.inner_steps,
            scaler=self.state.get("scaler"),
            ready=ready,
        )
        if "scheduler" in self.state:
            self.state["scheduler"].step()
        self.steps += 1

    def point(self):
        return rows(self.comm, self.params).double().numpy()

    def tracker(self):
        state = self.optimizer.state
        trackers = [state.get(p, {}).get("tracker", torch.zeros_like(p)) for p in self.params]
        return rows(self.comm, trackers).double().numpy()

    def dumps(self):
        """The model, the optimizer and the count of steps, as ``torch.save`` writes them."""
        file = io.BytesIO()
        states = {name: self.state[name].state_dict() for name in ("model", "optimizer")}
        torch.save({**states, "steps": self.steps}, file)
        return file.getvalue()

    def loads(self, saved, order=("model", "optimizer")):
        states = torch.load(io.BytesIO(saved), weights_only=True)
        for name in order:
            self.state[name].load_state_dict(states[name])
        self.steps = states["steps"]
        return self

    def save(self, folder, **options):
        """Write a joint checkpoint."""
        torchgt.save_checkpoint(folder, {**self.state, "steps": self.steps}, **options)

    def train_and_save(self, stop, folder, at, **options):
        return self.train(stop, lambda: self.steps in at and self.save(folder, **options))

    def load(self, folder, **options):
        self.steps = torchgt.load_checkpoint(folder, {**self.state, "steps": 0}, **options)["steps"]
        return self


def train(comm, case):
    return Trainer(case, comm).run()


def join(traces):
    """One trace of the whole network, from those of its parts."""
    return Trace(*(np.concatenate(parts, axis=1) for parts in zip(*traces, strict=True)))


def run_cases(mode, cases, worker=train):
    """The whole network's trace for each of the named cases."""
    results = launch(mode, {name: (case.topology, worker, case) for name, case in cases.items()})
    return {name: join(traces) for name, traces in results.items()}


def run_case(case, mode="matrix", worker=train):
    return run_cases(mode, {"only": case}, worker)["only"]


def assert_same_bits(actual, expected):
    assert_near(actual.points, expected.points, tolerance=0)
    assert_near(actual.trackers, expected.trackers, tolerance=0)
