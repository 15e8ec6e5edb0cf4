"""What one run computes and counts, for every kind of method."""

import inspect
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import torchgt
from torchgt import compose, experiments
from torchgt.experiments import Clock, Problem

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(48, 3))
LABELS = (FEATURES[:, 0] + RANDOM.normal(size=48) > 0.5).astype(int)
DATA = TensorDataset(torch.tensor(FEATURES), torch.tensor(LABELS))
VECTOR = 4 * 8
run = partial(experiments.run, num_nodes=4, progress=False)


def linear(**options):
    return Problem.linear(FEATURES, LABELS, l2=0.1, **options)


def module(**options):
    return Problem(lambda: nn.Linear(3, 2, dtype=torch.float64), DATA, cross_entropy, **options)


def objective(point, l2=0.1):
    margins = (2 * LABELS - 1) * (FEATURES @ point[:3] + point[3])
    return np.log1p(np.exp(-margins)).mean() + l2 / 2 * point[:3] @ point[:3]


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, sparse.csr_matrix])
def test_the_optimum_is_that_of_the_stated_loss(form):
    problem = Problem.linear(form(FEATURES), np.where(LABELS, "yes", "no"), l2=0.1)
    expected = optimize.minimize(objective, np.zeros(4), tol=1e-12)
    assert problem.optimum.numpy() == pytest.approx(expected.x, abs=1e-6)
    end = run(problem, {"m": torchgt.GTSAGA}, steps=1000, lr=0.2, topologies="complete").runs.iloc[0]
    assert end["loss"] == pytest.approx(expected.fun, abs=1e-12) and end["residual"] < 1e-14


@pytest.mark.parametrize("method", [torchgt.GTSAGA, torchgt.GTSVRG, torchgt.DiffusionAVRG])
def test_unequal_shards_and_short_batches_leave_the_optimum_where_it_is(method):
    options = {"splits": [("dirichlet", 0.5)], "topologies": "complete", "steps": 700, "points": 1}
    assert run(linear(batch_size=5), {"m": method}, lr=0.3, **options).runs["residual"].item() < 1e-14
    data = TensorDataset(DATA.tensors[0], DATA.tensors[1].double()[:, None])
    problem = Problem(lambda: nn.Linear(3, 1).double(), data, nn.MSELoss(), batch_size=5)
    least = np.linalg.lstsq(np.c_[FEATURES, np.ones(48)], LABELS, rcond=None)[1].item() / 48
    loss = run(problem, {"m": method}, lr=0.04, **options | {"steps": 400}).runs["loss"].item()
    assert loss == pytest.approx(least, abs=1e-12)


def test_all_reduce_on_whole_shards_is_gradient_descent_on_the_pooled_data():
    results = run(
        module(batch_size=48), {"m": torch.optim.SGD}, splits=[("dirichlet", 1)], seeds=[3], steps=5, lr=0.3
    )
    torch.manual_seed(3)
    model, losses = nn.Linear(3, 2, dtype=torch.float64), []
    for _ in range(6):
        losses.append(loss := cross_entropy(model(DATA.tensors[0]), DATA.tensors[1]))
        for param, gradient in zip(
            model.parameters(), torch.autograd.grad(loss, [*model.parameters()]), strict=True
        ):
            param.data -= 0.3 * gradient
    assert results.curves["loss"].tolist() == pytest.approx([each.item() for each in losses], abs=1e-14)
    assert results.runs[["gradients", "bytes"]].iloc[0].tolist() == [5 * 12, 5 * 1.5 * 8 * 8]


def test_methods_share_starts_and_batches_and_the_callers_random_state_is_left_alone():
    def model():
        return nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.2), nn.Linear(8, 2)).double()

    methods = {"a": torch.optim.SGD, "b": partial(torchgt.DSGD, adapt_then_combine=True)}
    before, problem = torch.get_rng_state(), Problem(model, DATA, cross_entropy, batch_size=4, test=DATA)
    curves = run(problem, methods, topologies="complete", seeds=2, steps=23, lr=0.1, points=4).curves
    (a0, a1, b0, b1) = curves["loss"].to_numpy().reshape(4, -1)
    assert a0 == pytest.approx(b0, abs=1e-13) and a1 == pytest.approx(b1, abs=1e-13) and a0[0] != a1[0]
    assert curves["step"].tolist()[:5] == [0, 6, 12, 18, 23] and curves["accuracy"].equals(
        curves["test_accuracy"]
    )
    assert torch.equal(before, torch.get_rng_state())


