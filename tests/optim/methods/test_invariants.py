"""What must hold at every step, and the cases in which theory names the answer."""

import copy

import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import whole_network
from tests.support.oracles import listings
from tests.support.problems import COMPLETE, ONE_WAY, SCHEDULE, LeastSquares, assert_near, starts_apart
from tests.support.stepping import take_step
from tests.support.training import Case, Trainer, assert_same_bits, run_case

pytestmark = starts_apart

METHODS = ["DSGD", "GTSGD", "GTSAGA", "GTSVRG"]
TRACKING = METHODS[1:]


def estimates_along(case, points):
    """Each node's m_k, worked out from the points that the package visited. No mixing weights enter."""
    estimates = np.zeros_like(points[:-1])
    for i, estimator in enumerate(listings.estimators_of(case)):
        smooth = listings.momentum_filter(listings.groups_of(case))
        for k, x in enumerate(points[:-1, i]):
            estimates[k, i] = smooth(estimator(k, case.samples[k][i], x), x)
    return estimates


def from_mean(values):
    return values - values.mean(axis=-2, keepdims=True)


@pytest.mark.parametrize("method", TRACKING)
@pytest.mark.parametrize(
    "options",
    [{}, {"momentum": 0.5, "weight_decay": 0.1}, {"adapt_then_combine": True}, {"max_grad_norm": 0.3}],
    ids=str,
)
def test_the_mean_tracker_is_the_mean_estimate_at_every_step(method, options):
    case = Case(method, options, network=SCHEDULE, steps=60, schedule=lambda k: 1 / (1 + 0.02 * k))
    points, trackers = run_case(case)
    estimates = estimates_along(case, points)
    assert_near(trackers.mean(axis=1), estimates.mean(axis=1))
    assert np.abs(trackers[1:] - estimates[1:]).max(axis=(1, 2)).min() > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_the_mean_model_descends_along_the_mean_estimate(method):
    case = Case(method, network=ONE_WAY)
    points = run_case(case).points
    assert_near(np.diff(points.mean(axis=1), axis=0), -case.lr * estimates_along(case, points).mean(axis=1))


def test_max_grad_norm_shortens_each_nodes_step_on_its_own():
    case = Case("GTSGD", {"max_grad_norm": 1.5})
    points, trackers = run_case(case)
    norms = np.linalg.norm(trackers, axis=2, keepdims=True)
    assert norms.min() < 1.5 < norms.max()
    applied = (case.network[0] @ points[:-1] - points[1:]) / case.lr
    assert_near(applied, trackers * np.minimum(1, 1.5 / norms), tolerance=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "arguments",
    [(0.1,), (0.1, 0.9), (0.1, 0.9, 0.3, 0.05), (0.1, 0.9, 0, 0.05, True), (0.1, 0, 0.3, 0.05)],
    ids=str,
)
def test_one_node_is_torch_sgd(method, arguments):
    torch.manual_seed(0)
    ours = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.Linear(5, 2)).double()
    theirs = copy.deepcopy(ours)
    inputs, targets = torch.randn(8, 3).double(), torch.randn(8, 2).double()

    def backward(model):
        model.zero_grad()
        loss = torch.nn.functional.mse_loss(model(inputs), targets)
        loss.backward()
        return loss

    def groups(model):
        return [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.03}]

    # With all the data in one component, SAGA's and SVRG's estimates are the plain gradient.
    extra = {"num_components": 1} if method == "GTSAGA" else {}
    optimizer = getattr(torchgt, method)(groups(ours), *arguments, **extra)
    reference = torch.optim.SGD(groups(theirs), *arguments)
    for k in range(15):
        loss = take_step(optimizer, lambda: backward(ours), k, style="closure")
        assert_near(loss.item(), reference.step(lambda: backward(theirs)).item())
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["GTSAGA", "GTSVRG"])
@pytest.mark.parametrize("mode", ["simulate", "matrix"])
def test_one_node_is_centralized_saga_or_svrg(method, mode):
    case = Case(method, problem=LeastSquares([5]), network=[np.eye(1)])
    points = run_case(case, mode).points
    assert_near(np.diff(points, axis=0), -case.lr * estimates_along(case, points))


