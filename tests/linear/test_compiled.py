"""The compiled loops give the iterates of torch's operations, to rounding."""

import copy
import multiprocessing
import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse

import torchgt
from tests.support.loops import assert_close, noise
from tests.support.modes import whole_network
from torchgt import linear, topology
from torchgt._utils import _compiling
from torchgt.optim._engine.numba import _all_nodes
from torchgt.optim._optimizer import engine_of

pytest.importorskip("numba")

NODES, WIDTH = 6, 150  # more than one block of columns, and no multiple of a vector's length
SIZES = [3, 4, 2, 4, 3, 4]
DIGRAPH = torchgt.Topology.from_graph(
    nx.DiGraph([(i, (i + 1) % NODES) for i in range(NODES)] + [(0, 3), (0, 2)])
)
NETWORKS = {
    "star": topology.star(NODES),
    "schedule": topology.one_peer_exponential(NODES),
    "digraph": DIGRAPH,
}
COMPILED = "dgd dsgd gt-dgd gt-dsgd gt-saga gt-sag gt-svrg extra dsa exact-diffusion d2 ab s-ab".split()  # noqa: SIM905


def model_of(kind, as_sparse=False, dtype=torch.float64):
    x = [(noise(i, n, WIDTH) * (noise(-i - 1, n, WIDTH) > 1) / 4).to(dtype) for i, n in enumerate(SIZES)]
    x = [sparse.csr_array(each.numpy()) for each in x] if as_sparse else x
    if kind == "squares":
        return linear.LeastSquares(x, [noise(i, n, 2) for i, n in enumerate(SIZES)], l2=0.1, intercept=False)
    labels = [(torch.arange(n) + i) % (2 + (kind == "softmax")) for i, n in enumerate(SIZES)]
    return linear.Softmax(x, labels, 3, l2=0.1) if kind == "softmax" else linear.Logistic(x, labels, l2=0.1)


@pytest.fixture
def both_ways(monkeypatch):
    """Calls ``run()``, which returns an optimizer, with the loops and without, and compares all its state."""

    def compare(run, tolerance=1e-13):
        ours = run()
        assert engine_of(ours)._compiled is not None
        with monkeypatch.context() as patch:
            patch.setattr(_all_nodes, "has_numba", lambda: False)
            plain = run()
        assert engine_of(plain)._compiled is None
        saved = [each.state_dict() for each in (ours, plain)]
        assert_close(*(each["state"] for each in saved), tolerance)
        for values in (each["torchgt"]["values"] for each in saved):  # the loops count skips, but not norms
            values["gradient_record"] = values.get("gradient_record", torch.zeros(1, 2))[:, 1].sum().item()
        assert_close(*(each["torchgt"]["values"] for each in saved), tolerance)
        assert_close(*([g["params"] for g in each.param_groups] for each in (ours, plain)), tolerance)
        assert ours.comm.bytes_sent == plain.comm.bytes_sent > 0

    return compare


def solver_of(model, method, network="star", **options):
    options |= {"inner_steps": 7} if method == "gt-svrg" else {}
    return linear.Solver(model, 0.05, method, comm=whole_network(NETWORKS[network]), **options)


@pytest.mark.parametrize("method", COMPILED)
@pytest.mark.parametrize(
    ("kind", "as_sparse", "network", "blocking"),
    [
        ("logistic", False, "star", False),
        ("softmax", True, "schedule", True),
        ("squares", True, "digraph", False),
        ("softmax", False, "digraph", True),
    ],
)
def test_every_compiled_method_takes_torchs_steps(both_ways, method, kind, as_sparse, network, blocking):
    if method in ("extra", "dsa", "exact-diffusion", "d2"):
        network, blocking = "star", False
    elif method in ("dgd", "dsgd") and network == "digraph":
        network = "star"

    def run():
        model = model_of(kind, as_sparse)
        solver = solver_of(model, method, network, adapt_then_combine=blocking)
        for lr in 0.01, 0.05, 0, 0.03:  # past a refresh of the table's mean, and several snapshots
            solver.param_groups[0]["lr"] = lr
            solver.run(17)
            solver.step(index=1)
            with torch.no_grad():
                model.coefficients.clamp_(max=0.05)
        return solver

    both_ways(run)


