"""What each of two processes does with the real Lightning and Accelerate."""

import gc
import os
import re
import warnings

import accelerate
import lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

import torchgt
from tests.support import ROOT
from tests.support.checkpointed import outcome, plain
from torchgt.lightning import GossipStrategy

BATCHES = 4
OPTIONS = {"GTSGD": {"momentum": 0.5}, "GTAdam": {}, "GTSAGA": {"num_components": BATCHES}, "GTSVRG": {}}


def network(seed, dropout=0.0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Dropout(dropout), nn.Linear(4, 1))


def local_data():
    rank = dist.get_rank()
    return torch.randn(2 * BATCHES, 4, generator=torch.Generator().manual_seed(rank)) + rank


def loss_of(model, rows):
    return (model(rows[:, :3]).float() - rows[:, 3:]).square().mean()


def optimizer_of(model, method, **options):
    if method == "GTLoCo":
        return torchgt.GTLoCo(torch.optim.AdamW(model.parameters(), 0.05), 2, **options)
    return getattr(torchgt, method)(model.parameters(), lr=0.05, **OPTIONS[method], **options)


def plain_loop(method="GTSGD", accumulate=1, bf16=False, decay=1.0):
    """Two epochs with no framework, from node 0's start."""
    model = network(0)
    optimizer = optimizer_of(model, method, comm=torchgt.DistributedCommunicator())

    def backward(rows):
        for part in rows.chunk(accumulate):
            with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
                loss = loss_of(model, part)
            (loss / accumulate).backward()

    for _ in range(2):
        if method == "GTSVRG":
            optimizer.snapshot(lambda: backward(local_data()))
        for index, rows in enumerate(local_data().split(2 * accumulate)):
            if method == "GTSAGA":
                optimizer.set_index(index)
            optimizer.zero_grad()
            optimizer.step(lambda rows=rows: backward(rows))
        optimizer.param_groups[0]["lr"] *= decay
    return plain(model.state_dict())


class Module(lightning.LightningModule):
    def __init__(self, method="GTSGD", dropout=0.0, sync=True, overflow=False, plateau=False, apart=False):
        super().__init__()
        self.save_hyperparameters()
        self.net = network(dist.get_rank(), dropout)
        torch.manual_seed(dist.get_rank())

    def configure_optimizers(self):
        if self.hparams.method == "SGD":
            self.automatic_optimization = False
            return [optimizer_of(self.net[0], "GTSGD"), torch.optim.SGD(self.net[3].parameters())]
        optimizer = optimizer_of(self, self.hparams.method)
        if self.hparams.plateau:
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "score"}}
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]

    def on_train_start(self):
        self.monitor = torchgt.Monitor(self.optimizers(), self, every=2)

    def add_scalar(self, tag, value, step):
        self.logged_step = step

    def on_train_epoch_start(self):
        if self.hparams.method == "GTSVRG":
            self.optimizers().snapshot(lambda: loss_of(self.net, local_data()).backward())

    def training_step(self, rows, index):
        if self.hparams.method == "GTSAGA":
            self.optimizers().set_index(index)
        # Unless it is synchronized, node 0 thinks the first epoch the worst, and node 1 the second.
        score = [[3.0, 2.0, 1.0], [2.0, 4.0, 1.0]][self.global_rank][self.current_epoch]
        self.log("score", score, on_step=False, on_epoch=True, sync_dist=self.hparams.sync)
        overflows = self.hparams.overflow and (self.global_rank, self.global_step) == (1, 2)
        return loss_of(self.net, rows) * (float("inf") if overflows else 1)

    def on_train_batch_end(self, *_):
        if self.hparams.apart:
            nn.init.normal_(self.net[0].weight)

    def validation_step(self, rows, index):
        pass

    def bits(self):
        return plain(self.net.state_dict())


