"""DSBA and ADFS against their recursions, written out on whole vectors with no shortcut."""

import copy
import io

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import special

import torchgt
from tests.linear.test_linear import COUNTS, KINDS, L2, SIZES, build, node_data
from tests.support.modes import MODES, launch
from tests.support.problems import assert_near
from torchgt import linear
from torchgt.linear import _prox

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
TOPOLOGY = torchgt.Topology.from_graph(GRAPH)


class Sample:
    """One sample's loss, as a function of all the coefficients in one vector."""

    def __init__(self, kind, features, target, intercept):
        self.kind = kind
        self.target = np.eye(3)[target] if kind == "softmax" else np.atleast_1d(target)
        self.features = np.append(features, [1.0] * intercept)
        self.matrix = np.kron(np.eye(len(self.target)), self.features)

    def derivatives(self, x):
        scores = self.matrix @ x
        if self.kind == "squares":
            mean, slope = scores, np.eye(len(scores))
        else:
            mean = special.expit(scores) if self.kind == "logistic" else special.softmax(scores)
            slope = np.diag(mean) - np.outer(mean, mean)
        return self.matrix.T @ (mean - self.target), self.matrix.T @ slope @ self.matrix


def samples_of(kind, intercept):
    data = [node_data(kind, node) for node in range(4)]
    return [
        [Sample(kind, *pair, intercept) for pair in zip(x.numpy(), y.numpy(), strict=True)] for x, y in data
    ]


def penalty_of(sample, intercept):
    return np.tile(np.append(np.full(4, L2), [0.0] * intercept), len(sample.target))


def root(function, x):
    """Newton's method, with each step halved until the function's value shrinks."""
    for _ in range(100):
        value, jacobian = function(x)
        step = np.linalg.lstsq(jacobian, value, rcond=1e-12)[0]
        if np.abs(step).max() < 1e-9:
            return x - step
        while np.linalg.norm(function(x - step)[0]) >= np.linalg.norm(value):
            step /= 2
        x = x - step
    raise AssertionError("no root")


def prox(sample, v, t, penalty=0.0):
    def condition(x):
        gradient, hessian = sample.derivatives(x)
        return x - v + t * (gradient + penalty * x), np.diag(1 + t * penalty + 0 * x) + t * hessian

    return root(condition, v)


def optimum(kind, intercept):
    nodes = samples_of(kind, intercept)
    penalty = penalty_of(nodes[0][0], intercept)

    def condition(x):
        terms = [[term / sum(COUNTS) for term in sample.derivatives(x)] for node in nodes for sample in node]
        return sum(g for g, _ in terms) + penalty * x, sum(h for _, h in terms) + np.diag(penalty)

    return root(condition, 0 * penalty)


def points(model):
    return model.coefficients.detach().double().reshape(len(model.counts), -1).numpy().copy()


def residual(model, kind):
    return np.square(points(model) - optimum(kind, model.intercept)).sum(axis=1).mean()


def trace(model, step, arguments):
    return np.stack([(step(each), points(model))[1] for each in arguments])


def textbook_dsba(kind, lr, draws):
    """x+ = (I + W) x - (I + W) x- / 2 - lr (g+ - g), where SAGA's estimate g+ is taken at x+."""
    nodes, W = samples_of(kind, True), TOPOLOGY.matrix().numpy()
    penalty = penalty_of(nodes[0][0], True)
    x = np.zeros((4, len(penalty)))
    tables = [np.array([sample.derivatives(x[0])[0] for sample in node]) for node in nodes]
    before = g = None
    for draw in draws:
        known = W @ x if g is None else (np.eye(4) + W) @ (x - before / 2) + lr * g
        before, x, g = x, np.empty_like(x), np.empty_like(x)
        for i, j in enumerate(draw):
            offset = tables[i].mean(axis=0) - tables[i][j]
            x[i] = prox(nodes[i][j], known[i] - lr * SIZES[i] * offset, lr * SIZES[i], penalty)
            tables[i][j] = nodes[i][j].derivatives(x[i])[0]
            g[i] = SIZES[i] * (tables[i][j] + offset + penalty * x[i])
        yield x


