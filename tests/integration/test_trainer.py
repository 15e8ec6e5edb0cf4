"""GossipTrainer under torchrun, against a loop written by hand; and in one process."""

import importlib
import math
import pickle
import sys

import numpy as np
import pytest
import torch

import torchgt
from tests.support.harness import run_script

pytest.importorskip("peft")
transformers = pytest.importorskip("transformers")
jobs = importlib.import_module("tests.support.trainer_jobs")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    root = tmp_path_factory.mktemp("trainer")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        run_script(2, jobs.__file__, root)
    nodes = [pickle.loads((root / f"{node}.pickle").read_bytes()) for node in (0, 1)]
    return lambda name: [node[name] for node in nodes]


def assert_all_equal(pairs):
    (first, second), (third, fourth) = pairs
    assert first == second == third == fourth
    assert all(map(math.isfinite, first))


def test_default_arguments_train_one_model_for_the_longest_nodes_epochs(results):
    assert results("process index") == [0, 1]
    for steps, bytes_sent, model in results("defaults"):
        assert steps == 3 * math.ceil(10 / 8)
        assert bytes_sent > 0
        assert model == results("defaults")[0][-1]


def test_arguments_that_saw_one_process_are_refused_only_if_the_nodes_have_the_same_data(results):
    saw_one = results("early: index") == [0, 0]  # older releases of Accelerate see both
    assert ["Pass use_cpu=True" in str(error) for error in results("early: by index")] == [saw_one] * 2
    assert results("early: by rank") == [2, 2]


@pytest.mark.parametrize(
    "case", ["evaluating and saving", "bf16", "compression", "GTSGD", "GTLoCo", "model_init"]
)
def test_the_model_ends_with_the_bits_of_a_plain_loops_mean(results, case):
    assert_all_equal(results(f"by hand: {case}"))


def test_distilgpt2_with_lora_and_checkpointed_activations_follows_the_plain_loop(results):
    assert results("checkpointed activations") == [True, True]
    for actual, expected in results("by hand: distilgpt2 with LoRA"):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-4)  # a hundredth of a step


def test_the_users_arguments_are_left_as_they_were(results):
    assert results("arguments") == [(0.3, True)] * 2


def test_each_node_reads_its_whole_set_in_a_new_order_and_the_shorter_repeats(results):
    longer, shorter = ([n for batch in batches for n in batch] for batches in results("batches: sized"))
    assert sorted(longer[:10]) == sorted(longer[10:]) == list(range(10))
    assert longer[:10] != longer[10:]
    passes = [shorter[start : start + 3] for start in (0, 3, 8, 11)]
    assert len(shorter) == 16
    assert all(sorted(each) == [0, 1, 2] for each in passes)
    assert len(set(map(tuple, passes))) > 1


def test_a_stream_repeats_until_max_steps(results):
    stream, sized = results("batches: stream")
    assert stream == [[0, 1], [2, 3], [4, 5], [6, 7], [8, 9]] * 2
    assert list(map(len, sized)) == [2, 1] * 5


def test_evaluation_saving_and_the_ends_of_epochs_and_of_training_see_the_mean(results):
    first, second = results("events")
    for event, step in [("on_evaluate", 4), ("on_save", 4), ("on_epoch_end", 5), ("on_train_end", 10)]:
        own = np.array([first["on_step_end", step], second["on_step_end", step]])
        assert abs(own[0] - own[1]).max() > 1e-3
        assert first[event, step] == second[event, step] == own.mean(0).astype(np.float32).tolist()


@pytest.mark.parametrize("name", ["loss", "loss of distilgpt2"])
def test_the_loss_is_over_all_nodes_samples(results, name):
    (first, expected), (second, _) = results(name)
    assert first == second == pytest.approx(expected, rel=1e-5)


def test_metrics_are_computed_on_each_node_and_weighted_by_its_samples(results):
    for log in results("log"):
        assert {(row["eval_rows"], row["eval_node"]) for row in log if "eval_rows" in row} == {(5.8, 0.7)}
    assert results("one node evaluates") == [1, 1]


def test_a_metric_that_is_added_later_is_averaged_before_anything_is_chosen_by_it(results):
    means = [2.7, 5, 4.2, 4.9, 6.3]  # of 3 samples and 7
    assert results("added by a subclass") == [(5, 5, pytest.approx(6.3))] * 2
    assert results("added to the log") == [pytest.approx(means)] * 2
    assert results("added by a callback") == [(4, 2, 5)] * 2
    assert results("added by node 0") == [(3, 1, 9)] * 2
    assert_all_equal(results("seen by a subclass"))


def test_a_callback_that_sees_the_mean_may_edit_it(results):
    assert results("edited") == [[2]] * 2


