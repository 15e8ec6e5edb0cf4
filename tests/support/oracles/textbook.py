"""The methods beyond the paper's four, as their own papers write them. Nothing here imports torch or torchgt.

A row is a node. A recursion is a generator of the points at which it takes its gradients, and `g(x)` gives
the next gradient estimate of every node. `W(k)` is step k's matrix. The two-step forms need a constant step.
"""

import itertools

import numpy as np


def receiver_weights(num_nodes, arcs):
    """A: each node weighs itself and all who send to it equally. An arc (u, v) means that u sends to v."""
    links = np.eye(num_nodes)
    for u, v in arcs:
        links[v, u] = 1
    return links / links.sum(axis=1, keepdims=True)


def sender_weights(num_nodes, arcs):
    """B: each node splits what it has equally among itself and all to whom it sends."""
    return receiver_weights(num_nodes, [(v, u) for u, v in arcs]).T


def chebyshev(W, rounds):
    """The polynomial in W that is 1 at 1 and, being nowhere negative, least over W's other eigenvalues."""
    values, vectors = np.linalg.eigh(W)
    low, high = values[0], values[-2]
    T = np.polynomial.Chebyshev.basis(rounds, domain=[low, high])
    return vectors @ np.diag((T(values) + 1) / (T(1) + 1)) @ vectors.T


# Estimators of one node. `G(j, x)` is the gradient of its component j, of m. Each returns `estimate(j, x)`.


def full(G, m, start=None):
    return lambda j, x: sum(G(each, x) for each in range(m)) / m


def sgd(G, m, start):
    return G


def saga(G, m, start):
    table = [G(j, start) for j in range(m)]

    def estimate(j, x):
        g = G(j, x) - table[j] + sum(table) / m
        table[j] = G(j, x)
        return g

    return estimate


def sag(G, m, start):
    table = [G(j, start) for j in range(m)]

    def estimate(j, x):
        table[j] = G(j, x)
        return sum(table) / m

    return estimate


INNER_STEPS = 4


def svrg(G, m, start):
    past = []

    def estimate(j, x):
        past.append(x)
        anchor = past[(len(past) - 1) // INNER_STEPS * INNER_STEPS]
        return G(j, x) - G(j, anchor) + full(G, m)(None, anchor)

    return estimate


def sarah(G, m, start):
    past = []

    def estimate(j, x):
        if len(past) % INNER_STEPS == 0:
            g = full(G, m)(None, x)
        else:
            x_old, g_old = past[-1]
            g = G(j, x) - G(j, x_old) + g_old
        past.append((x, g))
        return g

    return estimate


def avrg(G, m, start):
    past = []

    def estimate(j, x):
        past.append((j, x))
        first = (len(past) - 1) // m * m  # of this epoch's steps
        if first == 0:
            return G(j, x)
        return G(j, x) - G(j, past[first][1]) + sum(G(*visit) for visit in past[first - m : first]) / m

    return estimate


# Recursions. A is row stochastic and B column stochastic; on an undirected graph both are W.


def dsgd(x, g, a, A, B):
    for k in itertools.count():
        yield x
        x = A(k) @ x - a * g(x)


def extra(x, g, a, A, B):
    W, identity = A(0), np.eye(len(x))
    yield x
    g_old = g(x)
    x_old, x = x, W @ x - a * g_old
    while True:
        yield x
        g_new = g(x)
        x_old, x, g_old = x, (identity + W) @ x - (identity + W) / 2 @ x_old - a * (g_new - g_old), g_new


def exact_diffusion(x, g, a, A, B):
    V, psi_old = (np.eye(len(x)) + A(0)) / 2, x
    while True:
        yield x
        psi = x - a * g(x)
        x, psi_old = V @ (psi + x - psi_old), psi


def ab(x, g, a, A, B, adapt_then_combine=False):
    """Gradient tracking where A = B = W, and Push-Pull with `adapt_then_combine`."""
    y = g_old = 0 * x
    for k in itertools.count():
        yield x
        g_new = g(x)
        y, g_old = B(k) @ y + g_new - g_old, g_new
        x = A(k) @ (x - a * y) if adapt_then_combine else A(k) @ x - a * y


def sgp(x, g, a, A, B):
    w = np.ones((len(x), 1))
    for k in itertools.count():
        yield x / w
        x, w = B(k) @ (x - a * g(x / w)), B(k) @ w


def addopt(x, g, a, A, B, adapt_then_combine=False):
    """Push-DIGing with `adapt_then_combine`."""
    w, y, g_old = np.ones((len(x), 1)), 0 * x, 0 * x
    for k in itertools.count():
        yield x / w
        g_new = g(x / w)
        y, g_old = B(k) @ y + g_new - g_old, g_new
        x, w = B(k) @ (x - a * y) if adapt_then_combine else B(k) @ x - a * y, B(k) @ w


def dextra(x, g, a, A, B):
    B, identity = B(0), np.eye(len(x))
    yield x
    g_old = g(x)
    x_old, x, w = x, B @ x - a * g_old, B @ np.ones((len(x), 1))
    while True:
        yield x / w
        g_new = g(x / w)
        x_old, x, g_old = x, (identity + B) @ x - (identity + B) / 2 @ x_old - a * (g_new - g_old), g_new
        w = B @ w


def frost(x, g, a, A, B, adapt_then_combine=False):
    """Its y tracks the sum of the gradients, so it takes the step a / n."""
    A, e, a = A(0), np.eye(len(x)), a / len(x)
    y = g_old = 0 * x
    while True:
        yield x
        g_new = g(x) / np.diag(e)[:, None]
        y, g_old = A @ y + g_new - g_old, g_new
        x, e = A @ (x - a * y) if adapt_then_combine else A @ x - a * y, A @ e