def textbook_adfs(kind, steps, seed):
    """Coordinate descent on the graph that has a vertex for each sample, with every vertex kept current."""
    nodes = samples_of(kind, False)
    samples = [(i, sample) for i, node in enumerate(nodes) for sample in node]
    most = {"squares": 1, "logistic": 1 / 4, "softmax": 1 / 2}[kind]
    S = np.array([L2] * 4 + [most * s.features @ s.features / np.mean(COUNTS) for _, s in samples])
    edges = [(i, 4 + n) for n, (i, _) in enumerate(samples)] + sorted(GRAPH.edges)
    kappa = [1 + sum(S[b] for a, b in edges if a == i and b >= 4) / L2 for i in range(4)]
    gap = nx.laplacian_spectrum(GRAPH)[1]
    mu2 = np.array([gap * S[b] / (L2 * kappa[a]) if b >= 4 else 1 for a, b in edges])
    A = np.stack([np.eye(len(S))[a] - np.eye(len(S))[b] for a, b in edges], axis=1) * np.sqrt(mu2)
    R, convexity = np.diag(np.linalg.pinv(A) @ A), gap / (2 * L2 * max(kappa))
    spectrum = np.linalg.eigvalsh(A.T / S @ A)
    assert spectrum[spectrum > 1e-9].min() >= convexity  # what the method's proof rests on
    bounds = np.sqrt(convexity / (mu2 * R * [1 / S[a] + 1 / S[b] for a, b in edges]))
    bounds = np.minimum(bounds, [0.49 * kappa[a] / max(kappa) if b >= 4 else np.inf for a, b in edges])
    p = 1 / bounds / (1 / bounds).sum()
    rho = (p * bounds).min()

    x, v = np.zeros((2, len(S), nodes[0][0].matrix.shape[1]))
    for step in range(steps):
        generator, done = np.random.default_rng([seed, step]), 0
        while done < 4:
            e = generator.choice(len(edges), p=p)
            (a, b), eta = edges[e], rho * mu2[e] / (convexity * p[e])
            y = (x + rho * v) / (1 + rho)
            rest = (1 - rho) * v + rho * y
            v = rest - eta * np.outer(A[:, e], A[:, e] / S @ y) / mu2[e]
            if b >= 4:
                theta = prox(samples[b - 4][1], v[b] / eta, (1 / eta - 1 / S[b]) / np.mean(COUNTS))
                new = (v[b] - eta * theta) / (1 - eta / S[b])
                v[a], v[b], done = v[a] + v[b] - new, new, done + 1
            x = y + rho * R[e] / p[e] * (v - rest)
        yield v[:4] / L2


