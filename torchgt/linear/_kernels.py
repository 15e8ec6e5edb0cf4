"""The one-sample estimators of `_estimators.py` as a compiled loop over many steps. It needs numba."""

import functools
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

from .._utils._compiling import compiled
from ..optim._engine.numba._arrays import Form, Weights
from ..optim._engine.numba._kernels import fused, parallel, part_of, update
from ._arrays import IDENTITY, SIGMOID, Data

summing = functools.partial(compiled, fastmath={"contract", "reassoc"})


@summing
def _dot(data: Data, row: int, x: Array) -> Any:
    total = x.dtype.type(0)
    if len(data.offsets):
        for at in range(data.offsets[row], data.offsets[row + 1]):
            total += data.values[at] * x[data.columns[at]]
    else:
        sample = data.values[row * len(x) :]
        for k in range(len(x)):
            total += sample[k] * x[k]
    return total


@fused
def _add_sample(data: Data, row: int, factor: Any, out: Array, first: int) -> None:
    """`out` stands for the features from `first` on."""
    if len(data.offsets):
        for at in range(data.offsets[row], data.offsets[row + 1]):
            k = data.columns[at] - first
            if 0 <= k < len(out):
                out[k] += factor * data.values[at]
    else:
        sample = data.values[row * len(data.penalty) + first :]
        for k in range(len(out)):
            out[k] += factor * sample[k]


@summing
def _is_finite(values: Array) -> bool:
    total = values.dtype.type(0)
    for k in range(len(values)):
        total += values[k]
    return np.isfinite(total)


@fused
def _find_slopes(data: Data, row: int, x: Array, slopes: Array) -> None:
    """The derivatives of one sample's loss by its scores."""
    width, outputs = len(data.penalty), len(slopes)
    for output in range(outputs):
        slopes[output] = _dot(data, row, x[output * width : (output + 1) * width])
    if data.link == SIGMOID:
        for output in range(outputs):
            slopes[output] = 1 / (1 + np.exp(-slopes[output]))
    elif data.link != IDENTITY:
        largest, total = slopes[0], 0.0
        for output in range(outputs):
            largest = max(largest, slopes[output])
        for output in range(outputs):
            slopes[output] = np.exp(slopes[output] - largest)
            total += slopes[output]
        for output in range(outputs):
            slopes[output] /= total
    for output in range(outputs):
        slopes[output] -= data.targets[row, output]


@fused
def _estimate(data: Data, node: int, row: int, x: Array, g: Array, slopes: Array, span: Any) -> bool:
    """Write the columns `span` of a node's gradient, and say whether they are finite."""
    width = len(data.penalty)
    for output in range(len(slopes)):
        start, stop = max(span[0], output * width), min(span[1], (output + 1) * width)
        if start >= stop:
            continue
        first, factor = start - output * width, slopes[output]
        own, out, penalty = x[node, start:], g[node, start:stop], data.penalty[first:]
        if len(data.table):
            mean, factor = data.means[node, start:], (factor - data.table[row, output]) * data.weights[node]
            for k in range(len(out)):
                out[k] = mean[k] + penalty[k] * own[k]
        else:
            for k in range(len(out)):
                out[k] = penalty[k] * own[k]
        _add_sample(data, row, factor, out, first)
        size = data.sizes[node]
        if size != 1:
            for k in range(len(out)):
                out[k] = size * out[k]
    return _is_finite(g[node, span[0] : span[1]])


@fused
def _update_means(data: Data, rows: Array, fresh: Array, span: Any) -> None:
    width = len(data.penalty)
    for output in range(fresh.shape[1]):
        start, stop = max(span[0], output * width), min(span[1], (output + 1) * width)
        if start < stop:
            for node, row in enumerate(rows):
                change = (fresh[node, output] - data.table[row, output]) * data.shares[node]
                _add_sample(data, row, change, data.means[node, start:stop], start - output * width)


@fused
def _estimate_all(data: Data, rows: Array, x: Array, g: Array, fresh: Array, span: Any, find: bool) -> bool:
    is_finite = True
    for node, row in enumerate(rows):
        if find:
            _find_slopes(data, row, x[node], fresh[node])
        is_finite &= _estimate(data, node, row, x, g, fresh[node], span)
    return is_finite


@parallel
def _estimate_in_parts(
    threads: int, data: Data, rows: Array, x: Array, g: Array, fresh: Array, span: Any
) -> bool:
    """Each thread writes only the columns that it will also update."""
    verdicts = np.empty(threads, np.bool_)
    for node in numba.prange(len(x)):
        _find_slopes(data, rows[node], x[node], fresh[node])
    for part in numba.prange(threads):
        own = part_of(span, np.int64(part), threads)
        verdicts[part] = _estimate_all(data, rows, x, g, fresh, own, np.bool_(False))
    return False not in verdicts


@parallel
def _update_means_in_parts(threads: int, data: Data, rows: Array, fresh: Array, span: Any) -> None:
    for part in numba.prange(threads):
        _update_means(data, rows, fresh, part_of(span, np.int64(part), threads))


@compiled
def run(
    threads: int,
    data: Data,
    draws: Array,
    form: Form,
    pull: Weights,
    push: Weights,
    round_: int,
    x: Array,
    g: Array,
    lr: Any,
) -> int:
    """A step for each row of `draws`. Returns how many it took before a gradient was not finite."""
    fresh, span = np.empty((len(x), data.targets.shape[1]), x.dtype), (np.int64(0), x.shape[1])
    for number in range(len(draws)):
        rows = draws[number]
        if threads > 1:
            is_finite = _estimate_in_parts(threads, data, rows, x, g, fresh, span)
        else:
            is_finite = _estimate_all(data, rows, x, g, fresh, span, np.bool_(True))
        if not is_finite:
            return number
        if data.writes:
            if threads > 1:
                _update_means_in_parts(threads, data, rows, fresh, span)
            else:
                _update_means(data, rows, fresh, span)
            for node, row in enumerate(rows):
                for output in range(fresh.shape[1]):
                    data.table[row, output] = fresh[node, output]
        update(threads, form, pull, push, round_ + number, x, g, span, lr)
    return len(draws)
