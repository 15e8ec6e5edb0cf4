"""The two signatures that most named optimizers share."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...comm import Communicator
from ...compression import Compressor
from .._interface import Estimator
from .._optimizer import DecentralizedOptimizer, IndexedOptimizer
from .._transforms import Momentum


class SGDLike(DecentralizedOptimizer):
    """A method that takes `.grad` as it is. `_parts` has its name, and a rule given `adapt_then_combine`."""

    _parts: ClassVar[tuple[Any, ...]]

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float | Tensor = 0,
        nesterov: bool = False,
        *,
        comm: Communicator | None = None,
        adapt_then_combine: bool = False,
        overlap: bool = True,
        max_grad_norm: float | None = None,
        compressor: Compressor | None = None,
        local_steps: int = 1,
        gossip_rounds: int = 1,
        chebyshev: bool = False,
        nonfinite: str = "skip",
        same_start: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        differentiable: bool = False,
        capturable: bool = False,
    ) -> None:
        given = self._adjust(locals())
        name, rule = self._parts
        super().__init__(name, Estimator(), rule(adapt_then_combine), Momentum, given)

    def _adjust(self, given: dict[str, Any]) -> dict[str, Any]:
        return given


class SAGALike(IndexedOptimizer):
    """A method that keeps a table. `_parts` has its name, its estimator and its rule."""

    _parts: ClassVar[tuple[Any, ...]]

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
        comm: Communicator | None = None,
        adapt_then_combine: bool = False,
        overlap: bool = True,
        max_grad_norm: float | None = None,
        compressor: Compressor | None = None,
        local_steps: int = 1,
        gossip_rounds: int = 1,
        chebyshev: bool = False,
        nonfinite: str = "skip",
        same_start: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        differentiable: bool = False,
        capturable: bool = False,
    ) -> None:
        name, estimator, rule = self._parts
        super().__init__(name, estimator(num_components), rule(adapt_then_combine), Momentum, locals())