def test_a_batch_without_labels_does_not_count_in_the_loss(results):
    first, *second = losses = results("batch losses")[0]
    mean = np.mean(losses)
    for name in ("each step", "unfiltered"):
        assert results(f"logged: {name}") == [pytest.approx([first, np.mean(second), mean])] * 2
    assert results("logged: both steps") == [pytest.approx([mean, mean])] * 2
    assert results("logged: never") == [pytest.approx([mean])] * 2
    assert results("evaluated") == [pytest.approx([first, mean])] * 2
    weighted = [np.average(losses, weights=[1, 1, 3]), np.average(second, weights=[1, 3])]
    assert results("weighted") == [pytest.approx(weighted)] * 2


def test_adalora_keeps_the_same_ranks_on_all_nodes_and_is_saved_as_trained(results):
    first, second = results("ranks")
    assert first == second and np.sum(first) == 4
    assert max(results("AdaLoRA as saved") + results("AdaLoRA as the best")) < 1e-6


@pytest.mark.parametrize("step", [4, 10])
def test_adalora_resumes_before_and_after_it_fixes_its_ranks(results, step):
    for resumed, whole in results(f"resumed: AdaLoRA at {step}"):
        np.testing.assert_allclose(resumed, whole, atol=1e-6)


def test_the_log_has_the_networks_loss_and_the_nodes_gradient_norm(results):
    first, second = ([row for row in log if "loss" in row] for log in results("log"))
    assert [row["step"] for row in first] == [5, 10]
    assert first[0]["loss"] == second[0]["loss"] > first[1]["loss"]
    assert 0 < first[0]["grad_norm"] != second[0]["grad_norm"]


def test_predict_returns_the_nodes_own_rows(results):
    for actual, expected in results("predictions"):
        np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize("case", ["in training", "by node 0", "LoRA"])
def test_from_pretrained_loads_the_mean(results, case):
    assert_all_equal(results(f"saved: {case}"))


def test_a_lora_checkpoint_leaves_out_the_base_model(results):
    assert max(results("bytes of a LoRA node")) < 2e6


def test_a_trainer_can_train_again(results):
    first, second = results("second run")
    assert first == second
    assert first[1] != results("events")[0]["on_train_end", 10]


@pytest.mark.parametrize(
    "case",
    [
        "distilgpt2 with LoRA",
        "in the first epoch",
        "between epochs",
        "while a set repeats",
        "a stream",
        "compression",
        "fp16",
    ],
)
def test_resuming_is_exact(results, case):
    assert_all_equal(results(f"resumed: {case}"))


def test_each_node_keeps_a_loss_scale_of_its_own(results):
    assert results("scales") == [(4, 4), (2, 2)]


@pytest.mark.parametrize("case", ["one kept", "only the model", "resumed"])
def test_nodes_that_share_no_disk_stop_early_together_and_load_the_best_model(results, case):
    best = results("best: one kept")[0]["seen"]["on_evaluate", 4]
    for run in results(f"best: {case}"):
        assert run["error"] is None
        assert run["model"] == run["seen"]["on_train_end", 8] == best


def test_every_disk_keeps_the_same_checkpoints_and_resumes_from_the_last_whole_one(results):
    for case in ("one kept", "only the model"):
        assert [run["kept"] for run in results(f"best: {case}")] == [["checkpoint-4"]] * 2
    assert [run["kept"] for run in results("crashed")] == [["checkpoint-4", "checkpoint-6"]] * 2
    for resumed, whole in zip(results("best: resumed"), results("best: one kept"), strict=True):
        assert min(step for _, step in resumed["seen"]) == 7
        assert resumed["seen"]["on_step_end", 8] == whole["seen"]["on_step_end", 8]


@pytest.mark.parametrize("case", ["the default optimizer", "the user's"])
def test_the_default_clipping_keeps_the_optimum(results, case):
    assert results(f"clipped: {case}") == pytest.approx([7.5] * 2, abs=0.02)


