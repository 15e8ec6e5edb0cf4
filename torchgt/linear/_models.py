"""Linear models. A sample's loss depends only on its scores, so its gradient is slopes times features."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils._arguments import as_integer, as_number
from ..comm import Communicator
from . import _prox
from ._samples import Samples


class Problem(NamedTuple):
    """A model's data and loss, as solvers see them. The tensors lead with a node dimension."""

    features: Tensor
    targets: Tensor
    shares: Tensor
    penalty: Tensor
    curvature: float
    mean: Callable[[Tensor, int], Tensor]
    prox: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class LinearModel(nn.Module):
    """A linear model together with the data of the nodes held here. It starts at zero.

    A node's objective is its mean loss plus `l2 / 2` times the squared norm of the weights, not the
    intercept.

    Attributes:
        coefficients: The one parameter, `[outputs, features]`, with the intercept as a last column if there
            is one. It leads with a node dimension if the data did.
    """

    _curvature: ClassVar[float]
    """The most that a sample's loss bends as a function of its scores."""
    _prox: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

    def __init__(self, samples: Samples, targets: Tensor, l2: float, intercept: bool) -> None:
        super().__init__()
        self.l2, self.intercept = as_number("l2", l2), bool(intercept)
        self.stacked, self.counts = samples.stacked, samples.counts
        real = samples.real().to(targets)[..., None]
        # The data are not buffers, as those are broadcast, averaged and saved along with the model.
        self._features = torch.cat([samples.features, real], dim=2) if intercept else samples.features.clone()
        self._features = self._features.contiguous()
        self._targets = targets.clone(memory_format=torch.contiguous_format)
        self._shares = real / real.sum(dim=1, keepdim=True)
        nodes, _, width = self._features.shape
        self._penalty = targets.new_full((width,), self.l2)
        self._penalty[width - self.intercept :] = 0
        zeros = targets.new_zeros(nodes, targets.shape[2], width)
        self.coefficients = nn.Parameter(zeros if self.stacked else zeros[0].clone())

    @property
    def weight(self) -> Tensor:
        """A view of the coefficients, shaped as `nn.Linear`'s."""
        return self.coefficients[..., : self.coefficients.shape[-1] - self.intercept]

    @property
    def bias(self) -> Tensor | None:
        return self.coefficients[..., -1] if self.intercept else None

    def forward(self, features: Tensor) -> Tensor:
        """The scores of `[samples, features]`. Stacked nodes score them each, or each their own."""
        scores = features @ self.weight.mT
        return scores if self.bias is None else scores + self.bias.unsqueeze(-2)

    def loss(self) -> Tensor:
        """Each node's objective on its own data. `comm.average` of it is the network's."""
        x = rows_of(self)
        losses = self._losses(self._features @ x.mT, self._targets) * self._shares[..., 0]
        objective = losses.sum(dim=1) + (x.square() * self._penalty).sum(dim=(1, 2)) / 2
        return objective if self.stacked else objective[0]

    def extra_repr(self) -> str:
        return f"coefficients={tuple(self.coefficients.shape)}, l2={self.l2}, intercept={self.intercept}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in ("_features", "_targets", "_shares", "_penalty"):
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _problem(self) -> Problem:
        data = self._features, self._targets, self._shares, self._penalty
        return Problem(*data, self._curvature, self._mean, self._prox)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    def _mean(self, scores: Tensor, dim: int) -> Tensor:
        """The expected target, with outputs along `dim`. A sample's slopes are this less its target."""
        raise NotImplementedError


def problem_of(model: LinearModel) -> Problem:
    return model._problem()  # noqa: SLF001


def rows_of(model: LinearModel) -> Tensor:
    """The coefficients as `[nodes, outputs, width]`."""
    return model.coefficients if model.stacked else model.coefficients[None]


def check_nodes(model: LinearModel, comm: Communicator) -> None:
    if model.stacked != comm.stacked or len(model.counts) != len(comm.nodes):
        wanted = f"[{len(comm.nodes)}, samples, features]" if comm.stacked else "[samples, features]"
        raise ValueError(
            f"{comm} needs features of shape {wanted}, but the model holds "
            + (f"those of {len(model.counts)} stacked nodes" if model.stacked else "one node's")
        )


def check_model(model: Any) -> None:
    if not isinstance(model, LinearModel):
        raise TypeError(
            f"expected a torchgt.linear.LeastSquares, Logistic or Softmax, got {type(model).__name__}; any "
            "other model trains with torchgt.GTSAGA and its like"
        )


class LeastSquares(LinearModel):
    """Ridge regression: a sample's loss is half its squared error.

    Args:
        features: `[samples, features]` for one node. For stacked nodes, `[nodes, samples, features]`, or a
            list with a matrix for each node.
        targets: A number, or a row of them, for each sample.
        l2: The weight of the penalty on the weights.
        intercept: Whether to fit one. It is not penalized.
    """

    _curvature, _prox = 1, staticmethod(_prox.squares)

    def __init__(self, features: Any, targets: Any, *, l2: float = 0.0, intercept: bool = True) -> None:
        samples = Samples(features, targets)
        super().__init__(samples, samples.targets, l2, intercept)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets).square().sum(dim=-1) / 2

    def _mean(self, scores: Tensor, dim: int) -> Tensor:
        return scores


class Logistic(LinearModel):
    """Logistic regression. Labels are 0 and 1, or -1 and 1; other arguments are as for `LeastSquares`."""

    _curvature, _prox = 1 / 4, staticmethod(_prox.logistic)

    def __init__(self, features: Any, labels: Any, *, l2: float = 0.0, intercept: bool = True) -> None:
        samples = Samples(features, labels)
        found = samples.targets[samples.real()].unique().tolist()
        if not (set(found) <= {0, 1} or set(found) <= {-1, 1}):
            raise ValueError(
                f"labels must be 0 and 1, or -1 and 1, but include {', '.join(f'{v:g}' for v in found[:5])}; "
                "pass `labels == positive_class`, or use Softmax"
            )
        super().__init__(samples, samples.targets.clamp(min=0), l2, intercept)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none").sum(dim=-1)

    def _mean(self, scores: Tensor, dim: int) -> Tensor:
        return scores.sigmoid()


class Softmax(LinearModel):
    """Multinomial logistic regression. Other arguments are as for `LeastSquares`.

    Args:
        labels: Class numbers, from 0.
        num_classes: Of the whole network, as a node may not see every class.
    """

    _curvature, _prox = 1 / 2, staticmethod(_prox.softmax)

    def __init__(
        self, features: Any, labels: Any, num_classes: int, *, l2: float = 0.0, intercept: bool = True
    ) -> None:
        samples, num_classes = Samples(features, labels), as_integer("num_classes", num_classes, 2)
        values = samples.targets
        if (
            values.shape[2] != 1
            or ((values != values.round()) | (values < 0) | (values >= num_classes)).any()
        ):
            raise ValueError(f"labels must be one class number for each sample, from 0 to {num_classes - 1}")
        super().__init__(
            samples, functional.one_hot(values[..., 0].long(), num_classes).to(values), l2, intercept
        )

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return -(scores.log_softmax(dim=-1) * targets).sum(dim=-1)

    def _mean(self, scores: Tensor, dim: int) -> Tensor:
        return scores.softmax(dim)
