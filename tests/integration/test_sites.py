"""Trainer and Lightning between the sites of an open network, in simulated time."""

import json
import logging
from datetime import timedelta

import lightning
import peft
import pytest
import torch
import transformers
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import torchgt
from tests.support import tiny_pretrained
from tests.support.open_network import idle
from tests.support.trainer_jobs import arguments, samples, tiny, weights
from torchgt import CommunicationError, simulate_open
from torchgt._checkpoint._entries import unwrap
from torchgt.lightning import GossipStrategy
from torchgt.optim._base import facts_of
from torchgt.transformers import GossipTrainer

pytestmark = pytest.mark.filterwarnings("ignore")
EVERY_TEN = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 10}


def site(comm, folder, model=None, sizes=(20, 6, 12), given=None, **options):
    data = {
        "train_dataset": samples(sizes[comm.node], comm.node % 2),
        "eval_dataset": samples(3, comm.node % 2),
    }
    args = arguments(folder / str(comm.node), **{"report_to": "none", **options})
    given = {"sync_every": 4, "comm": comm, **data, **(given or {})}
    return GossipTrainer(tiny(comm.node) if model is None else model, args, **given)


def logged(trainer, name):
    return {each["step"]: each[name] for each in trainer.state.log_history if name in each}


@pytest.mark.parametrize("sync_every", [4, None], ids=["GTLoCo", "GTAdamW"])
def test_weighted_sites_weight_their_metrics_and_buffers_and_keep_their_own_layer(tmp_path, sync_every):
    def worker(comm):
        (model := tiny(comm.node)).register_buffer("seen", torch.zeros(2))
        own = torchgt.keep_local(model.transformer.ln_f)
        model.register_forward_hook(
            lambda *_: (model.seen.fill_(comm.node) if model.training else None, None)[1]
        )
        given = {"sync_every": sync_every, "node_weight": 1 + 2 * comm.node}
        given["compute_metrics"] = lambda _: {"node": comm.node}
        trainer = site(comm, tmp_path, model, given=given, max_steps=10, **EVERY_TEN)
        trainer.train()
        assert facts_of(unwrap(trainer.optimizer)).weights == (1 + 2 * comm.node,)
        return logged(trainer, "eval_node")[10], model.seen.tolist(), weights(model.lm_head), weights(own)

    first, second = simulate_open(worker, 2).values()
    assert first[:3] == second[:3] and first[:2] == (0.75, [0.75, 0.75]) and first[3] != second[3]


class Steps(transformers.TrainerCallback):
    def __init__(self):
        self.rates = {}

    def on_step_begin(self, args, state, control, optimizer, **_):
        self.rates[state.global_step] = optimizer.param_groups[0]["lr"]


@pytest.mark.parametrize("sync_every", [4, None], ids=["GTLoCo", "GTAdamW"])
def test_sites_of_any_size_and_speed_evaluate_and_save_one_mean_and_one_may_come_late(tmp_path, sync_every):
    def worker(comm):
        by_epoch = dict.fromkeys(["eval_strategy", "save_strategy"], "epoch")
        given = {"sync_every": sync_every, "callbacks": [steps := Steps()]}
        trainer = site(comm, tmp_path, given=given, num_train_epochs=4, logging_steps=7, **by_epoch)
        assert trainer.train().global_step == 40
        assert all(rate == pytest.approx(0.01 * (1 - step / 40)) for step, rate in steps.rates.items())
        return weights(trainer.model), logged(trainer, "eval_loss"), len(steps.rates), logged(trainer, "loss")

    results = simulate_open(worker, 3, step_time={1: 0.35}, events=[(1.8, "start", 2)])
    models, losses, counts, logs = zip(*results.values(), strict=True)
    assert models[0] == models[1] == models[2] and counts[0] == 40 and counts[1] < 22 and len(logs[1]) == 5
    assert list(losses[0]) == [10, 20, 30, 40] and losses[0][40] < losses[0][10] and losses[0] == losses[1]
    assert losses[2] == {step: losses[0][step] for step in (20, 30, 40)}
    for node in range(3):
        saved = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / f"{node}/checkpoint-40")
        assert weights(saved) == models[0]


def test_one_script_starts_a_site_restarts_it_and_restarts_them_all(tmp_path):
    def worker(comm):
        trainer = site(comm, tmp_path, given={"callbacks": [steps := Steps()]}, max_steps=50, **EVERY_TEN)
        seen.append(steps.rates)
        trainer.train(resume_from_checkpoint=True)
        idle(comm, 3)
        return weights(trainer.model), list(logged(trainer, "eval_loss"))

    seen = []
    events = [(1.5, "kill", 1), (2.4, "start", 1), (4.7, "kill", [0, 1]), (5, "start", 2), (5, "kill", 2)]
    assert not simulate_open(worker, 3, events=events)
    assert min(seen[2]) > max(seen[1]) > 10
    results = simulate_open(worker, 3, events=[(3.5, "start", 2)])
    assert min(seen[3]) == min(seen[4]) == max(seen[0]) // 10 * 10 >= 30 and not seen[5]
    assert results[0][0] == results[1][0] == results[2][0] and results[0][1] == [10, 20, 30, 40, 50]


