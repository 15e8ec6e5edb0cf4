"""Closed-form linear models take the steps that autograd would."""

import copy
import io

import networkx as nx
import numpy as np
import pytest
import torch
from torch.nn import functional

import torchgt
from tests.support.modes import MODES, launch, launch_one
from tests.support.problems import SCHEDULE, assert_near
from torchgt import compose, linear

COUNTS, FEATURES, L2, STEPS = (3, 5, 4, 2), 4, 0.1, 30
SIZES = [4 * count / sum(COUNTS) for count in COUNTS]
TOPOLOGY = torchgt.Topology.from_schedule(SCHEDULE)
KINDS = ("squares", "logistic", "softmax")
AUTOGRAD = {
    "dgd": torchgt.DSGD,
    "dsgd": torchgt.DSGD,
    "gt-dgd": torchgt.GTSGD,
    "gt-dsgd": torchgt.GTSGD,
    "gt-saga": torchgt.GTSAGA,
    "gt-svrg": torchgt.GTSVRG,
    "gt-sag": torchgt.GTSAG,
    "extra": torchgt.EXTRA,
    "dsa": torchgt.DSA,
    "exact-diffusion": torchgt.ExactDiffusion,
    "d2": torchgt.ExactDiffusion,
}
DIRECTED = {
    "sgp": torchgt.SGP,
    "add-opt": torchgt.ADDOPT,
    "s-addopt": torchgt.ADDOPT,
    "push-saga": lambda groups, lr, comm, num_components: compose.Optimizer(
        groups,
        lr,
        comm=comm,
        estimator=compose.SAGA(num_components),
        rule=compose.PushSum(compose.Tracking()),
    ),
    "ab": torchgt.AB,
    "s-ab": torchgt.AB,
    "frost": torchgt.FROST,
    "dextra": torchgt.DEXTRA,
}
AUTOGRAD |= DIRECTED
DIGRAPH = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 0), (2, 1), (3, 1)])
TABLED = ("gt-saga", "gt-sag", "dsa", "push-saga")


def node_data(kind, node):
    generator = torch.Generator().manual_seed(node)
    x = torch.randn(COUNTS[node], FEATURES, dtype=torch.float64, generator=generator) / 2
    if kind == "squares":
        return x, torch.randn(COUNTS[node], 2, dtype=torch.float64, generator=generator) + node
    return x, torch.full((COUNTS[node],), node % (2 if kind == "logistic" else 3))


def build(kind, comm, **options):
    data = [node_data(kind, node) for node in comm.nodes]
    x, y = map(list, zip(*data, strict=True)) if comm.stacked else data[0]
    if kind == "softmax":
        return linear.Softmax(x, y, 3, l2=L2, **options)
    return {"squares": linear.LeastSquares, "logistic": linear.Logistic}[kind](x, y, l2=L2, **options)


def plain_loss(kind, scores, y):
    if kind == "squares":
        return (scores - y).square().sum(dim=1).mean() / 2
    if kind == "logistic":
        return functional.binary_cross_entropy_with_logits(scores[:, 0], y.double())
    return functional.cross_entropy(scores, y)


def plain_module(kind):
    module = torch.nn.Linear(FEATURES, {"squares": 2, "logistic": 1, "softmax": 3}[kind], dtype=torch.float64)
    torch.nn.init.zeros_(module.weight)
    torch.nn.init.zeros_(module.bias)
    return module


