"""Small problems whose nodes hold different data, and one driver for every way to run a method."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import torchgt
from tests.support.modes import launch
from tests.support.oracles import listings

FEATURES, OUTPUTS, BATCH = 3, 2, 2
WEIGHT, BIAS = slice(0, OUTPUTS * FEATURES), slice(OUTPUTS * FEATURES, OUTPUTS * (FEATURES + 1))

# Nodes start apart on purpose: a common start would hide a wrong first exchange.
starts_apart = pytest.mark.filterwarnings("ignore:.*broadcast")


class LeastSquares:
    """A linear model with a different true model at each node. Node i has ``counts[i]`` mini-batches.

    A point is the weight matrix, flattened, and then the bias. The gradients here are derived by hand;
    the optimizers get theirs from autograd, through ``losses``.
    """

    def __init__(self, counts=(3, 5, 4, 2), seed=0):
        generator = np.random.default_rng(seed)
        self.counts, self.num_nodes = tuple(counts), len(counts)
        self.start = generator.normal(size=(self.num_nodes, BIAS.stop))
        self.inputs = generator.normal(size=(self.num_nodes, max(counts), BATCH, FEATURES))
        truth = generator.normal(size=(self.num_nodes, 1, FEATURES, OUTPUTS))
        self.targets = self.inputs @ truth + 0.3 * generator.normal(size=(*self.inputs.shape[:-1], OUTPUTS))

    def losses(self, outputs, targets):
        return (outputs - targets) ** 2 / 2

    def slopes(self, outputs, targets):
        return outputs - targets

    def gradient(self, i, j, x):
        inputs = self.inputs[i, j]
        outputs = inputs @ x[WEIGHT].reshape(OUTPUTS, FEATURES).T + x[BIAS]
        slopes = self.slopes(outputs, self.targets[i, j]) / BATCH
        return np.concatenate([(slopes.T @ inputs).ravel(), slopes.sum(axis=0)])

    def full_gradient(self, i, x):
        return sum(self.gradient(i, j, x) for j in range(self.counts[i])) / self.counts[i]

    def optimum(self, weight_decay=0.0):
        """The minimizer of the mean over nodes of each node's mean loss."""

        def gradient(x):
            return np.mean([self.full_gradient(i, x) for i in range(self.num_nodes)], 0) + weight_decay * x

        x = scipy.optimize.root(gradient, np.zeros(BIAS.stop), tol=1e-15).x
        assert np.abs(gradient(x)).max() < 1e-14
        return x


class Logistic(LeastSquares):
    """Logistic regression in which each node sees a single class."""

    def __init__(self, counts=(3, 5, 4, 2), seed=0):
        super().__init__(counts, seed)
        classes = np.arange(self.num_nodes).reshape(-1, 1, 1, 1) % 2
        self.inputs = self.inputs + classes - 0.5
        self.targets = np.zeros_like(self.targets) + (classes == np.arange(OUTPUTS))

    def losses(self, outputs, targets):
        return torch.nn.functional.binary_cross_entropy_with_logits(outputs, targets, reduction="none")

    def slopes(self, outputs, targets):
        return scipy.special.expit(outputs) - targets


def residual(points, optimum):
    """The mean over nodes of the squared distance to the optimum."""
    return ((points - optimum) ** 2).sum(axis=-1).mean(axis=-1)


# Networks of four nodes, each a list of matrices that are used in turn.
IRREGULAR = [listings.metropolis(4, [(0, 1), (0, 2), (1, 2), (2, 3)])]
# Doubly stochastic but not symmetric, so that a transposed matrix gives another answer.
ONE_WAY = [np.array([[5, 3, 0, 0], [0, 4, 4, 0], [1, 1, 4, 2], [2, 0, 0, 6]]) / 8]
# No entry is connected, and some nodes sit a step out.
SCHEDULE = [
    listings.metropolis(4, [(0, 1), (2, 3)]),
    np.array([[3, 0, 0, 1], [0, 4, 0, 0], [1, 0, 3, 0], [0, 0, 1, 3]]) / 4,
    listings.metropolis(4, [(1, 2), (1, 3)]),
]
COMPLETE = [np.full((4, 4), 1 / 4)]


@dataclass(frozen=True)
class Case:
    """One training run, described fully enough for both the package and the oracle."""

    method: str  # the optimizer's name in torchgt
    options: dict = field(default_factory=dict)  # its keyword arguments, besides lr and comm
    lr: float = 0.05
    problem: LeastSquares = field(default_factory=LeastSquares)
    network: list = field(default_factory=lambda: IRREGULAR)
    steps: int = 20
    bias_options: dict | None = None  # puts the bias in a group of its own
    slowdown: float = 0.0  # step k takes lr / (1 + slowdown * k)
    full_gradients: bool = False
    initialize: bool = True  # whether GTSAGA's table is filled before the first step
    inner_steps: int = 4  # the steps from one of GTSVRG's snapshots to the next

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    @property
    def topology(self):
        return torchgt.Topology.from_schedule(self.network)

    @functools.cached_property
    def scales(self):
        return 1 / (1 + self.slowdown * np.arange(self.steps))

    @functools.cached_property
    def samples(self):
        """Each step's component at each node. The listings draw one more than they use."""
        size = (self.steps + 1, self.problem.num_nodes)
        return np.random.default_rng(1).integers(self.problem.counts, size=size)

    def oracle_groups(self):
        options = {"lr": self.lr, **self.options}
        return [{**options, "part": WEIGHT}, {**options, **(self.bias_options or {}), "part": BIAS}]

    def oracle_estimators(self):
        if self.method == "GTSAGA":
            make = functools.partial(listings.saga_estimator, initialize=self.initialize)
        elif self.method == "GTSVRG":
            make = functools.partial(listings.svrg_estimator, inner_steps=self.inner_steps)
        else:
            make = listings.full_estimator if self.full_gradients else listings.sgd_estimator
        return [make(self.problem, i) for i in range(self.problem.num_nodes)]