def test_a_list_of_pairs_is_split_by_its_targets():
    listed = Problem(lambda: nn.Linear(3, 2, dtype=torch.float64), list(DATA), cross_entropy)
    first, second = (
        run(each, {"m": torchgt.DSGD}, splits="label", steps=2, lr=0.1) for each in (listed, module())
    )
    assert first.curves.equals(second.curves)


def test_every_exported_method_learns_both_kinds_of_problem():
    exported = {name: getattr(torchgt, name) for name in torchgt.__all__}
    methods = {
        name: each for name, each in exported.items() if inspect.isclass(each) and hasattr(each, "step")
    }
    methods["GTLoCo"] = partial(torchgt.GTLoCo, sync_every=4)
    methods["own SAGA"] = partial(compose.Optimizer, rule=compose.Tracking(), estimator=compose.SAGA)
    runs = run(linear(intercept=False), methods, steps=60, lr=0.02, points=1).runs
    assert len(runs) > 20 and (runs["loss"] < math.log(2) - 0.01).all() and (runs["bytes"] > 0).all()
    del methods["ADFS"], methods["DSBA"]
    losses = run(module(batch_size=5), methods, steps=12, lr=0.02, points=1).curves["loss"].to_numpy()
    assert (losses[1::2] < losses[::2]).all()


def test_every_gradient_and_byte_is_counted_and_a_solver_takes_the_same_steps():
    def averaging(params, lr, comm):
        (optimizer := torch.optim.SGD(params, lr)).register_step_post_hook(lambda *_: comm.average(params[0]))
        return optimizer

    methods = {"saga": torchgt.GTSAGA, "svrg": torchgt.GTSVRG, "averaging": averaging}
    methods |= {name: partial(torchgt.linear.Solver, method=name) for name in ("gt-saga", "gt-svrg", "extra")}
    runs = run(linear(), methods, steps=30, lr=0.1).runs.set_index("method")
    assert runs["gradients"].tolist() == [12 + 30, 3 * 12 + 60, 30, 12 + 30, 3 * 12 + 60, 30 * 12]
    assert (runs["bytes"] / 30 / VECTOR).tolist() == [4, 4, 1.5, 4, 4, 2]
    assert runs.loc["gt-svrg", "residual"] == pytest.approx(runs.loc["svrg", "residual"], rel=1e-9)


class Blocking(compose.Rule):
    def __init__(self, steps_first):
        self.steps_first = steps_first

    def setup(self, work):
        self.parameters = work.stream("parameters", blocking=True)

    def update(self, step, x, gradient):
        x.sub_(gradient, alpha=step.segments[0].lr) if self.steps_first else None
        step.exchange()
        self.parameters.mix_into(x)
        None if self.steps_first else step.descend(x, gradient)


def test_the_table_tells_when_a_method_mixes():
    methods = {
        "a": torchgt.GTSGD,
        "b": partial(torchgt.GTSGD, adapt_then_combine=True),
        "c": torchgt.ExactDiffusion,
    }
    methods |= {name: partial(compose.Optimizer, rule=Blocking(name == "d")) for name in "de"}
    mixes = run(linear(), methods, steps=3, lr=0.1).runs["mixes"].tolist()
    assert mixes == ["before", "after", "after", "after", "before"]


SENDING = 2 * VECTOR * 8 / 1000  # DSGD's two messages on a ring, at 1,000 bits per second