def with_autograd(comm, kind, method, samples):
    x, y = node_data(kind, comm.node)
    module = plain_module(kind)
    groups = [{"params": [module.weight], "weight_decay": L2 * SIZES[comm.node]}, {"params": [module.bias]}]
    extra = {"num_components": len(x)} if method in TABLED else {}
    optimizer = AUTOGRAD[method](groups, 0.2, comm=comm, **extra)

    def backward(j=None):
        rows = slice(None) if j is None else slice(j, j + 1)
        optimizer.zero_grad()
        (SIZES[comm.node] * plain_loss(kind, module(x[rows]), y[rows])).backward()

    if extra:
        optimizer.initialize(backward)
    for k, j in enumerate(samples[:, comm.node]):
        if method == "gt-svrg" and k % 4 == 0:
            optimizer.snapshot(backward)
        if extra:
            optimizer.set_index(j)
        sampled = method in ("dsgd", "gt-dsgd", "gt-svrg", "d2", "sgp", "s-addopt", "s-ab") or extra
        optimizer.step(lambda j=j if sampled else None: backward(j))
    return torch.cat([module.weight, module.bias[:, None]], dim=1).detach()


def make_solver(model, method, comm, **options):
    return linear.Solver(
        model, 0.2, method, comm=comm, inner_steps=4 if method == "gt-svrg" else None, **options
    )


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (kind, method)
        for number, method in enumerate(name for name in linear.METHODS if name not in ("dsba", "adfs"))
        for kind in (KINDS if method in ("gt-dgd", "gt-dsgd", "gt-saga", "gt-svrg") else [KINDS[number % 3]])
    ],
)
def test_iterates_equal_those_of_autograd(kind, method):
    topology = DIGRAPH if method in DIRECTED else torchgt.topology.path(4)
    samples = np.random.default_rng(0).integers(COUNTS, size=(STEPS, 4))
    expected = launch_one("simulate", topology, with_autograd, kind, method, samples)
    comm = torchgt.MatrixCommunicator(topology)
    model = build(kind, comm)
    solver = make_solver(model, method, comm)
    if method in TABLED:
        solver.initialize()
    for index in samples:
        solver.step(index=index)
    assert_near(model.coefficients.detach(), torch.stack(expected))


def test_dextras_wider_state_serves_a_float32_model():
    comm = torchgt.MatrixCommunicator(DIGRAPH)
    narrow, wide = (
        linear.fit(
            build("logistic", comm).to(dtype), "dextra", lr=0.2, epochs=20, comm=comm
        ).coefficients.detach()
        for dtype in (torch.float32, torch.float64)
    )
    assert_near(narrow, wide, 1e-5)


def fitted(comm, kind, method):
    model = linear.fit(build(kind, comm), method, lr=0.2, epochs=8, comm=comm, seed=5)
    return model.coefficients.detach().reshape(len(comm.nodes), -1)


def test_every_way_to_run_draws_the_same_samples():
    jobs = {
        pair: (TOPOLOGY, fitted, *pair) for pair in zip(KINDS, ("gt-saga", "gt-svrg", "dsgd"), strict=True)
    }
    first, *others = [launch(mode, jobs) for mode in MODES]
    for results in others:
        for job in jobs:
            assert_near(torch.cat(results[job]), torch.cat(first[job]))


@pytest.mark.parametrize("kind", KINDS)
def test_fit_reaches_the_point_where_the_plain_objective_is_flat(kind):
    comm = torchgt.MatrixCommunicator(torchgt.topology.complete(4))
    epochs = []
    model = linear.fit(build(kind, comm), lr=0.15, epochs=500, comm=comm, callback=epochs.append)
    assert epochs == list(range(1, 501))
    module = plain_module(kind)
    module.load_state_dict({"weight": model.weight[2], "bias": model.bias[2]})
    x, y = map(torch.cat, zip(*(node_data(kind, node) for node in range(4)), strict=True))
    objective = plain_loss(kind, module(x), y) + L2 * module.weight.square().sum() / 2
    objective.backward()
    assert max(param.grad.abs().max() for param in module.parameters()) < 1e-10
    assert_near(comm.average(model.loss()), objective.detach(), 1e-9)
    assert_near(model(x)[2].detach(), module(x).detach())