def test_the_arguments_clip_a_users_optimizer_but_their_default_gives_way_to_its_own_limit(results):
    limits = [1, 30, 3, 2, 2]  # node 1's gradient is 30, and node 0's is zero
    assert results("first steps") == [pytest.approx([each / 2 for each in limits])] * 2


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("an empty set", "train_dataset is empty"),
        ("other arguments", "logging_steps (1 on node 0; 2 on node 1)"),
        ("DDP by the user", "needs the plain model"),
        ("only the model", "holds no complete checkpoint"),
        ("a lost disk", "1/checkpoint-4/trainer_state.json is missing"),
    ],
)
def test_what_is_wrong_on_one_node_is_refused_on_all(results, case, cause):
    for error in results(f"refused: {case}"):
        assert error.startswith("ValueError")
        assert cause in error


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("prepare_model", "wrapped the model in DDP"),
        ("_wrap_model", "wrapped the model in DDP"),
        ("_run_epoch", "wrapped the model in DDP"),
        ("prepare_data_loader", "only a share of its own data"),
        ("gather", "would gather the predictions"),
    ],
)
def test_a_release_that_finds_another_way_to_ddp_is_refused(results, case, cause):
    for error in results(f"moved: {case}"):
        assert f"cannot run on Transformers {transformers.__version__}" in error
        assert cause in error


OVERRIDDEN = [
    name for name in vars(jobs.GossipTrainer) if name[0] == "_" != name[1] and name in vars(jobs.Trainer)
]


@pytest.mark.parametrize("name", OVERRIDDEN)
def test_a_release_that_renames_a_private_method_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.delattr(jobs.Trainer, name)
    with pytest.raises(RuntimeError, match=f"Trainer has no {name}.*pip install"):
        jobs.build(tmp_path)


def test_so_is_one_that_changes_its_arguments(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs.Trainer, "_save_optimizer_and_scheduler", lambda self, model, output_dir: None)
    with pytest.raises(RuntimeError, match=r"takes \['model', 'output_dir'\]"):
        jobs.build(tmp_path)


@pytest.fixture(scope="module")
def one_process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    return jobs.trained(folder, None, {"topology": "ring"}, max_steps=4, **jobs.EVERY_TWO), folder


@pytest.mark.parametrize("name", OVERRIDDEN)
def test_and_one_that_no_longer_calls_it(name, one_process, tmp_path, monkeypatch):
    monkeypatch.delattr(jobs.GossipTrainer, name)
    options = {"max_steps": 4, "load_best_model_at_end": True, **jobs.EVERY_TWO}
    run = lambda: jobs.trained(tmp_path, resume=one_process[1] / "checkpoint-2", **options)  # noqa: E731
    if name in ("_load_from_checkpoint", "_load_scaler", "_load_rng_state"):  # these only spare work here
        assert jobs.weights(run().model) == jobs.weights(one_process[0].model)
    else:
        with pytest.raises(RuntimeError, match=f"did not call {name}"):
            run()


def test_one_process_trains_with_no_launcher(one_process):
    trainer, folder = one_process
    losses = [row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row]
    assert losses[1] < losses[0]
    assert type(trainer.optimizer.optimizer) is torchgt.GTAdamW
    saved = transformers.AutoModelForCausalLM.from_pretrained(folder / "checkpoint-4")
    assert jobs.weights(saved) == jobs.weights(trainer.model)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("deepspeed", "zero3.json", "cannot use deepspeed"),
        ("fsdp", True, "cannot use fsdp"),
        ("auto_find_batch_size", True, "start again alone"),
        ("enable_jit_checkpoint", True, "at different steps"),
        ("train_sampling_strategy", "batch_rebalance", "each node reads its own"),
        ("optim", transformers.training_args.OptimizerNames.ADAFACTOR, "form of optim='adafactor'"),
    ],
)
def test_arguments_that_cannot_be_honored_are_refused(name, value, cause, tmp_path):
    setattr(args := jobs.arguments(tmp_path), name, value)  # DeepSpeed need not be installed
    with pytest.raises(ValueError, match=cause):
        jobs.GossipTrainer(jobs.tiny(), args, train_dataset=jobs.TRAIN).train()


def test_optimizers_and_topologies_that_do_not_fit_are_refused(tmp_path):
    model = jobs.tiny()
    ours, torchs = torchgt.GTAdamW(model.parameters()), torch.optim.AdamW(model.parameters())
    stacked = torchgt.GTSGD([torch.zeros(2)], comm=torchgt.MatrixCommunicator(torchgt.topology.ring(2)))
    for given, cause in [
        ({"optimizers": (torchs, None)}, "AdamW would train each process alone"),
        ({"optimizer_cls_and_kwargs": (torch.optim.SGD, {})}, "SGD would train each process alone"),
        ({"optimizers": (ours, None), "topology": "ring"}, "Give them to your own instead"),
        ({"optimizers": (stacked, None)}, "needs one node in each"),
        ({"topology": torchgt.topology.ring(4)}, "has 4 nodes, but there are 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            jobs.trained(tmp_path, model, given)
    assert jobs.weights(model) == jobs.weights(jobs.tiny())


def test_without_transformers_the_import_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "torchgt.transformers")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"pip install 'torchgt\[transformers\]'"):
        importlib.import_module("torchgt.transformers")
