"""AdamW on several nodes without tracking, for stacked parameters. Adam acts on each number by itself."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

import torchgt


def gossip(params: Iterable[Tensor], comm: torchgt.Communicator, **options: Any) -> torch.optim.Optimizer:
    """Each node's own AdamW, and x = W x + its step: overlapped like `GTAdamW`, for half the bytes."""
    params = list(params)
    changes: list[Tensor] = []
    optimizer = torch.optim.AdamW(params, fused=True, **options)

    @torch.no_grad()
    def mix(*_: Any) -> None:
        flat = torch.cat([param.flatten(1) for param in params], dim=1)
        changes[:] = comm.mix(flat).sub_(flat).split([param[0].numel() for param in params], dim=1)

    @torch.no_grad()
    def apply(*_: Any) -> None:
        for param, change in zip(params, changes, strict=True):
            param.add_(change.reshape_as(param))

    optimizer.register_step_pre_hook(mix)
    optimizer.register_step_post_hook(apply)
    return optimizer


def diloco(
    params: Iterable[Tensor], comm: torchgt.Communicator, period: int, outer_lr: float, **options: Any
) -> torch.optim.Optimizer:
    """DiLoCo's recursion: local AdamW, and every `period` steps a Nesterov step along the mean change."""
    params = list(params)
    shared = [param[0].detach().clone() for param in params]
    inner = torch.optim.AdamW(params, fused=True, **options)
    outer = torch.optim.SGD(shared, outer_lr, momentum=0.9, nesterov=True)

    @torch.no_grad()
    def synchronize(*_: Any) -> None:
        if inner.state[params[0]]["step"] % period == 0:
            for start, param in zip(shared, params, strict=True):
                start.grad = start - param.mean(dim=0)
            outer.step()
            for start, param in zip(shared, params, strict=True):
                param.copy_(start)

    inner.register_step_post_hook(synchronize)
    return inner