@pytest.mark.parametrize("method", ["DSGD", "GTSGD"])
def test_adapt_then_combine_on_a_complete_graph_is_all_reduce_sgd(method):
    problem = LeastSquares()
    problem.start[:] = problem.start[0]
    options = {"momentum": 0.8, "weight_decay": 0.1}
    case = Case(method, {**options, "adapt_then_combine": True}, problem=problem, network=COMPLETE)
    x = torch.tensor(problem.start[0])
    reference = torch.optim.SGD([x], case.lr, **options)
    for point, samples in zip(run_case(case).points, case.samples, strict=True):
        assert_near(point, x.expand(4, -1))
        x.grad = torch.tensor(np.mean([problem.gradient(i, j, x.numpy()) for i, j in enumerate(samples)], 0))
        reference.step()


def test_on_a_complete_graph_dsgd_nodes_differ_by_their_last_gradients():
    case = Case("DSGD", network=COMPLETE)
    points = run_case(case).points
    assert_near(from_mean(points[1:]), -case.lr * from_mean(estimates_along(case, points)))


@pytest.mark.parametrize("method", TRACKING)
def test_on_a_complete_graph_tracking_nodes_differ_by_the_change_in_their_estimates(method):
    case = Case(method, network=COMPLETE)
    points = run_case(case).points
    changes = np.diff(estimates_along(case, points), axis=0, prepend=0)
    assert_near(from_mean(points[1:]), -case.lr * from_mean(changes))


@pytest.mark.parametrize("overlap", [True, False])
def test_an_edit_between_steps_is_kept(overlap):
    case = Case("GTSGD", {"overlap": overlap})
    trainer = Trainer(case)
    before = trainer.points(3)[-1]
    with torch.no_grad():
        for parameter in trainer.params:
            parameter.clamp_(-0.2, 0.2)
    edited = trainer.step()
    sent = before if overlap else edited
    assert np.abs(edited - before).max() > 0.1
    assert_near(trainer.point(), edited + case.network[0] @ sent - sent - case.lr * trainer.tracker())


@pytest.mark.parametrize("method", ["DSGD", "GTSGD", "GTSAGA"])
def test_a_step_leaves_gradients_and_storage_as_it_found_them(method):
    trainer = Trainer(Case(method, {"momentum": 0.5, "nesterov": True, "weight_decay": 0.1}))
    layout = [(p.data_ptr(), p.stride()) for p in trainer.params]
    trainer.run(2)
    trainer.backward()
    gradients = [p.grad.clone() for p in trainer.params]
    trainer.optimizer.step(**({"index": torch.zeros(4, dtype=torch.long)} if method == "GTSAGA" else {}))
    torch.testing.assert_close([p.grad for p in trainer.params], gradients, rtol=0, atol=0)
    assert [(p.data_ptr(), p.stride()) for p in trainer.params] == layout


def test_a_saga_step_uses_up_its_index():
    trainer = Trainer(Case("GTSAGA"))
    point = trainer.points(1)[-1]
    with pytest.raises((ValueError, TypeError), match="index"):
        trainer.optimizer.step()
    assert_near(trainer.point(), point, tolerance=0)


@pytest.mark.parametrize("index", [[0, 0, 0, 2], [0, -1, 0, 0], [0, 0, 0]], ids=str)
def test_a_bad_saga_index_is_refused_and_changes_nothing(index):
    case = Case("GTSAGA")  # node 3 has two components, the others more
    trainer = Trainer(case)
    trainer.run(2)
    with pytest.raises(ValueError, match="index"):
        trainer.optimizer.step(index=torch.tensor(index))
    assert_near(trainer.points(), run_case(case).points[2:], tolerance=0)


def test_an_svrg_step_needs_a_snapshot_and_a_closure():
    trainer = Trainer(Case("GTSVRG"))
    with pytest.raises((ValueError, TypeError), match="snapshot"):
        trainer.optimizer.step(trainer.backward)
    trainer.optimizer.snapshot(trainer.backward)
    with pytest.raises((ValueError, TypeError), match="closure"):
        trainer.optimizer.step()
    assert_same_bits(trainer.run(), run_case(trainer.case))


def test_a_random_anchor_leaves_the_global_generator_alone():
    trainer = Trainer(Case("GTSVRG", {"anchor": "random"}))
    state = torch.get_rng_state()
    trainer.run()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("method", TRACKING)
@pytest.mark.parametrize(
    ("weights", "reason"),
    [
        ([[0.5, 0.5], [0.25, 0.75]], "doubly stochastic"),
        ([[1, 0], [0, 1]], "not connected"),
        ([[0, 1], [1, 0]], "never mix"),
    ],
)
def test_tracking_refuses_weights_under_which_it_would_miss_the_optimum(method, weights, reason):
    case = Case(method, problem=LeastSquares([2, 2]), network=[weights])
    comm = whole_network(case.topology)
    with pytest.raises(ValueError, match=reason):
        Trainer(case, comm)
