"""The paper's claim that, with much data a node, n nodes each need 1/n of one node's gradient evaluations.

The same logistic regression is split by label over more and more nodes, and solved to a mean squared distance
of 1e-8 from the optimum, at the best step size. One node is centralized SAGA or SVRG.
"""

import math
from functools import partial

import torch
from _harness import measuring

import torchgt
from torchgt import experiments

FEATURES, L2, TARGET, MOST_EPOCHS = 10, 0.05, 1e-8, 30
METHODS = {"gt-saga": "SAGA", "gt-svrg": "SVRG"}


def main() -> None:
    args = measuring.parser("speedup", __doc__, resumable=True).parse_args()
    size, sizes, seeds = (256, (1, 2), 1) if args.quick else (1024, (1, 2, 4, 8, 16, 32, 64, 128), 3)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    features = torch.nn.functional.normalize(torch.randn(size, FEATURES, dtype=torch.float64))
    labels = torch.bernoulli((features @ torch.randn(FEATURES).double()).sigmoid())
    problem, results = experiments.Problem.linear(features, labels, l2=L2, intercept=False), {}
    folder, methods = (
        measuring.runs_folder(args),
        {m: partial(torchgt.linear.Solver, method=m) for m in METHODS},
    )
    for nodes in sizes:
        found = experiments.run(
            problem,
            methods,
            topologies=torchgt.topology.exponential(nodes),
            splits=["label"],
            seeds=seeds,
            epochs=MOST_EPOCHS * nodes,  # so that a node may evaluate as many gradients at every size
            points=MOST_EPOCHS * size // 16,
            lr=0.4 if args.quick else None,
            target=TARGET,
            folder=folder,
        )
        for method, runs in found.runs.groupby("method"):
            spent = runs["gradients"].where(runs["residual"] <= TARGET, math.inf)
            results[method, nodes] = runs["lr"].iloc[0], spent.tolist()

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
