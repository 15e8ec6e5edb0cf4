"""The time of a training step over a limited link, against DDP and others.

Each rank has one thread and a network namespace of its own, whose link `tc` limits. That takes root on Linux;
without it, only loopback is measured. In each round every contender takes a block of steps, in turn.
"""

import argparse
import itertools
import math
import random
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from _harness import limited_links, measuring, processes
from _harness.contenders import CONTENDERS, Trainer, installed, mlp
from _harness.measuring import Summary, count

DEFAULT = ["alone", "ddp", "decent-dp", "dsgd", "gtsgd", "gtsgd-blocking"]
WARM_UP_STEPS = 3  # DDP rebuilds its buckets at the second step, and PowerSGD starts at the third
LR = 0.001


@dataclass(frozen=True)
class Setting:
    ranks: int
    mbit: int | None
    stall_ms: int  # at each step one rank, drawn at random, sleeps this long
    widths: tuple[int, ...]
    batch: int
    rounds: int
    steps: int

    def __str__(self) -> str:
        stall = f", {self.stall_ms} ms stalls" * bool(self.stall_ms)
        return f"{self.ranks} ranks, {limited_links.link_name(self.mbit)}{stall}"


@dataclass(frozen=True)
class Block:
    """One rank's view of one block. All but the clock readings are means over its steps."""

    began: float
    ended: float
    steps: int
    cpu: float
    waited: float | None
    carried: float | None
    counted: float | None


def run_rank(setting: Setting, names: Sequence[str]) -> dict[str, list[Block]]:
    torch.manual_seed(dist.get_rank())
    batch = torch.randn(setting.batch, setting.widths[0]), torch.randint(setting.widths[-1], (setting.batch,))
    trials = {}
    for name in names:
        trainer = CONTENDERS[name].build(mlp(setting.widths), LR)
        for _ in range(WARM_UP_STEPS):
            trainer.step(*batch)
        trainer.settle()
        trials[name] = partial(run_block, trainer, batch, setting, itertools.count())
    return measuring.interleave(trials, setting.rounds)


def run_block(trainer: Trainer, batch: Sequence[Any], setting: Setting, rounds: Iterator[int]) -> Block:
    draws = random.Random(next(rounds))  # the same stalls on every rank, and for every contender
    comm = trainer.comm

    def train(steps: int) -> None:
        for _ in range(steps):
            if setting.stall_ms and draws.randrange(setting.ranks) == dist.get_rank():
                time.sleep(setting.stall_ms / 1000)
            trainer.step(*batch)

    steps = trainer.period * math.ceil(setting.steps / trainer.period)
    dist.barrier()
    carried, counted = limited_links.bytes_carried() or 0, comm.bytes_sent if comm else 0
    # Untimed: an overlapping contender finds its first message already there, which would flatter it.
    train(trainer.period)
    began, cpu, waited = time.monotonic(), time.process_time(), comm.seconds_waited if comm else 0
    train(steps)
    ended, cpu = time.monotonic(), time.process_time() - cpu
    waited = comm.seconds_waited - waited if comm else 0
    trainer.settle()
    dist.barrier()
    link, taken = limited_links.bytes_carried(), steps + trainer.period
    return Block(
        began,
        ended,
        steps,
        cpu / steps,
        waited / steps if comm else None,
        None if link is None else (link - carried) / taken,
        (comm.bytes_sent - counted) / taken if comm else None,
    )


