"""The plain rules of `_rules/` as compiled loops, for a whole network or for one node. It needs numba.

With `s` the parameters as they were sent, and `(W - I) v` the change that mixing makes:

    if it tracks:      c += (B - I) d,    d = g + c
    x -= lr (g + c)
    if it is blocking: s = x
    x += share (W - I) s
    if it integrates:  c -= (W - I) s / (2 lr)

Columns do not depend on each other, so a block of them goes through all of that while it is in the cache.
Rows are sliced before each inner loop, as the compiler vectorizes only indices that start from zero.
"""

import functools
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

from ...._utils._compiling import compiled
from ._arrays import AT_ONCE, Form, Weights

_BLOCK, _NARROWEST = 80_000, 128  # the numbers in a block, and its fewest columns
_AT_A_TIME = 8192  # columns of one node

fused = functools.partial(compiled, fastmath={"contract"})
parallel = functools.partial(compiled, parallel=True)


@compiled
def part_of(span: Any, part: int, threads: int) -> tuple[int, int]:
    """The columns of one thread. They stay in its cache as long as no other thread writes them."""
    start, stop = span
    each = -(-(stop - start) // (16 * threads)) * 16
    return min(start + part * each, stop), min(start + (part + 1) * each, stop)


@fused
def _gather(rows: Array, first: int, count: int, block: Array) -> None:
    """Less the first row, which goes last. Rounding then shrinks with the nodes' disagreement."""
    base, last = rows[0, first : first + count], block[len(rows)]
    for k in range(count):
        last[k] = base[k]
    for node in range(len(rows)):
        row, out = rows[node, first : first + count], block[node]
        for k in range(count):
            out[k] = row[k] - last[k]


@fused
def _add_change(weights: Weights, row: int, block: Array, count: int, out: Array) -> None:
    for at in range(weights.offsets[row], weights.offsets[row + 1], AT_ONCE):
        w, j = weights.values[at : at + AT_ONCE], weights.columns[at : at + AT_ONCE]
        w0, w1, w2, w3 = w[0], w[1], w[2], w[3]
        v0, v1, v2, v3 = block[j[0]], block[j[1]], block[j[2]], block[j[3]]
        for k in range(count):
            out[k] += (w0 * v0[k] + w1 * v1[k]) + (w2 * v2[k] + w3 * v3[k])


@fused
def _update(
    form: Form, pull: Weights, push: Weights, round_: int, x: Array, g: Array, span: Any, lr: Any
) -> None:
    nodes, (start, stop) = len(x), span
    first_row, (descent, gathering, share) = round_ % form.period * nodes, lr
    width = max(min(_BLOCK // nodes, stop - start) + 15, _NARROWEST) // 16 * 16
    block, change = np.empty((nodes + 1, width), x.dtype), np.empty(width, x.dtype)
    for first in range(start, stop, width):
        count = min(width, stop - first)
        end = first + count
        if form.tracks:
            _gather(form.trackers, form.tracker_at + first, count, block)
        for node in range(nodes):
            own, gradient = x[node, first:end], g[node, first:end]
            if form.tracks:
                c, d = form.corrections[node, first:end], form.trackers[node, form.tracker_at + first :]
                _add_change(push, first_row + node, block, count, c)
                for k in range(count):
                    d[k] = direction = gradient[k] + c[k]
                    own[k] -= descent * direction
            elif form.integrates:
                c = form.corrections[node, first:end]
                for k in range(count):
                    own[k] -= descent * (gradient[k] + c[k])
            else:
                for k in range(count):
                    own[k] -= descent * gradient[k]
        if form.blocking:
            _gather(x, first, count, block)
        else:
            _gather(form.sent, form.sent_at + first, count, block)
        for node in range(nodes):
            own, sent = x[node, first:end], form.sent[node, form.sent_at + first :]
            change[:] = 0
            _add_change(pull, first_row + node, block, count, change)
            for k in range(count):
                sent[k] = own[k] = own[k] + share * change[k]
            if form.integrates:
                c = form.corrections[node, first:end]
                for k in range(count):
                    c[k] -= gathering * change[k]


@parallel
def _update_in_parts(
    threads: int,
    form: Form,
    pull: Weights,
    push: Weights,
    round_: int,
    x: Array,
    g: Array,
    span: Any,
    lr: Any,
) -> None:
    for part in numba.prange(threads):
        _update(form, pull, push, round_, x, g, part_of(span, np.int64(part), threads), lr)


@compiled
def update(
    threads: int,
    form: Form,
    pull: Weights,
    push: Weights,
    round_: int,
    x: Array,
    g: Array,
    span: Any,
    lr: Any,
) -> None:
    """Move the columns `span` of `x`. `lr` holds the rate, 1 / (2 rate) and the share, in its dtype."""
    if threads > 1:
        _update_in_parts(threads, form, pull, push, round_, x, g, span, lr)
    else:
        _update(form, pull, push, round_, x, g, span, lr)


@functools.partial(compiled, fastmath={"contract", "reassoc"})
def _sum(values: Array) -> Any:
    total = values.dtype.type(0)
    for k in range(len(values)):
        total += values[k]
    return total


@fused
def _update_columns(arrays: Any, span: Any, lr: Any, beta: Any) -> float:
    """The first neighbor is mixed in the loops that take the step, and each further one in its own."""
    x, gradient, momentum, weights, ghosts, sent_at, tracker_at, corrections, trackers, sent = arrays
    total, tracks, links = 0.0, len(trackers) > 0, len(weights)
    for first in range(span[0], span[1], _AT_A_TIME):
        at = slice(first, min(first + _AT_A_TIME, span[1]))
        own, g, m, c, d, s = x[at], gradient[at], momentum[at], corrections[at], trackers[at], sent[at]
        for link in range(1, links):
            w, their_s, their_d = (
                weights[link],
                ghosts[link, sent_at + first :],
                ghosts[link, tracker_at + first :],
            )
            for k in range(len(own)):
                own[k] += w * (their_s[k] - s[k])
            for k in range(len(c)):
                c[k] += w * (their_d[k] - d[k])
        w, their_s, their_d = weights[0], ghosts[0, sent_at + first :], ghosts[0, tracker_at + first :]
        if beta:
            for k in range(len(own)):
                m[k] = g[k] + beta * m[k]
            g = m
        if tracks:
            for k in range(len(own)):
                c[k] = correction = c[k] + w * (their_d[k] - d[k])
                d[k] = g[k] + correction
            g = d
        for k in range(len(own)):
            s[k] = own[k] = own[k] - lr * g[k] + w * (their_s[k] - s[k])
        total += _sum(own)
    return total


@parallel
def _update_columns_in_parts(threads: int, arrays: Any, lr: Any, beta: Any) -> float:
    total = 0.0
    for part in numba.prange(threads):
        total += _update_columns(arrays, part_of((0, len(arrays[0])), np.int64(part), threads), lr, beta)
    return total


def update_one_node(threads: int, arrays: Any, lr: Any, beta: Any) -> float:
    """Move a tile of one node's parameters, and put them where they are sent from. Returns their sum."""
    if threads > 1:
        return _update_columns_in_parts(threads, arrays, lr, beta)
    return _update_columns(arrays, (0, len(arrays[0])), lr, beta)
