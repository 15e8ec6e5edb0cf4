"""Optimizers on bare parameters with fixed gradients, for the benchmarks that leave the model out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchgt
from _harness.contenders import MOMENTUM
from torchgt.compression import Compact, Quantize

BASELINE = "torch SGD"
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    BASELINE: lambda params, comm: torch.optim.SGD(params, 1e-3, MOMENTUM, foreach=True),
    "DSGD": partial(torchgt.DSGD, lr=1e-3, momentum=MOMENTUM),
    "GTSGD": partial(torchgt.GTSGD, lr=1e-3, momentum=MOMENTUM),
    "GTSGD, adapt first": partial(torchgt.GTSGD, lr=1e-3, momentum=MOMENTUM, adapt_then_combine=True),
    "GTSGD, 8 bits": partial(torchgt.GTSGD, lr=1e-3, momentum=MOMENTUM, compressor=Quantize(8)),
    "GTSGD, 2 local steps": partial(torchgt.GTSGD, lr=1e-3, momentum=MOMENTUM, local_steps=2),
    "GTSAGA, 4 components": partial(torchgt.GTSAGA, lr=1e-3, momentum=MOMENTUM, num_components=4),
    "GTSVRG": partial(torchgt.GTSVRG, lr=1e-3, momentum=MOMENTUM),
    "torch AdamW": lambda params, comm: torch.optim.AdamW(params, 1e-3, foreach=True),
    "GTAdam": partial(torchgt.GTAdam, lr=1e-3),
    "GTAdamW": partial(torchgt.GTAdamW, lr=1e-3),
    "GTAdamW, Compact": partial(torchgt.GTAdamW, lr=1e-3, compressor=Compact(4)),
    "GTAdamW, Compact, clipped": partial(torchgt.GTAdamW, lr=1e-3, compressor=Compact(4), max_grad_norm=1.0),
    "GTAdamW, Compact, 1 bit": partial(torchgt.GTAdamW, lr=1e-3, compressor=Compact(1)),
}
SMALL = [(64, 64), (64,), (10, 64), (10,)]


def stepper(optimizer: Any) -> Callable[[], object]:
    """A function that takes a step on the gradients that the parameters have now."""
    gradients = {param: param.grad for group in optimizer.param_groups for param in group["params"]}

    def closure() -> None:
        for param, gradient in gradients.items():
            param.grad = gradient

    if isinstance(optimizer, torchgt.GTSVRG):
        optimizer.snapshot(closure)
        return partial(optimizer.step, closure)
    return partial(optimizer.step, index=0) if isinstance(optimizer, torchgt.GTSAGA) else optimizer.step


def resnet18_shapes() -> list[tuple[int, ...]]:
    from torchvision.models import resnet18

    with torch.device("meta"):
        return [tuple(param.shape) for param in resnet18().parameters()]


def parameters(shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """The same on every rank."""
    torch.manual_seed(0)
    params = [torch.rand(shape, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.rand_like(param)
    return params
