"""The table of methods beyond the paper's four, and the points that their textbooks give."""

import functools
import itertools
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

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
from tests.support.problems import Quadratics, residual
from tests.support.training import Case

DECAY = 0.1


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


def row(method, estimator, recursion, network, options=None):
    options, parts = (
        {"weight_decay": DECAY, **(options or {})},
        {"estimator": estimator, "recursion": recursion},
    )
    return Case(method, options, network, 0.1, problem=Quadratics(), style="closure", **parts)


composed = functools.partial(row, "compose.Optimizer")


def is_exact(case):
    return case.estimator is not sgd and case.recursion not in (textbook.dsgd, sgp)


NAMED = {
    "EXTRA": row("EXTRA", full, extra, GRAPH),
    "DSA": row("DSA", saga, extra, GRAPH),
    "ExactDiffusion": row("ExactDiffusion", full, exact_diffusion, GRAPH),
    "DiffusionAVRG": row("DiffusionAVRG", avrg, exact_diffusion, GRAPH),
    "GTSAG": row("GTSAG", sag, ab, GRAPH),
    "GTSARAH": row("GTSARAH", sarah, ab, GRAPH),
    "SGP": row("SGP", full, sgp, DIGRAPH),
    "DEXTRA": row("DEXTRA", full, dextra, DENSE),
    "ADDOPT": row("ADDOPT", full, addopt, DIGRAPH),
    "FROST": row("FROST", full, frost, DIGRAPH),
    "AB": row("AB", full, ab, DIGRAPH),
    "GTSGD-digraph": row("GTSGD", full, ab, DIGRAPH),
    "GTSAGA-digraph": row("GTSAGA", saga, ab, DIGRAPH),
    "GTSVRG-digraph": row("GTSVRG", textbook.svrg, ab, DIGRAPH),
    "GTSGD-chebyshev": row("GTSGD", full, ab, GRAPH, {"gossip_rounds": 3, "chebyshev": True}),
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
    "GTSGD-base_3": row("GTSGD", full, ab, BASE_3),
    "GTSGD-base_2-2_rounds": row("GTSGD", full, ab, BASE_2, {"gossip_rounds": 2}),
    **{f"{name}-digraphs": replace(NAMED[name], network=DIGRAPHS) for name in ("SGP", "ADDOPT", "AB")},
}


def expected(case, steps):
    """The start of the textbook's recursion, and its point after each of these steps."""
    problem, options = case.problem, case.options
    estimators = [
        case.estimator(functools.partial(problem.gradient, i), count, problem.start[i])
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

    A, B = (functools.partial(weights, entries) for entries in (case.network.A, case.network.B))
    order_of_steps = {"adapt_then_combine": True} if options.get("adapt_then_combine") else {}
    points = case.recursion(problem.start, g, case.lr, A, B, **order_of_steps)
    return np.array(list(itertools.islice(points, steps + 1)))


def converge(trainer, free=Quadratics.SIZE):
    """Step until the residual is below 1e-20, or fail. Returns the largest on the way."""
    optimum, largest = trainer.case.problem.optimum(DECAY, trainer.point(), free), 0
    for _ in range(200):
        residuals = residual(trainer.points(10)[:-1, :, :free], optimum)
        largest = max(largest, residuals.max())
        if residuals.max() < 1e-20:
            return largest
    raise AssertionError(f"the residual is still {residuals[-1]:.3g} after {trainer.steps} steps")
