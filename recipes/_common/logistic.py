"""Regularised logistic regression on pooled data: the optimum that decentralized runs are measured against.

    F(b, c) = mean of log(1 + exp(-y (b.x + c))) + l2 / 2 |b|^2,    y = -1 or +1

A parameter vector is the weights b followed by the intercept c, as in `nn.Linear`. Targets are 0 or 1.
"""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from _common.cli import InputError


def solve(features: Tensor, targets: Tensor, l2: float) -> Tensor:
    """Minimise F to float64 rounding by Newton's method. All leading dimensions count as samples."""
    targets = targets.flatten()
    inputs = torch.cat([features.flatten(0, -2), torch.ones_like(targets)[:, None]], dim=1)
    penalty = torch.full_like(inputs[0], l2)
    penalty[-1] = 0

    def objective(point: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(inputs @ point, targets) + penalty @ point**2 / 2

    point = torch.zeros_like(penalty)
    for _ in range(100):
        probabilities = torch.sigmoid(inputs @ point)
        gradient = inputs.T @ (probabilities - targets) / len(targets) + penalty * point
        curvatures = probabilities * (1 - probabilities) / len(targets)
        factor, failed = torch.linalg.cholesky_ex((inputs.T * curvatures) @ inputs + penalty.diag())
        if failed:
            break
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        # Each step doubles the correct digits, so one this small leaves only rounding.
        if step.norm() <= 1e-10 * (1 + point.norm()):
            return point - step
        # The slack lets the last steps through, whose gain is too small for F to show.
        while objective(point - step) > objective(point) + 1e-14:
            step /= 2
        point = point - step
    raise InputError(f"the centralized solver found no optimum with an L2 weight of {l2:g}; use a larger one")


def curvature(point: Tensor, features: Tensor, l2: float) -> float:
    """The mean over samples of the largest second derivative of one sample's loss at `point`."""
    probabilities = torch.sigmoid(features @ point[:-1] + point[-1])
    return (probabilities * (1 - probabilities) * (features.square().sum(dim=-1) + 1)).mean().item() + l2


def accuracy(point: Tensor, features: Tensor, targets: Tensor) -> float | None:
    """The share of samples that the model at `point` gets right, or None if there are no samples."""
    if not targets.numel():
        return None
    return ((features @ point[:-1] + point[-1] > 0) == targets.bool()).double().mean().item()
