"""Compressed gossip and local steps as plain NumPy recursions that share no code with the package.

A row is a node. ``gradient(k, x)`` gives every node's estimate at step k, and ``mix(k, v)`` the change
that round k makes to v, which without compression is ``W_k v - v``.
"""

import numpy as np


def plain(network):
    return lambda k, v: network[k % len(network)] @ v - v


def compressed(network, compress, gamma, start=0.0):
    """Each entry t of the schedule has references h: ``h += C(v - h)``, then ``gamma (W_t h - h)``."""
    references = [start] * len(network)

    def mix(k, v):
        t = k % len(network)
        h = references[t] = references[t] + np.array([compress(row) for row in v - references[t]])
        return gamma * (network[t] @ h - h)

    return mix


def with_momentum(gradient, beta):
    m = 0.0

    def filtered(k, x):
        nonlocal m
        m = beta * m + gradient(k, x)
        return m

    return filtered


def tracking(x, gradient, rates, mix_x, mix_d, adapt_then_combine=False):
    points, d, previous = [x], np.zeros_like(x), 0.0
    for k, lr in enumerate(rates):
        m = gradient(k, x)
        d, previous = d + mix_d(k, d) + m - previous, m
        x = x - lr * d + mix_x(k, x - lr * d if adapt_then_combine else x)
        points.append(x)
    return np.array(points)


def gossip(x, gradient, rates, mix, adapt_then_combine=False, period=1):
    """DSGD. With a compressed ``mix`` after the step it is CHOCO-SGD."""
    points = [x]
    for k, lr in enumerate(rates):
        if k % period == 0:
            sent = x
        x = x - lr * gradient(k, x)
        if (k + 1) % period == 0:
            x = x + mix(k // period, x if adapt_then_combine else sent)
        points.append(x)
    return np.array(points)


def local_tracking(x, gradient, rates, mix_x, mix_z, period, adapt_then_combine=False):
    """K-GT: blocking with ``adapt_then_combine``, else with a round's message sent as it begins."""
    points, c, z = [x], np.zeros_like(x), np.zeros_like(x)
    for k, lr in enumerate(rates):
        if k % period == 0:
            sent, estimates, total = x, [], 0.0
        estimates.append(gradient(k, x))
        x, total = x - lr * (estimates[-1] + c), total + lr
        if len(estimates) == period:
            r, mean = k // period, np.mean(estimates, axis=0)
            if adapt_then_combine:
                c = c + mix_z(r, mean + c)
                x = x + mix_x(r, x)
            else:
                dc = mix_z(r, z)
                c, x = c + dc, x + mix_x(r, sent) - total * dc
                z = mean + c
        points.append(x)
    return np.array(points)


def qdgd(x, gradient, rates, network, quantize, epsilon):
    """Reisizadeh et al. (2019), with ``lr`` for their alpha times epsilon."""
    points = [x]
    for k, lr in enumerate(rates):
        w = network[k % len(network)]
        own, heard = np.diag(w)[:, None], np.array([quantize(row) for row in x])
        x = (1 - epsilon + epsilon * own) * x + epsilon * (w @ heard - own * heard) - lr * gradient(k, x)
        points.append(x)
    return np.array(points)


def bfloat16(values):
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.rint(256 * fraction) / 256, exponent)


def quantize(bits, block_size=256):
    """The nearest level to each number. A block's step is rounded up to what 16 bits can hold."""
    half = 2 ** (bits - 1)
    levels, span = (np.arange(1 - half, half), half - 1) if bits > 2 else (np.arange(-half, half) + 0.5, half)

    def nearest(block):
        grid = levels * bfloat16(max(np.abs(block).max() / span * (1 + 2**-7), 1e-30))
        return grid[np.abs(block[:, None] - grid).argmin(axis=1)]

    return lambda row: np.concatenate(
        [nearest(row[first : first + block_size]) for first in range(0, len(row), block_size)]
    )


def top(count):
    return lambda row: np.where(np.abs(row) >= np.sort(np.abs(row))[-count], row, 0)