def fit(module, ckpt_path=None, shuffle=False, data=None, wrap=lambda loader: loader, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    options = {"max_epochs": 2, "enable_checkpointing": "callbacks" in options, **quiet, **options}
    strategy = GossipStrategy("ring")
    trainer = lightning.Trainer(
        accelerator="cpu", devices=2, strategy=strategy, use_distributed_sampler=False, **options
    )
    loader = DataLoader(local_data() if data is None else data, 2, shuffle)
    trainer.fit(module, wrap(loader), ckpt_path=ckpt_path)
    return module


class Pull(lightning.LightningModule):
    """The optimum is 3, where the nodes' gradients are 3 and -3. At the start they are 0 and -12."""

    def __init__(self, method="GTSGD"):
        super().__init__()
        self.x, self.method, self.path = nn.Parameter(torch.zeros(1)), method, []

    def loss(self):
        return [1, 3][dist.get_rank()] * (self.x - 4 * dist.get_rank()).square().sum() / 2

    def configure_optimizers(self):
        return getattr(torchgt, self.method)(self.parameters(), lr=0.1)

    def on_train_epoch_start(self):
        if self.method == "GTSVRG":
            self.optimizers().snapshot(lambda: self.loss().backward())

    def training_step(self, rows, index):
        return self.loss()

    def on_before_optimizer_step(self, optimizer):
        assert self.x.grad.abs() < 13  # not scaled

    def on_train_batch_end(self, *_):
        self.path.append(self.x.item())


def lightning_clipping():
    def run(precision, *args, **options):
        scaler = torch.amp.GradScaler("cpu", 64.0) if precision == "16-mixed" else None
        plugins = [MixedPrecision(precision, "cpu", scaler)] if precision else []
        return fit(Pull(*args), data=torch.zeros(240), max_epochs=1, plugins=plugins, **options).path

    for precision in (None, "bf16-mixed", "16-mixed"):
        for way in ("norm", "value"):
            yield (
                f"clipped: {way}, {precision}",
                run(precision, gradient_clip_val=1, gradient_clip_algorithm=way),
            )
    yield "clipped: GTSVRG", run(None, "GTSVRG", gradient_clip_val=1)


def files(folder):
    dist.barrier()
    return sorted(f"{path.parts[-3]}/{path.name}" for path in folder.rglob("node-*"))


def with_lightning(root):
    pairs = {
        method: (fit(Module(method)).bits(), plain_loop(method, decay=0.5)) for method in [*OPTIONS, "GTLoCo"]
    }
    module = fit(Module(), accumulate_grad_batches=2, precision="bf16-mixed")
    pairs["accumulation in bf16"] = module.bits(), plain_loop(accumulate=2, bf16=True, decay=0.5)
    yield "same as a plain loop", pairs
    before = module.bits()
    module.trainer.validate(module, DataLoader(local_data(), 2), verbose=False)
    yield "validation", (before, module.bits())
    yield "monitor", (getattr(module, "logged_step", None), module.monitor.latest["consensus_error"])
    yield "mean model", (before, torchgt.mean_model(module).bits())

    scaler = torch.amp.GradScaler("cpu", 4.0)
    module = fit(Module(overflow=True), plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    yield "overflow", (scaler.get_scale(), all(param.isfinite().all() for param in module.parameters()))

    def resumable(folder, epochs, ckpt_path=None):
        callback = ModelCheckpoint(root / folder, save_last=True)
        return fit(Module(dropout=0.3), ckpt_path, True, max_epochs=epochs, callbacks=[callback]).bits()

    undisturbed = resumable("whole", 3)
    resumable("cut", 2)
    yield "resume", (undisturbed, resumable("cut", 3, "last"))
    yield "files", files(root / "whole")

    def evened(epochs, ckpt_path=None):
        at_the_last_batch = ModelCheckpoint(root / "evened", save_last=True, every_n_train_steps=BATCHES)
        options = {"wrap": torchgt.even_batches, "max_epochs": epochs, "callbacks": [at_the_last_batch]}
        return fit(Module(), ckpt_path, **options).trainer.global_step

    yield "steps of evened epochs", (evened(1), evened(2, "last"))
    module = fit(Module(), max_epochs=1)
    module.trainer.validate(module, DataLoader(local_data(), 2), root / "whole" / "last.ckpt", False)
    yield "validation of a checkpoint", (undisturbed, module.bits())

    def best_two(folder, sync, **options):
        callback = ModelCheckpoint(root / folder, monitor="score", save_top_k=2, **options)
        return outcome(fit, Module(sync=sync), max_epochs=3, callbacks=[callback]), files(root / folder)

    yield "best two", best_two("synced", True)
    yield "best two, not synced", best_two("unsynced", False)
    yield "named by a metric", best_two("scored", False, filename="{score}")
    yield "named apart", best_two("named", False, filename=f"of-{dist.get_rank()}")
    plateau = fit(Module(sync=False, plateau=True), max_epochs=3)
    yield "plateau", plateau.optimizers().param_groups[0]["lr"]
    pruning = ModelPruning(
        "l1_unstructured", amount=0.5, use_lottery_ticket_hypothesis=False, make_pruning_permanent=False
    )
    pruned = fit(Module(apart=True), callbacks=[pruning], enable_checkpointing=False, max_epochs=1)
    yield "masks", [mask.tolist() for mask in pruned.buffers()]
    yield from lightning_clipping()
    yield "torch's optimizer", outcome(fit, Module("SGD"))
    yield "accumulating for GTSVRG", outcome(fit, Module("GTSVRG"), accumulate_grad_batches=2)
    yield "spawning", outcome(GossipStrategy, start_method="spawn")
    yield "no checkpoint", outcome(fit, Module(), root / "nothing.ckpt")


def example(containing):
    page = (ROOT / "docs" / "frameworks.md").read_text()
    (code,) = [code for code in re.findall(r"^```py\n(.*?)^```", page, re.M | re.S) if containing in code]
    return code


def with_accelerate(root):
    def build():
        accelerator = accelerate.Accelerator(cpu=True, mixed_precision="bf16", gradient_accumulation_steps=2)
        names = {"accelerator": accelerator, "model": network(dist.get_rank()), "torchgt": torchgt}
        exec(example("accelerator.prepare(").replace("lr=0.03, momentum=0.9", "lr=0.05, momentum=0.5"), names)
        return accelerator, {"model": names["model"], "optimizer": names["optimizer"]}

    def epoch(accelerator, model, optimizer):
        for rows in local_data().split(2):
            with accelerator.accumulate(model):
                accelerator.backward(loss_of(model, rows))
                optimizer.step()
                optimizer.zero_grad()
        return plain(model.state_dict())

    accelerator, state = build()
    yield "processes", accelerator.num_processes
    epoch(accelerator, **state)
    torchgt.save_checkpoint(root / "joint", state)
    accelerator.save_state(root / "its own")
    trained = epoch(accelerator, **state)
    yield "same as a plain loop", (trained, plain_loop(accumulate=2, bf16=True))
    accelerator, state = build()
    torchgt.load_checkpoint(root / "joint", state)
    yield "resume", (trained, epoch(accelerator, **state))
    accelerator, state = build()
    accelerator.load_state(root / "its own")
    yield "load_state", (trained, epoch(accelerator, **state))
    if dist.get_rank() == 1:
        (root / "its own" / "node_state_1.pt").unlink()
    before = plain(state["model"].state_dict())
    yield (
        "a lost file",
        (outcome(accelerator.load_state, root / "its own"), before == plain(state["model"].state_dict())),
    )
    yield from schedules(accelerate.Accelerator(cpu=True, mixed_precision="bf16"))
    yield from accelerated_clipping()
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)


def accelerated_clipping():
    for way in ("norm", "value"):
        for scaled in (False, True):
            accelerate.state.AcceleratorState._reset_state()
            accelerator = accelerate.Accelerator(cpu=True, mixed_precision="fp16" if scaled else "no")
            if scaled:  # Accelerate makes one for GPUs only
                accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu", 64.0), True
            optimizer = accelerator.prepare((model := Pull()).configure_optimizers())
            for _ in range(120):
                accelerator.backward(model.loss())
                getattr(accelerator, f"clip_grad_{way}_")(model.parameters(), 1)
                optimizer.step()
                optimizer.zero_grad()
                model.on_train_batch_end()
            yield f"clipped: {way}, {'16-mixed' if scaled else None}", model.path


def schedules(accelerator):
    """How far one pass over eight rows takes a schedule."""
    divided = accelerator.prepare(DataLoader(range(8)))
    next(iter(divided))  # a look at one batch, after which Accelerate takes the loader for active
    for name, kind, loader in [
        ("own data", torchgt.GTSGD, DataLoader(range(8))),
        ("divided data", torchgt.GTSGD, divided),
        ("torch's optimizer", torch.optim.SGD, DataLoader(range(8))),
    ]:
        optimizer = kind([nn.Parameter(torch.zeros(1))], lr=0.1)
        optimizer, scheduler = accelerator.prepare(optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 1))
        for _ in loader:
            optimizer.param_groups[0]["params"][0].grad = torch.ones(1)
            optimizer.step()
            scheduler.step()
        yield f"schedule: {name}", scheduler.scheduler.last_epoch


def run(rank, root):
    gc.freeze()  # every run passes over the heap several times
    os.environ.update(
        RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", GROUP_RANK="0"
    )
    os.environ.update(
        MASTER_ADDR="127.0.0.1", MASTER_PORT="0", TORCHELASTIC_RUN_ID="test", OMP_NUM_THREADS="1"
    )
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", ".*(wrapped in DistributedDataParallel|start from different parameters)")
    jobs = {"lightning": with_lightning, "accelerate": with_accelerate}
    return {name: dict(job(root / name)) for name, job in jobs.items()}