def test_all_stop_early_together_with_the_best_model_even_a_site_that_never_saved_it(tmp_path):
    def worker(comm):
        def score(_):
            return {"score": abs(trainer.state.global_step - 10)}

        given = {"compute_metrics": score, "callbacks": [transformers.EarlyStoppingCallback(3)]}
        best = {"load_best_model_at_end": True, "metric_for_best_model": "score", "greater_is_better": False}
        trainer = site(comm, tmp_path, given=given, max_steps=200, save_total_limit=1, **best, **EVERY_TEN)
        return trainer.train().global_step, trainer.state.best_global_step, weights(trainer.model)

    results = simulate_open(worker, 3, events=[(2.4, "start", 2)])
    assert results[0] == results[1] == results[2] and results[0][:2] == (40, 10)
    best = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "0/checkpoint-10")
    assert results[0][2] == pytest.approx(weights(best), rel=1e-6)


def test_a_site_whose_evaluation_outlasts_the_timeout_is_named_and_ends_with_the_others(tmp_path, caplog):
    def worker(comm):
        def score(_):
            idle(comm, 12 * (comm.node == 1 and trainer.state.global_step == 10))
            return {}

        trainer = site(comm, tmp_path, given={"compute_metrics": score}, max_steps=60, **EVERY_TEN)
        trainer.train()
        return weights(trainer.model)

    with caplog.at_level(logging.WARNING):
        results = simulate_open(worker, 2, step_time=0.25, timeout=timedelta(seconds=4))
    assert results[0] == results[1] and "for node 1, and goes on without it" in caplog.text


def test_with_adapters_the_frozen_model_never_travels_and_a_meeting_sends_one_mean(tmp_path):
    def worker(comm):
        base = tiny(0)
        base.resize_token_embeddings(50_000, mean_resizing=False)
        torch.manual_seed(comm.node)
        model = peft.get_peft_model(base, peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True))
        (trainer := site(comm, tmp_path, model, max_steps=10, **EVERY_TEN)).train()
        return weights(trainer.model), comm.bytes_sent

    (one, sent), (other, _) = simulate_open(worker, 2).values()
    assert one == other and 0 < sent < 20_000
    assert json.loads((tmp_path / "1/checkpoint-10/adapter_config.json").read_text())["r"] == 2


@pytest.mark.parametrize("adapters", [False, True])
def test_trls_sft_trainer_mixes_in(tmp_path, adapters):
    import datasets
    import trl

    class GossipSFTTrainer(GossipTrainer, trl.SFTTrainer):
        pass

    def worker(comm):
        data = datasets.Dataset.from_dict({"text": [("ab", "xyz")[comm.node] * 5] * 4})
        options = {"use_cpu": True, "bf16": False, "learning_rate": 0.02, "report_to": "none", **EVERY_TEN}
        args = trl.SFTConfig(str(tmp_path / str(comm.node)), max_steps=20, **options)
        lora = peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True) if adapters else None
        given = {"train_dataset": data, "eval_dataset": data, "peft_config": lora}
        given["processing_class"] = transformers.AutoTokenizer.from_pretrained(folder, eos_token="!")
        trainer = GossipSFTTrainer(folder, args, **given, comm=comm, sync_every=4)
        trainer.train()
        return weights(trainer.model), logged(trainer, "eval_loss"), logged(trainer, "eval_entropy")

    folder = str(tiny_pretrained.save(tmp_path / "model"))
    one, other = simulate_open(worker, 2, step_time={1: 0.2}).values()
    assert one[:2] == other[:2] and one[1][20] < one[1][10] and list(one[2]) == [10, 20]


def test_a_site_with_other_arguments_is_refused_with_the_cause(tmp_path):
    def worker(comm):
        site(comm, tmp_path, max_steps=20 + comm.node).train()

    with pytest.raises(CommunicationError, match=r"in node 1: .*max_steps is 20 there, and 21 here"):
        simulate_open(worker, 2)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ({}, {"optim": "lomo"}, "steps during the backward pass"),
        ({}, {"optim": "galore_adamw_layerwise"}, "steps during the backward pass"),
        ({"compressor": torchgt.compression.Compact()}, {}, "leave out compressor"),
        ({"topology": "ring"}, {}, "give yours to torchgt.connect"),
        ({"sync_every": 0}, {}, "sync_every must be"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, given, options, words):
    with pytest.raises(ValueError, match=words):
        simulate_open(lambda comm: site(comm, tmp_path, given=given, **options), 1)


