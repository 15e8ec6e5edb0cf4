"""What compression and local steps cost in accuracy, on Fashion-MNIST split by label.

The nodes are simulated, with one peer a round, and nothing is timed. Every run takes the same number of steps
of cosine decay, from `--lr` divided by its local steps. What is tested is the mean of the nodes' models.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from _harness import measuring
from _harness.contenders import MOMENTUM, mlp
from _harness.measuring import count
from _harness.recipes import InputError, fashion, positive
from _harness.savings import SAVINGS

import torchgt


def parse() -> tuple[argparse.Namespace, fashion.Data]:
    parser = measuring.parser("send_less", __doc__, resumable=True)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--contenders", nargs="+", choices=SAVINGS, default=list(SAVINGS))
    add("--nodes", type=count, default=16, help="(16)")
    add("--hidden", nargs="+", type=count, default=[64], help="the MLP's hidden widths (64)")
    add("--batch", type=count, default=32, help="samples a node (32)")
    add("--lr", type=positive, default=0.02, help="(0.02)")
    add("--steps", type=count, default=1000, help="(1000)")
    add("--seeds", type=count, default=3, help="(3)")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, hidden=[16], steps=40, seeds=1)
    args = parser.parse_args()
    if args.nodes < 2:
        parser.error("--nodes must be at least 2")
    try:
        return args, fashion.load(args.data)
    except InputError as error:
        parser.error(str(error))


def main() -> None:
    args, data = parse()
    widths, chosen = (784, *args.hidden, 10), dict(SAVINGS[name] for name in args.contenders)
    results = torchgt.experiments.run(
        data.problem(
            lambda: torch.nn.Sequential(torch.nn.Flatten(), *mlp(widths, torch.initial_seed()).children()),
            batch_size=args.batch,
        ),
        {label: partial(torchgt.GTSGD, momentum=MOMENTUM, **options) for label, options in chosen.items()},
        lr={label: args.lr / options.get("local_steps", 1) for label, options in chosen.items()},
        num_nodes=args.nodes,
        topologies=fashion.TOPOLOGY,
        splits=["label"],
        seeds=args.seeds,
        steps=args.steps,
        schedule=fashion.cosine(args.steps),
        points=10,
        folder=measuring.runs_folder(args),
    )
    text = f"{args.nodes} nodes, MLP {'-'.join(map(str, widths))}, batch {args.batch}\n\n{results.table()}"
    figure = results.plot(x="bytes", y="test_accuracy")
    measuring.report(args.out, "send_less", text, results.runs.to_dict("records"), figure)


if __name__ == "__main__":
    main()
