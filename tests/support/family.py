"""The table of methods beyond the paper's four, and one loop that runs a row of it or its textbook form."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
import torch

import torchgt
from tests.support.oracles import listings, textbook
from tests.support.oracles.textbook import (
    ab,
    addopt,
    avrg,
    dextra,
    exact_diffusion,
    extra,
    frost,
    full,
    sag,
    saga,
    sarah,
    sgd,
    sgp,
)
from tests.support.problems import residual

SIZE, DECAY = 3, 0.1
CYCLE = 240  # steps after which the order of components repeats: whole epochs on every node


class Quadratics:
    """Component j of node i has the gradient H[i, j] x - b[i, j]. Nodes differ in data, count and start."""

    def __init__(self, num_nodes):
        generator = np.random.default_rng(num_nodes)
        self.counts = [(3, 5, 4, 2)[i % 4] for i in range(num_nodes)]
        self.start = generator.normal(size=(num_nodes, SIZE))
        axes = generator.normal(size=(num_nodes, 5, SIZE, 1))
        self.H = (np.eye(SIZE) + axes * axes.swapaxes(2, 3) / (axes**2).sum(axis=2, keepdims=True)) / 2
        self.b = generator.normal(size=(num_nodes, 1, SIZE)) + generator.normal(size=(num_nodes, 5, SIZE))
        self.mean_H, self.mean_b = (
            np.array([own[:m].mean(axis=0) for own, m in zip(each, self.counts, strict=True)])
            for each in (self.H, self.b)
        )
        epochs = [[generator.permutation(m) for _ in range(CYCLE // m)] for m in self.counts]
        self.order = np.array([np.concatenate(own) for own in epochs]).T

    def gradient(self, i, j, x):
        return self.H[i, j] @ x - self.b[i, j]

    def optimum(self, points=None, free=SIZE):
        """Over the first `free` numbers, while each node keeps the rest of its own point."""
        points = self.start if points is None else points
        H, b = self.mean_H[:, :free], self.mean_b[:, :free]
        b = b - np.einsum("nij,nj->ni", H[..., free:], points[:, free:])
        return np.linalg.solve(H[..., :free].mean(axis=0) + DECAY * np.eye(free), b.mean(axis=0))


quadratics = functools.cache(Quadratics)


@dataclass(frozen=True, eq=False)
class Network:
    """A topology, with the row- and column-stochastic matrices that it should stand for."""

    topology: torchgt.Topology
    A: list
    B: list


def undirected(size, edges):
    graph = nx.empty_graph(size)
    graph.add_edges_from(edges)
    return Network(torchgt.Topology.from_graph(graph), *[[listings.metropolis(size, edges)]] * 2)


def directed(size, *entries):
    graphs = [nx.compose(nx.empty_graph(size, nx.DiGraph), nx.DiGraph(arcs)) for arcs in entries]
    weights = (textbook.receiver_weights, textbook.sender_weights)
    return Network(
        torchgt.Topology.from_schedule(graphs), *([w(size, arcs) for arcs in entries] for w in weights)
    )


def doubly_stochastic(topology):
    return Network(topology, *[[topology.matrix(k).numpy() for k in range(topology.period)]] * 2)


GRAPH = undirected(5, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 1), (1, 3)])
DIGRAPH = directed(5, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3), (2, 0)])
# DEXTRA is stable on this one.
DENSE = directed(5, sorted(set(itertools.permutations(range(5), 2)) - {(0, 1), (0, 2), (3, 2), (4, 0)}))
# Eight nodes would hide a method that is unstable on schedules.
BASE_2, BASE_3 = (doubly_stochastic(torchgt.topology.base_graph(12, k)) for k in (1, 2))
ONE_PEER = doubly_stochastic(torchgt.topology.one_peer_exponential(12))
DIGRAPHS = directed(
    12,
    *(
        [(i, (i + hop) % 12) for i in range(12) if i % 4 != t] + [(t, t + 6)]
        for t, hop in enumerate((1, 2, 5))
    ),
)


@dataclass(frozen=True, eq=False)
class Row:
    method: Callable
    estimator: Callable
    recursion: Callable
    network: Network
    options: dict = field(default_factory=dict)
    lr: float = 0.1

    @property
    def exact(self):
        return self.estimator is not sgd and self.recursion not in (textbook.dsgd, sgp)

    def with_options(self, **options):
        return replace(self, options=self.options | options)


NAMED = {
    "EXTRA": Row(torchgt.EXTRA, full, extra, GRAPH),
    "DSA": Row(torchgt.DSA, saga, extra, GRAPH),
    "ExactDiffusion": Row(torchgt.ExactDiffusion, full, exact_diffusion, GRAPH),
    "DiffusionAVRG": Row(torchgt.DiffusionAVRG, avrg, exact_diffusion, GRAPH),
    "GTSAG": Row(torchgt.GTSAG, sag, ab, GRAPH),
    "GTSARAH": Row(torchgt.GTSARAH, sarah, ab, GRAPH),
    "SGP": Row(torchgt.SGP, full, sgp, DIGRAPH),
    "DEXTRA": Row(torchgt.DEXTRA, full, dextra, DENSE),
    "ADDOPT": Row(torchgt.ADDOPT, full, addopt, DIGRAPH),
    "FROST": Row(torchgt.FROST, full, frost, DIGRAPH),
    "AB": Row(torchgt.AB, full, ab, DIGRAPH),
    "GTSGD-digraph": Row(torchgt.GTSGD, full, ab, DIGRAPH),
    "GTSAGA-digraph": Row(torchgt.GTSAGA, saga, ab, DIGRAPH),
    "GTSVRG-digraph": Row(torchgt.GTSVRG, textbook.svrg, ab, DIGRAPH),
    "GTSGD-chebyshev": Row(torchgt.GTSGD, full, ab, GRAPH, {"gossip_rounds": 3, "chebyshev": True}),
}
ROWS = {
    **NAMED,
    "D2": replace(NAMED["ExactDiffusion"], estimator=sgd),
    "S-AB": replace(NAMED["AB"], estimator=sgd),
    "S-ADDOPT": replace(NAMED["ADDOPT"], estimator=sgd),
    "Push-Pull": NAMED["AB"].with_options(adapt_then_combine=True),
    "Push-DIGing": NAMED["ADDOPT"].with_options(adapt_then_combine=True),
    "FROST-adapt_then_combine": NAMED["FROST"].with_options(adapt_then_combine=True, overlap=False),
    "DEXTRA-momentum": NAMED["DEXTRA"].with_options(momentum=0.3, overlap=False),
    "FROST-momentum-2_rounds": NAMED["FROST"].with_options(momentum=0.3, gossip_rounds=2),
    "AB-2_rounds": NAMED["AB"].with_options(gossip_rounds=2),
    "SGP-2_rounds": NAMED["SGP"].with_options(gossip_rounds=2),
    "EXTRA-chebyshev": NAMED["EXTRA"].with_options(gossip_rounds=2, chebyshev=True),
    "ExactDiffusion-chebyshev": NAMED["ExactDiffusion"].with_options(gossip_rounds=4, chebyshev=True),
    "GTSAG-base_2": replace(NAMED["GTSAG"], network=BASE_2),
    "GTSARAH-one_peer": replace(NAMED["GTSARAH"], network=ONE_PEER),
    "GTSGD-base_3": Row(torchgt.GTSGD, full, ab, BASE_3),
    "GTSGD-base_2-2_rounds": Row(torchgt.GTSGD, full, ab, BASE_2, {"gossip_rounds": 2}),
    **{f"{name}-digraphs": replace(NAMED[name], network=DIGRAPHS) for name in ("SGP", "ADDOPT", "AB")},
}


def expected(row, steps):
    """The points at which the textbook's recursion takes its first gradients."""
    problem, options = quadratics(row.network.topology.num_nodes), row.options
    estimators = [
        row.estimator(functools.partial(problem.gradient, i), count, problem.start[i])
        for i, count in enumerate(problem.counts)
    ]
    order, heavy_ball = itertools.cycle(problem.order), 0

    def g(x):
        nonlocal heavy_ball
        estimates = [each(j, own) for each, j, own in zip(estimators, next(order), x, strict=True)]
        heavy_ball = options.get("momentum", 0) * heavy_ball + np.array(estimates) + DECAY * x
        return heavy_ball

    def weights(entries, k):
        rounds = options.get("gossip_rounds", 1)
        if options.get("chebyshev"):
            return textbook.chebyshev(entries[0], rounds)
        return functools.reduce(
            np.matmul, [entries[(k * rounds + r) % len(entries)] for r in range(rounds)][::-1]
        )

    A, B = (functools.partial(weights, entries) for entries in (row.network.A, row.network.B))
    order_of_steps = {"adapt_then_combine": True} if options.get("adapt_then_combine") else {}
    points = row.recursion(problem.start, g, row.lr, A, B, **order_of_steps)
    return np.array(list(itertools.islice(points, steps)))


