"""The codes of `_blockwise.py` as compiled loops for the CPU. Importing this needs numba.

They write and read the same bytes, so hosts with and without numba can share a run. A block stays in the
cache from its first operation to its last, where torch would take some twenty passes and calls.

Values are `[rows, columns]`, and begin with the model's `first_block`. A message is the bytes of `data` from
one of `starts`, and `fields` are the offsets of a code's fields in it. The modular code holds only the blocks
whose number is `turn` modulo `turns`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray as Array

from .._utils._compiling import compiled
from ._blockwise import BLOCK, IN_TURNS, LOWEST_EXPONENT, SCALED_TOGETHER, UNEVEN

_WORDS, _SCALES = BLOCK // 8, BLOCK // SCALED_TOGETHER
_EACH_BYTE = 0x0101010101010101


def _inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(function, forceinline=True)


@_inlined
def _at(index: int) -> Any:
    """An index that the compiler knows is not negative, without which it vectorizes no loop."""
    return np.uint64(index)


@_inlined
def _load(values: Array, row: int, first: int, count: int, out: Array) -> None:
    for j in range(min(count, BLOCK)):
        out[j] = values[row, _at(first + j)]
    for j in range(count, BLOCK):
        out[_at(j)] = 0


@_inlined
def _largest(patterns: Array, first: int, count: int, one: Array, as_integer: Array) -> Any:
    """The largest magnitude among floats that are seen as integers. Those sort alike, with NaN on top."""
    kind, top = patterns.dtype.type, np.iinfo(patterns.dtype).max
    most = kind(0)
    for j in range(count):
        most = max(most, kind(patterns[_at(first + j)] & top))
    as_integer[0] = most
    return one[0]


@_inlined
def _round_up(scale: Any) -> int:
    """The bits of `_rounding.round_up`'s bfloat16."""
    if scale != scale:
        return 0x7FC0
    bits = np.int64(np.float32(max(np.float64(scale) * (1 + 2**-7), 1e-30)).view(np.uint32))
    return (bits + 0x7FFF + (bits >> 16 & 1)) >> 16  # type: ignore[return-value]


@_inlined
def _from_bfloat16(bits: int) -> Any:
    return np.uint32(bits << 16).view(np.float32)


@_inlined
def _whole(value: Any, like: Array) -> Any:
    """A whole float as an integer. One that does not fit becomes the least, as in torch on x86."""
    kind, least = like.dtype.type, np.iinfo(like.dtype).min
    return kind(value) if abs(value) < -np.float32(least) else kind(least)


