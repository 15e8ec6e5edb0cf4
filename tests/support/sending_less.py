"""Cases for compression and local steps, and the points that their oracles give."""

import itertools

import numpy as np

import torchgt
from tests.support.modes import launch
from tests.support.oracles import sending_less as oracle
from tests.support.oracles.textbook import full
from tests.support.problems import SCHEDULE, Separable, residual
from tests.support.training import Case, Trace, Trainer, join, train

DEFAULT = torchgt.topology.one_peer_exponential(12)


def sawtooth(k):
    return 1 - (k % 5) / 10


def constant(k):
    return 1.0


# A step sees one component at a step size that changes, or all of them at a constant one.
NOISY, STEADY = {"estimator": None, "schedule": sawtooth}, {"estimator": full, "schedule": constant}


def separable(method="GTSGD", options=None, network=SCHEDULE, lr=0.1, steps=14, noisy=True, **problem):
    """Each of the two parameters has a group of its own."""
    loop = {"second_group": {}, "initialize": False, "style": "set_index", **(NOISY if noisy else STEADY)}
    return Case(method, options or {}, network, lr, steps, Separable(**problem), **loop)


def gradient_of(case):
    """Every node's gradient at step k."""
    nodes = np.arange(case.problem.num_nodes)
    return lambda k, x: case.problem.gradient(nodes, None if case.full_gradients else case.samples[k], x)


def saga(gradient):
    count = Separable.COMPONENTS
    table = [0.0] * count

    def estimate(k, x):
        new = gradient(k, x)
        result, table[k % count] = new - table[k % count] + sum(table) / count, new
        return result

    return estimate


def expected(case, compress=None, gamma=1.0):
    """The oracle's iterates."""
    start, options, topology = case.problem.start, case.options, case.topology
    network = [topology.matrix(k).numpy() for k in range(topology.period)]
    gradient = saga(gradient_of(case)) if case.method == "GTSAGA" else gradient_of(case)
    common = start, oracle.with_momentum(gradient, options.get("momentum", 0)), list(case.lr * case.scales)
    if case.method == "QDGD":
        return oracle.qdgd(*common, network, compress, gamma)
    mix_x = mix_d = oracle.plain(network)
    if compress:
        mix_x = oracle.compressed(network, compress, gamma, start if case.problem.common_start else 0.0)
        mix_d = oracle.compressed(network, compress, gamma)
    blocking, period = options.get("adapt_then_combine", False), options.get("local_steps", 1)
    if case.method == "DSGD":
        return oracle.gossip(*common, mix_x, blocking, period)
    if period > 1:
        return oracle.local_tracking(*common, mix_x, mix_d, period, blocking)
    return oracle.tracking(*common, mix_x, mix_d, blocking)


def final_error(trainer, target=1e-18):
    """The error, once it is below the target or the case's steps are used up."""
    optimum = trainer.case.problem.optimum()
    while trainer.steps < trainer.case.steps:
        trainer.step()
        if (error := residual(trainer.point(), optimum)) < target:
            break
    return error


def without_overlap(comm, case):
    return train(comm, case.with_options(overlap=False))


def resuming(comm, case):
    """Start from a file at every third step, which falls on each place in a round of 2 or 4."""
    trainer, traces = Trainer(case, comm), []
    while trainer.steps < case.steps:
        saved = trainer.dumps()
        trainer = Trainer(case, comm).loads(saved)
        traces.append(trainer.run(min(3, case.steps - trainer.steps)))
    points = np.concatenate([traces[0].points[:1], *(trace.points[1:] for trace in traces)])
    return Trace(points, np.concatenate([trace.trackers for trace in traces]))


def run_with_variants(mode, cases, thorough):
    """The whole network's iterates, by the case's name and the worker. Slow modes vary only `thorough`."""
    keys = [(name, train) for name in cases]
    keys += itertools.product(cases if mode == "matrix" else thorough, (without_overlap, resuming))
    jobs = {(name, worker): (cases[name].topology, worker, cases[name]) for name, worker in keys}
    return {key: join(traces).points for key, traces in launch(mode, jobs).items()}


def changed_by(worker, results):
    """The cases in which this worker did not give the plain one's bits."""
    same = {
        name: (points == results[name, train]).all() for (name, by), points in results.items() if by is worker
    }
    assert same
    return [name for name in same if not same[name]]