class Trace(NamedTuple):
    points: np.ndarray  # [steps + 1, nodes, size]: where each step took its gradient, then the last iterate
    trackers: np.ndarray  # [steps, nodes, size]: d_k, or zeros from a method that has no tracker


def held(comm, values):
    """This communicator's share of an array that has one entry for each node of the network."""
    return torch.tensor(np.asarray(values)[list(comm.nodes) if comm.stacked else comm.node])


class Trainer:
    """A user's training loop for the nodes that ``comm`` holds, one step at a time."""

    def __init__(self, comm, case):
        self.comm, self.case = comm, case
        problem = case.problem
        self.inputs, self.targets = held(comm, problem.inputs), held(comm, problem.targets)
        self.counts, self.samples = held(comm, problem.counts), held(comm, case.samples.T)

        self.model = torch.nn.Linear(FEATURES, OUTPUTS, dtype=torch.float64)
        if comm.stacked:
            self.model = torchgt.StackedModule(self.model, len(comm.nodes))
        self.params = weight, bias = list(self.model.parameters())
        with torch.no_grad():
            weight.copy_(held(comm, problem.start[:, WEIGHT]).view_as(weight))
            bias.copy_(held(comm, problem.start[:, BIAS]))

        groups = self.params
        if case.bias_options:
            groups = [{"params": [weight]}, {"params": [bias], **case.bias_options}]
        extra = {"num_components": self.counts.tolist()} if case.method == "GTSAGA" else {}
        self.optimizer = getattr(torchgt, case.method)(groups, case.lr, comm=comm, **case.options, **extra)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]

    def backward(self, component=None):
        """Add to ``.grad`` the gradient of one component at each node, or of all of a node's data."""
        numbers, counts = torch.arange(self.inputs.shape[-3]), self.counts[..., None]
        if component is None:
            shares = (numbers < counts).double() / counts
        else:
            shares = numbers == torch.as_tensor(component)[..., None]
        losses = self.case.problem.losses(self.model(self.inputs), self.targets).sum(-1).mean(-1)
        loss = (shares * losses).sum()
        loss.backward()
        return loss

    def step(self, k):
        """Take step k, and return the point at which it took its gradient."""
        case, optimizer = self.case, self.optimizer
        for group, rate in zip(optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * float(case.scales[k])
        component = None if case.full_gradients else self.samples[..., k]
        if case.method == "GTSAGA" and case.initialize and k == 0:
            optimizer.initialize(self.backward)
        if case.method == "GTSVRG" and k % case.inner_steps == 0:
            optimizer.snapshot(self.backward)
        point = self.point()
        if case.method == "GTSVRG":
            optimizer.step(lambda: self.backward(component))
            return point
        optimizer.zero_grad()
        self.backward(component)
        if case.method == "GTSAGA":
            optimizer.step(index=component if self.comm.stacked else int(component))
        else:
            optimizer.step()
        return point

    def point(self):
        return self._rows(self.params)

    def tracker(self):
        state = self.optimizer.state
        return self._rows([state.get(p, {}).get("tracker", torch.zeros_like(p)) for p in self.params])

    def _rows(self, tensors):
        return torch.cat([t.detach().reshape(len(self.comm.nodes), -1) for t in tensors], dim=1).numpy()

    def run(self, first=0, stop=None):
        points, trackers = [], []
        for k in range(first, self.case.steps if stop is None else stop):
            points.append(self.step(k))
            trackers.append(self.tracker())
        return Trace(np.array([*points, self.point()]), np.array(trackers))


def train(comm, case):
    return Trainer(comm, case).run()


def join(traces):
    """One trace of the whole network, from those of its parts."""
    return Trace(*(np.concatenate(parts, axis=1) for parts in zip(*traces, strict=True)))


def run_cases(way, cases, worker=train):
    """The whole network's trace for each of the named cases."""
    results = launch(way, {name: (case.topology, worker, case) for name, case in cases.items()})
    return {name: join(traces) for name, traces in results.items()}


def run_case(case, way="matrix"):
    return run_cases(way, {"only": case})["only"]


def assert_near(actual, expected, tolerance=1e-12):
    """Equal shapes, no NaN, and an absolute error within the tolerance."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_same_bits(actual, expected):
    assert_near(actual.points, expected.points, tolerance=0)
    assert_near(actual.trackers, expected.trackers, tolerance=0)
