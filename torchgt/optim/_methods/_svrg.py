"""Tracking with a second gradient at another point."""

from collections.abc import Iterable
from typing import Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._estimators import SARAH, SVRG
from .._optimizer import AnchoredOptimizer
from .._options import Options, spelled_out
from .._rules import Tracking
from .._transforms import Momentum


class GTSVRG(AnchoredOptimizer):
    """Gradient tracking with SVRG: `GTSAGA`'s linear convergence with no table, for two passes per step.

    `snapshot(closure)` takes the full local gradient at a point s. Each `step(closure)` then evaluates its
    batch at s and at x, with the same random draws, and replaces `GTSGD`'s gradient by

        g = grad(x) - grad(s) + full gradient at s

    Args:
        anchor: Where a snapshot is taken: at the "last" iterate, or, moving the parameters there first, at
            the "average" of or a "random" one of the iterates since the previous snapshot.
        buffers: Tensors that a forward pass changes, as `model.buffers()`, or the model itself. Only the pass
            at x changes them.
        seed: The seed of the "random" anchor's own generator. Other arguments are as for `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> targets = torch.arange(12.0).view(4, 3)  # 4 nodes with 3 samples each
        >>> x = torch.zeros(4, 1, requires_grad=True)
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
        >>> optimizer = torchgt.GTSVRG([x], lr=0.1, comm=comm)
        >>> def closure(batch):
        ...     return lambda: ((x - batch) ** 2 / 2).mean(dim=1).sum().backward()
        >>> for _ in range(100):
        ...     optimizer.snapshot(closure(targets))
        ...     for j in torch.randint(3, (3, 4, 1)):
        ...         optimizer.step(closure(targets.gather(1, j)))
        >>> x.detach().round(decimals=3).T
        tensor([[5.5000, 5.5000, 5.5000, 5.5000]])

    It sends the same messages as `GTSGD`, and keeps three more vectors. The step after a snapshot already
    uses it, where the paper's listing uses the old one once more.

    Reference: Xin, Kar and Khan, Algorithm 4.
    """

    @spelled_out
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float | Tensor = 0,
        nesterov: bool = False,
        *,
        anchor: str = "last",
        buffers: Iterable[Tensor] | torch.nn.Module = (),
        seed: int = 0,
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        super().__init__(
            "GTSVRG",
            SVRG(anchor, buffers, seed),
            Tracking(adapt_then_combine),
            Momentum,
            params,
            values,
            options,
        )


class GTSARAH(AnchoredOptimizer):
    """Gradient tracking with SARAH. Use it as `GTSVRG`: `snapshot(closure)`, then `step(closure)`.

        g_k = grad(x_k) - grad(x_{k-1}) + g_{k-1},    from the full gradient at each snapshot

    The estimate drifts, so take a snapshot about once an epoch.

    It has the arguments, messages and memory use of `GTSVRG`. On one node it is SARAH.

    Reference: Xin, Khan and Kar (2020).
    """

    @spelled_out
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float | Tensor = 0,
        nesterov: bool = False,
        *,
        buffers: Iterable[Tensor] | torch.nn.Module = (),
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        super().__init__(
            "GTSARAH", SARAH(buffers), Tracking(adapt_then_combine), Momentum, params, values, options
        )
