"""What each of two processes does with GossipTrainer. `test_trainer.py` runs this file as torchrun would."""

import functools
import gc
import os
import pickle
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import peft
import torch
import torch.distributed as dist
import transformers
from torch.nn.parallel import DistributedDataParallel
from transformers import AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

import torchgt
from tests.support.checkpointed import outcome
from torchgt.transformers import GossipTrainer

NODE = int(os.environ.get("RANK", 0))
PRETRAINED = "distilbert/distilgpt2"
WEIGHTS = [[0.75, 0.25], [0.25, 0.75]]
ADAM = {"learning_rate": 0.01, "adam_beta1": 0.8, "adam_beta2": 0.9, "adam_epsilon": 1e-6}


def tiny(seed=NODE):
    torch.manual_seed(seed)
    sizes = {"vocab_size": 16, "n_positions": 6, "n_embd": 8, "n_layer": 1, "n_head": 2}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def with_lora(seed=NODE):
    base = AutoModelForCausalLM.from_pretrained(PRETRAINED)
    torch.manual_seed(seed)
    return peft.get_peft_model(base, peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True))


def samples(count, node=NODE):
    """Each node has tokens of its own, and another number of them to predict, which the first never is."""
    rows = torch.randint(8, (count, 6), generator=torch.Generator().manual_seed(node)) + 8 * node
    return [{"input_ids": row, "labels": row.masked_fill(torch.arange(6) <= node, -100)} for row in rows]


TRAIN, VALIDATION = samples([10, 3][NODE]), samples([3, 7][NODE])


def arguments(folder, **options):
    defaults = {"per_device_train_batch_size": 2, "per_device_eval_batch_size": 2, "num_train_epochs": 2}
    defaults |= {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no", "ddp_timeout": 60, **ADAM}
    return TrainingArguments(str(folder), **defaults | options)


def build(folder, model=None, given=None, kind=GossipTrainer, **options):
    given = {"train_dataset": TRAIN, "eval_dataset": VALIDATION, **(given or {})}
    return kind(tiny() if model is None else model, arguments(folder, **options), **given)


def trained(*args, resume=None, **options):
    (trainer := build(*args, **options)).train(resume)
    return trainer


def weights(model):
    params = [p for name, p in model.named_parameters() if p.requires_grad or "lora" in name]
    return torch.cat([param.detach().float().flatten() for param in params]).tolist()


def load_mean(model):
    for param in model.parameters():
        if param.requires_grad:
            dist.all_reduce(total := param.detach().double())
            param.data.copy_(total / 2)


def around_adamw(groups, lr, **options):
    return torchgt.GTLoCo(torch.optim.AdamW(groups, lr), 3, **options)


def groups_of(model):
    named = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
    return [
        {"params": [p for name, p in named if ("bias" in name or ".ln_" in name) == spared], **decay}
        for spared, decay in [(False, {"weight_decay": 0.1}), (True, {"weight_decay": 0.0})]
    ]


def by_hand(model, accumulate=1, bf16=False, kind=torchgt.GTAdamW, **options):
    """Two epochs of five batches with no Trainer. Returns the mean model."""
    options = {"betas": (0.8, 0.9), "eps": 1e-6, **options} if kind is torchgt.GTAdamW else options
    optimizer = kind(
        groups_of(model), lr=0.01, max_grad_norm=0.3, comm=torchgt.DistributedCommunicator(WEIGHTS), **options
    )
    own = [transformers.default_data_collator(TRAIN[i : i + 2]) for i in range(0, len(TRAIN), 2)]
    steps = [(own * 5)[:5][i : i + accumulate] for i in range(0, 5, accumulate)] * 2
    torch.manual_seed(42)
    model.train()
    for number, batches in enumerate(steps):
        for group in optimizer.param_groups:
            group["lr"] = 0.01 * ((len(steps) - number) / len(steps))
        tokens = sum((batch["labels"][:, 1:] != -100).sum() for batch in batches)
        for batch in batches:
            with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
                loss = model(**batch, num_items_in_batch=tokens).loss
            loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    load_mean(model)
    return model.eval()


AS_BY_HAND = {"train_sampling_strategy": "sequential", "weight_decay": 0.1, "max_grad_norm": 0.3}
EVERY_TWO = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 2}


@torch.no_grad()
def pooled_loss(model):
    """Over both nodes' validation samples, of which node 1's are the more."""
    batches = [transformers.default_data_collator(samples(count, node)) for node, count in enumerate([3, 7])]
    return sum(len(batch["labels"]) * model(**batch).loss.item() for batch in batches) / 10


