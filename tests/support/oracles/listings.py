"""The methods as slow, plain loops over the nodes. Nothing here imports torch or torchgt.

The first part is the four listings of Xin, Kar and Khan, line by line. The second is the step that the
optimizers document, with momentum, weight decay, parameter groups and adapt-then-combine.

A problem gives ``start[i]``, ``counts[i]``, ``gradient(i, j, x)`` and ``full_gradient(i, x)``.
``samples[k][i]`` is the component that node i draws at step k, and ``rates[k]`` is that step's size.
Every method returns ``points``, where ``points[k][i]`` is x_k at node i, and the directions d_k likewise.
"""

import functools

import numpy as np


def metropolis(num_nodes, edges):
    degree = [sum(i in edge for edge in edges) for i in range(num_nodes)]
    W = np.zeros((num_nodes, num_nodes))
    for i, j in edges:
        W[i, j] = W[j, i] = 1 / (1 + max(degree[i], degree[j]))
    for i in range(num_nodes):
        W[i, i] = 1 - W[i].sum()
    return W


def gossip(W, values, i):
    return sum(W[i][r] * values[r] for r in range(len(W)))


def dsgd(problem, W, rates, samples):
    """Algorithm 1."""
    nodes = range(len(W))
    x = list(problem.start)
    points, directions = [x], []
    for k, rate in enumerate(rates):
        g = [problem.gradient(i, samples[k][i], x[i]) for i in nodes]
        x = [gossip(W, x, i) - rate * g[i] for i in nodes]
        points.append(x)
        directions.append(g)
    return np.array(points), np.array(directions)


def gt_dsgd(problem, W, rates, samples):
    """Algorithm 2."""
    nodes = range(len(W))
    x = list(problem.start)
    d = g = [problem.gradient(i, samples[0][i], x[i]) for i in nodes]
    points, directions = [x], []
    for k, rate in enumerate(rates):
        directions.append(d)
        x = [gossip(W, x, i) - rate * d[i] for i in nodes]
        g_next = [problem.gradient(i, samples[k + 1][i], x[i]) for i in nodes]
        d = [gossip(W, d, i) + g_next[i] - g[i] for i in nodes]
        g = g_next
        points.append(x)
    return np.array(points), np.array(directions)


def gt_saga(problem, W, rates, samples):
    """Algorithm 3. The listing leaves g_0 undefined; it has to equal d_0."""
    nodes = range(len(W))
    x = list(problem.start)
    d = g = [problem.full_gradient(i, x[i]) for i in nodes]
    table = [[problem.gradient(i, j, x[i]) for j in range(problem.counts[i])] for i in nodes]
    points, directions = [x], []
    for k, rate in enumerate(rates):
        directions.append(d)
        x = [gossip(W, x, i) - rate * d[i] for i in nodes]
        g_next = []
        for i in nodes:
            s = samples[k + 1][i]
            fresh = problem.gradient(i, s, x[i])
            g_next.append(fresh - table[i][s] + sum(table[i]) / len(table[i]))
            table[i][s] = fresh
        d = [gossip(W, d, i) + g_next[i] - g[i] for i in nodes]
        g = g_next
        points.append(x)
    return np.array(points), np.array(directions)


def gt_svrg(problem, W, rates, samples, inner_steps, anchor, draws=()):
    """Algorithm 4, for a whole number of outer loops. ``draws`` are the positions that option (c) picks."""
    nodes = range(len(W))
    x = list(problem.start)
    d = v = [np.zeros_like(x[i]) for i in nodes]
    points, directions = [], []
    for outer, first in enumerate(range(0, len(rates), inner_steps)):
        if outer:
            x = next_anchor(anchor, x, points[-inner_steps:], draws[outer - 1] if draws else None)
        snapshot = x
        full = [problem.full_gradient(i, snapshot[i]) for i in nodes]
        # The one departure from the listing: the estimate carried over gives way to the new snapshot's.
        d, v = [d[i] + full[i] - v[i] for i in nodes], full
        for k in range(first, first + inner_steps):
            points.append(x)
            directions.append(d)
            x = [gossip(W, x, i) - rates[k] * d[i] for i in nodes]
            s = samples[k + 1]
            v_next = [
                problem.gradient(i, s[i], x[i]) - problem.gradient(i, s[i], snapshot[i]) + full[i]
                for i in nodes
            ]
            d = [gossip(W, d, i) + v_next[i] - v[i] for i in nodes]
            v = v_next
    return np.array([*points, x]), np.array(directions)


