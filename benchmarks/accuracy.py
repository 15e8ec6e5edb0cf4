"""The time to a set test accuracy on Fashion-MNIST, when each rank holds its own classes.

Each contender first gets the constant step size that takes it there in the fewest steps. It is then timed on
other seeds, over the links of link.py. What is tested is the mean of the ranks' models, with the clock
stopped.
"""

import argparse
import itertools
import math
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from _harness import limited_links, measuring, processes
from _harness.contenders import CONTENDERS, installed, mlp
from _harness.measuring import Summary, count
from _harness.recipes import InputError, fashion, positive
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchgt.data import split


@dataclass(frozen=True)
class Task:
    data: Path
    widths: tuple[int, ...]
    batch: int
    target: float  # percent
    max_steps: int
    test_every: int


@dataclass
class Run:
    """Running totals at each test, for one rank."""

    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    carried: list[int] = field(default_factory=list)  # bytes; zero on loopback
    accuracy: list[float] = field(default_factory=list)
    reached: bool = False


class Rank:
    """One rank's data, and training on it."""

    def __init__(self, task: Task) -> None:
        self.task = task
        data, rank, ranks = fashion.load(task.data), dist.get_rank(), dist.get_world_size()
        images, self.labels = data.train[list(split(data.train, ranks, "label")[rank].indices)]
        self.images = images.flatten(1)
        self.test_images, self.test_labels = (tensor[rank::ranks] for tensor in data.test.tensors)
        self.mean_model = mlp(task.widths)
        warnings.filterwarnings("ignore", ".*was skipped")  # the search tries steps that diverge

    def train(self, name: str, lr: float, seed: int, max_steps: int) -> Run:
        model = mlp(self.task.widths, seed)
        trainer = CONTENDERS[name].build(model, lr)
        generator = torch.Generator().manual_seed(seed * dist.get_world_size() + dist.get_rank())
        stretch = trainer.period * math.ceil(self.task.test_every / trainer.period)
        run, seconds, carried = Run(), 0.0, 0
        for steps in range(stretch, max_steps + stretch, stretch):
            dist.barrier()
            began, sent = time.perf_counter(), limited_links.bytes_carried() or 0
            try:
                for _ in range(stretch):
                    index = torch.randint(len(self.labels), (self.task.batch,), generator=generator)
                    trainer.step(self.images.index_select(0, index), self.labels[index])
                trainer.settle()  # on the clock, or an exchange would travel free during the test
                dist.barrier() if trainer.comm is None else trainer.comm.average(0)  # which hears of a stop
            except FloatingPointError:
                break
            seconds += time.perf_counter() - began
            carried += (limited_links.bytes_carried() or 0) - sent
            if (accuracy := self.test(model)) is None:
                break
            run.steps.append(steps)
            run.seconds.append(seconds)
            run.carried.append(carried)
            run.accuracy.append(accuracy)
            if accuracy >= self.task.target:
                run.reached = True
                break
        return run

    @torch.no_grad()
    def test(self, model: nn.Module) -> float | None:
        """The mean model's accuracy in percent, or None if it has diverged. The same on all ranks."""
        total = parameters_to_vector(model.parameters())
        dist.all_reduce(total)
        if not total.isfinite().all():
            return None
        vector_to_parameters(total / dist.get_world_size(), self.mean_model.parameters())
        correct = self.mean_model(self.test_images.flatten(1)).argmax(dim=1) == self.test_labels
        counts = torch.tensor([int(correct.sum()), len(correct)])
        dist.all_reduce(counts)
        return 100 * int(counts[0]) / int(counts[1])


def tune(task: Task, name: str, rates: Sequence[float]) -> float:
    """A contender's best step size: by steps to the target or, failing that, by accuracy."""
    rank, limit, scores = Rank(task), task.max_steps, {}
    for lr in sorted(rates, reverse=True):
        run = rank.train(name, lr, 0, limit)
        limit = run.steps[-1] if run.reached else limit
        scores[lr] = (run.steps[-1] if run.reached else math.inf, -max(run.accuracy, default=0))
    if dist.get_rank() == 0:
        print(f"{name}: (steps, -accuracy) by step size: {scores}", file=sys.stderr)
    return min(scores, key=scores.__getitem__)


def race(task: Task, rates: Mapping[str, float], seed: int) -> dict[str, dict[str, Any]]:
    """One run of each contender. Each seed starts one contender further on."""
    rank, names = Rank(task), list(rates)
    order = names[seed % len(names) :] + names[: seed % len(names)]
    return {name: asdict(rank.train(name, rates[name], seed, task.max_steps)) for name in order}


def tabulate(runs: Mapping[str, list[Run]], rates: Mapping[str, float]) -> str:
    rows = []
    for name, all_runs in runs.items():
        done = [run for run in all_runs if run.reached]
        cells = ["-"] * 3
        if done:
            megabytes = Summary.of((run.carried[-1] for run in done), 1e-6).median
            cells = [
                f"{Summary.of(run.seconds[-1] for run in done):.1f}",
                f"{Summary.of(run.steps[-1] for run in done):.0f}",
                f"{megabytes:.0f}" if megabytes else "-",
            ]
        best = Summary.of(max(run.accuracy, default=0) for run in all_runs).median
        reached = f"{len(done)} of {len(all_runs)}"
        rows.append([CONTENDERS[name].label, f"{rates[name]:g}", reached, *cells, f"{best:.1f}"])
    return measuring.table(["", "lr", "reached", "seconds", "steps", "link MB", "best accuracy"], rows)


