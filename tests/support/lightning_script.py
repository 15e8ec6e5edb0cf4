"""A user's script, whose second process Lightning starts itself: `python lightning_script.py FOLDER`."""

import json
import os
import signal
import sys
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import torchgt
from torchgt.lightning import GossipStrategy


class Module(lightning.LightningModule):
    def __init__(self, scores=((1, 2, 3, 4),) * 2, signal_at=None):
        super().__init__()
        self.x, self.scores, self.signal_at = torch.nn.Parameter(torch.zeros(1)), scores, signal_at

    def configure_optimizers(self):
        return torchgt.GTSGD(self.parameters(), lr=0.1)

    def training_step(self, batch, index):
        self.log(
            "score", float(self.scores[self.global_rank][self.current_epoch]), on_step=False, on_epoch=True
        )
        if (self.global_rank, self.global_step) == self.signal_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return (self.x - self.global_rank).square().sum()


def fit(module, *callbacks, epochs=4, batches=2, ckpt_path=None):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=GossipStrategy("ring"),
        max_epochs=epochs,
        callbacks=list(callbacks),
        use_distributed_sampler=False,
        enable_checkpointing=any(isinstance(each, ModelCheckpoint) for each in callbacks),
        **quiet,
    )
    trainer.fit(module, torch.utils.data.DataLoader(range(batches)), ckpt_path=ckpt_path)
    return trainer


def step_in(path):
    return torchgt.load_checkpoint(path, {})["lightning"]["global_step"]


def main(folder):
    found = {}
    module = Module()
    fit(module, batches=20)
    found["x"] = torchgt.average_state_dict(module)["x"].item()

    broadcast, calls = dist.broadcast, []
    dist.broadcast = lambda *args, **options: calls.append(1) or broadcast(*args, **options)
    for batches in 2, 30:
        fit(Module(), epochs=1, batches=batches)
        found.setdefault("broadcasts", []).append(len(calls))
        calls.clear()

    # The first epoch is the best, so after resuming from the link there is only "last" to save.
    for epochs, resume in (1, None), (3, "last"):
        best = ModelCheckpoint(
            folder / "link", monitor="score", save_last="link", enable_version_counter=False
        )
        fit(Module(), best, epochs=epochs, ckpt_path=resume)
        found.setdefault("is link", []).append((folder / "link" / "last.ckpt").is_symlink())
        dist.barrier()
    found["best and last"] = step_in(best.best_model_path), step_in(folder / "link" / "last.ckpt")
    found["names"] = sorted(path.name for path in (folder / "link").iterdir())

    # Node 1 gets worse in the second epoch, and the mean only in the third.
    trainer = fit(Module(((4, 1, 0, 0), (4, 5, 7, 0))), EarlyStopping("score", patience=1))
    found["stopped early at"] = trainer.global_step

    module = Module(signal_at=(1, 5))
    try:
        fit(module, ModelCheckpoint(folder / "sigterm", save_on_exception=True), batches=100)
    except SystemExit:
        found["terminated"] = (
            module.trainer.received_sigterm,
            module.global_step,
            step_in(next((folder / "sigterm").iterdir())),
        )

    (folder / f"{dist.get_rank()}.json").write_text(json.dumps(found))
    dist.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