@_inlined
def _pack_plane(codes: Array, words: Array, first: int, width: int, low: int) -> None:
    count, mask = _WORDS * width // 8, ((1 << width) - 1) * _EACH_BYTE
    for j in range(count):
        word = 0
        for run in range(8 // width):
            word |= (codes[_at(run * count + j)] >> low & mask) << width * run
        words[_at(first + j)] = word


@_inlined
def _unpack_plane(words: Array, first: int, width: int, low: int, codes: Array) -> None:
    count, mask = _WORDS * width // 8, ((1 << width) - 1) * _EACH_BYTE
    for run in range(8 // width):
        for j in range(count):
            codes[_at(run * count + j)] |= (words[_at(first + j)] >> width * run & mask) << low


@_inlined
def _pack(codes: Array, bits: int, words: Array, start: int, fields: Array, block: int) -> None:
    first = (start + fields[0] + block * _WORDS * bits) // 8
    for width in (1, 2, 4, 8):
        if bits & width:
            _pack_plane(codes, words, first + bits % width * _WORDS // 8, width, bits % width)


@_inlined
def _unpack(words: Array, start: int, fields: Array, block: int, bits: int, codes: Array) -> None:
    for j in range(_WORDS):
        codes[j] = 0
    first = (start + fields[0] + block * _WORDS * bits) // 8
    for width in (1, 2, 4, 8):
        if bits & width:
            _unpack_plane(words, first + bits % width * _WORDS // 8, width, bits % width, codes)


@_inlined
def _span(patterns: Array, row: int, first: int, count: int, above: int, out: Array) -> None:
    """The least one `above` a bound and the largest, of floats that are not negative, seen as integers."""
    kind = patterns.dtype.type
    least, most = kind(np.iinfo(patterns.dtype).max), kind(0)
    for j in range(min(count, SCALED_TOGETHER)):
        each = patterns[row, _at(first + j)]
        least, most = min(least, each if each > above else least), max(most, each)
    out[0], out[1] = least, most


@compiled
def encode_rounded(
    values: Array,
    first_block: int,
    squares: Array,
    turn: int,
    bits: int,
    like: Array,
    data: Array,
    starts: Array,
    fields: Array,
) -> None:
    """`squares` is laid out as `values`, or empty. `like` has integers of their width."""
    ends = np.empty(2, values.dtype)
    square_patterns, end_patterns = squares.view(like.dtype), ends.view(like.dtype)
    work, one, codes = np.empty(BLOCK, values.dtype), np.empty(1, values.dtype), np.empty(BLOCK, np.uint8)
    patterns, as_integer, code_words = work.view(like.dtype), one.view(like.dtype), codes.view(np.int64)
    words, halves, real = data.view(np.int64), data.view(np.uint16), values.dtype.type
    top = (1 << bits - 1) - 1
    width = values.shape[1]
    for row, start in enumerate(starts):
        for column in range(0, width, BLOCK):
            block = first_block + column // BLOCK
            _load(values, row, column, width - column, work)
            for group in range(_SCALES):
                at = group * SCALED_TOGETHER
                if len(squares) and turn % 2:
                    _span(square_patterns, row, column + at, width - column - at, 0, end_patterns)
                    if ends[1] > ends[0] * real(UNEVEN):
                        square = ends[0] if turn % 4 == 1 else np.sqrt(ends[0]) * np.sqrt(ends[1])
                        limit = np.sqrt(square) / real(2)
                        for j in range(SCALED_TOGETHER):
                            work[_at(at + j)] = min(max(work[_at(at + j)], -limit), limit)
                sent = _round_up(_largest(patterns, at, SCALED_TOGETHER, one, as_integer) / real(top))
                halves[(start + fields[-1]) // 2 + block * _SCALES + group] = sent
                scale = real(_from_bfloat16(sent))
                for j in range(SCALED_TOGETHER):
                    codes[_at(at + j)] = _whole(np.rint(work[_at(at + j)] / scale), like) + top
            _pack(code_words, bits, words, start, fields, block)


@_inlined
def _write_eight(values: Array, at: int, turn: int, codes: Array) -> None:
    for i in range(8):
        value = values[_at(at + 8 * turn + i)]
        exponent = (
            np.int64(np.float32(abs(value) * values.dtype.type(1.5)).view(np.uint32) >> 23) - LOWEST_EXPONENT
        )
        whole = min(max(exponent, 0), 127) + 128 * (value >= 0)
        for bit in range(8):
            codes[_at(at + 8 * bit + i)] = whole >> bit & 1


@_inlined
def _add_eight(codes: Array, at: int, turn: int, weight: Any, total: Array) -> None:
    for i in range(8):
        whole = 0
        for bit in range(8):
            whole |= int(codes[_at(at + 8 * bit + i)]) << bit
        if whole & 127:
            number = _from_bfloat16(((whole & 127) + LOWEST_EXPONENT) << 7)
            total[_at(at + 8 * turn + i)] += weight * (number if whole >> 7 else -number)


@compiled
def encode_signs(
    values: Array,
    first_block: int,
    squares: Array,
    turn: int,
    like: Array,
    data: Array,
    starts: Array,
    fields: Array,
) -> None:
    work, sums = np.empty(BLOCK, values.dtype), np.empty(8, values.dtype)
    codes = np.empty(BLOCK, np.uint8)
    code_words, words = codes.view(np.int64), data.view(np.int64)
    ends = np.empty(2, values.dtype)
    patterns, end_patterns = squares.view(like.dtype), ends.view(like.dtype)
    width = values.shape[1]
    for row, start in enumerate(starts):
        for column in range(0, width, BLOCK):
            block = first_block + column // BLOCK
            _load(values, row, column, width - column, work)
            for group in range(_SCALES):
                sums[:] = 0  # eight at a time, as the compiler may not reorder one sum
                for at in range(group * SCALED_TOGETHER, (group + 1) * SCALED_TOGETHER, 8):
                    for j in range(8):
                        sums[j] += abs(work[_at(at + j)])
                mean = np.float32(sums.sum() / SCALED_TOGETHER)
                data[start + fields[-1] + block * _SCALES + group] = min(mean.view(np.uint32) >> 23, 254)
            for j in range(BLOCK):
                codes[j] = work[j] >= 0
            for at in range(0, min(width - column, BLOCK) if len(squares) else 0, SCALED_TOGETHER):
                _span(patterns, row, column + at, width - column - at, -1, end_patterns)
                if ends[1] > ends[0] * UNEVEN:
                    data[start + fields[-1] + block * _SCALES + at // SCALED_TOGETHER] = IN_TURNS
                    _write_eight(work, at, turn, codes)
            _pack(code_words, 1, words, start, fields, block)


@compiled
def mix_rounded(
    change: Array,
    first_block: int,
    bits: int,
    turn: int,
    weights: Array,
    data: Array,
    starts: Array,
    fields: Array,
) -> None:
    """Write into each row of `change` the weighted sum of its `[rows, messages]` roundings, or signs."""
    total, codes = np.empty(BLOCK, change.dtype), np.empty(BLOCK, np.uint8)
    code_words, words, halves = codes.view(np.int64), data.view(np.int64), data.view(np.uint16)
    real = change.dtype.type
    top = real((1 << bits - 1) - 1 if bits > 1 else 0.5)
    for row in range(len(change)):
        for column in range(0, change.shape[1], BLOCK):
            block = first_block + column // BLOCK
            for j in range(BLOCK):
                total[j] = 0
            for link in range(starts.shape[1]):
                start = starts[row, link]
                _unpack(words, start, fields, block, bits, code_words)
                for group in range(_SCALES):
                    scales, index = start + fields[-1], block * _SCALES + group
                    if bits > 1:
                        spacing = real(_from_bfloat16(halves[scales // 2 + index]))
                    elif data[scales + index] == IN_TURNS:
                        _add_eight(codes, group * SCALED_TOGETHER, turn, weights[row, link], total)
                        continue
                    else:
                        spacing = real(2) * real(_from_bfloat16(np.int64(data[scales + index]) << 7))
                    scale, at = weights[row, link] * spacing, group * SCALED_TOGETHER
                    for j in range(SCALED_TOGETHER):
                        total[_at(at + j)] += (real(codes[_at(at + j)]) - top) * scale
            for j in range(min(change.shape[1] - column, BLOCK)):
                change[row, _at(column + j)] = total[j]


@compiled
def encode_modular(
    values: Array,
    first_block: int,
    turn: int,
    turns: int,
    bits: int,
    least: Array,
    dither: Array,
    multipliers: Array,
    data: Array,
    starts: Array,
    fields: Array,
) -> None:
    work, one, codes = np.empty(BLOCK, values.dtype), np.empty(1, values.dtype), np.empty(BLOCK, np.uint8)
    patterns, as_integer = work.view(multipliers.dtype), one.view(multipliers.dtype)
    code_words, words, halves = codes.view(np.int64), data.view(np.int64), data.view(np.uint16)
    checksums, real, integer = data.view(multipliers.dtype), values.dtype.type, multipliers.dtype.type
    width = values.shape[1]
    for row, start in enumerate(starts):
        for column in range(0, width, BLOCK):
            block = first_block + column // BLOCK
            slot, its_turn = divmod(block, turns)
            if its_turn != turn:
                continue
            _load(values, row, column, width - column, work)
            finest = _largest(patterns, 0, BLOCK, one, as_integer) * real(2 * np.finfo(values.dtype).eps)
            sent = _round_up(np.maximum(finest, least[row, block, 0]))
            halves[(start + fields[-1]) // 2 + slot] = sent
            cell, checksum = real(_from_bfloat16(sent)), integer(0)
            for j in range(BLOCK):
                point = _whole(np.rint(dither[j] + work[j] / cell), multipliers)
                codes[j] = point
                checksum = integer(checksum + integer(point >> (bits & 15)) * multipliers[j])
            checksums[(start + fields[-2]) // multipliers.itemsize + slot] = checksum
            _pack(code_words, bits, words, start, fields, slot)


@compiled
def mix_modular(
    values: Array,
    change: Array,
    first_block: int,
    turn: int,
    turns: int,
    bits: int,
    dither: Array,
    multipliers: Array,
    weights: Array,
    data: Array,
    starts: Array,
    fields: Array,
    farthest: Array,
    right: Array,
) -> None:
    """A row's last message is its own. `farthest` and `right` are results too."""
    real, integer = values.dtype.type, multipliers.dtype.type
    x, excess, total = np.empty(BLOCK, real), np.empty(BLOCK, real), np.empty(BLOCK, real)
    one, codes = np.empty(1, real), np.empty(BLOCK, np.uint8)
    patterns, as_integer, code_words = excess.view(integer), one.view(integer), codes.view(np.int64)
    words, halves, checksums = data.view(np.int64), data.view(np.uint16), data.view(integer)
    modulus, inverse = real(1 << bits), real(1 / (1 << bits))
    width = values.shape[1]
    for row in range(len(values)):
        for column in range(0, width, BLOCK):
            block, given = first_block + column // BLOCK, real(0)
            slot, its_turn = divmod(block, turns)
            links = starts.shape[1] - 1 if its_turn == turn else 0
            _load(values, row, column, width - column, x)
            for j in range(BLOCK):
                total[j] = 0
            for link in range(links):
                start, checksum = starts[row, link], integer(0)
                cell = real(_from_bfloat16(halves[(start + fields[-1]) // 2 + slot]))
                _unpack(words, start, fields, slot, bits, code_words)
                for j in range(BLOCK):
                    offset = dither[j] + x[j] / cell - real(codes[j])
                    high = np.rint(offset * inverse)
                    offset -= high * modulus
                    excess[j] = offset if abs(offset) <= modulus else real(0)
                    checksum = integer(checksum + _whole(high, multipliers) * multipliers[j])
                farthest[link, row, block, 0] = _largest(patterns, 0, BLOCK, one, as_integer)
                decoded = checksum == checksums[(start + fields[-2]) // multipliers.itemsize + slot]
                right[link, row, block, 0] = decoded
                if decoded:
                    given += weights[row, link]
                    pull = weights[row, link] * cell if np.isfinite(cell) else real(0)
                    for j in range(BLOCK):
                        total[j] -= excess[j] * pull
            if links:
                cell = real(_from_bfloat16(halves[(starts[row, -1] + fields[-1]) // 2 + slot]))
                for j in range(BLOCK):
                    position = dither[j] + x[j] / cell
                    total[j] += (position - np.rint(position)) * (given * cell)
            for j in range(min(change.shape[1] - column, BLOCK)):
                change[row, _at(column + j)] = total[j]


@compiled
def longest_moves(values: Array, before: Array, first_block: int, like: Array, out: Array) -> None:
    work, one = np.empty(BLOCK, values.dtype), np.empty(1, values.dtype)
    patterns, as_integer = work.view(like.dtype), one.view(like.dtype)
    width = values.shape[1]
    for row in range(len(values)):
        for column in range(0, width, BLOCK):
            _load(values, row, column, width - column, work)
            for j in range(min(width - column, BLOCK)):
                work[j] -= before[row, _at(column + j)]
            out[row, first_block + column // BLOCK, 0] = _largest(patterns, 0, BLOCK, one, as_integer)
