"""Correcting, measuring and sampling a gradient in one pass over its memory. Importing this needs numba."""

import functools
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

from ..._utils._compiling import compiled

_CHUNK = 4096  # numbers that are added up in one float, and stay in the cache until they are sampled


@functools.partial(compiled, fastmath={"reassoc"})
def _add(gradient: Array, correction: Array, sign: Any) -> Any:
    total = gradient.dtype.type(0)
    for k in range(len(gradient)):
        value = gradient[k] + sign * correction[k]
        gradient[k] = value
        total += value * value
    return total


@compiled
def _correct_part(part: int, parts: int, arrays: Any, place: Any, sign: float, squares: Array) -> None:
    (gradient, correction, samples), (start, first, stride) = arrays, place
    chunks, size = squares.shape[1], gradient.shape[1]
    for task in range(squares.size * part // parts, squares.size * (part + 1) // parts):
        row, chunk = divmod(task, chunks)
        low, high = chunk * _CHUNK, min(chunk * _CHUNK + _CHUNK, size)
        values = gradient[row, low:high]
        squares[row, chunk] = _add(
            values, correction[row, start + low : start + high], values.dtype.type(sign)
        )
        before = -((first - start - low) // stride)
        for count, k in enumerate(range(first + before * stride - start - low, high - low, stride)):
            samples[row, before + count] = values[k]


@functools.partial(compiled, parallel=True)
def _correct_in_parallel(threads: int, arrays: Any, place: Any, sign: float, squares: Array) -> None:
    for part in numba.prange(threads):
        _correct_part(np.int64(part), threads, arrays, place, sign, squares)


def correct(
    threads: int, arrays: tuple[Array, Array, Array], place: tuple[int, int, int], sign: float
) -> Array:
    """Add `sign` times its correction to a gradient. Returns each row's sum of squares.

    Args:
        arrays: One parameter's gradient, and the whole model's corrections and samples, with a row per node.
        place: The parameter's first column, the model's first sampled column, and the samples' stride.
    """
    rows, size = arrays[0].shape
    squares = np.empty((rows, -(-size // _CHUNK)))
    if threads == 1:
        _correct_part(0, 1, arrays, place, sign, squares)
    else:
        _correct_in_parallel(threads, arrays, place, sign, squares)
    return squares.sum(axis=1)
