"""Libraries that step an optimizer as if all processes held one model and divided one data set.

They tell the optimizer nothing, and have no option for the difference. So those that the program has
imported are adapted here, for torchgt's optimizers alone. Nothing here imports one.
"""

import sys
from typing import Any

from ...comm._communicator import network_of
from . import _accelerate, _adalora, _opacus, _trainers
from ._networked import note, optimizers


def adapt(optimizer: Any) -> None:
    network = network_of(optimizer.comm)
    if network.is_open or network.control.size > 1:
        note(optimizer)
        if accelerate := sys.modules.get("accelerate"):
            _accelerate.adapt(accelerate)
        if adalora := sys.modules.get("peft.tuners.adalora.layer"):
            _adalora.adapt(adalora.RankAllocator)
        if private := _private_optimizer():
            _opacus.adapt(private)


def before_step(optimizer: Any) -> None:
    adapt(optimizer)  # a library may have been imported since
    if optimizer in optimizers:
        _trainers.check(optimizer)
        if private := _private_optimizer():
            _opacus.check(optimizer, private)


def _private_optimizer() -> Any:
    return getattr(sys.modules.get("opacus.optimizers.optimizer"), "DPOptimizer", None)
