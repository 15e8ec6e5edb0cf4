"""Every sample counts equally, however the samples are divided among the nodes."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

import torchgt
from tests.support.modes import launch
from tests.support.problems import assert_near
from torchgt import linear

L2, COUNTS = 0.5, [9, 2, 14, 3]
_numbers = np.arange(sum(COUNTS) * 3.0).reshape(-1, 3)
X = np.sin(_numbers**2) / 2
Y = X.sum(axis=1) + np.repeat([3, -5, 0, 8], COUNTS)
OPTIMUM = np.linalg.solve(X.T @ X / len(X) + L2 * np.eye(3), X.T @ Y / len(X))
OBJECTIVE = np.mean((X @ OPTIMUM - Y) ** 2) / 2 + L2 * OPTIMUM @ OPTIMUM / 2
RING = torchgt.topology.ring(4)


def model_on(comm, convert=np.asarray):
    x, y = ([np.split(each, np.cumsum(COUNTS))[node] for node in comm.nodes] for each in (X, Y))
    x = list(map(convert, x))
    return linear.LeastSquares(*((x, y) if comm.stacked else (x[0], y[0])), l2=L2, intercept=False)


def assert_optimal(weights, tolerance=1e-6):
    weights = torch.as_tensor(weights).detach().reshape(-1, 3)
    assert_near(weights, np.tile(OPTIMUM, (len(weights), 1)), tolerance)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["gt-saga", "gt-svrg", "exact-diffusion", "push-saga", "dsba", "adfs"])
def test_fit_solves_the_pooled_problem(method, convert):
    comm = torchgt.MatrixCommunicator(RING)
    lr, epochs = None if method == "adfs" else 0.1, 400 if method == "exact-diffusion" else 70
    model = linear.fit(model_on(comm, convert), method, lr=lr, epochs=epochs, comm=comm)
    assert_optimal(model.weight)
    assert comm.average(model.loss()).item() == pytest.approx(OBJECTIVE)


def solved(comm):
    model = model_on(comm)
    linear.Solver(model, 0.1, "gt-dgd", comm=comm).run(300)
    return model.weight.detach(), comm.average(model.loss()).item()


def trained_by_autograd(comm):
    optimizer = torchgt.GTSGD((model := model_on(comm)).parameters(), 0.1, comm=comm)
    for _ in range(300):
        optimizer.zero_grad()
        optimizer.step(lambda: model.loss().sum().backward())
    return model.weight.detach(), comm.average(model.loss()).item()


@pytest.mark.parametrize("mode", ["simulate", "blocks"])
def test_nodes_in_separate_processes_count_each_others_samples(mode):
    results = launch(mode, {"solver": (RING, solved), "autograd": (RING, trained_by_autograd)})
    for weights, objective in (*results["solver"], *results["autograd"]):
        assert_optimal(weights)
        assert objective == pytest.approx(OBJECTIVE)


def test_an_open_network_counts_the_samples_of_a_latecomer():
    def worker(comm):
        solver = linear.Solver(model := model_on(comm), 0.1, "gt-dgd", comm=comm)
        torchgt.catch_up({"model": model, "solver": solver}, comm)
        for _ in comm.steps(400):
            solver.step()
        return model.weight.detach()

    assert_optimal(torch.cat(list(torchgt.simulate_open(worker, 4, events=[(1, "start", 2)]).values())), 1e-5)


def test_the_nodes_that_remain_solve_the_problem_of_their_own_samples():
    comm = torchgt.MatrixCommunicator(RING, faults=torchgt.Faults(departures={3: 10}))
    model = linear.fit(model_on(comm), "gt-dgd", lr=0.1, epochs=500, comm=comm)
    x, y = X[: -COUNTS[3]], Y[: -COUNTS[3]]
    assert_near(
        model.weight[0, 0].detach(), np.linalg.solve(x.T @ x + len(x) * L2 * np.eye(3), x.T @ y), 1e-6
    )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
@pytest.mark.parametrize("kind", [linear.Solver, linear.DSBA, linear.ADFS])
def test_a_copy_takes_the_same_steps(kind, duplicate):
    comm, options = torchgt.MatrixCommunicator(RING), {} if kind is linear.ADFS else {"lr": 0.1}
    (solver := kind(model := model_on(comm), comm=comm, **options)).run(5)
    twin, other = duplicate((model, solver))
    solver.run(5), other.run(5)
    assert twin is not model and torch.equal(twin.coefficients, model.coefficients)
