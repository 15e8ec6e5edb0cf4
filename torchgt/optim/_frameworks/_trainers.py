"""Refusing a trainer that takes its own processes for the whole network."""

import inspect
import sys
from typing import Any

from ...comm._communicator import network_of
from ._networked import among

_TRANSFORMERS = "transformers.trainer"
_GOSSIP_STRATEGY = "Trainer(strategy=torchgt.lightning.GossipStrategy())"
# What to use instead, by the module whose `train` or `fit` runs the loop.
_REMEDIES = {
    _TRANSFORMERS: "torchgt.transformers.GossipTrainer",
    "lightning.pytorch.trainer.trainer": _GOSSIP_STRATEGY,
    "pytorch_lightning.trainer.trainer": f"the lightning package's {_GOSSIP_STRATEGY}",
}


def check(optimizer: Any) -> None:
    """Looks through the callers for a trainer of this optimizer. A callback may have one of its own."""
    frame = inspect.currentframe() if any(name in sys.modules for name in _REMEDIES) else None
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in ("train", "fit") and frame.f_globals.get("__name__") in _REMEDIES:
            _check(optimizer, frame.f_locals["self"], frame.f_globals["__name__"])


def _check(optimizer: Any, trainer: Any, module: str) -> None:
    if module == _TRANSFORMERS:
        stepped, processes, saves = [trainer.optimizer], trainer.args.world_size, True
    else:  # Lightning leaves each node its own model in any case
        stepped, processes, saves = trainer.optimizers, trainer.world_size, trainer.checkpoint_callbacks
    if optimizer not in among(stepped):
        return
    what, network = (
        f"{type(trainer).__name__} cannot run {type(optimizer).__name__}",
        network_of(optimizer.comm),
    )
    if network.is_open and getattr(getattr(trainer, "strategy", trainer), "comm", None) is not optimizer.comm:
        raise ValueError(
            f"{what} on an open network: the nodes would neither catch up when they join nor meet to "
            f"evaluate and save, so each would save a different model. Use {_REMEDIES[module]}, "
            "and give it comm"
        )
    if saves and processes < network.control.size:
        raise ValueError(
            f"{what}, whose network has {network.control.size} workers: it knows of only {processes}, so "
            f"each would save a different model as the result. Use {_REMEDIES[module]}, and launch with "
            "torchrun"
        )