@pytest.mark.parametrize(
    ("method", "clock", "seconds"),
    [
        (torchgt.DSGD, Clock(1, 1000, 0.1), 1 + SENDING + 0.1 + 9),  # only the first message is not hidden
        (torchgt.DSGD, Clock(0.1, 1000, 0.2), 0.1 + 10 * (SENDING + 0.2)),
        (partial(torchgt.DSGD, adapt_then_combine=True), Clock(1, 1000, 0.1), 10 * (1 + SENDING + 0.1)),
        (partial(torchgt.DSGD, overlap=False), Clock(1, 1000, 0.1), 10 * (1 + SENDING + 0.1)),
        (partial(torchgt.linear.Solver, method="dsgd"), Clock(0.1, 1000, 0.2), 0.1 + 10 * (SENDING + 0.2)),
        (partial(torchgt.linear.Solver, method="d2"), Clock(1, 1000, 0.1), 10 * (1 + SENDING + 0.1)),
        (torchgt.GTSVRG, Clock(1, slow={3: 4}), 4 * (12 + 2 * 10)),
        (torch.optim.SGD, Clock(1, 1000, 0.1, {0: 2}), 10 * (2 + 6 * (0.1 + VECTOR / 4 * 8 / 1000))),
    ],
)
def test_the_clock_gives_the_seconds_worked_out_by_hand(method, clock, seconds):
    assert run(linear(), {"m": method}, steps=10, lr=0.1, clock=clock).runs[
        "seconds"
    ].item() == pytest.approx(seconds)


def test_a_node_waits_only_for_its_neighbors():
    # The slow node's neighbor needs its message 1 s after it is sent. All-reduce adds that delay 14 times.
    methods = {"gossip": partial(torchgt.DSGD, adapt_then_combine=True), "all": torch.optim.SGD}
    runs = run(linear(), methods, num_nodes=8, steps=10, lr=0.1, clock=Clock(1, delay=1, slow={0: 5})).runs
    assert runs["seconds"].tolist() == [10 * 5 + 1, 10 * (5 + 14)]


def test_gtloco_hides_a_link_until_it_is_too_slow():
    def seconds(bandwidth):
        method = {"m": partial(torchgt.GTLoCo, sync_every=8, bits=None)}
        return run(linear(), method, steps=64, lr=0.1, clock=Clock(1, bandwidth)).runs["seconds"].item()

    assert seconds(1e6) == 64 and seconds(8) > 3 * 64


@pytest.mark.parametrize("start", [1e-5, 300])
def test_the_search_widens_until_the_best_is_inside_and_has_a_seed_of_its_own(start):
    results = run(linear(batch_size=12), {"m": torchgt.GTSGD}, steps=40, search_from=start, seeds=2, points=4)
    trials, (best,) = results.search.sort_values("lr"), set(results.runs["lr"])
    assert trials["lr"].min() < best < trials["lr"].max() and 0.2 < best < 1.5
    assert best == trials.loc[trials["residual"].idxmin(), "lr"] and not set(trials["seed"]) & {0, 1}


def test_a_run_that_diverges_is_recorded_and_a_target_ends_one_early():
    methods = {"wild": torchgt.GTSGD, "good": torchgt.GTSGD}
    results = run(linear(batch_size=12), methods, steps=2000, lr={"wild": 1e9, "good": 0.3}, target=1e-9)
    assert results.runs["diverged"].tolist() == [True, False] and "diverged" in results.table()
    residuals = results.curves.query("method == 'good'")["residual"].tolist()
    assert residuals[-1] <= 1e-9 < residuals[-2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": None}, "either steps or epochs"),
        ({"splits": ["dirichlet"]}, r"\('dirichlet', alpha\)"),
        ({"lr": {"other": 1}}, "'other', which is not among"),
        ({"num_nodes": 49}, "48 samples"),
        ({"clock": Clock(1, slow={4: 2})}, "slow node 4"),
        (
            {"topologies": ["ring", "exponential"], "methods": {"x": torchgt.EXTRA}},
            r"(?s)EXTRA.*x \(exponential",
        ),
        ({"methods": {"m": compose.Tracking()}}, "rule=..."),
        ({"methods": {"m": partial(torchgt.GTSAGA, num_components=3)}}, "number of batches"),
    ],
)
def test_a_mistake_is_refused_before_any_run(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        run(linear(), **{"methods": {"m": torchgt.GTSGD}, "steps": 5, "folder": tmp_path / "f"} | options)
    assert not (tmp_path / "f").exists()


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (FEATURES, np.arange(48) % 3, "two values"),
        (FEATURES, LABELS[1:], "a label for each sample"),
        (FEATURES * np.nan, LABELS, "finite"),
        (FEATURES, FEATURES[:, 0] > 0, "separates the classes"),
    ],
)
def test_bad_data_are_refused(features, labels, message):
    with pytest.raises(ValueError, match=message):
        Problem.linear(features, labels)
