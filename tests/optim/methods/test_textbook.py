"""Each method of the table follows its textbook's recursion, and ends where theory says that it does."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

import torchgt
from tests.support.family import (
    DECAY,
    DENSE,
    DIGRAPH,
    DIGRAPHS,
    GRAPH,
    NAMED,
    ROWS,
    composed,
    converge,
    expected,
    is_exact,
    undirected,
)
from tests.support.modes import MODES, launch, launch_one
from tests.support.oracles import textbook
from tests.support.problems import Quadratics, assert_near, held, residual, starts_apart
from tests.support.training import Trainer

pytestmark = starts_apart


def rows(table, condition=lambda case: True):
    return pytest.mark.parametrize("name", [name for name, case in table.items() if condition(case)])


each_exact_method = rows(NAMED, is_exact)


def test_the_table_has_every_optimizer_and_its_digraphs_are_unbalanced():
    exported = set(torchgt.optim.__all__)
    tested_elsewhere = {"DSGD", "GTAdam", "GTAdamW", "GTLoCo", "QDGD"}
    assert {case.method for case in ROWS.values()} == exported - tested_elsewhere
    for network in (DIGRAPH, DENSE, DIGRAPHS):
        assert np.ptp(network.A[0].sum(axis=0)) > 0.3
        assert np.ptp(network.B[0].sum(axis=1)) > 0.3


def trajectories(comm, case, steps):
    """So many steps; and one later, how it goes on with and without a stop. Its `lr` then leaps."""
    straight, resumed = Trainer(case, comm), Trainer(case, comm)
    points = straight.points(steps + 1)[:-1]
    resumed.loads(straight.dumps(), order=("optimizer", "model"))
    for each in (straight, resumed):
        each.optimizer.param_groups[0]["lr"] *= 3
    return points, straight.points(5), resumed.points(5)


# Workers are slow, so they run each optimizer and each way of exchanging, but not every pair of the two.
IN_WORKERS = [*NAMED, "Push-DIGing", "FROST-momentum-2_rounds", "GTSAG-base_2", "ADDOPT-digraphs"]


@pytest.mark.parametrize("size", [5, 12])
@pytest.mark.parametrize("mode", MODES)
def test_every_method_follows_its_textbook_and_resumes_bit_for_bit(mode, size):
    cases = {name: ROWS[name] for name in (ROWS if mode == "matrix" else IN_WORKERS)}
    steps = 100 if mode == "matrix" else 28  # which is still several epochs, snapshots and schedules
    jobs = {
        name: (c.topology, trajectories, c, steps)
        for name, c in cases.items()
        if c.topology.num_nodes == size
    }
    for name, parts in launch(mode, jobs).items():
        points, straight, resumed = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        np.testing.assert_allclose(points, expected(ROWS[name], steps), rtol=0, atol=1e-10, err_msg=name)
        assert np.array_equal(straight, resumed), name


@rows(NAMED)
def test_one_node_is_the_centralized_method(name):
    case = replace(NAMED[name], network=undirected(1, []))
    centralized = expected(replace(case, recursion=textbook.dsgd, options={}), 30)
    assert_near(Trainer(case).points(30), centralized)


@rows(ROWS, is_exact)
def test_an_exact_method_reaches_the_optimum_through_a_cut_of_the_step(name):
    trainer = Trainer(ROWS[name])
    trainer.state["scheduler"] = lr_scheduler.MultiStepLR(trainer.optimizer, [10], 0.6)
    converge(trainer)


# One step serves all methods, so each rule and each estimator is here once. test_convergence.py has the rest.
LONG_RUNS = "DSA DiffusionAVRG GTSAG GTSARAH DEXTRA ADDOPT FROST AB GTSGD-chebyshev"


@pytest.mark.parametrize("name", LONG_RUNS.split())
def test_an_exact_method_does_not_drift_in_float32(name):
    trainer = Trainer(replace(NAMED[name], dtype=torch.float32))
    points = np.array([trainer.train(stop).point() for stop in range(1000, 10_001, 10)])
    assert residual(points, trainer.case.problem.optimum(DECAY)).max() < 1e-9


@rows(ROWS, lambda case: not is_exact(case))
def test_a_biased_method_levels_off_and_lower_with_a_smaller_step(name):
    trainer, floors = Trainer(ROWS[name]), []
    for lr in (0.1, 0.05):
        trainer.optimizer.param_groups[0]["lr"] = lr
        cycles = trainer.points(3 * Quadratics.CYCLE)[:-1]
        _, earlier, later = residual(cycles, trainer.case.problem.optimum(DECAY)).reshape(3, -1).mean(axis=1)
        assert later == pytest.approx(earlier, rel=0.01)
        floors.append(later)
    assert floors[0] > 2 * floors[1] > 1e-5


def warm_up_and_restarts(k):
    """From 0, by way of steps so small that dividing by them is a danger; then three cosines down to such."""
    if k < 24:
        return max(k - 3, k * 1e-9) / 20
    return np.cos((k - 24) % 8 / 7 * 1.57) ** 2 if k < 48 else 1


@each_exact_method
def test_a_warm_up_from_zero_and_warm_restarts_throw_no_method_off(name):
    trainer = Trainer(NAMED[name])
    trainer.state["scheduler"] = lr_scheduler.LambdaLR(trainer.optimizer, warm_up_and_restarts)
    assert converge(trainer) < 100 * residual(trainer.case.problem.start, trainer.case.problem.optimum(DECAY))


@each_exact_method
def test_a_skipped_gradient_leaves_a_method_exact(name):
    trainer = Trainer(NAMED[name].with_options(momentum=0.3))
    broken_nodes = {0: 1, 3: 2, 4: 2, 5: 0, 8: 3, 9: 1}  # by step

    def poison():
        if trainer.steps in broken_nodes:
            trainer.params[0].grad[broken_nodes[trainer.steps], 0] = torch.nan

    trainer.after_backward = poison
    with pytest.warns(RuntimeWarning, match="not finite"):
        trainer.train(11)
    converge(trainer)


@each_exact_method
def test_freezing_and_unfreezing_leave_a_method_exact(name):
    trainer = Trainer(NAMED[name])
    trainer.run(9)
    trainer.params[1].requires_grad_(False)
    mean = trainer.params[1].mean(dim=0)
    trainer.step()
    frozen = trainer.params[1].clone()
    torch.testing.assert_close(frozen, mean.expand_as(frozen), rtol=0, atol=1e-14)
    converge(trainer, free=2)
    trainer.step()  # into the middle of an epoch
    assert torch.equal(trainer.params[1], frozen)
    trainer.params[1].requires_grad_(True)
    converge(trainer)


@pytest.mark.parametrize("name", ["EXTRA", "ExactDiffusion", "DEXTRA"])
def test_each_group_may_have_its_own_step(name):
    converge(Trainer(replace(NAMED[name], second_group={"lr": 3 * NAMED[name].lr})))


def test_given_matrices_are_used_where_their_sums_suit():
    generator = np.random.default_rng(0)
    weights = (DIGRAPH.A[0] > 0) * generator.uniform(1, 2, size=(5, 5))
    A, B = weights / weights.sum(axis=1, keepdims=True), weights / weights.sum(axis=0)
    by_rows = replace(DIGRAPH, topology=torchgt.Topology.from_matrix(A), A=[A])
    by_columns = replace(DIGRAPH, topology=torchgt.Topology.from_matrix(B), B=[B])
    # A balanced DiGraph beside a matrix: all columns sum to 1 already, and push-sum must keep to them.
    ring = textbook.sender_weights(5, [(i, (i + 1) % 5) for i in range(5)])
    schedule = torchgt.Topology.from_schedule([torchgt.Topology.from_matrix(ring).graph(), B])
    mixed = replace(DIGRAPH, topology=schedule, B=[ring, B])
    for name, networks in {
        "AB": (by_rows, by_columns),
        "FROST": (by_rows,),
        "ADDOPT": (by_columns, mixed),
    }.items():
        for network in networks:
            case = replace(NAMED[name], network=network)
            assert_near(Trainer(case).points(20), expected(case, 20))


def test_chebyshev_rounds_mix_a_long_ring_faster_than_plain_ones():
    def contraction(**options):
        x = torch.eye(32, dtype=torch.float64, requires_grad=True)
        comm = torchgt.MatrixCommunicator(torchgt.topology.ring(32))
        torchgt.DSGD([x], lr=0.0, gossip_rounds=10, comm=comm, **options).step()
        assert comm.bytes_sent == 10 * 2 * x.nbytes
        values = np.linalg.eigvalsh(x.detach().numpy())
        assert values[0] > -1e-12
        return values[-2]

    assert contraction() == pytest.approx(0.879, abs=1e-3)
    assert contraction(chebyshev=True) == pytest.approx(0.430, abs=1e-3)


def averages(comm):
    values = held(comm, Quadratics.for_nodes(comm.num_nodes).H)
    estimates = [torchgt.push_sum(values, comm, rounds=rounds) for rounds in (0, 4, 200)]
    return torch.stack(estimates).reshape(3, len(comm.nodes), -1).numpy()


@pytest.mark.parametrize(("mode", "network"), [("processes", DIGRAPH), ("matrix", DIGRAPHS)])
def test_push_sum_finds_the_mean_on_an_unbalanced_digraph(mode, network):
    none, few, many = np.concatenate(launch_one(mode, network.topology, averages), axis=1)
    values = Quadratics.for_nodes(len(none)).H.reshape(len(none), -1)
    B = np.linalg.multi_dot([network.B[k % len(network.B)] for k in (3, 2, 1, 0)])
    assert_near(none, values)
    assert_near(few, B @ values / B.sum(axis=1, keepdims=True))
    assert_near(many, np.broadcast_to(values.mean(axis=0), values.shape))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.complex128, torch.int64])
def test_push_sum_takes_any_tensor(dtype):
    values = torch.tensor([[0, 1, 2, 3, 14], [5, 5, 0, 0, 0]], dtype=dtype).T
    mean = torchgt.push_sum(values, torchgt.MatrixCommunicator(DIGRAPH.topology), rounds=60)
    like = values if dtype != torch.int64 else values.double()
    torch.testing.assert_close(mean, like.new_tensor([4, 2]).expand(5, 2))


C = torchgt.compose
COUNTS = Quadratics.for_nodes(5).counts
ESTIMATORS = {
    textbook.full: None,
    textbook.saga: C.SAGA(COUNTS),
    textbook.sag: C.SAG(COUNTS),
    textbook.svrg: C.SVRG(),
    textbook.sarah: C.SARAH(),
    textbook.avrg: C.AVRG(COUNTS),
}
RULES = {
    "Gossip": (C.Gossip(), textbook.dsgd, GRAPH),
    "Tracking": (C.Tracking(), textbook.ab, GRAPH),
    "Extra": (C.Extra(), textbook.extra, GRAPH),
    "Diffusion": (C.Diffusion(), textbook.exact_diffusion, GRAPH),
    "PushPull": (C.PushPull(), textbook.ab, DIGRAPH),
    "Frost": (C.Frost(), textbook.frost, DIGRAPH),
    "PushSum(Gossip)": (C.PushSum(C.Gossip(adapt_then_combine=True)), textbook.sgp, DIGRAPH),
    "PushSum(Tracking)": (C.PushSum(C.Tracking()), textbook.addopt, DIGRAPH),
    "PushSum(Extra)": (C.PushSum(C.Extra()), textbook.dextra, DENSE),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", RULES)
def test_any_estimator_goes_with_any_rule(name, estimator):
    rule, recursion, network = RULES[name]
    case = composed(estimator, recursion, network, {"rule": rule, "estimator": ESTIMATORS[estimator]})
    trainer = Trainer(case)
    assert_near(trainer.points(100), expected(case, 100), 1e-10)
    if is_exact(case):
        converge(trainer)
