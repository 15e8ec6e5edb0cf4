"""What compression and local steps cost in accuracy, on Fashion-MNIST split by label.

The nodes are simulated, with one peer a round, and nothing is timed. Every run takes the same number of steps
of cosine decay, from `--lr` divided by its local steps. What is tested is the mean of the nodes' models.
"""

import argparse
import itertools
import statistics
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import measuring
from _harness.contenders import MOMENTUM, mlp
from _harness.measuring import count
from _harness.recipes import InputError, fashion, positive
from _harness.savings import SAVINGS
from torch.nn.functional import cross_entropy

import torchgt

TESTS = 10

Curve = list[tuple[float, float]]
"""At each test, the megabytes that a node has sent and the accuracy in percent."""


@dataclass(frozen=True)
class Task:
    nodes: int
    widths: tuple[int, ...]
    batch: int
    steps: int
    lr: float


def train(data: fashion.Data, task: Task, name: str, seed: int) -> Curve:
    options, model = SAVINGS[name][1], mlp(task.widths, seed)
    models = torchgt.StackedModule(model, task.nodes)
    comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(task.nodes))
    lr = task.lr / options.get("local_steps", 1)
    optimizer = torchgt.GTSGD(models.parameters(), lr, MOMENTUM, comm=comm, **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    shares = [torch.tensor(share.indices) for share in torchgt.data.split(data.train, task.nodes, "label")]
    (images, labels), (test_images, test_labels) = data.train.tensors, data.test.tensors
    curve = []
    for step in range(1, task.steps + 1):
        index = torch.stack([share[torch.randint(len(share), (task.batch,))] for share in shares])
        inputs = images.index_select(0, index.flatten()).view(*index.shape, -1)
        optimizer.zero_grad()
        models.loss(cross_entropy, models(inputs), labels[index]).backward()
        optimizer.step()
        schedule.step()
        if step * TESTS % task.steps < TESTS:
            model.load_state_dict(torchgt.average_state_dict(models, comm))
            correct = model(test_images.flatten(1)).argmax(dim=1) == test_labels
            curve.append((comm.bytes_sent / task.nodes / 1e6, 100 * correct.double().mean().item()))
    return curve


def tabulate(runs: Mapping[str, list[Curve]]) -> str:
    rows = []
    for name, curves in runs.items():
        sent, accuracies = curves[0][-1][0], [curve[-1][1] for curve in curves]
        fewer = f"{runs['gtsgd'][0][-1][0] / sent:.1f}" if "gtsgd" in runs and sent else "-"
        each = ", ".join(f"{accuracy:.1f}" for accuracy in accuracies)
        rows.append([SAVINGS[name][0], f"{sent:.1f}", fewer, f"{statistics.fmean(accuracies):.2f}", each])
    return measuring.table(["", "MB a node", "times fewer", "accuracy", "each seed"], rows)


def draw(runs: Mapping[str, list[Curve]], title: str) -> Any:
    figure, (axes,) = measuring.figure()
    for (name, curves), color in zip(runs.items(), itertools.cycle(measuring.COLORS)):
        sent, accuracy = torch.tensor(curves).mean(dim=0).T
        axes.plot(sent, accuracy, color=color, marker="o", markevery=[-1], label=SAVINGS[name][0])
    best = max(curve[-1][1] for curves in runs.values() for curve in curves)
    axes.set(title=title, xscale="log", xlabel="MB sent by a node", ylim=(best - 16, best + 1))
    axes.set_ylabel("test accuracy, % (mean of the seeds)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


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
    task = Task(args.nodes, (784, *args.hidden, 10), args.batch, args.steps, args.lr)
    runs: dict[str, list[Curve]] = {name: [] for name in args.contenders}
    for seed, name in itertools.product(range(args.seeds), runs):
        runs[name].append(measuring.piece(args, (task, name, seed), partial(train, data, task, name, seed)))
        print(f"{name}, seed {seed}: {runs[name][-1][-1][1]:.1f}%", file=sys.stderr)
    title = f"{task.nodes} nodes, MLP {'-'.join(map(str, task.widths))}"
    heading = (
        f"{title}, batch {task.batch}, {task.steps} steps from lr {task.lr:g}. Test accuracy in percent."
    )
    measuring.report(args.out, "send_less", f"{heading}\n\n{tabulate(runs)}", runs, draw(runs, title))


if __name__ == "__main__":
    main()
