"""Adam along the tracked momentum, and along the tracked gradient."""

from typing import Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...compression import Compact
from .._interface import Estimator
from .._optimizer import DecentralizedOptimizer
from .._options import Options, spelled_out
from .._rules import Tracking
from .._rules._momentum import MomentumTracking
from .._transforms import Adam, AdamOfMomentum


class GTAdamW(DecentralizedOptimizer):
    """The replacement for `torch.optim.AdamW` under DDP, and the optimizer for transformers.

    Nodes mix their momentum u along with their parameters, and a slow correction c removes the bias of their
    different data. Adam's second moment v is taken from u, which holds less of one node's noise than its
    gradient does. With e = (W - I) u_{k-1}, and hats for Adam's bias corrections:

        c_k     = c_{k-1} + 0.1 e
        u_k     = beta1 (u_{k-1} + 0.5 e) + (1 - beta1) (g_k + c_k)
        v_k     = beta2 v_{k-1} + (1 - beta2) u_hat_k^2 / (1 - beta1)
        x_{k+1} = W x_k - lr (u_hat_k / (sqrt(v_hat_k) + eps) + weight_decay x_k)

    Tune the learning rate again, from AdamW's under all-reduce. On one node it is not AdamW, unless beta1
    is zero: its step is 1.4 times AdamW's where the gradient is all noise, and 0.3 times where it is steady.
    With `Compact(bits=1)`, the 0.1 and 0.5 above are 0.03 and 2 on the default topology.

    Args:
        params, lr, betas, eps, weight_decay, maximize: As in `torch.optim.AdamW`.
        amsgrad: As in torch. To reach an optimum at a constant `lr` and stay there, pass True and no decay.
        max_grad_norm: Clips g + c, each node's estimate of the mean gradient, before it enters the momentum.
            The correction learns from the momentum, so the limit rises while the gradient stays above it,
            and the step shrinks to match. A sudden spike is cut, and the optimum stays where it is.
        local_steps: Only 1 is accepted. Other arguments are as for `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> x = torch.zeros(4, requires_grad=True)  # a number for each node
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(4))
        >>> optimizer = torchgt.GTAdamW([x], lr=0.05, weight_decay=0, amsgrad=True, comm=comm)
        >>> for _ in range(1000):
        ...     x.grad = x.detach() - torch.arange(4)
        ...     optimizer.step()
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 1.5000, 1.5000, 1.5000])

    Its messages are as large as `GTSGD`'s, and carry x and u. `optimizer.state[p]` shows u as "tracker".
    """

    @spelled_out
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        signs = isinstance(compressor := options.get("compressor"), Compact) and compressor.bits == 1
        rule, values = MomentumTracking(adapt_then_combine, signs), (lr, betas, eps, weight_decay, amsgrad)
        super().__init__("GTAdamW", Estimator(), rule, AdamOfMomentum, params, values, options)


class GTAdam(DecentralizedOptimizer):
    """Adam on the tracked gradient, for little noise or heavy label skew. For transformers, use `GTAdamW`.

    Nodes track the mean gradient, and each runs Adam on its tracker. The other order would settle at the
    wrong point, because the nodes' own gradients do not vanish at the optimum.

        d_k     = W d_{k-1} + g_k - g_{k-1}
        x_{k+1} = W x_k - lr adam(d_k)

    On one node it is `torch.optim.Adam` with the same options.

    Args:
        params, lr, betas, eps, weight_decay, maximize, decoupled_weight_decay: As in `torch.optim.Adam`.
        amsgrad: True by default, unlike torch's. Without it the second moment decays near an optimum, the
            effective step grows until gossip becomes unstable, and a run that had converged drifts off again.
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

    It sends the same messages as `GTSGD`. Adam's moments stay on their node. The method is named after the
    GTAdam of Carnevale, Farina, Notarnicola and Notarstefano (2020), but keeps torch's bias correction and
    `eps`.
    """

    @spelled_out
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = True,
        *,
        decoupled_weight_decay: bool = False,
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, betas, eps, weight_decay, amsgrad, decoupled_weight_decay
        super().__init__("GTAdam", Estimator(), Tracking(adapt_then_combine), Adam, params, values, options)
