"""The search of `torchgt.experiments`, for what is not one of its runs, and for settings other than `lr`."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence

from torchgt.experiments._search import Point, walk

_REACH = 12

Cost = Callable[[dict[str, float], float], float]


def tune(loss_at: Callable[[float], float], start: float, factor: float = 2) -> dict[float, float]:
    """The loss at each value tried, in order. The grid grows from `start` until its best is at no end."""
    ladder, losses = [start * factor**power for power in range(-_REACH, _REACH + 1)], {}

    def cost(settings: dict[str, float], _: float) -> float:
        losses[value := settings["value"]] = math.inf
        with contextlib.suppress(FloatingPointError):  # it has diverged
            losses[value] = loss if math.isfinite(loss := loss_at(value)) else math.inf
        return losses[value]

    if descend(cost, {"value": start}, {"value": ladder})["value"] in (ladder[0], ladder[-1]):
        raise RuntimeError(f"the loss has no minimum near {start:g}; start elsewhere")
    return dict(sorted(losses.items()))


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

    def settings(point: Point) -> dict[str, float]:
        return start | {name: ladders[name][rung] for name, rung in zip(ladders, point, strict=True)}

    first = tuple(ladder.index(start[name]) for name, ladder in ladders.items())
    points, lowest = walk(first, [range(len(ladder)) for ladder in ladders.values()]), math.inf
    point = next(points)
    while True:
        lowest = min(lowest, value := cost(settings(point), lowest))
        try:
            point = points.send(value)
        except StopIteration as end:
            return settings(end.value)