def draw(results: Mapping[str, Mapping[str, list[Run]]], target: float) -> Any:
    """For each link, accuracy against time and, where the link counts them, against bytes."""
    figure, panels = measuring.figure(len(results), 2, (5.0, 4.0), sharey=True)
    for by_time, by_bytes, (title, runs) in zip(panels[::2], panels[1::2], results.items(), strict=True):
        styles = itertools.cycle(itertools.product(["-", "--"], measuring.COLORS))
        for (name, seeds), (dashes, color) in zip(runs.items(), styles, strict=False):
            for number, run in enumerate(seeds):
                label = None if number or by_time is not panels[0] else CONTENDERS[name].label
                style: dict[str, Any] = {"color": color, "linestyle": dashes, "linewidth": 1.2, "alpha": 0.8}
                by_time.plot(run.seconds, run.accuracy, label=label, **style)
                if all(run.carried):
                    by_bytes.plot([sent / 1e6 for sent in run.carried], run.accuracy, **style)
        by_bytes.set_visible(bool(by_bytes.lines))
        for axes, unit in [(by_time, "seconds of training"), (by_bytes, "MB sent by a rank")]:
            axes.axhline(target, color="0.5", linestyle=":")
            axes.set(title=title, xlabel=unit, xscale="log", ylim=(target - 15, target + 2))
            axes.xaxis.set_major_formatter("{x:g}")
        by_time.set_ylabel("test accuracy, % (a line for each seed)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def parse() -> argparse.Namespace:
    parser = measuring.parser("accuracy", __doc__, resumable=True)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="holds Fashion-MNIST's four idx files")
    add("--contenders", nargs="+", choices=CONTENDERS, default=["ddp", "dsgd", "gtsgd"])
    add("--ranks", type=count, default=4, help="(4)")
    add("--links", nargs="+", type=limited_links.link_rate, default=[1000], help="Mbit/s or loopback (1000)")
    add("--hidden", nargs="+", type=count, default=[256, 256], help="the MLP's hidden widths (256 256)")
    add("--batch", type=count, default=512, help="samples a rank (512)")
    add("--lr", nargs="+", type=positive, default=[0.025, 0.05, 0.1, 0.2], help="step sizes to try")
    add("--target", type=positive, default=83.0, help="test accuracy in percent (83)")
    add("--max-steps", type=count, default=200, help="(200)")
    add("--test-every", type=count, default=10, metavar="STEPS", help="(10)")
    add("--seeds", type=count, default=3, help="(3)")
    add(
        "--tune-only",
        action="store_true",
        help="choose the step sizes, which needs no idle machine, and stop",
    )
    if parser.parse_args().quick:
        parser.set_defaults(
            ranks=2, hidden=[16], batch=32, lr=[0.01, 0.03], target=50.0, max_steps=30, seeds=1
        )
    args = parser.parse_args()
    if not 2 <= args.ranks <= limited_links.MAX_RANKS:
        parser.error(f"--ranks must be from 2 to {limited_links.MAX_RANKS}")
    try:
        fashion.load(args.data)
    except InputError as error:
        parser.error(str(error).removesuffix(", or add --download"))
    return args


def main() -> None:
    args = parse()
    names, notes = installed(args.contenders)
    if not names:
        sys.exit(" ".join(notes))
    if any(args.links) and (note := limited_links.why_unavailable()):
        args.links, notes = [None], [*notes, note]
    task = Task(args.data, (784, *args.hidden, 10), args.batch, args.target, args.max_steps, args.test_every)
    rates = dict.fromkeys(names, args.lr[0])
    for name in names if len(args.lr) > 1 else ():
        search = partial(processes.launch, tune, args.ranks, None, task, name, args.lr)
        rates[name] = measuring.piece(args, (args.ranks, task, name, args.lr), search)[0]
    if args.tune_only:
        print(rates)
        return
    results: dict[str, dict[str, list[Run]]] = {}
    for mbit in args.links:
        title = f"{args.ranks} ranks, {limited_links.link_name(mbit)}"
        print(f"Measuring {title}", file=sys.stderr)
        results[title] = {name: [] for name in names}
        for seed in range(1, args.seeds + 1):
            job = args.ranks, mbit, task, rates, seed
            for name, run in measuring.piece(args, job, partial(processes.launch, race, *job))[0].items():
                results[title][name].append(Run(**run))

    heading = (
        f"To {task.target:g}% within {task.max_steps} steps. MLP {'-'.join(map(str, task.widths))}, batch "
        f"{task.batch}, one thread a rank. Median (quartiles) of the seeds that got there."
    )
    sections = [f"{title}\n\n{tabulate(runs, rates)}" for title, runs in results.items()]
    data = {
        title: {name: {"lr": rates[name], "runs": list(map(asdict, runs[name]))} for name in names}
        for title, runs in results.items()
    }
    text = "\n\n".join([heading, *sections, *notes])
    measuring.report(args.out, "accuracy", text, data, draw(results, task.target))


if __name__ == "__main__":
    processes.run_main(main)
