"""The Hadamard transform of `_lattice.py` as a compiled loop for the CPU. Importing this needs numba."""

import functools
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

from .._utils._compiling import compiled


@compiled
def _butterflies(source: Array, target: Array) -> None:
    """Transform the two lowest bits of the index, and move them to the top. So every pass is the same."""
    quarter = len(source) // 4
    first, second = target[:quarter], target[quarter : 2 * quarter]
    third, fourth = target[2 * quarter : 3 * quarter], target[3 * quarter :]
    for k in range(quarter):
        a, b, c, d = source[4 * k], source[4 * k + 1], source[4 * k + 2], source[4 * k + 3]
        first[k], second[k] = (a + b) + (c + d), (a - b) + (c - d)
        third[k], fourth[k] = (a + b) - (c + d), (a - b) - (c - d)


@compiled
def _multiply(source: Array, scale: Any, signs: Array, target: Array) -> None:
    for k in range(len(target)):
        target[k] = source[k] * signs[k] * scale


@compiled
def _transform_part(part: int, parts: int, arrays: Any) -> None:
    values, before, after, scales, out = arrays
    one, other = np.empty_like(before), np.empty_like(before)
    for block in range(len(values) * part // parts, len(values) * (part + 1) // parts):
        _multiply(values[block], one.dtype.type(1), before, one)
        done = 1
        while done < len(one):
            _butterflies(one, other)
            one, other, done = other, one, 4 * done
        _multiply(one, scales[block], after, out[block])


@functools.partial(compiled, parallel=True)
def _transform_in_parallel(threads: int, arrays: Any) -> None:
    for part in numba.prange(threads):
        _transform_part(np.int64(part), threads, arrays)


def transform(threads: int, *arrays: Array) -> None:
    """Takes `values, before, after, scales, out`. A block of `out` becomes H(values before) after scale."""
    if threads == 1:
        _transform_part(0, 1, arrays)
    else:
        _transform_in_parallel(threads, arrays)
