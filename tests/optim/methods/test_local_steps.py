"""`local_steps`: the recursions of both forms, their exactness, and checkpoints between rounds."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import MODES
from tests.support.oracles import sending_less as oracle
from tests.support.problems import assert_near, residual, starts_apart
from tests.support.sending_less import (
    DEFAULT,
    changed_by,
    expected,
    final_error,
    gradient_of,
    resuming,
    run_with_variants,
    separable,
    without_overlap,
)
from tests.support.training import Trainer, run_case, train
from torchgt.compression import Quantize, TopK
from torchgt.topology import ring

pytestmark = starts_apart
both_forms = pytest.mark.parametrize("blocking", [False, True], ids=["overlapped", "blocking"])
every_mode = pytest.mark.parametrize("mode", MODES)

FORMS = {
    "plain": separable(options={"local_steps": 4}),
    "GTSAGA, momentum": separable("GTSAGA", {"local_steps": 2, "momentum": 0.5}, ring(4)),
    "4 bits": separable(options={"local_steps": 2, "compressor": Quantize(4)}, common_start=True),
    "DSGD": separable("DSGD", {"local_steps": 4}),
}
CASES = {
    (name, blocking): replace(case.with_options(adapt_then_combine=blocking), steps=17)
    for name, case in FORMS.items()
    for blocking in (False, True)
}


@functools.cache
def results(mode):
    return run_with_variants(mode, CASES, [("4 bits", False), ("plain", True)])


@every_mode
def test_the_iterates_are_the_oracles_while_the_step_size_changes(mode):
    for key, case in CASES.items():
        points = expected(case, oracle.quantize(4) if "compressor" in case.options else None)
        np.testing.assert_allclose(results(mode)[key, train], points, 0, 1e-12, False, str(key))


@every_mode
@pytest.mark.parametrize("worker", [without_overlap, resuming])
def test_neither_overlap_nor_a_checkpoint_between_rounds_changes_a_bit(mode, worker):
    assert changed_by(worker, results(mode)) == []


@both_forms
def test_a_joint_checkpoint_between_rounds_changes_no_bit(blocking, tmp_path):
    case = CASES["4 bits", blocking]

    def worker(comm, case):
        old, new = Trainer(case, comm), Trainer(case, comm)
        old.train(5).save(tmp_path / "saved")
        return new.load(tmp_path / "saved").run()

    points = run_case(case, "simulate", worker).points
    assert_near(points, results("simulate")[("4 bits", blocking), train][5:], 0)


def test_the_overlapped_form_at_one_step_a_round_is_plain_tracking():
    case = separable()
    mix = oracle.plain([case.topology.matrix(k).numpy() for k in range(3)])
    arguments = case.problem.start, gradient_of(case), list(case.lr * case.scales)
    assert_near(run_case(case).points, oracle.local_tracking(*arguments, mix, mix, 1))


@both_forms
def test_it_sends_once_a_round(blocking):
    trainer = Trainer(separable(options={"local_steps": 4, "adapt_then_combine": blocking}, network=ring(4)))
    counts = [trainer.train(k + 1).comm.bytes_sent for k in range(8)]
    a_round = 8 * 2 * 22 * 8  # links, streams, numbers, bytes
    assert counts == [0] * 3 + [a_round] * 4 + [2 * a_round]


def test_each_group_is_corrected_by_its_own_step_sizes():
    case = separable(options={"local_steps": 3}, noisy=False)
    trainer = Trainer(case)
    first = trainer.optimizer.param_groups[0]
    trainer.optimizer.register_step_pre_hook(lambda *_: first.update(lr=0.02))
    points = trainer.points()
    assert_near(points[..., :15], expected(replace(case, lr=0.02))[..., :15])
    assert_near(points[..., 15:], expected(case)[..., 15:])


def exact(method="GTSGD", network=DEFAULT, lr=0.04, **options):
    return separable(method, {"local_steps": 4, **options}, network, lr, steps=3000, noisy=method == "GTSAGA")


@both_forms
@pytest.mark.parametrize(
    "case",
    [
        exact(),
        exact(network=ring(6)),
        exact("GTSAGA"),
        exact(lr=0.02, momentum=0.5, compressor=Quantize(8)),
        exact(compressor=TopK(0.34)),
    ],
    ids=["default", "ring", "GTSAGA", "momentum and 8 bits", "top 34%"],
)
def test_it_is_exact_through_a_cut_and_a_pause_of_the_step_size(case, blocking):
    case = case.with_options(adapt_then_combine=blocking)
    trainer = Trainer(replace(case, lr=2 * case.lr))
    trainer.train(10)
    trainer.case = replace(case, lr=0.0)
    trainer.train(19)
    trainer.case = case
    assert final_error(trainer) < 1e-18


@both_forms
def test_dsgd_stalls_on_the_same_problem(blocking):
    case = replace(exact("DSGD", adapt_then_combine=blocking), steps=600)
    errors = residual(run_case(case).points, case.problem.optimum())
    assert errors[600] > max(0.1, 0.99 * errors[408])


@pytest.mark.parametrize(
    "case",
    [
        exact("GTAdam", amsgrad=True, eps=1.0, betas=(0.5, 0.9), lr=0.1),
        exact(max_grad_norm=3.0),
    ],
    ids=["GTAdam", "clipping"],
)
def test_nonlinear_steps_need_the_blocking_form_and_are_exact_in_it(case):
    with pytest.raises(ValueError, match="adapt_then_combine=True"):
        Trainer(case)
    assert final_error(Trainer(case.with_options(adapt_then_combine=True))) < 1e-18


@both_forms
def test_float32_does_not_drift(blocking):
    case = replace(exact(network=ring(4), adapt_then_combine=blocking), dtype=torch.float32)
    case = case.with_problem(offset=3)
    errors = residual(run_case(case).points, case.problem.optimum())
    assert errors[800:].max() < 1e-8
    assert errors[-500:].mean() < 2 * errors[800:1300].mean()


@both_forms
def test_on_one_node_it_is_sgd(blocking):
    case = separable(
        options={"local_steps": 3, "momentum": 0.5, "adapt_then_combine": blocking}, network=ring(1)
    )
    assert_near(run_case(case).points, expected(replace(case, method="DSGD").with_options(local_steps=1)))


@pytest.mark.parametrize(
    ("case", "error", "words"),
    [
        (exact(local_steps=0), ValueError, "local_steps"),
        (exact(local_steps=1.5), TypeError, "local_steps"),
        (exact("EXTRA", ring(4)), ValueError, "no form with local_steps"),
        (exact("ADDOPT"), ValueError, "no form with local_steps"),
    ],
)
def test_bad_arguments_are_refused(case, error, words):
    with pytest.raises(error, match=words):
        Trainer(case)


def test_nodes_and_checkpoints_must_agree_on_the_length_of_a_round():
    with pytest.raises((ValueError, torchgt.CommunicationError), match="local_steps"):
        torchgt.simulate(
            lambda comm: train(comm, separable(options={"local_steps": 2 + comm.node % 2})), ring(4)
        )
    with pytest.raises(ValueError, match="local_steps"):
        Trainer(exact()).optimizer.load_state_dict(Trainer(exact(local_steps=2)).optimizer.state_dict())