@pytest.mark.parametrize("options", [{"overlap": False}, {"momentum": 0.5}, {"maximize": True}])
def test_so_it_does_with_options_and_in_float32(both_ways, options):
    def run():
        (solver := solver_of(model_of("logistic", dtype=torch.float32), "gt-saga", **options)).run(30)
        return solver

    both_ways(run, 1e-5)


@pytest.mark.filterwarnings("ignore:the gradient of")
def test_a_gradient_that_is_not_finite_is_left_to_torch(both_ways):
    def run():
        model = model_of("squares")
        model._targets[2, 0] = torch.inf
        (solver := solver_of(model, "gt-saga")).run(30)
        assert model.coefficients.isfinite().all()
        return solver

    both_ways(run)


@pytest.mark.parametrize("method", ["DSGD", "GTSGD", "GTSAGA", "EXTRA", "ExactDiffusion", "AB"])
def test_a_stacked_model_takes_torchs_steps_too(both_ways, monkeypatch, method):
    monkeypatch.setattr(_all_nodes, "_FEWEST_TO_COMPILE", 0)

    def run():
        x, y = (torch.zeros(NODES, size, dtype=torch.float64, requires_grad=True) for size in (WIDTH, 3))
        groups = [{"params": [x], "weight_decay": 0.1}, {"params": [y], "lr": 0.02, "momentum": 0.5}]
        options = {"num_components": 2} if method == "GTSAGA" else {}
        optimizer = getattr(torchgt, method)(groups, 0.05, comm=whole_network(NETWORKS["star"]), **options)
        for k in range(12):
            x.grad, y.grad = (each.detach() - noise(k, *each.shape) for each in (x, y))
            if k == 6:
                optimizer.state.pop(y)
            optimizer.step(**{"index": k % 2} if options else {})
        return optimizer

    both_ways(run)


def fitted(threads=1, steps=(40,)):
    solver = solver_of(model := model_of("softmax"), "gt-saga", "schedule")
    torch.set_num_threads(threads)
    try:
        for count in steps:
            solver.run(count)
            solver.load_state_dict(copy.deepcopy(solver.state_dict()))
    finally:
        torch.set_num_threads(1)
    return model.coefficients.detach()


def test_neither_threads_nor_the_length_of_a_call_nor_resuming_change_a_bit(monkeypatch):
    monkeypatch.setattr(_compiling, "_FEWEST_FOR_THREADS", 0)
    assert_close([fitted(2), fitted(1, [1] * 9 + [0, 31])], [fitted()] * 2, 0)


def test_starting_numba_leaves_torchs_number_of_threads_as_it_was():
    code = (
        "import torch, torchgt\n"
        "model = torchgt.linear.Logistic(torch.randn(4, 3, 2).double(), torch.randint(2, (4, 3)))\n"
        "comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))\n"
        "torchgt.linear.Solver(model, lr=0.1, comm=comm).run(5)\n"
        "print(torch.get_num_threads())"
    )
    threads = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "2"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | threads, capture_output=True, text=True, timeout=120
    )
    assert run.stdout.strip() == "1", run.stderr


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_that_is_forked_after_threads_were_used_can_still_fit(monkeypatch):
    monkeypatch.setattr(_compiling, "_FEWEST_FOR_THREADS", 0)
    expected = fitted(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_close(pool.apply_async(fitted, (2,)).get(60), expected, 0)


@pytest.mark.parametrize("method", ["gt-saga", "push-saga"])
def test_run_takes_an_index_for_each_step_and_checks_all_before_the_first(method):
    index = np.random.default_rng(0).integers(2, size=(9, NODES))
    models = model_of("logistic"), model_of("logistic")
    at_once, one_by_one = (solver_of(model, method) for model in models)
    for bad, message in [
        (np.vstack([index[1:], np.full(NODES, 2)]), "out of range on node 2"),
        (index[1:], "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            at_once.run(9, index=bad)
    at_once.run(9, index=index)
    for row in index:
        one_by_one.step(index=row)
    assert_close(*(model.coefficients for model in models), 0)
