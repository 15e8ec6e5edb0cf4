"""How large a step gradient tracking can take on a given network.

The limit depends on the weights: for symmetric ones it is (1 + smallest eigenvalue)^2 / (2 curvature), so a
step that suits a geometric graph oscillates on a ring. Trying steps on a quadratic finds it for directed
graphs and schedules too.
"""

from typing import Any

import numpy as np
import torch
from scipy.special import expit

import torchgt

_FACTORS = (1, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01)


def curvature(problem: torchgt.experiments.Problem, features: Any, l2: float) -> float:
    """The mean over the samples of the largest second derivative of one's logistic loss, at the optimum."""
    weights, intercept = np.split(np.asarray(problem.optimum), [features.shape[1]])
    probabilities, squares = expit(features @ weights + intercept.sum()), (features * features).sum(axis=1)
    return float(np.mean(probabilities * (1 - probabilities) * (squares + len(intercept))) + l2)


def safe_factor(topology: torchgt.Topology, step_size: float, curvature: float) -> float:
    """The largest of a few round factors, 1 at most, by which `step_size` is stable at this curvature."""
    # Each column tries one factor, on the loss curvature * x^2 / 2 at every node.
    comm = torchgt.MatrixCommunicator(topology)
    steps = step_size * curvature * torch.tensor(_FACTORS, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(topology.num_nodes, 1, dtype=torch.float64, generator=generator)
    point = tracker = start.expand(-1, len(_FACTORS))
    for _ in range(300):
        mixed_point, mixed_tracker = comm.mix(torch.stack([point, tracker], dim=1)).unbind(1)
        moved = mixed_point - steps * tracker
        point, tracker = moved, mixed_tracker + moved - point
    stable = (point.norm(dim=0) < start.norm()).tolist()
    return _FACTORS[stable.index(True) if any(stable) else -1]
