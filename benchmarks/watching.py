"""Whether the tools for watching runs tell the truth, and what they cost.

clock: the seconds per step that `experiments.Clock` gives the race's entrants, over those of real processes.
sweep: the time of a sweep over that of the same runs in a bare loop. monitor: `Monitor`'s line in four runs.
"""

import argparse
import contextlib
import io
import itertools
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import fortunes, limited_links, measuring, processes
from _harness.contenders import mlp
from _harness.recipes import gpt
from _harness.relay import LongLink
from _race.entrants import DDP, ENTRANTS
from _race.heat import Heat
from _race.task import Task
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import torchgt
from torchgt import experiments

PASS_SECONDS = 0.15
# The entrant, its link, the factor for one slow host, and the steps to time.
HEATS = [
    ("compact-1", "1:25:2", 1, 16),
    ("gtloco", "1:25:2", 1, 45),
    ("compact-1", "20:75:5", 1, 24),
    ("compact-1", "20:75:5", 3, 12),
    ("compact-4", "20:75:5", 1, 16),
    (DDP, "20:75:5", 1, 4),
]


def clock(args: argparse.Namespace) -> list[list[Any]]:
    rows: list[list[Any]] = [["", "link", "slow host", "real ms", "modelled ms", "ratio"]]
    size, heats = (
        (gpt.Size(1, 32), [("compact-1", "20:75:5", 2, 3)]) if args.quick else (gpt.Size(2, 192), HEATS)
    )
    for name, text, slow, span in heats:
        task, settings = Task(args.fortunes, 4, size, 128, span), ENTRANTS[name].start
        link = LongLink.parse(text)
        before, after = Heat(
            task, name, settings, link, PASS_SECONDS, range(span, 2 * span + 1, span), slow
        ).run()
        real = {key: (after[key] - value) / span for key, value in before.items()}
        computing = PASS_SECONDS + real.get("stepping", 0)  # the optimizer's own arithmetic
        bits = link.mbit * 1e6 * (2 if name == DDP else 1)  # its hook sends half the bytes
        slowest = (computing + (slow - 1) * PASS_SECONDS) / computing
        model = experiments.Clock(computing, bits, link.delay_ms / 1e3, {0: slowest})
        before, after = task.simulate(name, settings, 2 * span, clock=model)
        real_ms, ms = 1e3 * real["seconds"], 1e3 * (after["seconds"] - before["seconds"]) / span
        rows.append(
            [ENTRANTS[name].label, str(link), slow, round(real_ms), round(ms), round(ms / real_ms, 2)]
        )
    return rows


def _samples(count: int) -> TensorDataset:
    torch.manual_seed(0)
    inputs = torch.randn(count, 100)
    return TensorDataset(inputs, (inputs @ torch.randn(100, 10) + 3 * torch.randn(count, 10)).argmax(dim=1))


def _bare(data: TensorDataset, widths: tuple[int, ...], steps: int) -> None:
    for seed in range(2):
        models = torchgt.StackedModule(mlp(widths, seed), 16)
        comm = torchgt.MatrixCommunicator(torchgt.topology.ring(16))
        optimizer = torchgt.GTSGD(models.parameters(), 0.1, comm=comm)
        loader = torchgt.data.StackedLoader(torchgt.data.split(data, 16, seed=seed), 32, seed=seed)
        for inputs, labels in itertools.islice(
            itertools.chain.from_iterable(itertools.repeat(loader)), steps
        ):
            optimizer.zero_grad()
            models.loss(cross_entropy, models(inputs), labels).backward()
            optimizer.step()


def _sweep(data: TensorDataset, widths: tuple[int, ...], steps: int) -> None:
    problem, model = (
        experiments.Problem(partial(mlp, widths), data, cross_entropy),
        experiments.Clock(0.01, 1e8),
    )
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"num_nodes": 16, "seeds": 2, "lr": 0.1, "clock": model, "folder": folder}
        experiments.run(problem, {"GTSGD": torchgt.GTSGD}, steps=steps, **options)


def sweep(args: argparse.Namespace) -> list[list[Any]]:
    rows: list[list[Any]] = [["MLP", "bare seconds", "sweep over bare"]]
    for widths in (100, 10), (100, 128, 10):
        job = _samples(8000), widths, 20 if args.quick else 1000
        times = measuring.compare(
            {way: partial(way, *job) for way in (_bare, _sweep)}, 1 if args.quick else 3
        )
        ratio = measuring.ratio(times[_sweep], times[_bare])
        rows.append(["-".join(map(str, widths)), f"{measuring.Summary.of(times[_bare]):.2f}", f"{ratio:.2f}"])
    return rows


def _watch(lr: float, slow: float, steps: int) -> str:
    comm, model = torchgt.DistributedCommunicator(), mlp((100, 64, 10))
    inputs, labels = (each[comm.node :: comm.num_nodes] for each in _samples(40_000).tensors)
    optimizer = torchgt.GTSGD(model.parameters(), lr, 0.9, comm=comm, max_grad_norm=1)
    torchgt.Monitor(optimizer, None, every=steps // 2)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for batch in torch.randint(len(labels), (steps, 64)):
            optimizer.zero_grad()
            cross_entropy(model(inputs[batch]), labels[batch]).backward()
            time.sleep(0.02 * (slow if comm.node == 2 else 1))
            optimizer.step()
    return printed.getvalue().strip().rpartition("\n")[2]


def monitor(args: argparse.Namespace) -> list[list[Any]]:
    runs = {
        "good": (None, 0.02, 1),
        "rate too high": (None, 2, 1),
        "slow link": (8, 0.02, 1),
        "slow node": (None, 0.02, 3),
    }
    rows: list[list[Any]] = [["", "its second line"]]
    for name, (mbit, *job) in runs.items():
        rows.append([name, processes.launch(_watch, 4, mbit, *job, 20 if args.quick else 100)[0]])
    return rows


def main() -> None:
    parser, parts = (
        measuring.parser("watching", __doc__),
        {"clock": clock, "sweep": sweep, "monitor": monitor},
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    args = parser.parse_args()
    if args.parts != ["sweep"] and (note := limited_links.why_unavailable(LongLink(20, 75))):
        parser.error(note.partition(": ")[2])
    torch.set_num_threads(1)
    results = {name: parts[name](args) for name in args.parts}
    text = "\n\n".join(measuring.table(rows[0], rows[1:]) for rows in results.values())
    measuring.report(args.out, "watching", text, results)


if __name__ == "__main__":
    processes.run_main(main)
