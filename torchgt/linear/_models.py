"""Linear models. A sample's loss depends only on its scores, so its gradient is slopes times features."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils._arguments import as_integer, as_number
from ..comm import Communicator
from ..comm._communicator import network_of
from ..optim._base import all_optimizers
from . import _prox
from ._features import Dense, Features, Sparse, as_matrices, is_sparse
from ._samples import Samples


class Problem(NamedTuple):
    """A model's data and loss, as solvers see them. The tensors lead with a node dimension.

    Attributes:
        link: What `mean` computes, by the name that compiled loops know, unless the model is of a subclass.
        labels: How the labels were read, where a node that sees only some could have read them otherwise.
    """

    features: Features
    targets: Tensor
    shares: Tensor
    penalty: Tensor
    curvature: float
    link: str | None
    labels: str | None
    mean: Callable[[Tensor, int], Tensor]
    prox: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class LinearModel(nn.Module):
    """A linear model together with the data of the nodes held here. It starts at zero.

    The network's objective is the mean loss of all its samples, plus `l2 / 2` times the squared norm of the
    weights, not the intercept.

    Attributes:
        coefficients: The one parameter, `[outputs, features]`, with the intercept as a last column if there
            is one. It leads with a node dimension if the data did.
        counts: The number of samples of each node held here.
        mean_count: The mean number of samples of a node.
        is_counted: Whether `mean_count` covers the whole network, and not only the nodes held here.
    """

    _curvature: ClassVar[float]
    """The most that a sample's loss bends as a function of its scores."""
    _prox: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    _labels: str | None = None

    def __init__(self, samples: Samples, targets: Tensor, l2: float, intercept: bool) -> None:
        super().__init__()
        self.l2, self.intercept = as_number("l2", l2), bool(intercept)
        self.stacked, self.counts = samples.stacked, samples.counts
        self.mean_count, self.is_counted = sum(self.counts) / len(self.counts), False
        real = samples.real().to(targets)[..., None]
        # The data are not buffers, as those are broadcast, averaged and saved along with the model.
        self._features = samples.features(self.intercept)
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

    def forward(self, features: Any) -> Tensor:
        """The scores of dense or sparse `[samples, features]`. Stacked nodes may each have their own."""
        scores = self._sparse_scores(features) if is_sparse(features) else features @ self.weight.mT
        return scores if self.bias is None else scores + self.bias.unsqueeze(-2)

    def _sparse_scores(self, features: Any) -> Tensor:
        weight, shape = self.weight, tuple(features.shape)
        if len(shape) < 2 or shape[-1] != weight.shape[-1] or shape[:-2] not in ((), weight.shape[:-2]):
            raise ValueError(
                f"a model with weights of shape {tuple(weight.shape)} cannot score features of shape "
                f"{shape}. Read a LIBSVM test file with n_features={weight.shape[-1]}"
            )
        rows = Sparse.of(as_matrices(features)).converted(lambda values: values.to(weight))
        if len(shape) == 3:
            return rows.scores(weight)
        return rows.scores(weight.flatten(0, -2)[None])[0].unflatten(1, weight.shape[:-1]).movedim(0, -2)

    def loss(self) -> Tensor:
        """Each node's objective on its own data, times its number of samples over the mean node's.

        `comm.average` of it is therefore the network's objective. If an ordinary optimizer trains the model,
        the first call with gradients enabled counts the samples, and so waits for all nodes.
        """
        if not self.is_counted and torch.is_grad_enabled() and (comm := _communicator_training(self)):
            count_samples(self, comm)
        x = rows_of(self)
        losses = self._losses(self._problem().features.scores(x), self._targets) * self._shares[..., 0]
        objective = losses.sum(dim=1) + (x.square() * self._penalty).sum(dim=(1, 2)) / 2
        objective = objective * objective.new_tensor(sizes_of(self))
        return objective if self.stacked else objective[0]

    def extra_repr(self) -> str:
        return f"coefficients={tuple(self.coefficients.shape)}, l2={self.l2}, intercept={self.intercept}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in ("_features", "_targets", "_shares", "_penalty"):
            value = getattr(self, name)
            setattr(self, name, value.converted(fn) if isinstance(value, Sparse) else fn(value))
        return super()._apply(fn, recurse)

    def _problem(self) -> Problem:
        features = self._features if isinstance(self._features, Sparse) else Dense(self._features)
        data, link = (features, self._targets, self._shares, self._penalty), _LINKS.get(type(self))
        return Problem(*data, self._curvature, link, self._labels, self._mean, self._prox)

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


def sizes_of(model: LinearModel) -> list[float]:
    """What each node's objective is multiplied by, so that every sample of the network counts equally."""
    return [count / model.mean_count for count in model.counts]


def count_samples(model: LinearModel, comm: Communicator) -> None:
    """Find the model's `mean_count`. A collective."""
    model.mean_count = comm.average(model.counts if model.stacked else model.counts[0]).item()  # type: ignore[arg-type]
    model.is_counted = True


def _communicator_training(model: LinearModel) -> Communicator | None:
    """That of the optimizer which holds the model, if its nodes are in lockstep."""
    for optimizer in all_optimizers():
        params = (param for group in optimizer.param_groups for param in group["params"])
        if any(param is model.coefficients for param in params) and not network_of(optimizer.comm).is_open:
            return optimizer.comm
    return None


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
            "other model trains with torchgt.GTSAGA or another optimizer"
        )


class LeastSquares(LinearModel):
    """Ridge regression: a sample's loss is half its squared error.

    Args:
        features: `[samples, features]` for one node. For stacked nodes, `[nodes, samples, features]`, or a
            list with a matrix for each node. SciPy's and torch's sparse matrices stay sparse.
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
    """Logistic regression. Other arguments are as for `LeastSquares`.

    Args:
        labels: 0 and 1, -1 and 1, or 1 and 2. The larger is the positive class. Labels 1 and 2 must both
            occur in this process, as a 1 alone could be either class; otherwise pass `labels == 2`.
    """

    _curvature, _prox = 1 / 4, staticmethod(_prox.logistic)

    def __init__(self, features: Any, labels: Any, *, l2: float = 0.0, intercept: bool = True) -> None:
        samples = Samples(features, labels)
        found = samples.targets[samples.real()].unique().tolist()
        if is_shifted := set(found) == {1, 2}:
            samples.targets = samples.targets - 1
        elif not (set(found) <= {0, 1} or set(found) <= {-1, 1}):
            raise ValueError(
                "labels must be 0 and 1, or -1 and 1, or both 1 and 2, but include "
                f"{', '.join(f'{v:.15g}' for v in found[:5])}; pass `labels == positive_class` on every "
                "node, or use Softmax"
            )
        super().__init__(samples, samples.targets.clamp(min=0), l2, intercept)
        if is_shifted:
            self._labels = "1 and 2, so pass `labels == 2` on every node"

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none").sum(dim=-1)

    def _mean(self, scores: Tensor, dim: int) -> Tensor:
        return scores.sigmoid()


class Softmax(LinearModel):
    """Multinomial logistic regression. Other arguments are as for `LeastSquares`.

    Args:
        labels: Class numbers, from 0.
        num_classes: The number of classes in the whole network, as a node may not see every class.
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


_LINKS = {LeastSquares: "identity", Logistic: "sigmoid", Softmax: "softmax"}