def test_sync_every_wraps_the_optimizer_that_trainer_would_build(tmp_path):
    trainer = GossipTrainer(
        tiny(0), arguments(tmp_path, optim="adafactor"), train_dataset=samples(4), sync_every=3
    )
    trainer.train()
    assert "sync_every: 3" in repr(trainer.optimizer.optimizer) and "Adafactor" in repr(
        trainer.optimizer.optimizer
    )


class Module(lightning.LightningModule):
    def __init__(self, node):
        super().__init__()
        torch.manual_seed(node)
        self.net, self.node, self.seen, self.validated = nn.Linear(2, 1), node, {}, []

    def configure_optimizers(self):
        optimizer = torchgt.GTLoCo(torch.optim.AdamW(self.parameters(), 0.05), 4)
        total = self.trainer.estimated_stepping_batches
        by_step = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / total)
        return [optimizer], [{"scheduler": by_step, "interval": "step"}]

    def training_step(self, rows, index):
        self.seen[self.global_step] = self.current_epoch, index, self.optimizers().param_groups[0]["lr"]
        return (self.net(rows) - self.node).square().mean()

    def validation_step(self, rows, index):
        self.log(
            "score",
            abs(self.global_step - 10.0) + 100 * (-1) ** self.node * self.global_step * (self.node < 2),
        )

    def on_validation_end(self):
        self.validated.append(self.global_step)


def fit(comm, folder, callbacks=(), ckpt_path=None, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_progress_bar", "enable_model_summary", "num_sanity_val_steps"], False
    )
    options = {"callbacks": list(callbacks), "enable_checkpointing": bool(callbacks), **quiet, **options}
    trainer = lightning.Trainer(
        accelerator="cpu",
        strategy=GossipStrategy(comm=comm),
        default_root_dir=folder / str(comm.node),
        **options,
    )
    loaders = (DataLoader(torch.randn(size, 2), 2) for size in ((40, 12, 24)[comm.node], 2))
    trainer.fit(module := Module(comm.node), *loaders, ckpt_path=ckpt_path)
    return module


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).tolist()


def test_under_lightning_counters_follow_the_network_and_all_end_with_one_model(tmp_path):
    def worker(comm):
        return fit(comm, tmp_path, max_epochs=4, accumulate_grad_batches=2, val_check_interval=0.5)

    modules = simulate_open(worker, 3, step_time={1: 0.35}, events=[(1.8, "start", 2)])
    assert flat(modules[0]) == flat(modules[1]) == flat(modules[2])
    assert (
        modules[0].validated == modules[1].validated == list(range(5, 41, 5))
        and len(modules[2].validated) > 3
    )
    assert (
        list(modules[0].seen) == list(range(40)) and len(modules[1].seen) < 25 and min(modules[2].seen) >= 10
    )
    for module in modules.values():
        for step, found in module.seen.items():
            assert found == (step // 10, step % 10 * 2 + 1, pytest.approx(0.05 * (1 - step / 40)))


def test_under_lightning_early_stopping_and_the_best_checkpoint_go_by_the_mean(tmp_path):
    def worker(comm):
        callbacks = [best := ModelCheckpoint(monitor="score"), EarlyStopping("score", patience=3)]
        module = fit(comm, tmp_path, callbacks, max_epochs=9, val_check_interval=10)
        return flat(module), module.global_step, best.best_model_path

    results = simulate_open(worker, 3, events=[(2.4, "start", 2)])
    assert results[0][:2] == results[1][:2] == results[2][:2] and results[0][1] == 40
    assert all(results[node][2].endswith("step=10.ckpt") for node in (0, 1))
    assert len(list((tmp_path / "0/checkpoints").iterdir())) == 1


def test_under_lightning_one_script_restarts_a_site_and_restarts_them_all(tmp_path):
    def worker(comm):
        saving = ModelCheckpoint(save_last=True, save_top_k=0, every_n_train_steps=7)
        return fit(comm, tmp_path, [saving], "last", max_steps=70)

    assert not simulate_open(worker, 2, events=[(1.5, "kill", 1), (2.4, "start", 1), (5.3, "kill", [0, 1])])
    modules = simulate_open(worker, 2)
    first = min(modules[0].seen)
    assert (
        flat(modules[0]) == flat(modules[1]) and first >= 35 and first % 7 == 0 and max(modules[1].seen) == 69
    )


def test_under_lightning_what_cannot_work_is_refused(tmp_path):
    with pytest.raises(ValueError, match="val_check_interval cannot be a time"):
        simulate_open(lambda comm: fit(comm, tmp_path, val_check_interval=timedelta(seconds=9)), 1)
    with pytest.raises(ValueError, match="pass devices=1"):
        simulate_open(lambda comm: fit(comm, tmp_path, devices=2), 1)
