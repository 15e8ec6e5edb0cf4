"""Metrics that are the same on every node, so that all make the same choice by them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..comm import Communicator
from ..comm._communicator import network_of


def mean_metrics(
    metrics: Mapping[str, Any],
    comm: Communicator,
    call: str,
    samples: Mapping[str, float] | None = None,
    node_weight: float | None = None,
) -> dict[str, float]:
    """The mean of each single number, over the nodes that have it. A NaN counts only if all are NaN.

    Nodes count by their `samples`, unless some node has a `node_weight`.
    """
    own = {
        name: [number, 1 if samples is None else samples[name], node_weight]
        for name, value in metrics.items()
        if (number := _as_number(value)) is not None
    }
    network_of(comm).roll_call(call, {})
    reports = network_of(comm).gather(own, call).values()
    names = dict.fromkeys(name for report in reports for name in report)
    return {name: _mean([report[name] for report in reports if name in report]) for name in names}


def _as_number(value: Any) -> float | None:
    if isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        value = value.item()
    return value if isinstance(value, int | float) else None


def _mean(given: list[list[Any]]) -> float:
    by_weight = any(weight for *_, weight in given)
    reports = [[value, (weight or 1) * bool(count) if by_weight else count] for value, count, weight in given]
    reports = [each for each in reports if not math.isnan(each[0])] or reports
    reports = [each for each in reports if each[1]] or [[value, 1] for value, _ in reports]
    if len({value for value, _ in reports}) == 1:
        return reports[0][0]
    return sum(map(math.prod, reports)) / sum(weight for _, weight in reports)
