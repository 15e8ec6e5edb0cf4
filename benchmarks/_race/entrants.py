"""Who races, and the settings that each has to tune."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import torchgt
from _race import rivals
from _race.rivals import ADAMW, Setup, adamw
from torchgt.compression import Compact, Compressor

Settings = dict[str, float]

LADDERS: dict[str, tuple[float, ...]] = {
    "lr": tuple(float(f"{1e-4 * 1.5**power:.2g}") for power in range(15)),
    "outer_lr": (0.07, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1.0, 1.5, 2.2),
    "outer_momentum": (0.0, 0.3, 0.5, 0.7, 0.9, 0.97),
    "period": (1, 2, 4, 8, 16, 32, 64, 128, 256),
    "rank": (1, 2, 4, 8, 16, 32, 64),
}
"""The values that each setting may take."""


@dataclass(frozen=True)
class Entrant:
    """Attributes:
    start: Where the search for its settings begins.
    dial: The setting that trades the number of steps against the time of one, if it has any.
    tuned_as: An entrant whose iterates are so nearly the same that its settings are taken over.
    in_lockstep: Whether the iterates are the same on every link.
    """

    label: str
    set_up: Callable[..., Setup]
    start: Settings
    dial: str | None = None
    tuned_as: str | None = None
    in_lockstep: bool = True
    package: str = "torch"


def alone(model: nn.Module, lr: float) -> Setup:
    return Setup.of(model, adamw(model, lr))


def ddp(model: nn.Module, lr: float, hook: Any = None, state: Any = None) -> Setup:
    # One bucket: each more would add the trips of an all-reduce, and PowerSGD's hook needs it on gloo.
    wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, bucket_cap_mb=1024)
    if hook is not None:
        wrapped.register_comm_hook(state, hook)
    return alone(wrapped, lr)


def power_sgd(model: nn.Module, lr: float, rank: int) -> Setup:
    state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)
    return ddp(model, lr, powerSGD_hook.powerSGD_hook, state)


def ours(model: nn.Module, lr: float, compressor: Compressor | None = None) -> Setup:
    comm = torchgt.DistributedCommunicator()
    return Setup.of(model, torchgt.GTAdamW(model.parameters(), lr, **ADAMW, comm=comm, compressor=compressor))


ALONE = "alone"
ENTRANTS = {
    ALONE: Entrant("No communication", alone, {}),
    "ddp": Entrant("DDP", ddp, {"lr": 0.0017}),
    "ddp-fp16": Entrant(
        "DDP, fp16 hook", partial(ddp, hook=default_hooks.fp16_compress_hook), {}, tuned_as="ddp"
    ),
    "ddp-powersgd": Entrant("DDP, PowerSGD hook", power_sgd, {"rank": 16, "lr": 0.0017}, dial="rank"),
    "diloco": Entrant(
        "DiLoCo (torchft)",
        rivals.diloco,
        {"period": 8, "outer_momentum": 0.7, "outer_lr": 0.7, "lr": 0.0017},
        dial="period",
        package="torchft",
    ),
    "hivemind": Entrant(
        "hivemind",
        rivals.hivemind,
        {"period": 8, "lr": 0.0017},
        dial="period",
        in_lockstep=False,
        package="hivemind",
    ),
    "gtadamw": Entrant("GTAdamW", ours, {}, tuned_as="compact-4"),
    "compact-4": Entrant("GTAdamW, Compact(4)", partial(ours, compressor=Compact(4)), {"lr": 0.0017}),
    "compact-3": Entrant(
        "GTAdamW, Compact(3)", partial(ours, compressor=Compact(3)), {}, tuned_as="compact-4"
    ),
    "compact-1": Entrant("GTAdamW, Compact(1)", partial(ours, compressor=Compact(1)), {"lr": 0.0017}),
}
