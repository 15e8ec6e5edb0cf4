"""The paper's claim that, with much data a node, n nodes each need 1/n of one node's gradient evaluations.

The same logistic regression is split by label over more and more nodes, and solved to a mean squared distance
of 1e-8 from the optimum, at the best of several step sizes. One node is centralized SAGA or SVRG.
"""

import itertools
import math
from functools import partial
from typing import Any

import torch
from _harness import measuring
from torch import Tensor

import torchgt

FEATURES, L2, TARGET, MOST_EPOCHS = 10, 0.05, 1e-8, 30
METHODS = {"gt-saga": "SAGA", "gt-svrg": "SVRG"}


def make_data(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Samples of unit norm in order of their label, and the optimum by Newton's method."""
    torch.manual_seed(0)
    features = torch.nn.functional.normalize(torch.randn(size, FEATURES, dtype=torch.float64))
    labels, order = torch.bernoulli((features @ torch.randn(FEATURES).double()).sigmoid()).sort()
    features, optimum = features[order], features.new_zeros(FEATURES)
    for _ in range(20):
        p = (features @ optimum).sigmoid()
        hessian = features.T @ (features * (p * (1 - p))[:, None]) / size + L2 * torch.eye(FEATURES)
        optimum -= torch.linalg.solve(hessian, features.T @ (p - labels) / size + L2 * optimum)
    return features, labels, optimum


def evaluations(
    data: tuple[Tensor, ...], nodes: int, method: str, lr: float, seed: int, limit: float
) -> float:
    """Component gradients that one node evaluates until the target is met; infinity if more than `limit`."""
    features, labels, optimum = data
    held = len(labels) // nodes
    model = torchgt.linear.Logistic(
        features.view(nodes, held, -1), labels.view(nodes, held), l2=L2, intercept=False
    )
    comm = torchgt.MatrixCommunicator(torchgt.topology.exponential(nodes))
    # A full pass is `held` evaluations, so SVRG does best with an inner loop that is no shorter.
    inner_steps = held if method == "gt-svrg" else None
    solver = torchgt.linear.Solver(model, lr, method, comm=comm, seed=seed, inner_steps=inner_steps)
    spent = 0
    for step in itertools.count():
        solver.step()
        # As in the paper, an SVRG step counts as two evaluations, and a snapshot as a full pass.
        spent += 1 if inner_steps is None else 2 + held * (step % held == 0)
        if step % 16 == 0 and (model.weight.detach() - optimum).square().sum() / nodes < TARGET:
            return spent
        if spent > limit:
            break
    return math.inf


def main() -> None:
    args = measuring.parser("speedup", __doc__, resumable=True).parse_args()
    size, sizes, seeds = (256, (1, 2), 1) if args.quick else (1024, (1, 2, 4, 8, 16, 32, 64, 128), 3)
    torch.set_num_threads(1)
    data, results = make_data(size), {}

    def run(*trial: Any) -> float:
        return measuring.piece(args, (size, trial), partial(evaluations, data, *trial))

    for method, nodes in itertools.product(METHODS, sizes):
        best, best_lr = MOST_EPOCHS * size * 1.0, 0.0
        for lr in (0.4,) if args.quick else (0.1, 0.4, 0.025):
            if (spent := run(nodes, method, lr, 0, best)) < best:
                best, best_lr = spent, lr
        others = [run(nodes, method, best_lr, seed, MOST_EPOCHS * size) for seed in range(1, seeds)]
        results[method, nodes] = best_lr, [best if best_lr else math.inf, *others]

    picture, (axes,) = measuring.figure()
    axes.loglog(sizes, sizes, ":", color=measuring.THEIRS, label="In proportion", base=2)
    rows: list[list[object]] = [[nodes, size // nodes] for nodes in sizes]
    for color, (method, name) in zip(measuring.COLORS, METHODS.items(), strict=False):
        counts = [measuring.Summary.of(results[method, nodes][1]) for nodes in sizes]
        gains = [counts[0].median / count.median for count in counts]
        axes.loglog(sizes, gains, "o-", color=color, label=f"GT-{name} against {name}", base=2)
        for row, count, gain in zip(rows, counts, gains, strict=True):
            row += [f"{count:.0f}", f"{gain:.1f}"]
    axes.set(xlabel="Nodes", ylabel="Times fewer gradients a node", title=f"{size:,} samples in all")
    axes.legend(frameon=False)
    text = measuring.table(["Nodes", "Samples a node", "GT-SAGA", "Speed-up", "GT-SVRG", "Speed-up"], rows)
    record = {f"{method} on {nodes}": value for (method, nodes), value in results.items()}
    measuring.report(args.out, "speedup", text, record, picture)


if __name__ == "__main__":
    main()