def next_anchor(anchor, last, visited, draw):
    """Options (a), (b) and (c), where ``visited`` is x_0 to x_{T-1} and ``last`` is x_T."""
    if anchor == "last":
        return last
    if anchor == "average":
        return [sum(x[i] for x in visited) / len(visited) for i in range(len(last))]
    return visited[draw]


# An estimator belongs to one node. It is called once a step, with the step's number, component and point.


def sgd_estimator(problem, i):
    return lambda k, j, x: problem.gradient(i, j, x)


def full_estimator(problem, i):
    return lambda k, j, x: problem.full_gradient(i, x)


def saga_estimator(problem, i, initialize):
    start = problem.start[i]
    table = [problem.gradient(i, j, start) if initialize else 0 * start for j in range(problem.counts[i])]

    def estimate(k, j, x):
        fresh = problem.gradient(i, j, x)
        result = fresh - table[j] + sum(table) / len(table)
        table[j] = fresh
        return result

    return estimate


def svrg_estimator(problem, i, inner_steps):
    snapshot = full = None

    def estimate(k, j, x):
        nonlocal snapshot, full
        if k % inner_steps == 0:
            snapshot, full = x, problem.full_gradient(i, x)
        return problem.gradient(i, j, x) - problem.gradient(i, j, snapshot) + full

    return estimate


def momentum_filter(groups):
    """One node's map from an estimate and its point to m_k, by the rule of ``torch.optim.SGD``.

    Each group is a dictionary of that optimizer's options, with a slice of x under ``"part"``.
    """
    buffers = {}

    def apply(estimate, x):
        m = np.zeros_like(x)
        for number, group in enumerate(groups):
            part, momentum = group["part"], group.get("momentum", 0)
            g = estimate[part] + group.get("weight_decay", 0) * x[part]
            if momentum == 0:
                m[part] = g
                continue
            if number in buffers:
                buffers[number] = momentum * buffers[number] + (1 - group.get("dampening", 0)) * g
            else:
                buffers[number] = g
            m[part] = g + momentum * buffers[number] if group.get("nesterov") else buffers[number]
        return m

    return apply


def estimators_of(case):
    if case.method == "GTSAGA":
        make = functools.partial(saga_estimator, initialize=case.initialize)
    elif case.method == "GTSVRG":
        make = functools.partial(svrg_estimator, inner_steps=case.inner_steps)
    else:
        make = full_estimator if case.full_gradients else sgd_estimator
    return [make(case.problem, i) for i in range(case.problem.num_nodes)]


def groups_of(case):
    options, (weight, bias) = {"lr": case.lr, **case.options}, case.problem.parts
    return [{**options, "part": weight}, {**options, **(case.second_group or {}), "part": bias}]


def documented_steps(
    start, schedule, estimators, groups, scales, samples, *, tracking, adapt_then_combine=False, move=None
):
    """Take one step for each of ``scales``, which multiply the groups' learning rates.

    ``move(k, x, points)`` may replace x_k before its gradient is taken, as an SVRG anchor does.
    """
    nodes = range(len(start))
    filters = [momentum_filter(groups) for _ in nodes]
    lr = np.zeros_like(start[0])
    for group in groups:
        lr[group["part"]] = group["lr"]
    x = list(start)
    d = m_before = [np.zeros_like(x[i]) for i in nodes]
    points, directions = [], []
    for k, scale in enumerate(scales):
        W = schedule[k % len(schedule)]
        if move:
            x = move(k, x, points)
        m = [filters[i](estimators[i](k, samples[k][i], x[i]), x[i]) for i in nodes]
        d = [gossip(W, d, i) + m[i] - m_before[i] for i in nodes] if tracking else m
        m_before = m
        points.append(x)
        directions.append(d)
        if adapt_then_combine:
            adapted = [x[i] - scale * lr * d[i] for i in nodes]
            x = [gossip(W, adapted, i) for i in nodes]
        else:
            x = [gossip(W, x, i) - scale * lr * d[i] for i in nodes]
    return np.array([*points, x]), np.array(directions)
