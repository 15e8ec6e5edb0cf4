"""Compact, one block and one link at a time. Decoding is checked against the truth, with no checksum."""

import numpy as np

from tests.support.oracles.sending_less import bfloat16, quantize


def _cut(spans, size):
    return [slice(a, min(a + size, span.stop)) for span in spans for a in range(span.start, span.stop, size)]


def rounded(network, spans, bits):
    """``(W - I) q``, where q has 2**bits - 1 levels for each 64 numbers, or two for one bit."""

    def ternary(block):
        step = bfloat16(max(np.abs(block).max() * (1 + 2**-7), 1e-30))
        return step * np.rint(block / step)

    def power_below(size):
        return 2 ** np.floor(np.log2(size)) if size else 0

    def signs(block, squares, turn):
        if squares.max() <= 2048 * squares.min():
            return np.where(block < 0, -1, 1) * power_below(np.abs(block).sum() / 64)
        return [np.sign(x) * power_below(1.5 * abs(x)) * (i // 8 == turn) for i, x in enumerate(block)]

    def levels(block, squares, turn):
        least, most = squares[squares > 0].min(initial=np.inf), squares.max()
        if turn % 2 and most > 2048 * least:
            limit = np.sqrt(least if turn in (1, 5) else np.sqrt(least * most)) / 2
            block = block.clip(-limit, limit)
        return ternary(block) if bits == 2 else quantize(bits, 64)(block)

    def mix(k, v, squares):
        nearest, turn = signs if bits == 1 else levels, k // len(network) % 8
        q = np.array(
            [
                np.concatenate([nearest(v[i, b], squares[i, b], turn) for b in _cut(spans, 64)])
                for i in range(len(v))
            ]
        )
        return network[k % len(network)] @ q - q

    return mix


class Modular:
    """Call it as the parameters' ``mix``, once for each round and in order."""

    def __init__(self, network, spans, bits, turns=1):
        self.network, self.blocks, self.modulus = network, _cut(spans, 256), 2**bits
        self.reach = np.zeros((len(network[0]), len(self.blocks)), dtype=np.float32)
        self.last, self.failures, self.turns = None, 0, turns

    def __call__(self, k, x):
        w, change, needed = self.network[k % len(self.network)], np.zeros_like(x), np.zeros(self.reach.shape)
        dither = np.array([int(raw) // 2**56 / 256 - 0.5 for raw in np.random.PCG64([0, k]).random_raw(256)])
        half = (self.modulus - 1) / 2
        for b, block in enumerate(self.blocks):
            own, shift = x[:, block], dither[: block.stop - block.start]
            if self.last is not None:
                moves = np.abs(own - self.last[:, block]).max(axis=1)
                self.reach[:, b] = np.maximum(self.reach[:, b], 1.5 * moves)
            needed[:, b] = reach = self.reach[:, b]
            if b % self.turns != k % self.turns:
                continue
            least = np.maximum(reach.astype(float) / half, 2 * np.finfo(float).eps * np.abs(own).max(axis=1))
            cells = bfloat16(np.maximum(least * (1 + 2**-7), 1e-30))
            points = np.rint(own / cells[:, None] + shift)
            decoded = (points - shift) * cells[:, None]
            needed[:, b] = np.float32(0.9) * reach
            for i, j in zip(*np.nonzero(w - np.diag(np.diag(w))), strict=True):
                distance = np.abs(decoded[j] - own[i]).max()
                if distance < cells[j] * self.modulus / 2:
                    change[i, block] += w[i, j] * (decoded[j] - decoded[i])
                    padding = np.abs(dither[len(shift) :]).max(initial=0) * cells[j]
                    wanted = max(1.5 * max(distance, padding), 0.9 * half * cells[j])
                else:
                    self.failures += 1
                    wanted = max(4 * half * cells[j], 1.25 * reach[i])
                needed[i, b] = max(needed[i, b], wanted)
        self.reach, self.last = needed.astype(np.float32), x
        return change
