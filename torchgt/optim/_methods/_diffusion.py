"""Exact Diffusion, plain and with variance reduction."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._estimators import AVRG
from .._interface import Rule
from .._optimizer import Closure, DecentralizedOptimizer
from .._options import Options, spelled_out
from .._rules import Diffusion
from .._transforms import Momentum
from ._signatures import SGDLike


def diffusion(adapt_then_combine: bool) -> Rule:
    return Diffusion()


class ExactDiffusion(SGDLike):
    """An exact method that sends one vector, and is as stable as all-reduce on any fixed undirected graph.

        s = x_k - lr (m_k + c_k),    x_{k+1} = (I + W) s / 2,    c_{k+1} = c_k + (I - W) s / (2 lr)

    With stochastic gradients it is D2 on lazy weights.

    It takes the arguments of `EXTRA`. It always adapts, then combines, so `adapt_then_combine` and `overlap`
    do nothing.

    It sends one vector to each neighbor per step, inside `step()`.

    Reference: Yuan, Ying, Zhao and Sayed (2017); for D2, Tang, Lian, Yan, Zhang and Liu (2018).
    """

    _parts = "ExactDiffusion", diffusion


class DiffusionAVRG(DecentralizedOptimizer):
    """`ExactDiffusion` with variance reduction that needs neither a table nor a full pass.

    Each epoch of `num_components` steps must visit every component once, in any order. With s the point at
    which it began, `step(closure)` evaluates its batch at s and at x, as `GTSVRG` does, and takes

        g = grad(x) - grad(s) + the mean of the last epoch's grad(x)

    Args:
        num_components: As for `GTSAGA`.
        buffers: As for `GTSVRG`. Other arguments are as for `ExactDiffusion`.

    Example:
        >>> import torch, torchgt
        >>> targets = torch.arange(12.0).view(4, 3)  # 4 nodes with 3 samples each
        >>> x = torch.zeros(4, requires_grad=True)
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
        >>> optimizer = torchgt.DiffusionAVRG([x], lr=0.1, num_components=3, comm=comm)
        >>> for _ in range(100):
        ...     for j in torch.randperm(3):
        ...         optimizer.step(lambda: ((x - targets[:, j]) ** 2 / 2).sum().backward(), index=j)
        >>> x.detach().round(decimals=3)
        tensor([5.5000, 5.5000, 5.5000, 5.5000])

    Reference: Yuan, Ying, Liu and Sayed (2018).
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
        num_components: int | Sequence[int],
        buffers: Iterable[Tensor] | torch.nn.Module = (),
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        super().__init__(
            "DiffusionAVRG", AVRG(num_components, buffers), Diffusion(), Momentum, params, values, options
        )

    def step(self, closure: Closure | None = None, *, index: Any = None) -> Any:
        """Take one step on the closure's batch. Given its `index`, refuse one that this epoch has used."""
        return self._step(closure, index)
