"""Runs on quadratics that differ from node to node, with no autograd, for compression and local steps."""

import functools
import io
from dataclasses import dataclass, field, replace

import numpy as np
import torch

import torchgt
from tests.support.oracles import sending_less as oracle
from tests.support.problems import SCHEDULE, held, launch, residual

SCHEDULE = torchgt.Topology.from_schedule(SCHEDULE)
DEFAULT = torchgt.topology.one_peer_exponential(12)
FIRST = 15  # numbers in the first of the two parameters
COMPONENTS = 3


@dataclass(frozen=True)
class Run:
    method: str = "GTSGD"
    options: dict = field(default_factory=dict)
    topology: torchgt.Topology = SCHEDULE
    lr: float = 0.1
    steps: int = 14
    size: int = 22
    dtype: torch.dtype = torch.float64
    common_start: bool = False
    offset: float = 0.0  # moves the start and the optimum
    noisy: bool = True  # whether a step sees one component, at a step size that changes, or all of them

    def but(self, **options):
        return replace(self, options=self.options | options)

    @functools.cached_property
    def data(self):
        """Curvatures, each component's minimizer and the start. Coordinates differ widely in scale."""
        random, shape = np.random.default_rng(0), (self.topology.num_nodes, self.size)
        scales = np.exp(2 * random.normal(size=self.size))
        centres = (random.normal(size=shape) + random.normal(size=(COMPONENTS, *shape))) * scales
        start = random.normal(size=shape)
        start = start[[0] * len(start)] if self.common_start else start
        return random.uniform(0.5, 1, shape), centres / scales.std() + self.offset, start + self.offset

    def gradient(self, k, x, nodes=slice(None)):
        curvatures, centres, _ = self.data
        return curvatures[nodes] * (x - (centres[k % COMPONENTS] if self.noisy else centres.mean(0))[nodes])

    def rate(self, k):
        return self.lr * (1 - (k % 5) / 10) if self.noisy else self.lr

    def error(self, points):
        curvatures, centres, _ = self.data
        return residual(points, (curvatures * centres.mean(0)).sum(0) / curvatures.sum(0))

    def expected(self, compress=None, gamma=1.0):
        """The oracle's iterates."""
        start, options = self.data[2], self.options
        network = [self.topology.matrix(k).numpy() for k in range(self.topology.period)]
        gradient = saga(self.gradient) if self.method == "GTSAGA" else self.gradient
        common = start, oracle.with_momentum(gradient, options.get("momentum", 0))
        common += ([self.rate(k) for k in range(self.steps)],)
        if self.method == "QDGD":
            return oracle.qdgd(*common, network, compress, gamma)
        mix_x = mix_d = oracle.plain(network)
        if compress:
            mix_x = oracle.compressed(network, compress, gamma, start if self.common_start else 0.0)
            mix_d = oracle.compressed(network, compress, gamma)
        blocking, period = options.get("adapt_then_combine", False), options.get("local_steps", 1)
        if self.method == "DSGD":
            return oracle.gossip(*common, mix_x, blocking, period)
        if period > 1:
            return oracle.local_tracking(*common, mix_x, mix_d, period, blocking)
        return oracle.tracking(*common, mix_x, mix_d, blocking)


def saga(gradient):
    table = [0.0] * COMPONENTS

    def estimate(k, x):
        new = gradient(k, x)
        result, table[k % COMPONENTS] = new - table[k % COMPONENTS] + sum(table) / COMPONENTS, new
        return result

    return estimate


class Nodes:
    """The loop of the nodes that ``comm`` holds. Each of the two parameters has a group of its own."""

    def __init__(self, comm, run):
        self.comm, self.run = comm, run
        pieces = held(comm, run.data[2]).to(run.dtype).tensor_split([FIRST], dim=-1)
        self.model = torch.nn.ParameterList(piece.clone() for piece in pieces)
        self.params = list(self.model)
        groups = [{"params": [param]} for param in self.params]
        extra = {"num_components": COMPONENTS} if run.method == "GTSAGA" else {}
        self.optimizer = getattr(torchgt, run.method)(groups, run.lr, comm=comm, **run.options, **extra)

    def rows(self, tensors):
        return torch.cat(list(tensors), dim=-1).detach().double().view(len(self.comm.nodes), -1).numpy()

    def step(self, k):
        nodes = slice(self.comm.nodes.start, self.comm.nodes.stop)
        gradient = torch.from_numpy(self.run.gradient(k, self.rows(self.params), nodes)).to(self.run.dtype)
        pieces = gradient.tensor_split([FIRST], dim=1)
        for group, param, piece in zip(self.optimizer.param_groups, self.params, pieces, strict=True):
            group["lr"], param.grad = self.run.rate(k), piece.reshape(param.shape)
        if self.run.method == "GTSAGA":
            index = k % COMPONENTS
            self.optimizer.set_index(torch.full((len(gradient),), index) if self.comm.stacked else index)
        self.optimizer.step()
        return self.rows(self.params)

    def steps(self, first=0, stop=None):
        """The point before these steps, and after each."""
        stop = self.run.steps if stop is None else stop
        return np.array([self.rows(self.params), *map(self.step, range(first, stop))])

    def converge(self, first=0, target=1e-18):
        """The error, once it is below the target or the steps are used up."""
        for k in range(first, self.run.steps):
            if (error := self.run.error(self.step(k))) < target:
                break
        return error

    def reloaded(self):
        """New nodes, from a file that these ones wrote."""
        file = io.BytesIO()
        torch.save([self.model.state_dict(), self.optimizer.state_dict()], file)
        file.seek(0)
        new = Nodes(self.comm, self.run)
        for target, state in zip((new.model, new.optimizer), torch.load(file), strict=True):
            target.load_state_dict(state)
        return new


def together(run):
    return Nodes(torchgt.MatrixCommunicator(run.topology), run)


def train(comm, run):
    return Nodes(comm, run).steps()


def train_without_overlap(comm, run):
    return train(comm, run.but(overlap=False))


def train_resuming(comm, run):
    """Start from a file at every third step, which falls on each place in a round of 2 or 4."""
    nodes = Nodes(comm, run)
    points = [nodes.rows(nodes.params)]
    for k in range(run.steps):
        nodes = nodes if k % 3 else nodes.reloaded()
        points.append(nodes.step(k))
    return np.array(points)


def train_all(way, runs, thorough):
    """The whole network's iterates, by the run's name and the loop. Slow ways vary only `thorough` runs."""
    jobs = {(name, train): (run.topology, train, run) for name, run in runs.items()}
    for name in runs if way == "matrix" else thorough:
        for loop in (train_without_overlap, train_resuming):
            jobs[name, loop] = runs[name].topology, loop, runs[name]
    return {key: np.concatenate(parts, axis=1) for key, parts in launch(way, jobs).items()}


def changed_by(loop, results):
    """The runs in which this loop did not give the plain one's bits."""
    same = {
        name: (points == results[name, train]).all() for (name, by), points in results.items() if by is loop
    }
    assert same
    return [name for name in same if not same[name]]
