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
