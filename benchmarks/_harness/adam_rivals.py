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


def power_sgd(
    params: Iterable[Tensor], comm: torchgt.Communicator, rank: int, **options: Any
) -> torch.optim.Optimizer:
    """DDP with its PowerSGD hook. The hook is linear, so it acts on the mean gradient with the mean error."""
    params, draws = list(params), torch.Generator().manual_seed(0)
    optimizer = torch.optim.AdamW(params, fused=True, **options)
    errors, bases = {}, {}
    for param in params:
        rows, columns = (error := param.new_zeros(param.shape[1], param[0, 0].numel())).shape
        if 2 * rank * (rows + columns) < rows * columns:  # the hook sends the other tensors whole
            errors[param], bases[param] = error, torch.randn(columns, rank, generator=draws).to(param)

    def compress(*_: Any) -> None:
        for param in params:
            assert param.grad is not None
            mean = param.grad.mean(dim=0)
            if (error := errors.get(param)) is not None:
                left = torch.linalg.qr(error.add_(mean.flatten(1)) @ bases[param]).Q
                bases[param] = error.T @ left
                error -= (mean := left @ bases[param].T)
            param.grad.copy_(mean.view(param.shape[1:]))

    optimizer.register_step_pre_hook(compress)
    return optimizer
