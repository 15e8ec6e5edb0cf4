"""Optimizers that compute a linear model's gradients themselves."""

import copy
from collections.abc import Callable
from typing import Any, Unpack

from .._utils._arguments import as_integer, check_choice
from ..comm._communicator import network_of
from ..comm._default import resolve
from ..optim._estimators._components import Components
from ..optim._interface import Rule
from ..optim._interface._bases import check_complete
from ..optim._interface._traits import traits_of
from ..optim._methods._diffusion import diffusion
from ..optim._methods._directed import addopt, sgp
from ..optim._methods._extra import dextra, extra
from ..optim._optimizer import DecentralizedOptimizer
from ..optim._options import Options, spelled_out
from ..optim._rules import Frost, Gossip, PushPull, Tracking
from ..optim._transforms import Momentum, Transform
from ._estimators import SAG, SAGA, SVRG, Full, Sampled
from ._models import LinearModel, check_nodes, count_samples

# An estimator, and a rule given `adapt_then_combine`.
PARTS: dict[str, tuple[type[Sampled], Callable[[bool], Rule]]] = {
    "dgd": (Full, Gossip),
    "dsgd": (Sampled, Gossip),
    "gt-dgd": (Full, Tracking),
    "gt-dsgd": (Sampled, Tracking),
    "gt-saga": (SAGA, Tracking),
    "gt-sag": (SAG, Tracking),
    "gt-svrg": (SVRG, Tracking),
    "extra": (Full, extra),
    "dsa": (SAGA, extra),
    "exact-diffusion": (Full, diffusion),
    "d2": (Sampled, diffusion),
    "sgp": (Sampled, sgp),
    "add-opt": (Full, addopt),
    "s-addopt": (Sampled, addopt),
    "push-saga": (SAGA, addopt),
    "ab": (Full, PushPull),
    "s-ab": (Sampled, PushPull),
    "frost": (Full, Frost),
    "dextra": (Full, dextra),
}


class ClosedForm(DecentralizedOptimizer):
    """The calls of an optimizer that needs no backward pass."""

    def __init__(
        self,
        name: str,
        estimator: Sampled,
        rule: Rule,
        transform: type[Transform],
        values: tuple[Any, ...],
        options: Options,
    ) -> None:
        check_nodes(estimator.model, comm := resolve(options.get("comm")))
        params = estimator.model.parameters()
        super().__init__(name, estimator, rule, transform, params, values, options | {"comm": comm})
        # An open network has no moment at which all its nodes could be counted. Any number that they share
        # gives the same optimum, and `catch_up` hands the group's settings to a newcomer.
        estimator.takes_count_from_group = network_of(comm).is_open
        if not estimator.takes_count_from_group:
            count_samples(estimator.model, comm)
        self.param_groups[0]["mean_count"] = estimator.model.mean_count

    def step(self, closure: None = None, *, index: Any = None) -> None:  # type: ignore[override]
        """Take one step, on a random sample of each node, or on those that `index` names."""
        if closure is not None:
            raise TypeError("a Solver computes its own gradients, so step() takes no closure; use index=")
        if not self._run(1, index):
            self._step(None, index)

    def run(self, steps: int, *, index: Any = None) -> None:
        """Take several steps at the present step size. With numba they run in one compiled loop.

        The result is that of as many calls of `step()`, but step hooks are not called.

        Args:
            index: The samples to use, with a row for each step, in place of random ones.
        """
        steps, done = as_integer("steps", steps, 0), 0
        if index is not None:
            index = Components(self._method.estimator.model.counts, self.comm).checked_rows(index, steps)  # type: ignore[attr-defined]
        while left := steps - done:
            rows = None if index is None else index[done:] if left > 1 else index[done]
            if not (taken := self._run(left, rows)):
                self._step(None, None if index is None else index[done])
            done += taken or 1

    def initialize(self) -> None:
        """Fill the table at the present coefficients, as the paper does. It starts at zero otherwise."""
        self._between_steps("initialize", None)


class Solver(ClosedForm):
    """An optimizer that computes a linear model's gradients itself, on one sample per node in each step.

    Every sample counts equally, so a node's gradient is multiplied by its number of samples over the mean
    node's. Building the solver finds that mean, and so waits for all nodes.

    It gives the iterates that the optimizer of the same name gives with autograd. But SAGA's table holds only
    a sample's slopes, a scalar or one for each class, in place of its whole gradient. Schedulers and
    checkpoints work as for any optimizer. If numba is installed and one process holds the whole network on
    the CPU, the common methods run as compiled loops.

    Args:
        model: A `LeastSquares`, `Logistic` or `Softmax`.
        lr: The step size.
        method: One of `METHODS`, except "dsba" and "adfs", which have classes of their own.
        rule: A `torchgt.compose.Rule` to take the place of the method's own. Its estimator stays, so "dgd"
            then stands for full gradients, "dsgd" for one sample, and "gt-saga" for SAGA.
        seed: The seed for drawing samples. The draws do not depend on which process holds a node.
        inner_steps: For "gt-svrg", the steps from one snapshot to the next. Other arguments are as for
            `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> x = torch.rand(4, 10, 1)  # 4 nodes with 10 samples each
        >>> model = torchgt.linear.LeastSquares(x, 3 * x + 1)
        >>> solver = Solver(model, lr=0.1, comm=torchgt.MatrixCommunicator(torchgt.topology.complete(4)))
        >>> for _ in range(3000):
        ...     solver.step()
        >>> model.coefficients[0].detach().round(decimals=2)
        tensor([[3., 1.]])
    """

    @spelled_out
    def __init__(
        self,
        model: LinearModel,
        lr: float,
        method: str = "gt-saga",
        *,
        rule: Rule | None = None,
        seed: int = 0,
        inner_steps: int | None = None,
        momentum: float = 0,
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if method in ("dsba", "adfs"):
            raise ValueError(f"{method!r} has a class of its own: use torchgt.linear.{method.upper()}")
        check_choice("method", method, PARTS)
        (kind, own_rule), name = PARTS[method], f"linear {method}"
        if rule is not None:
            check_complete(rule)
            if adapt_then_combine:
                raise ValueError("adapt_then_combine is for the method's own rule; leave it out with rule=")
            name += f" x {traits_of(rule).name}"
        if (kind is SVRG) != (inner_steps is not None):
            raise ValueError(
                "give inner_steps, the steps between snapshots, for 'gt-svrg' and no other method"
            )
        period = () if inner_steps is None else (as_integer("inner_steps", inner_steps, 1),)
        values = lr, momentum, 0, 0, False
        super().__init__(
            name,
            kind(model, seed, *period),
            own_rule(adapt_then_combine) if rule is None else copy.copy(rule),
            Momentum,
            values,
            options,
        )