def real_model(root):
    options = {**AS_BY_HAND, **EVERY_TWO, "gradient_accumulation_steps": 2, "activation_checkpointing": True}
    options |= {"eval_steps": 6, "given": {"topology": WEIGHTS}}
    trainer = trained(root, with_lora(), **options)
    expected = by_hand(with_lora(0), accumulate=2)
    yield "by hand: distilgpt2 with LoRA", (weights(trainer.model), weights(expected))
    yield "checkpointed activations", trainer.model.is_activation_checkpointing
    yield "loss of distilgpt2", (trainer.state.log_history[-2]["eval_loss"], pooled_loss(expected))
    saved = peft.AutoPeftModelForCausalLM.from_pretrained(root / "checkpoint-6")
    yield "saved: LoRA", (weights(saved), weights(trainer.model))
    yield "bytes of a LoRA node", next(root.rglob(f"node-{NODE}.pt")).stat().st_size
    resumed = trained(root / "again", with_lora(7), resume=root / "checkpoint-4", **options)
    yield "resumed: distilgpt2 with LoRA", (weights(resumed.model), weights(trainer.model))


def same_as_by_hand(root):
    compressor, on = torchgt.compression.Quantize(8), {"topology": WEIGHTS}
    sgd = torchgt.GTSGD, {"lr": 0.01, "momentum": 0.5}
    for name, given, options, reference in [
        ("evaluating and saving", on, EVERY_TWO | {"eval_on_start": True}, {}),
        ("bf16", on, {"bf16": True, "gradient_accumulation_steps": 3}, {"bf16": True, "accumulate": 3}),
        ("compression", on | {"compressor": compressor}, EVERY_TWO, {"compressor": compressor}),
        ("GTSGD", on | {"optimizer_cls_and_kwargs": sgd}, {}, {"kind": torchgt.GTSGD, "momentum": 0.5}),
    ]:
        trainer = trained(root / name, None, given, **AS_BY_HAND, **options)
        yield f"by hand: {name}", (weights(trainer.model), weights(by_hand(tiny(0), **reference)))
    model, comm = tiny(), torchgt.DistributedCommunicator(WEIGHTS)
    given = {"optimizers": (around_adamw(groups_of(model), 0.01, comm=comm), None)}
    trainer = trained(root / "GTLoCo", model, given, **AS_BY_HAND, **EVERY_TWO)
    yield "by hand: GTLoCo", (weights(trainer.model), weights(by_hand(tiny(0), kind=around_adamw)))
    args = arguments(root, **AS_BY_HAND)
    trainer = GossipTrainer(args=args, train_dataset=TRAIN, model_init=lambda: tiny(), **on)
    trainer.add_callback(Reseed)
    trainer.train()
    yield "by hand: model_init", (weights(trainer.model), weights(by_hand(tiny(0))))
    yield "arguments", (args.max_grad_norm, args.average_tokens_across_devices)


class Reseed(TrainerCallback):
    def on_train_begin(self, *_, **__):
        torch.manual_seed(42)


class Watch(TrainerCallback):
    """The weights at each event, by its name and step."""

    def __init__(self):
        self.seen = {}
        for event in ("on_step_end", "on_evaluate", "on_save", "on_epoch_end", "on_train_end"):
            setattr(self, event, functools.partial(self.note, event))

    def note(self, event, args, state, control, model, **_):
        self.seen[event, state.global_step] = weights(model)


def the_mean(root):
    def metrics(prediction):
        return {"rows": len(prediction.label_ids), "node": NODE}

    given = {"callbacks": [watch := Watch()], "compute_metrics": metrics}
    trainer = trained(root, None, given, **EVERY_TWO, logging_steps=5)
    yield "events", dict(watch.seen)
    yield "log", list(trainer.state.log_history)
    saved = AutoModelForCausalLM.from_pretrained(root / "checkpoint-4")
    yield "saved: in training", (weights(saved), watch.seen["on_evaluate", 4])
    yield "loss", (trainer.evaluate()["eval_loss"], pooled_loss(trainer.model))
    logits = trainer.model(torch.stack([sample["input_ids"] for sample in VALIDATION])).logits
    yield "predictions", (trainer.predict(VALIDATION).predictions, logits.detach().numpy())
    yield "one node evaluates", trainer.evaluate(VALIDATION[: 3 * NODE])["eval_node"]
    if NODE == 0:  # as scripts for Trainer often do
        trainer.save_model(root / "final")
    dist.barrier()
    yield (
        "saved: by node 0",
        (weights(AutoModelForCausalLM.from_pretrained(root / "final")), weights(trainer.model)),
    )
    yield "second run", (trainer.train().global_step, weights(trainer.model))


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(range(len(TRAIN)))


