"""Tuning a step size, in the same way for every contender."""

import math
from collections.abc import Callable

_MOST_TRIES = 10


def tune(loss_at: Callable[[float], float], start: float, factor: float = 2) -> dict[float, float]:
    """The loss at each value tried, in order. The grid grows from `start` until its best is at no end."""
    losses: dict[int, float] = {}
    best = 0
    while untried := [power for power in (best, best + 1, best - 1) if power not in losses]:
        if len(losses) == _MOST_TRIES:
            raise RuntimeError(
                f"the loss still falls after {_MOST_TRIES} values; start elsewhere than {start:g}"
            )
        loss = loss_at(start * factor ** untried[0])
        losses[untried[0]] = loss if math.isfinite(loss) else math.inf
        best = min(losses, key=losses.__getitem__)
    return {start * factor**power: losses[power] for power in sorted(losses)}


def best_of(losses: dict[float, float]) -> float:
    return min(losses, key=losses.__getitem__)
