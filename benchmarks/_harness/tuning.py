"""Tuning a step size, in the same way for every contender."""

import math
from collections.abc import Callable, Mapping, Sequence

_MOST_TRIES = 10

Cost = Callable[[dict[str, float], float], float]


def tune(loss_at: Callable[[float], float], start: float, factor: float = 2) -> dict[float, float]:
    """The loss at each value tried, in order. The grid grows from `start` until its best is at no end."""
    losses: dict[int, float] = {}
    best = 0
    while untried := [power for power in (best, best + 1, best - 1) if power not in losses]:
        if len(losses) == _MOST_TRIES:
            raise RuntimeError(
                f"the loss still falls after {_MOST_TRIES} values; start elsewhere than {start:g}"
            )
        try:
            loss = loss_at(start * factor ** untried[0])
        except FloatingPointError:  # it has diverged
            loss = math.inf
        losses[untried[0]] = loss if math.isfinite(loss) else math.inf
        best = min(losses, key=losses.__getitem__)
    return {start * factor**power: losses[power] for power in sorted(losses)}


def best_of(losses: dict[float, float]) -> float:
    return min(losses, key=losses.__getitem__)


def descend(
    cost: Cost,
    start: dict[str, float],
    ladders: Mapping[str, Sequence[float]],
) -> dict[str, float]:
    """Settings that no move of one of them by one rung of its ladder improves.

    `cost(settings, to_beat)` may give up, and return infinity, once it knows that it cannot beat that.
    """
    best, lowest, tried = start, cost(start, math.inf), [start]
    moves = [(name, move) for name in ladders for move in (1, -1)]
    while True:
        for name, move in moves:
            rung = ladders[name].index(best[name]) + move
            if 0 <= rung < len(ladders[name]) and (other := best | {name: ladders[name][rung]}) not in tried:
                tried.append(other)
                if (value := cost(other, lowest)) < lowest:
                    best, lowest = other, value
                    turn = moves.index((name, move))  # keep going that way, and then take the others in turn
                    moves = moves[turn:] + moves[:turn]
                    break
        else:
            return best