def measure(setting: Setting, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """For each contender, its seconds a step in each round, and the means of its other figures."""
    print(f"Measuring {setting}", file=sys.stderr)
    by_rank = processes.launch(run_rank, setting.ranks, setting.mbit, setting, names)
    results: dict[str, dict[str, Any]] = {}
    for name in names:
        rounds = list(zip(*(blocks[name] for blocks in by_rank), strict=True))
        # The ranks share a clock, and the network has taken a step once its last rank has.
        seconds = [(max(b.ended for b in r) - max(b.began for b in r)) / r[0].steps for r in rounds]
        results[name] = {"seconds": seconds}
        for key in ("cpu", "waited", "carried", "counted"):
            values = [getattr(block, key) for blocks in rounds for block in blocks]
            results[name][key] = None if None in values else statistics.fmean(values)
    return results


def tabulate(results: dict[str, dict[str, Any]]) -> str:
    def cell(value: float | None, scale: float, spec: str) -> str:
        return "-" if value is None else f"{value * scale:{spec}}"

    baselines = {
        name: f"/ {label}" for name, label in [("alone", "alone"), ("ddp", "DDP")] if name in results
    }
    header = ["", "ms a step", *baselines.values(), "CPU ms", "waited ms", "link MB", "bytes_sent MB"]
    rows = [
        [
            CONTENDERS[name].label,
            f"{Summary.of(result['seconds'], 1e3):.0f}",
            *(f"{measuring.ratio(result['seconds'], results[b]['seconds']).median:.2f}" for b in baselines),
            *(cell(result[key], 1e3, ".0f") for key in ("cpu", "waited")),
            *(cell(result[key], 1e-6, ".2f") for key in ("carried", "counted")),
        ]
        for name, result in results.items()
    ]
    return measuring.table(header, rows)


def draw(runs: dict[Setting, dict[str, dict[str, Any]]]) -> Any:
    columns = min(len(runs), 3)
    height = 1.0 + 0.28 * len(next(iter(runs.values())))
    figure, panels = measuring.figure(math.ceil(len(runs) / columns), columns, (3.4, height), sharey=True)
    for axes in panels[len(runs) :]:
        axes.set_visible(False)
    for axes, (setting, results) in zip(panels, runs.items(), strict=False):
        times = {CONTENDERS[name].label: Summary.of(each["seconds"], 1e3) for name, each in results.items()}
        ours = [CONTENDERS[name].label for name, each in results.items() if each["counted"] is not None]
        measuring.bars(axes, times, ours)
        axes.set_title(str(setting), fontsize=10)
        axes.set_xlabel("ms a step")
    return figure


def parse() -> argparse.Namespace:
    parser = measuring.parser("link", __doc__, resumable=True)
    add = parser.add_argument
    add("--contenders", nargs="+", choices=[*CONTENDERS, "all"], default=DEFAULT)
    add("--ranks", nargs="+", type=count, help="(2 4)")
    add("--links", nargs="+", type=limited_links.link_rate, help="Mbit/s or loopback (loopback 1000 100)")
    add("--stall", type=int, default=100, metavar="MS", help="of a random rank, in one more run; 0 for none")
    add("--hidden", nargs="+", type=count, help="the MLP's hidden widths (1024 1024)")
    add("--batch", type=count, help="samples a rank (1024)")
    add("--rounds", type=count, help="(24 / ranks, or 3 below 500 Mbit/s, where times vary little)")
    add("--steps", type=count, help="timed steps a block (4, or 1 below 500 Mbit/s)")
    parser.set_defaults(ranks=[2, 4], links=[None, 1000, 100], hidden=[1024, 1024], batch=1024)
    if parser.parse_args().quick:
        parser.set_defaults(ranks=[2], links=[1000], stall=1, hidden=[64], batch=16, rounds=2, steps=2)
    args = parser.parse_args()
    if min(args.ranks) < 2 or max(args.ranks) > limited_links.MAX_RANKS or args.stall < 0:
        parser.error(f"--ranks must be from 2 to {limited_links.MAX_RANKS}, and --stall at least 0")
    return args


def main() -> None:
    args = parse()
    names, notes = installed(CONTENDERS if "all" in args.contenders else args.contenders)
    if not names:
        sys.exit(" ".join(notes))
    if any(args.links) and (note := limited_links.why_unavailable()):
        args.links, notes = [None], [*notes, note]
    cases = list(itertools.product(dict.fromkeys(args.ranks), dict.fromkeys(args.links), [0]))
    if args.stall:  # on the fewest ranks: where ranks share cores, one that sleeps speeds up the others
        cases.append((min(args.ranks), max(filter(None, args.links), default=None), args.stall))
    widths = (784, *args.hidden, 10)
    runs = {}
    for ranks, mbit, stall in cases:
        rounds, steps = (3, 1) if mbit and mbit < 500 else (max(24 // ranks, 3), 4)
        setting = Setting(ranks, mbit, stall, widths, args.batch, args.rounds or rounds, args.steps or steps)
        runs[setting] = measuring.piece(args, (setting, names), partial(measure, setting, names))

    heading = (
        f"MLP {'-'.join(map(str, widths))}, batch {args.batch}, one thread a rank. Median (quartiles) of "
        "the rounds. The last four columns are for one rank and one step."
    )
    sections = [
        f"{setting}, {setting.rounds} rounds\n\n{tabulate(results)}" for setting, results in runs.items()
    ]
    data = [{**asdict(setting), "results": results} for setting, results in runs.items()]
    measuring.report(args.out, "link", "\n\n".join([heading, *sections, *notes]), data, draw(runs))


if __name__ == "__main__":
    processes.run_main(main)
