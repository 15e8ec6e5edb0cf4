"""DSBA: EXTRA's rule and SAGA's table, with the sample's gradient taken where the step ends."""

import torch
from torch import Tensor

from .._utils._devices import like
from ..comm import Communicator
from ..compression import Compressor
from ..optim._interface import Step
from ..optim._options import Options
from ..optim._rules import Extra
from ..optim._transforms import Transform
from ._estimators import SAGA
from ._models import LinearModel
from ._solver import ClosedForm


class Implicit(SAGA):
    """SAGA's estimate in two parts: the table's before the rule, the sample's and the penalty's after it."""

    def estimate(self, step: Step, out: Tensor) -> None:
        self.problem.features.gather(self.rows, self.sample)
        self.old = self.table.index_select(0, self.rows)
        torch.addcmul(self.mean, self.old, self.sample, value=-1, out=out.view(self.shape))
        self.weigh(out.view(self.shape))

    def prox(self, x: Tensor, lr: float) -> None:
        """Turn x into the point p = x - lr (the sample's gradient at p + l2 p), and note p's slopes."""
        rates = lr * self.sizes
        x, sample, penalty = x.view(self.shape), self.sample.to(x), rates * self.problem.penalty.to(x)
        shrink = penalty / (1 + penalty)  # 1 / (1 + penalty) would round a small l2 away
        x.addcmul_(x, shrink, value=-1)
        direction = torch.addcmul(sample, sample, shrink, value=-1).mul_(rates)
        problem = sample @ x.mT, self.targets.index_select(0, self.rows).mT, sample @ direction.mT
        slopes = self.problem.prox(*(part.cpu().double().numpy() for part in problem))
        self.fresh = like(torch.from_numpy(slopes), self.table).mT
        self.change = self.fresh - self.old
        x.addcmul_(self.fresh, direction, value=-1)


class Proximal(Extra):
    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        super().update(step, x, gradient)
        step.estimator.prox(x, step.segments[0].lr)


class DSBA(ClosedForm):
    """`DSA` with a proximal step, which stays stable at far larger step sizes. For fixed undirected graphs.

    With f_j the loss of this step's sample plus the penalty, and the table T of the samples' loss gradients:

        x_{k+1} = prox_{lr f_j}(W x_k - lr (c_k + mean(T) - T_j)),    c_{k+1} = c_k + (I - W) x_k / (2 lr)

    and then T_j is the gradient at x_{k+1}. On one node it is Point-SAGA. As in `Solver`, f_j and T
    are multiplied by the node's number of samples over the mean node's.

    Args:
        model: A `LeastSquares`, `Logistic` or `Softmax`.
        lr: The step size. All nodes must use the same at each step.
        seed: As for `Solver`. Other arguments are as for `EXTRA`.

    Example:
        >>> import torch, torchgt
        >>> x = torch.rand(4, 10, 1)  # 4 nodes with 10 samples each
        >>> model = torchgt.linear.LeastSquares(x, 3 * x + 1)
        >>> solver = DSBA(model, lr=2, comm=torchgt.MatrixCommunicator(torchgt.topology.ring(4)))
        >>> for _ in range(500):
        ...     solver.step()
        >>> model.coefficients[0].detach().round(decimals=2)
        tensor([[3., 1.]])

    It sends one vector to each neighbor per step, overlapped, and a table of slopes. The proximal map is
    solved on the CPU, so a step waits for a GPU. The paper's sparse messages are left out.

    Reference: Shen, Mokhtari, Zhou, Zhao and Qian (2018).
    """

    def __init__(
        self,
        model: LinearModel,
        lr: float,
        *,
        seed: int = 0,
        comm: Communicator | None = None,
        overlap: bool = True,
        compressor: Compressor | None = None,
        local_steps: int = 1,
        gossip_rounds: int = 1,
        chebyshev: bool = False,
        nonfinite: str = "skip",
        same_start: bool = True,
        foreach: bool | None = None,
        fused: bool | None = None,
        differentiable: bool = False,
        capturable: bool = False,
    ) -> None:
        options = Options(comm=comm, overlap=overlap, compressor=compressor, local_steps=local_steps)
        options |= Options(gossip_rounds=gossip_rounds, chebyshev=chebyshev, nonfinite=nonfinite)
        options |= Options(same_start=same_start, foreach=foreach, fused=fused)
        options |= Options(differentiable=differentiable, capturable=capturable)
        super().__init__("DSBA", Implicit(model, seed), Proximal(), Transform, (lr, 0), options)