class Run:
    """A user's loop over the nodes that `comm` holds. Gradients are by formula, as autograd would be slow."""

    def __init__(self, row, comm=None, dtype=torch.float64):
        self.row, self.comm = row, comm or torchgt.MatrixCommunicator(row.network.topology)
        self.problem = problem = quadratics(self.comm.num_nodes)
        self.nodes, self.dtype = list(self.comm.nodes), dtype
        self.x = torch.tensor(problem.start[self.nodes], dtype=dtype)
        self.params = [part.detach().requires_grad_() for part in self._split(self.x)]
        self.order = problem.order[:, self.nodes]
        self.batches = list(zip(*self._component(self.order), strict=True))
        self.whole = self._tensors(problem.mean_H[self.nodes], problem.mean_b[self.nodes])
        self.number, self.scheduler, self.broken_node = 0, None, None
        named = row.method is not torchgt.compose.Optimizer and row.estimator in (saga, sag, avrg)
        counts = {"num_components": [problem.counts[i] for i in self.nodes]} if named else {}
        self.optimizer = row.method(
            self.params, row.lr, weight_decay=DECAY, comm=self.comm, **row.options, **counts
        )

    def _split(self, rows):
        return (rows if self.comm.stacked else rows[0]).split([SIZE - 1, 1], dim=-1)

    def _tensors(self, H, b):
        return torch.tensor(H, dtype=self.dtype), torch.tensor(b, dtype=self.dtype)

    def _component(self, j):
        return self._tensors(self.problem.H[self.nodes, j], self.problem.b[self.nodes, j])

    def backward(self, H, b, broken_node=None):
        gradient = (H * self.x[:, None]).sum(-1).sub_(b)
        if broken_node is not None:
            gradient[broken_node, 0] = torch.nan
        for param, part in zip(self.params, self._split(gradient), strict=True):
            param.grad = part

    def step(self):
        optimizer, estimator, k = self.optimizer, self.row.estimator, self.number
        if estimator in (saga, sag) and k == 0:
            optimizer.initialize(lambda j: self.backward(*self._component(np.asarray(j))))
        if estimator in (textbook.svrg, sarah) and k % textbook.INNER_STEPS == 0:
            optimizer.snapshot(lambda: self.backward(*self.whole))
        batch = self.whole if estimator is full else self.batches[k % CYCLE]
        index = {"index": self.order[k % CYCLE]} if estimator in (saga, sag, avrg) else {}
        optimizer.step(lambda: self.backward(*batch, self.broken_node), **index)
        if self.scheduler:
            self.scheduler.step()
        self.number += 1

    def points(self, steps):
        """Take some steps, and return the points from which they began."""
        points = []
        for _ in range(steps):
            points.append(self.x.numpy().copy())
            self.step()
        return np.array(points)

    def converge(self, free=SIZE):
        """Step until the residual is below 1e-20, or fail. Returns the largest on the way."""
        optimum, largest = self.problem.optimum(self.x.numpy(), free), 0
        for _ in range(200):
            residuals = residual(self.points(10)[..., :free], optimum)
            largest = max(largest, residuals.max())
            if residuals.max() < 1e-20:
                return largest
        raise AssertionError(f"the residual is still {residuals[-1]:.3g} after {self.number} steps")