def reading(root):
    def collate(numbers):
        seen.append(numbers)
        return transformers.default_data_collator([TRAIN[number] for number in numbers])

    for name, data in [("sized", range(len(TRAIN))), ("stream", [Stream(), range(len(TRAIN))][NODE])]:
        seen = []
        trained(root, None, {"train_dataset": data, "data_collator": collate}, max_steps=10)
        yield f"batches: {name}", seen


def masking(rows):
    batch = transformers.default_data_collator(rows)
    return {**batch, "input_ids": batch["input_ids"] * (torch.rand(batch["input_ids"].shape) > 0.3)}


class Rows(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(TRAIN)


def with_scaler(*args, **options):
    """Accelerate makes a GradScaler for GPUs only. Node 1 overflows at its second step."""

    def overflow(model, inputs, output):
        output["loss"] = output.loss * (float("inf") if (NODE, trainer.state.global_step) == (1, 1) else 1)

    trainer = GossipTrainer(*args, **options)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu", 4.0)
    trainer.accelerator.native_amp = True
    trainer.model.register_forward_hook(overflow)
    return trainer


def resuming(root):
    shuffled = {"data_collator": masking, "topology": WEIGHTS}
    for name, step, given, options in [
        ("in the first epoch", 2, shuffled, {}),
        ("between epochs", 5, shuffled, {"eval_strategy": "epoch"}),
        ("while a set repeats", 4, shuffled, {"gradient_accumulation_steps": 2}),
        ("a stream", 7, {"train_dataset": Rows()}, {"max_steps": 9}),
        ("compression", 7, {"compressor": torchgt.compression.Quantize(4)}, {}),
        ("fp16", 3, {}, {"fp16": True, "kind": with_scaler}),
    ]:
        options |= {"save_strategy": "steps", "save_steps": step}
        whole = trained(root / name, None, given, **options)
        resumed = trained(
            root / "again", tiny(7), given, resume=root / name / f"checkpoint-{step}", **options
        )
        yield f"resumed: {name}", (weights(resumed.model), weights(whole.model))
    yield "scales", (whole.accelerator.scaler.get_scale(), resumed.accelerator.scaler.get_scale())


class Crash(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 7:
            raise InterruptedError


def on_own_disks(root):
    def run(name, *callbacks, resume=None, **options):
        def metrics(_):  # alone, node 0 would take step 2 for the best, and node 1 step 6
            return {"score": {2: [9, 0], 4: [5, 5], 6: [0, 6]}.get(trainer.state.global_step, [0, 0])[NODE]}

        stopping = transformers.EarlyStoppingCallback(2)
        given = {"callbacks": [watch := Watch(), stopping, *callbacks], "compute_metrics": metrics}
        options |= {"load_best_model_at_end": True, "metric_for_best_model": "score", **EVERY_TWO}
        trainer = build(
            root / name / str(NODE), None, given, restore_callback_states_from_checkpoint=True, **options
        )
        error = outcome(trainer.train, resume)
        kept = sorted(path.name for path in (root / name / str(NODE)).iterdir())
        return {"error": error, "kept": kept, "seen": watch.seen, "model": weights(trainer.model)}

    yield "best: one kept", run("one", save_total_limit=1)
    yield "best: only the model", run("model", save_only_model=True, save_total_limit=1)
    yield "crashed", run("cut", Crash, save_total_limit=2)
    if NODE == 0:  # a save that was cut short
        shutil.copytree(
            root / "cut/0/checkpoint-6", root / "cut/0/checkpoint-99", ignore=shutil.ignore_patterns("*.pt")
        )
    dist.barrier()
    yield "best: resumed", run("cut", resume=True)
    yield "refused: only the model", run("model", resume=True)["error"]
    if NODE == 1:
        shutil.rmtree(root / "one/1/checkpoint-4")
    yield "refused: a lost disk", run("one", resume=True)["error"]


def clipping(root):
    class Touch(TrainerCallback):
        def on_pre_optimizer_step(self, *_, model, **__):
            model.x.grad.mul_(1)

    def run(kind, own=None, rate=0.05, steps=300, **options):
        model = Pull()
        optimizer = kind and kind(model.parameters(), lr=rate, max_grad_norm=own)
        given = {"train_dataset": TARGETS[NODE], "optimizers": (optimizer, None), "callbacks": [Touch]}
        trained(root, model, given, max_steps=steps, learning_rate=0.2, adam_beta2=0.999, **options)
        return model.x.item()

    yield "clipped: the default optimizer", run(None)
    yield "clipped: the user's", run(torchgt.GTSGD, rate=0.1)
    limits = [(None, 1.0), (None, 0), (3, 1.0), (3, 2), (2, 3)]
    yield "first steps", [run(torchgt.GTSGD, own, 1, 1, max_grad_norm=limit) for own, limit in limits]


def refusals(root):
    yield "refused: an empty set", outcome(trained, root, None, {"train_dataset": TRAIN[:NODE]})
    yield "refused: other arguments", outcome(trained, root, logging_steps=1 + NODE)
    yield "refused: DDP by the user", outcome(build, root, DistributedDataParallel(tiny()))

    def unpatched(trainer, *args):  # as if Accelerate prepared things by another route
        for name in args:
            delattr(trainer.accelerator, name)
        return outcome(trainer.train)

    yield "moved: prepare_model", unpatched(build(root), "prepare_model")
    yield "moved: prepare_data_loader", unpatched(build(root), "prepare_data_loader")
    with mock.patch.object(Trainer, "_wrap_model", lambda _, model: DistributedDataParallel(model)):
        yield "moved: _wrap_model", outcome(trained, root)
    run_epoch = Trainer._run_epoch

    def wrap_late(self, model, **options):
        return run_epoch(self, DistributedDataParallel(model), **options)

    with mock.patch.object(Trainer, "_run_epoch", wrap_late):
        yield "moved: _run_epoch", outcome(trained, root)
    (trainer := build(root)).accelerator.gather = lambda tensor: tensor.repeat(2)
    yield "moved: gather", outcome(trainer.evaluate)


class Pull(torch.nn.Module):
    """Node 1 pulls three times as hard, so with targets 0 and 10 the optimum is 7.5."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(1))

    def forward(self, labels):
        return {"loss": [1, 3][NODE] * (self.x - labels).square().mean() / 2}


TARGETS = [[{"labels": 0.0}] * 2, [{"labels": 10.0}] * 2]


def defaults(root):
    """It comes first, as in a user's script, with nothing set up."""
    os.chdir(root.parent)
    args = TrainingArguments()
    yield "process index", args.process_index
    trainer = GossipTrainer(model=tiny(), args=args, train_dataset=TRAIN)
    steps = trainer.train().global_step
    yield "defaults", (steps, trainer.comm.bytes_sent, weights(trainer.model))


def before_the_import(root):
    def early():
        with mock.patch.object(
            TrainingArguments, "__post_init__", TrainingArguments.__post_init__.__wrapped__
        ):
            return TrainingArguments(root)

    args = early()
    yield "early: index", args.process_index
    yield "early: by index", outcome(GossipTrainer, Pull(), args, train_dataset=TARGETS[args.process_index])
    yield "early: by rank", GossipTrainer(Pull(), early(), train_dataset=TARGETS[NODE]).comm.num_nodes


def later_metrics(root):
    """Alone, node 0 would take step 1 for the best and stop at step 2, and node 1 would never stop."""

    def score(trainer):
        return np.float32([[9, 0], [5, 5], [0, 6], [0, 7], [0, 9]][trainer.state.global_step - 1][NODE])

    class Scoring(GossipTrainer):
        def evaluate(self, *args, **options):
            metrics = super().evaluate(*args, **options)
            self.log(added := {"eval_score": score(self)})
            self.seen = weights(self.model)
            return metrics | added

    class Adding(TrainerCallback):
        def on_evaluate(self, *_, metrics, **__):
            metrics["eval_score"] = torch.tensor(score(trainer))

    class OnNodeZero(GossipTrainer):  # as in Transformers' example for question answering
        def evaluate(self, **_):
            self.evaluation_loop(self.get_eval_dataloader(), "Evaluation")
            metrics = {"eval_score": float(score(self))} if self.args.should_save else {}
            if self.args.should_log:
                self.log(metrics)
            self.control = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
            return metrics

    options = {
        **EVERY_TWO,
        "eval_steps": 1,
        "save_steps": 1,
        "max_steps": 5,
        "metric_for_best_model": "score",
    }
    stopping = transformers.EarlyStoppingCallback
    for name, kind, callbacks in [
        ("a subclass", Scoring, []),
        ("a callback", GossipTrainer, [*[Watch()] * NODE, Adding, stopping(2)]),
        ("node 0", OnNodeZero, [stopping(2)]),
    ]:
        trainer = build(root / name, None, {"callbacks": callbacks}, kind, **options)
        steps = trainer.train().global_step
        yield f"added by {name}", (steps, trainer.state.best_global_step, trainer.state.best_metric)
        if kind is Scoring:
            yield (
                "added to the log",
                [row["eval_score"] for row in trainer.state.log_history if "eval_score" in row],
            )
            yield "seen by a subclass", (trainer.seen, weights(trainer.model))


def editing(root):
    class Edit(TrainerCallback):
        def on_epoch_end(self, *_, model, **__):
            model.transformer.wpe.weight.data.fill_(2)

    model = trained(root, None, {"callbacks": [Edit]}, num_train_epochs=1).model
    yield "edited", model.transformer.wpe.weight.unique().tolist()


def without_labels(root):
    """Node 1's first batch has none. The model stands still, so each batch's loss is known."""

    def data(node):
        rows = samples(4, node)
        return [{**row, "labels": torch.full((6,), -100)} for row in rows[: 2 * node]] + rows[2 * node :]

    model = tiny(0).eval()
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    batches = [data(0)[:2], data(0)[2:], data(1)[2:]]
    yield "batch losses", [model(**transformers.default_data_collator(each)).loss.item() for each in batches]
    options = {"max_steps": 2, "learning_rate": 0.0, "train_sampling_strategy": "sequential"}
    for name, more in {
        "each step": {"logging_steps": 1},
        "unfiltered": {"logging_steps": 1, "logging_nan_inf_filter": False},
        "both steps": {"logging_steps": 2},
        "never": {},
    }.items():
        trainer = build(root, model, {"train_dataset": data(NODE)}, **options, **more)
        overall = trainer.train().training_loss
        yield f"logged: {name}", [*(row["loss"] for row in trainer.state.log_history[:-1]), overall]
    yield "evaluated", [trainer.evaluate(data(NODE)[:count])["eval_loss"] for count in (2, 4)]
    trainer = build(root, model, {"train_dataset": data(NODE), "node_weight": 1 + 2 * NODE}, **options)
    yield "weighted", [trainer.train().training_loss, trainer.evaluate(data(NODE)[2:])["eval_loss"]]


def adalora(root):
    def run(folder, resume=None, **options):
        plan = {"init_r": 6, "target_r": 2, "tinit": 1, "tfinal": 4, "deltaT": 2, "total_step": 12}
        config = peft.AdaLoraConfig(target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, **plan)
        model = peft.get_peft_model(tiny(0), config)

        class Prune(TrainerCallback):
            def on_optimizer_step(self, args, state, control, **_):
                model.base_model.update_and_allocate(state.global_step)

        options |= {"max_steps": 12, "save_strategy": "steps", "label_names": ["labels"]}
        trained(folder, model, {"callbacks": [Prune]}, resume=resume, **options)
        return model.eval()

    model, tokens = run(root, save_steps=2), torch.arange(12).view(2, 6)
    saved = peft.PeftModel.from_pretrained(tiny(0), root / "checkpoint-12")
    yield "ranks", list(model.peft_config["default"].rank_pattern.values())
    yield "AdaLoRA as saved", (saved(tokens).logits - model(tokens).logits).abs().max().item()
    for step in (4, 10):
        resumed = run(root / f"from {step}", root / f"checkpoint-{step}", save_steps=12)
        yield f"resumed: AdaLoRA at {step}", (weights(resumed), weights(model))
    best = run(
        root / "best", save_steps=12, eval_steps=12, eval_strategy="steps", load_best_model_at_end=True
    )
    yield "AdaLoRA as the best", (best(tokens).logits - model(tokens).logits).abs().max().item()


if __name__ == "__main__":
    gc.freeze()  # every run passes over the heap four times
    transformers.logging.disable_progress_bar()
    warnings.filterwarnings("error", ".*(wrapped in DistributedDataParallel|start from different parameters)")
    jobs = [
        defaults,
        before_the_import,
        later_metrics,
        editing,
        without_labels,
        adalora,
        same_as_by_hand,
        the_mean,
        reading,
        resuming,
        on_own_disks,
        clipping,
        real_model,
        refusals,
    ]
    found = {name: value for job in jobs for name, value in job(Path(sys.argv[1], job.__name__))}
    Path(sys.argv[1], f"{NODE}.pickle").write_bytes(pickle.dumps(found))
    dist.destroy_process_group()
