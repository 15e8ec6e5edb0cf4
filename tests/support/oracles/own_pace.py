"""Tracking at each node's own pace, for two nodes whose steps take turns, as a plain recursion."""

import numpy as np


def alternating(gradient, start, lr, order, beta=None, haste=1):
    """The iterate after each step in `order`, a list of 0 and 1, when every message arrives at once.

    With `beta` the tracker is GTAdamW's momentum, and the step is Adam's with betas (beta, 0.999). The
    shares are `haste` times larger than usual, which only the correction feels.
    """
    x, size = [start.copy(), start.copy()], len(start)
    tracker, correction, pushed, square = (np.zeros((2, size)) for _ in range(4))
    inbox, work, steps, credit, iterates = [[], []], [0, 0], [0, 0], [2, 2], []

    def send(i, with_share):
        if len(inbox[1 - i]) < 2:
            share = haste * tracker[i] / 2 if with_share and credit[i] else np.zeros(size)
            credit[i] -= bool(with_share and credit[i])
            pushed[i] = share
            inbox[1 - i].append((x[i].copy(), share, work[i]))

    for i in order:
        if not steps[i] and steps[1 - i]:  # the first to step does not know yet what the other trains
            send(i, False)
        change, mixed = -pushed[i], x[i]
        for theirs, share, their_work in inbox[i]:
            lag = (work[i] - their_work) / 2
            weight = 0.5 / (1 + abs(lag) / 4)
            mixed = mixed + (weight if lag >= 0 else 1 - weight) * (theirs - mixed)
            change, work[i], credit[i] = change + share, max(work[i], their_work), min(credit[i] + 1, 2)
        inbox[i], pushed[i], work[i], steps[i] = [], 0, work[i] + 2, steps[i] + 1
        if beta is None:
            correction[i] += change
            direction = tracker[i] = gradient(i, x[i]) + correction[i]
        else:
            correction[i] += 0.1 * change
            tracker[i] = beta * (tracker[i] + 0.5 * change / haste) + (1 - beta) * (
                gradient(i, x[i]) + correction[i]
            )
            mean = tracker[i] / (1 - beta ** steps[i])
            square[i] = 0.999 * square[i] + 0.001 * mean**2 / (1 - beta)
            direction = mean / (np.sqrt(square[i] / (1 - 0.999 ** steps[i])) + 1e-8)
        x[i] = mixed - lr * direction
        iterates.append(x[i].copy())
        if steps[1 - i]:
            send(i, True)
    return iterates
