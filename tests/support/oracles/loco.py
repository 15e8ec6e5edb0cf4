"""GTLoCo around SGD, one pair and one block at a time. Its fragments are single blocks."""

import numpy as np
from scipy.linalg import hadamard


def pairs(nodes, turn, seed):
    if nodes in (2, 4, 8):
        bit = 2 ** (turn % int(np.log2(nodes)))
        return [(i, i + bit) for i in range(nodes) if not i & bit]
    order = np.argsort(np.random.PCG64([seed, nodes]).random_raw(nodes))
    return list(zip(order[::2], order[1::2], strict=False))


def conveyed(one, other, bits, seed, block):
    """What both ends take for ``other - one``."""
    if bits is None:
        return other - one
    raw, side = [int(each) for each in np.random.PCG64(seed).random_raw(block)], int(block**0.5)
    signs, dither = np.array([(2 * (r % 2) - 1, (r // 2**56 + 0.5) / 256) for r in raw]).T

    def turned(v):
        return (hadamard(side) @ v.reshape(side, side) @ hadamard(side)).ravel() / side

    a, b = (turned(signs * np.pad(v, (0, block - len(v)))) for v in (one, other))
    cell = 10 * np.sqrt(np.mean((a - b)[:16] ** 2)) / 2**bits
    cells = (np.floor(b / cell + dither) - np.floor(a / cell + dither)) % 2**bits
    cells = np.where(cells > 2**bits / 2, cells - 2**bits, cells * (cells < 2**bits / 2))
    return (signs * turned(cell * cells))[: len(one)]


def loco(
    gradient, start, steps, lr, sync_every, delay, bits=4, node_weight=None, max_grad_norm=np.inf, **outer
):
    """Returns the last parameters, `[nodes, size]`."""
    eta, mu = outer.get("outer_lr", 0.8), outer.get("outer_momentum", 0.6)
    (nodes, size), y = start.shape, start.copy()
    w, block = node_weight or [1] * nodes, 64 if size <= 64 else 4096
    a, (b, c, total) = y.copy(), np.zeros((3, nodes, size))
    fragments, due = [slice(first, first + block) for first in range(0, size, block)], {}
    last, stride = {}, 61 if size >= 2**15 else 1
    sampled = (size - 1 - np.arange(size)) % stride == 0

    def apply(k):
        for f, i, move, ratio in due.pop(k, []):
            y[i, f] += move
            a[i, f] += move
            b[i, f] += 0.25 * move / eta
            c[i, f] -= outer.get("tracking", True) * 0.25 * ratio * move * (1 - mu) / eta

    for k in range(steps):
        g = gradient(y) + c
        total += g
        y -= lr * g * np.minimum(1, max_grad_norm / (np.linalg.norm(g, axis=1, keepdims=True) + 1e-6))
        apply(k)
        for index, f in enumerate(fragments):
            if k % sync_every != -(-(index + 1) * sync_every // len(fragments)) - 1:
                continue
            d, seed = y[:, f] - a[:, f], k // sync_every * len(fragments) + index
            b[:, f] = mu * b[:, f] + d
            y[:, f] = a[:, f] = a[:, f] + eta * (d + mu * b[:, f])
            now = np.array([total[:, f] / sync_every, d])[..., sampled[f]]
            mean, travel, *changes = np.linalg.norm([*now, *(now - last.get(index, 0))], axis=2) * stride**0.5
            mean, last[index] = np.minimum(mean, 2 * travel * changes[0] / changes[1]), now
            total[:, f] = 0
            for i, j in pairs(nodes, k // sync_every + index, seed):
                gap, both = conveyed(a[i, f], a[j, f], bits, seed, block), travel[i] + travel[j]
                apart = np.linalg.norm(gap) * (1 - mu) / eta / 4
                ratio = (mean[i] + mean[j]) * both / (both**2 + apart**2)
                gap = gap * (1 - 0.75 * (delay / sync_every) ** 4) / (w[i] + w[j])
                due.setdefault(k + delay, []).extend([(f, i, w[j] * gap, ratio), (f, j, -w[i] * gap, ratio)])
        apply(k)
    return y
