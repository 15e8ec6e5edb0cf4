"""The optimizer that takes any estimator and any rule."""

import copy
from typing import Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._interface._bases import Estimator, Rule, check_complete
from .._interface._traits import traits_of
from .._optimizer import AnchoredOptimizer, IndexedOptimizer
from .._options import Options, spelled_out
from .._transforms import Momentum


class Optimizer(IndexedOptimizer, AnchoredOptimizer):
    """Combines any estimator with any rule, as a `torch.optim` optimizer with checkpoints.

    `step(index=...)`, `set_index`, `initialize` and `snapshot` serve the estimators that use them.

    Args:
        rule: How nodes combine their gradients and parameters.
        estimator: How a node estimates its gradient; by default it takes `.grad`. Other arguments are as for
            `GTSGD`.

    Example:
        >>> import networkx as nx, torch, torchgt
        >>> from torchgt.compose import SAGA, PushSum, Tracking
        >>> comm = torchgt.MatrixCommunicator(nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)]))
        >>> x, targets = torch.zeros(3, requires_grad=True), torch.arange(6.0).view(3, 2)
        >>> push_saga = Optimizer([x], lr=0.1, estimator=SAGA(2), rule=PushSum(Tracking()), comm=comm)
        >>> for j in torch.randint(2, (300,)):
        ...     x.grad = x.detach() - targets[:, j]
        ...     push_saga.step(index=j)
        >>> x.detach().round(decimals=3)
        tensor([2.5000, 2.5000, 2.5000])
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
        rule: Rule,
        estimator: Estimator | None = None,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        estimator = Estimator() if estimator is None else estimator
        if not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be an instance of torchgt.compose.Estimator, got {estimator!r}")
        check_complete(rule)
        name = f"{traits_of(estimator).name} x {traits_of(rule).name}"
        # Copies, as one part may be given to the optimizers of several nodes.
        super().__init__(name, copy.copy(estimator), copy.copy(rule), Momentum, params, values, options)
