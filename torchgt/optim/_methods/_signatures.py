"""The two signatures that most named optimizers share."""

from collections.abc import Sequence
from typing import Any, ClassVar, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._interface import Estimator
from .._optimizer import DecentralizedOptimizer, IndexedOptimizer
from .._options import Options, spelled_out
from .._transforms import Momentum


class SGDLike(DecentralizedOptimizer):
    """A method that takes `.grad` as it is.

    `_parts` has its name and its rule. One that compresses the values themselves adds a default compressor.
    """

    _parts: ClassVar[tuple[Any, ...]]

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
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        name, rule, *rounding = self._parts
        if rounding and options.get("compressor") is None:
            options["compressor"] = rounding[0]()
        super().__init__(
            name, Estimator(), rule(adapt_then_combine), Momentum, params, values, options, bool(rounding)
        )


class SAGALike(IndexedOptimizer):
    """A method that keeps a table. `_parts` has its name, its estimator and its rule."""

    _parts: ClassVar[tuple[Any, ...]]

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
        adapt_then_combine: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = lr, momentum, dampening, weight_decay, nesterov
        name, estimator, rule = self._parts
        super().__init__(
            name, estimator(num_components), rule(adapt_then_combine), Momentum, params, values, options
        )
