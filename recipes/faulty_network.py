"""Gradient tracking on a faulty network, with and without the repair.

GT-SAGA trains logistic regression on two MNIST digits, one digit a node, while links fail, messages are lost,
or nodes leave. The residual is measured against the optimum of the data that is still in the network.

    python recipes/faulty_network.py --message-loss 0.2 --leaving 2
"""

import argparse
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from _common import mnist, plots, topology_flags
from _common.cli import InputError, Parser, integer, make_folder, positive, write_json
from _common.jobs import launch

import torchgt

SAMPLES, L2 = 10, 0.01


def make_parser() -> Parser:
    parser = Parser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--link-failure", type=float, default=0.2, help="the chance that a link is down (%(default)s)")
    add("--message-loss", type=float, default=0.2, help="the chance that a message is lost (%(default)s)")
    add("--leaving", type=integer(0), default=2, help="nodes that leave, a fifth of the way in (%(default)s)")
    add("--nodes", type=integer(2), help="by default 16, or as many as the topology's file has")
    topology_flags.add_flags(add, "torus")
    add("--lr", type=positive, default=0.8, help="the step size (%(default)s)")
    add("--epochs", type=integer(1), default=450, help="of 10 steps each (%(default)s)")
    add("--seed", type=integer(0), default=0)
    add("--out", type=Path, default=Path("runs/faults"), metavar="DIR", help="for results (%(default)s)")
    return parser


def residuals(args: argparse.Namespace, data: mnist.Split, comm: torchgt.Communicator) -> list[float]:
    """One value an epoch, from epoch 0, for as long as they are finite."""
    model = torchgt.linear.Logistic(data.features, data.targets, l2=L2)
    optima: dict[int, Any] = {}
    values: list[float] = []

    def measure(epoch: int) -> None:
        present = comm.present
        if len(present) not in optima:
            optima[len(present)] = mnist.problem(data.features[present], data.targets[present], L2).optimum
        offsets = model.coefficients.detach()[present, 0] - optima[len(present)]
        values.append(offsets.square().sum(dim=1).mean().item())

    measure(0)
    options: dict[str, Any] = {
        "lr": args.lr,
        "epochs": args.epochs,
        "seed": args.seed,
        "adapt_then_combine": True,
    }
    with suppress(FloatingPointError):  # the run has diverged, and so its values end early
        torchgt.linear.fit(model, comm=comm, callback=measure, **options)
    return [value for value in values if math.isfinite(value)]


def run(args: argparse.Namespace) -> None:
    topology = topology_flags.make(args, args.nodes or 16)
    topology_flags.check(topology, args.nodes, [torchgt.GTSGD])
    nodes = topology.num_nodes
    departures = dict.fromkeys(range(nodes)[::-1][: args.leaving], args.epochs * SAMPLES // 5)
    scenarios: dict[str, dict[str, Any]] = {
        f"{100 * args.link_failure:g}% of links fail": {"link_failure": args.link_failure},
        f"{100 * args.message_loss:g}% of messages are lost": {"message_loss": args.message_loss},
        f"{args.leaving} of {nodes} nodes leave": {"departures": departures},
    }
    try:
        comms = {
            (name, repair): torchgt.MatrixCommunicator(
                topology, faults=torchgt.Faults(**settings, seed=args.seed, repair=repair)
            )
            for name, settings in scenarios.items()
            for repair in (True, False)
        }
    except ValueError as error:
        raise InputError(str(error)) from error
    make_folder(args.out)
    data = mnist.deal(*mnist.load(), (3, 8), nodes=nodes, samples=SAMPLES, seed=args.seed)

    curves: dict[str, list[plots.Curve]] = {name: [] for name in scenarios}
    results = {}
    for (name, repair), comm in comms.items():
        label, values = "with the repair" if repair else "without", residuals(args, data, comm)
        curves[name].append(plots.Curve(label, values, plots.COLORS[2 * repair], dashed=not repair))
        results[f"{name}, {label}"] = {"residual": values}
        final = f"{values[-1]:.1e}" if len(values) > args.epochs else "diverged"
        print(f"{name:<28}{label:<18}{final}", flush=True)
    write_json(args.out / "results.json", results)
    title = f"GT-SAGA on MNIST under faults ({topology_flags.label(args)}, {nodes} nodes)"
    plots.panels(args.out / "faults.png", curves, title)
    print(f"Results are in {args.out}")


def main(argv: Sequence[str] | None = None) -> None:
    with make_parser().parsed(argv) as args, launch("cpu") as job:
        if job.processes > 1:
            raise InputError("these faults are simulated in one process; run it with python, not torchrun")
        run(args)


if __name__ == "__main__":
    main()
