"""Fashion-MNIST sorted by label over 16 nodes: gossip and RelaySum against all-reduce, at equal samples.

The nodes are simulated, and nothing is timed. Gossip has one peer a step, and RelaySum a binary tree. Every
contender's learning rate is tuned by its training loss. The figure is the mean model's test accuracy.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import torch
from _harness import measuring
from _harness.measuring import count
from _harness.recipes import InputError, fashion, link_rules

import torchgt

# The method, and the learning rate at which the search begins.
CONTENDERS: dict[str, tuple[Any, float]] = {
    "all-reduce AdamW": (torch.optim.AdamW, 0.008),
    "GTAdamW": (torchgt.GTAdamW, 0.008),
    "GTAdam": (torchgt.GTAdam, 0.008),
    "all-reduce SGD": (partial(torch.optim.SGD, momentum=0.9), 0.1),
    "GTSGD": (partial(torchgt.GTSGD, momentum=0.9), 0.025),
    "GTSGD, mixing after": (partial(torchgt.GTSGD, momentum=0.9, adapt_then_combine=True), 0.05),
    "RelaySum": (partial(torchgt.compose.Optimizer, rule=link_rules.RelaySum(), momentum=0.9), 0.1),
}
MODELS = {"cnn": fashion.make_model, "mlp": fashion.make_mlp}


def main() -> None:
    parser = measuring.parser("label_skew", __doc__, resumable=True)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--model", choices=MODELS, default="cnn", help="(%(default)s)")
    add("--nodes", type=count, default=16, help="(16)")
    add("--steps", type=count, default=1500, help="(1500)")
    add("--seeds", type=count, default=1, help="(1)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search for the learning rates")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, steps=30, tune=False)
    args = parser.parse_args()
    try:
        data = fashion.load(args.data)
    except InputError as error:
        parser.error(str(error).removesuffix(", or add --download"))
    problem, folder, results, rows = data.problem(MODELS[args.model]), measuring.runs_folder(args), {}, []
    for name in args.contenders:
        method, start = CONTENDERS[name]
        found = torchgt.experiments.run(
            problem,
            {name: method},
            num_nodes=args.nodes,
            topologies=nx.full_rary_tree(2, args.nodes) if name == "RelaySum" else fashion.TOPOLOGY,
            splits=["label"],
            seeds=args.seeds,
            steps=args.steps,
            lr=None if args.tune else start,
            search_from=start,
            schedule=fashion.cosine(args.steps),
            points=1,
            folder=folder,
        )
        end, tests = found.runs.iloc[0], (100 * found.runs["test_accuracy"].fillna(0)).tolist()
        tried = dict(found.search.sort_values("lr")[["lr", "test_accuracy"]].fillna(0).to_numpy().tolist())
        results[name] = {"lr": end["lr"], "tried": tried, "accuracies": tests}
        cells = (
            ", ".join(f"{each:.1f}" for each in tests),
            ", ".join(f"{k:g}: {v:.1%}" for k, v in tried.items()),
        )
        rows.append([name, end["mixes"], f"{end['bytes'] / 1e6:.0f}", f"{end['lr']:g}", *cells])
    table = measuring.table(["", "mixes", "MB a node", "best lr", "on each seed", "at each lr"], rows)
    heading = f"Test accuracy of the {args.model.upper()} on {args.nodes} nodes, after {args.steps} steps."
    measuring.report(args.out, "label_skew", f"{heading}\n\n{table}", results)


if __name__ == "__main__":
    main()