def test_without_an_intercept_ridge_has_its_textbook_solution():
    x, y = node_data("squares", 1)
    model = linear.fit(linear.LeastSquares(x.numpy(), y.tolist(), l2=L2, intercept=False), lr=0.1, epochs=600)
    assert model.bias is None
    assert_near(
        model.weight.detach().T,
        torch.linalg.solve(x.T @ x / 5 + L2 * torch.eye(4).double(), x.T @ y / 5),
        1e-10,
    )


@pytest.mark.parametrize(("kind", "slopes"), [("logistic", 1), ("softmax", 3)])
def test_the_table_holds_only_slopes(kind, slopes):
    model = build(kind, torchgt.GTSGD([torch.zeros(1)]).comm)
    solver = linear.Solver(model, 0.1)
    solver.step()
    assert solver.state_dict()["torchgt"]["values"]["table"].shape == (COUNTS[0], slopes)
    assert all(value.shape == model.coefficients.shape for value in solver.state[model.coefficients].values())


@pytest.mark.parametrize("method", ["gt-saga", "gt-svrg"])
def test_a_checkpoint_resumes_bit_for_bit_with_its_own_seed(method):
    comm = torchgt.MatrixCommunicator(TOPOLOGY)
    model = build("softmax", comm)
    solver = make_solver(model, method, comm, seed=3)
    for _ in range(7):
        solver.step()
    file = io.BytesIO()
    torch.save(solver.state_dict(), file)
    twin = copy.deepcopy(model)
    resumed = make_solver(twin, method, comm, seed=4)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(9):
        solver.step()
        resumed.step()
    assert torch.equal(twin.coefficients, model.coefficients)


def test_labels_of_minus_one_mean_zero_and_the_data_follow_the_dtype():
    x, y = torch.randn(6, 2), torch.tensor([0, 1, 1, 0, 1, 0])
    first, second = (
        linear.fit(linear.Logistic(x, each).double(), lr=0.5, epochs=3) for each in (y, 2 * y - 1)
    )
    assert first.coefficients.dtype == torch.float64
    assert first.coefficients.any()
    assert torch.equal(first.coefficients, second.coefficients)


X, Y = torch.ones(3, 2), torch.tensor([0, 1, 1])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: linear.Logistic(X, Y + 3), "0 and 1"),
        (lambda: linear.Softmax(X, Y + 3, 3), "from 0 to 2"),
        (lambda: linear.Logistic(X, Y[:2]), "need targets"),
        (lambda: linear.Logistic(X * torch.nan, Y), "finite"),
        (lambda: linear.Logistic([X, X[:0]], [Y, Y[:0]]), "empty"),
        (lambda: linear.Logistic([X, X[:, :1]], [Y, Y]), "same number of features"),
        (lambda: linear.Solver(linear.Logistic(X[None], Y[None]), 0.1), "stacked"),
        (lambda: linear.Solver(linear.Logistic(X, Y), 0.1, "newton"), "gt-saga"),
        (lambda: linear.Solver(linear.Logistic(X, Y), 0.1, "gt-svrg"), "inner_steps"),
        (lambda: linear.Solver(linear.Logistic(X, Y), 0.1).step(index=3), "out of range"),
        (lambda: linear.Solver(torch.nn.Linear(2, 1), 0.1), "GTSAGA"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


@pytest.mark.parametrize("kind", [torchgt.linear.Solver, torchgt.DSBA])
def test_a_state_saved_before_the_first_step_loads(kind):
    def run(reloads):
        x = torch.arange(12.0).view(3, 4, 1) / 12
        model = torchgt.linear.LeastSquares(x, 3 * x + 1)
        solver = kind(model, 0.1, comm=torchgt.MatrixCommunicator(torchgt.topology.ring(3)))
        if reloads:
            fresh, start = solver.state_dict(), model.coefficients.detach().clone()
            solver.step()
            solver.load_state_dict(fresh)
            model.coefficients.data.copy_(start)
        for _ in range(5):
            solver.step()
        return model.coefficients

    assert torch.equal(run(True), run(False))
