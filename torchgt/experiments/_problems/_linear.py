"""Logistic regression as a problem: its optimum, and gradients in closed form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit
from torch import Tensor

from ..._utils._arguments import as_number
from ...comm import Communicator
from ...linear import Logistic
from ...linear._features import as_matrices, is_sparse
from ...linear._models import problem_of
from ._nodes import Nodes, by_node


class LinearData:
    """All the samples, checked.

    Attributes:
        inputs: The features, with a last column of ones for any intercept.
        targets: 0 or 1.
        penalty: Each column's L2 weight.
    """

    def __init__(self, features: Any, labels: Any, l2: float, intercept: bool, test: Any) -> None:
        self.l2, self.intercept = as_number("l2", l2), intercept
        self._classes = np.unique(_array(labels))
        if len(self._classes) != 2 or (self._classes != self._classes).any():
            raise ValueError(
                f"labels must take two values, but take {len(self._classes)}: {self._classes[:5].tolist()}. "
                "Pass `labels == positive_class`, or for more classes use Problem with an nn.Linear"
            )
        self.inputs, self.targets = self._read(features, labels, "features")
        self.test = None if test is None else self._read(test[0], test[1], "the test features")
        if self.test and self.test[0].shape[1] != self.inputs.shape[1]:
            raise ValueError("the test features must have as many columns as the training features")
        self.penalty = np.full(self.inputs.shape[1], self.l2)
        self.penalty[len(self.penalty) - intercept :] = 0
        self.optimum = torch.from_numpy(self._minimize())

    def _read(self, features: Any, labels: Any, name: str) -> tuple[Any, np.ndarray]:
        rows = (as_matrices(features)[0] if is_sparse(features) else _array(features)).astype(np.float64)
        labels = _array(labels)
        if rows.ndim != 2 or labels.shape not in ((rows.shape[0],), (rows.shape[0], 1)):
            raise ValueError(
                f"{name} must be [samples, features], with a label for each sample; got shapes {rows.shape} "
                f"and {labels.shape}"
            )
        if not np.isfinite(rows.data if sparse.issparse(rows) else rows).all():
            raise ValueError(f"{name} must be finite; remove or fill in the NaN and inf entries")
        if not np.isin(labels, self._classes).all():
            raise ValueError(f"the test labels must be the training labels, {self._classes.tolist()}")
        parts = [rows, np.ones((len(labels), int(self.intercept)))]
        inputs = sparse.csr_array(sparse.hstack(parts)) if sparse.issparse(rows) else np.hstack(parts)
        return inputs, (labels.reshape(-1) == self._classes[1]).astype(np.float64)

    def evaluate(self, point: np.ndarray, inputs: Any, targets: np.ndarray) -> tuple[float, float]:
        """Return the mean loss plus the penalty, and the accuracy."""
        scores = inputs @ point
        loss = np.mean(np.logaddexp(0, scores) - targets * scores) + self.penalty @ point**2 / 2
        return float(loss), float(np.mean((scores > 0) == targets))

    def _minimize(self) -> np.ndarray:
        """Newton's method with conjugate gradients, which never forms the Hessian, to float64 rounding."""
        inputs, targets, penalty = self.inputs, self.targets, self.penalty
        point, squares, shape = np.zeros_like(penalty), (inputs * inputs).T, (len(penalty), len(penalty))
        for _ in range(100):
            probabilities = expit(inputs @ point)
            gradient = inputs.T @ (probabilities - targets) / len(targets) + penalty * point
            bends = probabilities * (1 - probabilities) / len(targets)
            diagonal = squares @ bends + penalty
            diagonal[diagonal == 0] = 1  # a feature that no sample has
            hessian = LinearOperator(shape, lambda v, b=bends: inputs.T @ (b * (inputs @ v)) + penalty * v)
            scaling = LinearOperator(shape, lambda v, d=diagonal: v / d)
            with np.errstate(all="ignore"):
                step, is_unfinished = cg(hessian, gradient, rtol=1e-6, maxiter=2000, M=scaling)
            loss, accuracy = self.evaluate(point, inputs, targets)
            if not np.isfinite(step).all() or (accuracy == 1 and not self.l2):
                break
            # Each step adds six correct digits, so one this small leaves only rounding.
            if not is_unfinished and np.linalg.norm(step) <= 1e-10 * (1 + np.linalg.norm(point)):
                return point - step
            # The slack lets the last steps through, whose gain is too small for the loss to show.
            while self.evaluate(point - step, inputs, targets)[0] > loss + 1e-14:
                step /= 2
            point = point - step
        raise ValueError(
            f"no optimum was found with an L2 weight of {self.l2:g}, as happens when a plane separates the "
            "classes. Use a larger one"
        )


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


class LinearNodes(Nodes):
    """Its model is a `torchgt.linear.Logistic`, so the solvers there can train it too."""

    model: Logistic
    with_replacement = True  # as the methods' analyses assume

    def __init__(
        self, data: LinearData, shards: Sequence[Any], batch_size: int, device: torch.device
    ) -> None:
        width, sizes = data.inputs.shape[1] - data.intercept, list(map(len, shards))
        features, targets = [data.inputs[r][:, :width] for r in shards], [data.targets[r] for r in shards]
        model = Logistic(features, targets, l2=data.l2, intercept=data.intercept).to(device)
        super().__init__(model, sizes, min(batch_size, max(sizes)))
        self._data, self._problem, (self._x,) = data, problem_of(model), self.params
        self._firsts = np.arange(len(sizes))[:, None] * max(sizes)
        self._relative = by_node(self.sizes / self.sizes.mean(), self._x)
        self._penalty = self._problem.penalty * self._relative
        self._per_sample = by_node(self.counts / self.sizes.mean(), self._x)
        self._batch = self._x.new_empty(len(sizes), self.batch_size, self._x.shape[2])

    @torch.no_grad()
    def backward(self, index: np.ndarray) -> None:
        if self.counts.max() == 1:
            return self.backward_all()
        places, x = index[:, None] * self.batch_size + np.arange(self.batch_size), self._x
        rows = torch.from_numpy(self._firsts + places % self.sizes[:, None]).to(x.device)
        self._problem.features.gather(rows.view(-1), self._batch.view(-1, 1, x.shape[2]))
        slopes = torch.bmm(x, self._batch.mT).sigmoid_().sub_(self._problem.targets.take(rows)[:, None])
        if not (is_real := places < self.sizes[:, None]).all():
            slopes.mul_(x.new_tensor(is_real)[:, None])
        x.grad = torch.bmm(slopes.mul_(self._per_sample), self._batch).addcmul_(x, self._penalty)

    @torch.no_grad()
    def backward_all(self) -> None:
        problem, x = self._problem, self._x
        slopes = (problem.features.scores(x).sigmoid() - problem.targets) * problem.shares
        x.grad = (problem.features.weighted_sum(slopes) * self._relative).addcmul_(x, self._penalty)

    def measure(self, comm: Communicator) -> dict[str, float]:
        data, points = self._data, self._x.detach()[:, 0].cpu()
        mean, values = points.mean(dim=0), {}
        for prefix, samples in (("", (data.inputs, data.targets)), ("test_", data.test)):
            if samples:
                values[f"{prefix}loss"], values[f"{prefix}accuracy"] = data.evaluate(mean.numpy(), *samples)
        for name, center in (("residual", data.optimum), ("consensus_error", mean)):
            values[name] = float((points - center).square_().sum()) / len(points)
        return values
