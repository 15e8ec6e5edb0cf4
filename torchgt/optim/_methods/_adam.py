"""Adam along the tracked gradient."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...comm import Communicator
from ...compression import Compressor
from .._interface import Estimator
from .._optimizer import DecentralizedOptimizer
from .._rules import Tracking
from .._rules._momentum import MomentumTracking
from .._transforms import Adam, AdamOfMomentum


class GTAdamW(DecentralizedOptimizer):
    """The replacement for `torch.optim.AdamW` under DDP, and the optimizer for transformers."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        comm: Communicator | None = None,
        adapt_then_combine: bool = False,
        overlap: bool = True,
        max_grad_norm: float | None = None,
        compressor: Compressor | None = None,
        local_steps: int = 1,
        gossip_rounds: int = 1,
        chebyshev: bool = False,
        nonfinite: str = "skip",
        foreach: bool | None = None,
        fused: bool | None = None,
        differentiable: bool = False,
        capturable: bool = False,
    ) -> None:
        super().__init__(
            "GTAdamW", Estimator(), MomentumTracking(adapt_then_combine), AdamOfMomentum, locals()
        )


class GTAdam(DecentralizedOptimizer):
    """Adam with gradient tracking: the replacement for `torch.optim.Adam` and `AdamW` under DDP.

    Nodes track the mean gradient, and each runs Adam on its tracker. The other order would settle at the
    wrong point, because the nodes' own gradients do not vanish at the optimum.

        d_k     = W d_{k-1} + g_k - g_{k-1}
        x_{k+1} = W x_k - lr adam(d_k)

    On one node it is `torch.optim.Adam` with the same options.

    Args:
        params, lr, betas, eps, weight_decay, maximize, decoupled_weight_decay: As in `torch.optim.Adam`.
        amsgrad: True by default, unlike torch's. Without it the second moment decays near an optimum, the
            effective step grows past what gossip can bear, and a run that had converged drifts off again.
        max_grad_norm: Clips the tracker as Adam sees it. Other arguments are as for `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> x = torch.zeros(4, requires_grad=True)  # a number for each node
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
        >>> optimizer = torchgt.GTAdam([x], lr=0.02, comm=comm)
        >>> for _ in range(1000):
        ...     x.grad = x.detach() - torch.arange(4)
        ...     optimizer.step()
        >>> x.detach().round(decimals=3)
        tensor([1.5000, 1.5000, 1.5000, 1.5000])

    Cost: `GTSGD`'s messages. Adam's moments stay on their node. The method is named after the GTAdam of
    Carnevale, Farina, Notarnicola and Notarstefano (2020), but keeps torch's bias correction and `eps`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = True,
        *,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        comm: Communicator | None = None,
        adapt_then_combine: bool = False,
        overlap: bool = True,
        max_grad_norm: float | None = None,
        compressor: Compressor | None = None,
        local_steps: int = 1,
        gossip_rounds: int = 1,
        chebyshev: bool = False,
        nonfinite: str = "skip",
        foreach: bool | None = None,
        fused: bool | None = None,
        differentiable: bool = False,
        capturable: bool = False,
    ) -> None:
        super().__init__("GTAdam", Estimator(), Tracking(adapt_then_combine), Adam, locals())