def make(method, kind, comm=None, *, lr=1.0, dtype=torch.float64, **options):
    comm = comm or torchgt.MatrixCommunicator(TOPOLOGY)
    model = build(kind, comm, intercept=method == "dsba").to(dtype)
    if method == "dsba":
        return model, torchgt.DSBA(model, lr, comm=comm, **options)
    return model, torchgt.ADFS(model, comm=comm, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_dsba_follows_its_two_step_recursion(kind):
    draws = np.random.default_rng(0).integers(COUNTS, size=(100, 4))
    model, solver = make("dsba", kind, lr=3.0)
    solver.initialize()
    actual = trace(model, lambda index: solver.step(index=index), draws)
    assert_near(actual, list(textbook_dsba(kind, 3.0, draws)), 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_adfs_follows_its_recursion(kind):
    model, solver = make("adfs", kind, seed=3)
    assert_near(trace(model, lambda _: solver.step(), range(100)), list(textbook_adfs(kind, 100, 3)), 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_dsba_reaches_the_optimum_through_a_warm_up_from_zero_and_a_cut(kind):
    model, solver = make("dsba", kind, lr=4.0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(solver, lambda k: min(k / 5, 1) if k < 30 else 0.25)
    for _ in range(650):
        solver.step()
        scheduler.step()
    assert residual(model, kind) < 1e-20


@pytest.mark.parametrize("kind", KINDS)
def test_adfs_reaches_the_optimum(kind):
    comm = torchgt.MatrixCommunicator(TOPOLOGY)
    assert (
        residual(linear.fit(build(kind, comm, intercept=False), "adfs", epochs=160, comm=comm), kind) < 1e-20
    )


def test_dsba_converges_at_a_step_that_makes_dsa_diverge():
    comm = torchgt.MatrixCommunicator(TOPOLOGY)
    dsa, dsba = (
        linear.fit(build("squares", comm), name, lr=2, epochs=40, comm=comm) for name in ("dsa", "dsba")
    )
    assert residual(dsa, "squares") > 1e6
    assert residual(dsba, "squares") < 1e-3


@pytest.mark.parametrize(("method", "kind"), [("dsba", "logistic"), ("adfs", "squares")])
def test_float32_does_not_drift(method, kind):
    model, solver = make(method, kind, dtype=torch.float32)
    for _ in range(15):
        for _ in range(1000):
            solver.step()
        assert residual(model, kind) < 1e-9


@pytest.mark.parametrize("method", ["dsba", "adfs"])
def test_a_bfloat16_model_follows_a_float64_one(method):
    pairs = [make(method, "logistic", dtype=dtype) for dtype in (torch.bfloat16, torch.float64)]
    assert_near(*(trace(model, lambda _, s=solver: s.step(), range(5)) for model, solver in pairs), 0.05)


def fitted(comm, kind):
    return points(linear.fit(build(kind, comm), "dsba", lr=2, epochs=6, comm=comm, seed=5))


def test_dsba_is_the_same_in_every_way_to_run():
    first, *others = [launch(mode, {kind: (TOPOLOGY, fitted, kind) for kind in KINDS}) for mode in MODES]
    for results in others:
        for kind in KINDS:
            assert np.any(results[kind][0])
            assert_near(np.concatenate(results[kind]), np.concatenate(first[kind]))


@pytest.mark.parametrize("method", ["dsba", "adfs"])
def test_a_checkpoint_resumes_bit_for_bit(method, tmp_path):
    model, solver = make(method, "softmax", seed=3)
    for _ in range(7):
        solver.step()
    saved = solver.state_dict()
    torchgt.save_checkpoint(tmp_path, {"model": model, "solver": solver}, comm=solver.comm)
    start = copy.deepcopy(model.state_dict())
    expected = trace(model, lambda _: solver.step(), range(9))

    torch.save(saved, file := io.BytesIO())
    twin, resumed = make(method, "softmax", seed=4)
    twin.load_state_dict(start)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_near(trace(twin, lambda _: resumed.step(), range(9)), expected, 0)

    twin, resumed = make(method, "softmax")
    torchgt.load_checkpoint(tmp_path, {"model": twin, "solver": resumed}, comm=resumed.comm)
    assert_near(trace(twin, lambda _: resumed.step(), range(9)), expected, 0)


@pytest.mark.parametrize("reach", [0, 1e-12, 1e-2, 1, 30, 1e3, 1e6])
@pytest.mark.parametrize("kind", ["logistic", "softmax"])
def test_the_proximal_equation_is_solved_however_far_the_scores_are(kind, reach):
    generator = np.random.default_rng(0)
    scores = generator.normal(size=(400, 10)) * np.geomspace(1e-3, 1e4, 400)[:, None]
    targets = np.eye(10)[generator.integers(10, size=400)]
    slopes = getattr(_prox, kind)(scores, targets, np.full((400, 1), reach))
    moved = scores - reach * slopes
    mean = special.expit(moved) if kind == "logistic" else special.softmax(moved, axis=1)
    assert_near(slopes, mean - targets, 1e-13 * (1 + reach))


@pytest.mark.parametrize("method", ["dsba", "adfs"])
def test_one_node_with_a_row_of_zeros_finds_the_ridge_solution(method):
    x, y = node_data("squares", 1)
    x[2] = 0
    options = {"lr": 2} if method == "dsba" else {}
    model = linear.fit(linear.LeastSquares(x, y, l2=L2, intercept=False), method, epochs=100, **options)
    expected = torch.linalg.solve(x.T @ x / 5 + L2 * torch.eye(4).double(), x.T @ y / 5)
    assert_near(model.weight.detach().T, expected, 1e-10)


def test_adfs_counts_a_vector_each_way_for_every_event_on_a_link():
    _, solver = make("adfs", "softmax")
    for _ in range(20):
        solver.step()
    on_links = solver.state_dict()["torchgt"]["events"] - 20 * 4
    assert solver.comm.bytes_sent == on_links * 2 * (3 * 4 * 8) > 0


def test_adfs_refuses_a_state_that_is_not_its_own_and_changes_nothing():
    model, solver = make("adfs", "squares")
    solver.step()
    saved = solver.state_dict()
    x, y = map(list, zip(*(node_data("squares", node) for node in range(4)), strict=True))
    other = torchgt.ADFS(
        linear.LeastSquares([2 * each for each in x], y, l2=L2, intercept=False), comm=solver.comm
    )
    other.step()
    for state, message in [
        ({**saved, "torchgt": {**saved["torchgt"], "format_version": 2}}, "format version 2"),
        (make("dsba", "squares")[1].state_dict(), "DSBA saved it"),
        (make("adfs", "softmax")[1].state_dict(), "has shape"),
        (other.state_dict(), "other features"),
        ({**saved, "samples": {}}, "not a whole state"),
        ("adfs.pt", "dictionary"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solver.load_state_dict(state)
    twin, untouched = make("adfs", "squares")
    untouched.step(), untouched.step(), solver.step()
    assert_near(points(model), points(twin), 0)


def on(topology, method="adfs", **options):
    return make(method, "logistic", torchgt.MatrixCommunicator(topology, **options))


def warm_start():
    model, solver = make("adfs", "logistic")
    torch.nn.init.ones_(model.coefficients)
    solver.step()


X, Y = torch.ones(3, 2), torch.tensor([0, 1, 1])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: torchgt.ADFS(linear.Logistic(X, Y, l2=0.1)), "an intercept has none"),
        (lambda: torchgt.ADFS(linear.Logistic(X, Y, intercept=False)), "l2 > 0"),
        (lambda: torchgt.ADFS(linear.Logistic(0 * X, Y, l2=0.1, intercept=False)), "every feature is zero"),
        (lambda: torchgt.ADFS(linear.Logistic(X[None], Y[None], l2=0.1, intercept=False)), "stacked"),
        (lambda: torchgt.ADFS(torch.nn.Linear(2, 1)), "LeastSquares"),
        (lambda: torchgt.simulate(lambda comm: make("adfs", "logistic", comm), TOPOLOGY), "one process"),
        (lambda: on(torchgt.topology.base_graph(4)), "fixed topology"),
        (lambda: on(nx.cycle_graph(4, nx.DiGraph)), "both ways"),
        (lambda: on(nx.Graph([(0, 1), (2, 3)])), "not connected"),
        (lambda: on(TOPOLOGY, faults=torchgt.Faults(message_loss=0.1)), "faults"),
        (warm_start, "start from zero"),
        (lambda: linear.fit(linear.Logistic(X, Y), "adfs", lr=0.1, epochs=1), "no step size"),
        (lambda: linear.fit(linear.Logistic(X, Y), "dsba", epochs=1), "needs lr"),
        (lambda: on(torchgt.topology.base_graph(4), "dsba"), "fixed topology"),
        (lambda: on(nx.cycle_graph(4, nx.DiGraph), "dsba"), "symmetric"),
        (lambda: torchgt.DSBA(linear.Logistic(X, Y), 1, momentum=0.9), "momentum"),
        (lambda: torchgt.DSBA(linear.Logistic(X, Y), 1, local_steps=2), "local_steps"),
        (lambda: torchgt.DSBA(linear.Logistic(X, Y).parameters(), 1), "LeastSquares"),
        (lambda: linear.Solver(linear.Logistic(X, Y), 1, "dsba"), "torchgt.linear.DSBA"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
