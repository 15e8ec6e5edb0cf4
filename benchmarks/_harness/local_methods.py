"""The methods that the benchmarks of local steps compare, and the values that their settings may take."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchgt
from _harness import local_rivals

Settings = dict[str, float]

LADDERS: dict[str, tuple[float, ...]] = {
    "lr": tuple(float(f"{1e-4 * 1.5**power:.2g}") for power in range(-11, 15)),
    "outer_lr": (0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8, 1.1, 1.6, 2.2, 3.2, 4.5, 6.4, 9.0),
    "outer_momentum": (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98),
    "keep": (0.0, 0.25, 0.5, 0.75, 0.9),
    "period": (1, 2, 4, 8, 15, 22, 30, 45, 64, 90, 128, 180, 256, 360, 512),
    "count": (8, 16, 32, 64, 128, 256, 512, 1024, 2048),
}
BITS = 4.14 / 30
"""What `GTLoCo` sends by default, for each parameter and step."""


def adamw(params: Iterable[Tensor], comm: torchgt.Communicator, **options: Any) -> torch.optim.Optimizer:
    """It sends nothing. For all-reduce, give it one model and all nodes' batches."""
    return torch.optim.AdamW(params, fused=True, **options)


def gtloco(
    params: Iterable[Tensor],
    comm: torchgt.Communicator,
    period: int = 30,
    tracking: bool = True,
    **options: Any,
) -> torch.optim.Optimizer:
    inner = torch.optim.AdamW(params, fused=True, **options)
    return torchgt.GTLoCo(inner, period, comm=comm, tracking=tracking)


@dataclass(frozen=True)
class Method:
    """Attributes:
    build: Takes the parameters, `comm`, the settings and AdamW's options.
    start: Where the search for its settings begins, but for `lr`.
    equal_bytes: From the number of nodes and the settings, the further ones with which it sends `BITS`.
    """

    label: str
    build: Callable[..., torch.optim.Optimizer]
    start: Settings
    equal_bytes: Callable[[int, Settings], dict[str, Any]] = lambda nodes, settings: {}


ALL_REDUCE, ALONE = "all-reduce", "alone"
METHODS = {
    ALL_REDUCE: Method("All-reduce", adamw, {}),
    ALONE: Method("Each site alone", adamw, {}),
    "gtloco": Method("GTLoCo", gtloco, {}),
    "untracked": Method("GTLoCo, tracking=False", gtloco, {}, lambda nodes, _: {"tracking": False}),
    # It is charged 4 bits for each number, but does not round.
    "diloco": Method(
        "DiLoCo, reimplemented",
        local_rivals.DiLoCo,
        {"outer_lr": 0.8, "outer_momentum": 0.7},
        lambda nodes, _: {"period": 60 * (nodes - 1) // nodes},
    ),
    "streaming": Method(
        "Streaming DiLoCo, reimplemented",
        local_rivals.StreamingDiLoCo,
        {"outer_lr": 1.6, "outer_momentum": 0.7, "keep": 0.0},
        lambda nodes, _: {"period": 60 * (nodes - 1) // nodes},
    ),
    "sparseloco": Method(
        "SparseLoCo, reimplemented",
        local_rivals.SparseLoCo,
        {"outer_lr": 3.2, "period": 22, "outer_momentum": 0.0},
        lambda nodes, settings: {
            "count": min(round((BITS * settings["period"] * 4096 / (nodes - 1) - 32) / 14), 4096)
        },
    ),
    "gasloc": Method(
        "GASLoC, reimplemented",
        local_rivals.GASLoC,
        {"outer_lr": 0.8, "outer_momentum": 0.7},
        lambda nodes, _: {"period": 30},
    ),
}


def bytes_sent(optimizer: Any) -> float | None:
    """By the mean node, or None if the optimizer has nothing to send."""
    if isinstance(optimizer, local_rivals.LocalSteps):
        return optimizer.wire.bytes_sent
    return optimizer.comm.bytes_sent / len(optimizer.comm.nodes) if hasattr(optimizer, "comm") else None


def describe(settings: Settings, ladders: Mapping[str, Sequence[float]] = LADDERS) -> str:
    """A star marks a value at an end of its range, unless the setting can go no lower."""

    def one(name: str, value: float) -> str:
        is_at_end = value in (ladders[name][0], ladders[name][-1]) and value != int(
            name in ("period", "rank")
        )
        return f"{name} {value:g}{'*' * is_at_end}"

    return ", ".join(itertools.starmap(one, settings.items()))
