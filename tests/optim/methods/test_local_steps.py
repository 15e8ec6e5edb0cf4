"""`local_steps`: the recursions of both forms, their exactness, and checkpoints between rounds."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import MODES
from tests.support.oracles import sending_less as oracle
from tests.support.problems import assert_near, starts_apart
from tests.support.quadratics import (
    DEFAULT,
    Nodes,
    Run,
    changed_by,
    together,
    train,
    train_all,
    train_resuming,
    train_without_overlap,
)
from torchgt.compression import Quantize, TopK
from torchgt.topology import ring

pytestmark = starts_apart
both_forms = pytest.mark.parametrize("blocking", [False, True], ids=["overlapped", "blocking"])
every_way = pytest.mark.parametrize("way", MODES)

FORMS = {
    "plain": Run(options={"local_steps": 4}),
    "GTSAGA, momentum": Run("GTSAGA", {"local_steps": 2, "momentum": 0.5}, ring(4)),
    "4 bits": Run(options={"local_steps": 2, "compressor": Quantize(4)}, common_start=True),
    "DSGD": Run("DSGD", {"local_steps": 4}),
}
RUNS = {
    (name, blocking): replace(run.but(adapt_then_combine=blocking), steps=17)
    for name, run in FORMS.items()
    for blocking in (False, True)
}


@functools.cache
def results(way):
    return train_all(way, RUNS, [("4 bits", False), ("plain", True)])


@every_way
def test_the_iterates_are_the_oracles_while_the_step_size_changes(way):
    for key, run in RUNS.items():
        expected = run.expected(oracle.quantize(4) if "compressor" in run.options else None)
        np.testing.assert_allclose(results(way)[key, train], expected, 0, 1e-12, False, str(key))


@every_way
@pytest.mark.parametrize("loop", [train_without_overlap, train_resuming])
def test_neither_overlap_nor_a_checkpoint_between_rounds_changes_a_bit(way, loop):
    assert changed_by(loop, results(way)) == []


@both_forms
def test_a_joint_checkpoint_between_rounds_changes_no_bit(blocking, tmp_path):
    run = RUNS["4 bits", blocking]

    def worker(comm):
        old, new = Nodes(comm, run), Nodes(comm, run)
        old.steps(0, 5)
        torchgt.save_checkpoint(tmp_path / "saved", {"model": old.model, "optimizer": old.optimizer})
        torchgt.load_checkpoint(tmp_path / "saved", {"model": new.model, "optimizer": new.optimizer})
        return new.steps(5)

    points = np.concatenate(torchgt.simulate(worker, run.topology), axis=1)
    assert_near(points, results("simulate")[("4 bits", blocking), train][5:], 0)


def test_the_overlapped_form_at_one_step_a_round_is_plain_tracking():
    run = Run()
    mix = oracle.plain([run.topology.matrix(k).numpy() for k in range(3)])
    rates = [run.rate(k) for k in range(run.steps)]
    assert_near(together(run).steps(), oracle.local_tracking(run.data[2], run.gradient, rates, mix, mix, 1))


@both_forms
def test_it_sends_once_a_round(blocking):
    nodes = together(Run(options={"local_steps": 4, "adapt_then_combine": blocking}, topology=ring(4)))
    counts = [(nodes.step(k), nodes.comm.bytes_sent)[1] for k in range(8)]
    a_round = 8 * 2 * 22 * 8  # links, streams, numbers, bytes
    assert counts == [0] * 3 + [a_round] * 4 + [2 * a_round]


def test_each_group_is_corrected_by_its_own_step_sizes():
    run = Run(options={"local_steps": 3}, noisy=False)
    nodes = together(run)
    first = nodes.optimizer.param_groups[0]
    nodes.optimizer.register_step_pre_hook(lambda *_: first.update(lr=0.02))
    points = nodes.steps()
    assert_near(points[..., :15], replace(run, lr=0.02).expected()[..., :15])
    assert_near(points[..., 15:], run.expected()[..., 15:])


def exact(method="GTSGD", topology=DEFAULT, lr=0.04, **options):
    return Run(method, {"local_steps": 4, **options}, topology, lr, steps=3000, noisy=method == "GTSAGA")


@both_forms
@pytest.mark.parametrize(
    "run",
    [
        exact(),
        exact(topology=ring(6)),
        exact("GTSAGA"),
        exact(lr=0.02, momentum=0.5, compressor=Quantize(8)),
        exact(compressor=TopK(0.34)),
    ],
    ids=["default", "ring", "GTSAGA", "momentum and 8 bits", "top 34%"],
)
def test_it_is_exact_through_a_cut_and_a_pause_of_the_step_size(run, blocking):
    run = run.but(adapt_then_combine=blocking)
    nodes = together(replace(run, lr=2 * run.lr))
    nodes.steps(0, 10)
    nodes.run = replace(run, lr=0.0)
    nodes.steps(10, 19)
    nodes.run = run
    assert nodes.converge(19) < 1e-18


@both_forms
def test_dsgd_stalls_on_the_same_problem(blocking):
    run = replace(exact("DSGD", adapt_then_combine=blocking), steps=600)
    errors = run.error(together(run).steps())
    assert errors[600] > max(0.1, 0.99 * errors[408])


@pytest.mark.parametrize(
    "run",
    [
        exact("GTAdam", amsgrad=True, eps=1.0, betas=(0.5, 0.9), lr=0.1),
        exact(max_grad_norm=3.0),
    ],
    ids=["GTAdam", "clipping"],
)
def test_nonlinear_steps_need_the_blocking_form_and_are_exact_in_it(run):
    with pytest.raises(ValueError, match="adapt_then_combine=True"):
        together(run)
    assert together(run.but(adapt_then_combine=True)).converge() < 1e-18


@both_forms
def test_float32_does_not_drift(blocking):
    run = replace(exact(topology=ring(4), adapt_then_combine=blocking), dtype=torch.float32, offset=3)
    errors = run.error(together(run).steps())
    assert errors[800:].max() < 1e-8
    assert errors[-500:].mean() < 2 * errors[800:1300].mean()


@both_forms
def test_on_one_node_it_is_sgd(blocking):
    run = Run(options={"local_steps": 3, "momentum": 0.5, "adapt_then_combine": blocking}, topology=ring(1))
    assert_near(together(run).steps(), replace(run, method="DSGD").but(local_steps=1).expected())


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (exact(local_steps=0), ValueError, "local_steps"),
        (exact(local_steps=1.5), TypeError, "local_steps"),
        (exact("EXTRA", ring(4)), ValueError, "no form with local_steps"),
        (exact("ADDOPT"), ValueError, "no form with local_steps"),
    ],
)
def test_bad_arguments_are_refused(run, error, words):
    with pytest.raises(error, match=words):
        together(run)


def test_nodes_and_checkpoints_must_agree_on_the_length_of_a_round():
    with pytest.raises((ValueError, torchgt.CommunicationError), match="local_steps"):
        torchgt.simulate(lambda comm: train(comm, Run(options={"local_steps": 2 + comm.node % 2})), ring(4))
    with pytest.raises(ValueError, match="local_steps"):
        together(exact()).optimizer.load_state_dict(together(exact(local_steps=2)).optimizer.state_dict())
