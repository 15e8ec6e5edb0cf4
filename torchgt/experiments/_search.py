"""Searching for settings, one trial at a time."""

import math
from collections.abc import Generator, Sequence

Point = tuple[int, ...]

_REACH = 60  # half doublings each way, which is a factor of a billion


def walk(
    start: Point, limits: Sequence[range], strides: Sequence[int] = (1,)
) -> Generator[Point, float, Point]:
    """Yield points of a lattice, and be sent each one's cost. Return one that no single move improves.

    Where the cost is infinite, it goes down the first axis, as a rate that diverges is usually too high.
    """
    best, costs = start, {start: (yield start)}
    for stride in strides:
        moves = [(axis, way) for axis in range(len(start)) for way in (stride, -stride)]
        while True:
            for turn, (axis, way) in enumerate(moves):
                other = (*best[:axis], best[axis] + way, *best[axis + 1 :])
                if other[axis] in limits[axis] and other not in costs:
                    costs[other] = yield other
                    is_lost = costs[best] == math.inf and len(start) == 1 and way < 0
                    if costs[other] < costs[best] or is_lost:
                        best, moves = other, moves[turn:] + moves[:turn]  # keep going that way
                        break
            else:
                break
    return best


def search_rate(start: float) -> Generator[float, float, tuple[float, bool]]:
    """Yield rates, and be sent their costs. Return the best, and whether it lies inside the range tried.

    It moves by factors of 4, then of 2, and then of half a doubling. Rates have two digits.
    """

    def rate(point: Point) -> float:
        return float(f"{start * 2 ** (point[0] / 2):.2g}")

    points = walk((0,), [range(-_REACH, _REACH + 1)], (4, 2, 1))
    point = next(points)
    while True:
        cost = yield rate(point)
        try:
            point = points.send(cost)
        except StopIteration as end:
            return rate(end.value), abs(end.value[0]) < _REACH
