"""Lightning and Accelerate train as a plain loop does, on two real processes."""

import importlib.util
import itertools

import numpy as np
import pytest

from tests.support.harness import run_ranks

MISSING = [name for name in ("lightning", "accelerate") if not importlib.util.find_spec(name)]
pytestmark = pytest.mark.skipif(bool(MISSING), reason=f"needs {MISSING}")


def job(rank, root):
    from tests.support import framework_jobs  # slow, so only the ranks do it

    return framework_jobs.run(rank, root)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    ranks = run_ranks(job, 2, tmp_path_factory.mktemp("frameworks"), timeout=400)
    return lambda framework, name: [rank[framework][name] for rank in ranks]


def assert_equal_pairs_that_differ_by_node(pairs):
    for actual, expected in pairs:
        assert actual == expected
    assert pairs[0] != pairs[1]


@pytest.mark.parametrize("case", ["GTSGD", "GTAdam", "GTSAGA", "GTSVRG", "GTLoCo", "accumulation in bf16"])
def test_lightning_gives_the_bits_of_a_plain_loop(results, case):
    assert_equal_pairs_that_differ_by_node(
        [each[case] for each in results("lightning", "same as a plain loop")]
    )


def test_so_does_the_documented_set_up_of_accelerate(results):
    assert results("accelerate", "processes") == [2, 2]
    assert_equal_pairs_that_differ_by_node(results("accelerate", "same as a plain loop"))


@pytest.mark.parametrize("framework", ["lightning", "accelerate"])
def test_every_node_resumes_bit_for_bit(results, framework):
    assert_equal_pairs_that_differ_by_node(results(framework, "resume"))


@pytest.mark.parametrize("name", ["validation", "validation of a checkpoint"])
def test_lightning_validates_each_nodes_own_model(results, name):
    assert_equal_pairs_that_differ_by_node(results("lightning", name))


def test_the_monitor_and_the_mean_model_work_under_lightning(results):
    (step, error), other = results("lightning", "monitor")
    assert (step, other) == (4, (None, error))
    (first, mean), (second, same) = results("lightning", "mean model")
    assert mean == same
    assert mean["3.bias"][1][0] == pytest.approx((first["3.bias"][1][0] + second["3.bias"][1][0]) / 2)


def test_an_overflow_on_one_lightning_node_lowers_only_its_scale(results):
    assert results("lightning", "overflow") == [(4, True), (2, True)]


def test_a_checkpoint_at_an_epochs_last_batch_does_not_cost_the_next_epoch(results):
    assert results("lightning", "steps of evened epochs") == [(4, 8)] * 2


def files(*names):
    return [f"{name}.ckpt/node-{node}.pt" for name in names for node in (0, 1)]


def test_lightning_keeps_every_nodes_file_of_the_checkpoints_that_it_keeps(results):
    assert results("lightning", "files") == [files("epoch=2-step=12", "last")] * 2
    assert results("lightning", "best two") == [(None, files("epoch=0-step=4", "epoch=2-step=12"))] * 2


def test_lightning_ranks_names_and_schedules_by_the_mean_of_a_metric_that_is_not_synced(results):
    assert results("lightning", "best two, not synced") == results("lightning", "best two")
    assert results("lightning", "named by a metric") == [(None, files("score=1.0", "score=2.5"))] * 2
    assert results("lightning", "plateau") == pytest.approx([0.005] * 2)


def test_nodes_that_name_different_checkpoints_raise_and_save_none(results):
    for error, found in results("lightning", "named apart"):
        assert "different checkpoints" in error and not found


def test_lightning_prunes_the_same_weights_on_all_nodes(results):
    first, second = results("lightning", "masks")
    assert first == second and set(np.ravel(first[0])) == {0, 1}


@pytest.mark.parametrize(
    ("framework", "case"),
    [
        *itertools.product(["lightning", "accelerate"], ["norm, None", "value, None"]),
        *itertools.product(["lightning", "accelerate"], ["norm, 16-mixed", "value, 16-mixed"]),
        *itertools.product(["lightning"], ["norm, bf16-mixed", "value, bf16-mixed", "GTSVRG"]),
    ],
)
def test_a_frameworks_clipping_limits_each_step_and_keeps_the_optimum(results, framework, case):
    paths = np.array(results(framework, f"clipped: {case}"))
    assert np.diff(paths.mean(axis=0), prepend=0).max() == pytest.approx(0.1, rel=1e-3)
    assert paths[:, -1] == pytest.approx([3, 3], abs=0.01)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("torch's optimizer", "SGD would train each process alone"),
        ("accumulating for GTSVRG", "would lose what accumulate_grad_batches had gathered"),
        ("spawning", "does not take 'start_method'"),
        ("no checkpoint", "FileNotFoundError"),
    ],
)
def test_what_lightning_cannot_do_is_refused_with_the_reason(results, name, cause):
    for error in results("lightning", name):
        assert cause in error


def test_accelerates_own_checkpoint_resumes_every_node(results):
    assert_equal_pairs_that_differ_by_node(results("accelerate", "load_state"))
    for error, unchanged in results("accelerate", "a lost file"):
        assert "node_state_1.pt is missing" in error and unchanged


@pytest.mark.parametrize(("case", "steps"), [("own data", 8), ("divided data", 8), ("torch's optimizer", 16)])
def test_a_prepared_scheduler_counts_the_batches_of_the_loader_as_it_was_written(results, case, steps):
    assert results("accelerate", f"schedule: {case}") == [steps] * 2
