"""Changing what Trainer has no option for, and noticing when a release of it bypasses the change."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import accelerate
import transformers
from torch import nn
from torch.nn.parallel import DistributedDataParallel

# Trainer's private methods that GossipTrainer overrides or calls, with the arguments that it reads.
PRIVATE_METHODS = {
    "_clip_grad_norm": [],
    "_finalize_training": [],
    "_get_output_dir": ["trial"],
    "_load_best_model": [],
    "_load_from_checkpoint": [],
    "_load_optimizer_and_scheduler": ["checkpoint"],
    "_load_rng_state": [],
    "_load_scaler": [],
    "_maybe_log_save_evaluate": [],
    "_prepare_for_training": [],
    "_run_epoch": [],
    "_save_checkpoint": ["model", "trial"],
    "_save_optimizer_and_scheduler": ["output_dir"],
}


def unsupported(finding: str) -> RuntimeError:
    return RuntimeError(
        f"GossipTrainer cannot run on Transformers {transformers.__version__} with Accelerate "
        f"{accelerate.__version__}: {finding}. Upgrade torchgt, or install the releases that it was tested "
        "with: pip install 'transformers==5.27.*' 'accelerate==1.16.*'. If a subclass of yours overrides "
        "that part of Trainer, have it call super()"
    )


def check_private_methods() -> None:
    for name, arguments in PRIVATE_METHODS.items():
        if not hasattr(transformers.Trainer, name):
            raise unsupported(f"Trainer has no {name}")
        _, *found = inspect.signature(getattr(transformers.Trainer, name)).parameters
        if arguments and found != arguments:
            raise unsupported(f"Trainer.{name} takes {found}, not {arguments}")


def has_ddp(model: nn.Module) -> bool:
    return any(isinstance(module, DistributedDataParallel) for module in model.modules())


class OverrideCheck(transformers.TrainerCallback):
    """A method may keep its name and no longer be called. Trainer's public events show that in time."""

    def __init__(self) -> None:
        self.called: set[str] = set()
        self._stepped = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._require("_prepare_for_training")
        self._stepped = False
        if state.global_step:
            self._require("_load_optimizer_and_scheduler")

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if not self._stepped:
            self._require("_run_epoch")
        self._stepped = True
        if args.max_grad_norm > 0:
            self._require("_clip_grad_norm")

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._require("_save_checkpoint")
        if not args.save_only_model:
            self._require("_save_optimizer_and_scheduler")

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._require("_finalize_training")
        if self._stepped:
            self._require("_maybe_log_save_evaluate")
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            self._require("_load_best_model")

    def _require(self, name: str) -> None:
        if name not in self.called:
            raise unsupported(f"Trainer did not call {name}")
        self.called.remove(name)


@contextlib.contextmanager
def swapped(target: Any, **attributes: Any) -> Iterator[None]:
    """Give `target` these attributes for the length of the block."""
    before = {name: getattr(target, name) for name in attributes}
    try:
        for name, value in attributes.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(target, name, value)
