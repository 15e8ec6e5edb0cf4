"""A race to the loss that all-reduce has after 1,000 steps: a GPT of a million parameters, over slow links.

Each host reads another language. An entrant's time is its steps in a simulation, times its seconds per step
in real processes on the link. The leaders on the first link then run the whole race there, as a check. The
searches for settings begin at the best that are known, which `--no-tune` takes as they are.

It needs Linux and root, and for DiLoCo `pip install torchft "opentelemetry-sdk<1.40"`.
"""

import argparse
import importlib.util
import math
import shutil
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import fortunes, limited_links, measuring, processes
from _harness.local_methods import Settings
from _harness.measuring import count
from _harness.recipes import gpt
from _harness.relay import LongLink
from _race import checks, report
from _race.entrants import ALONE, ENTRANTS
from _race.heat import Heat
from _race.search import Search
from _race.task import Task, finish

LINKS = ["1:25:2", "20:75:5", "1000:1"]
FINALISTS = ["ddp-fp16", "streaming", "compact-4", "compact-1", "gtloco"]


def run(
    args: argparse.Namespace, search: Search, link: LongLink, settings: dict[str, Settings]
) -> dict[str, Any]:
    """It leaves each entrant's best `settings` there."""
    seconds, steps_timed = (0.2, 4) if args.quick else (2, 8)
    job = args.hosts, link, link, seconds, steps_timed
    check = measuring.piece(args, job, partial(processes.launch, checks.check, *job))[0]
    entrants = {}
    for name in settings:
        best = settings[name] = search.best(name, link, settings[name])
        steps = search.steps(name, best)
        pace = search.pace(name, best, link)
        entrants[name] = {"settings": best, "steps": steps if math.isfinite(steps) else None, "pace": pace}
    alone = search.pace(ALONE, {}, link)["seconds"]
    return {"name": str(link), "link": asdict(link), "check": check, "alone": alone, "entrants": entrants}


def run_leaders(args: argparse.Namespace, task: Task, target: float, entrants: dict[str, Any]) -> None:
    for name in sorted(entrants, key=lambda name: report.seconds_of(entrants[name]))[: args.leaders]:
        marks = range(task.every, args.max_steps + 1, task.every)
        heat = Heat(task, name, entrants[name]["settings"], args.links[0], args.pass_ms / 1e3, marks)
        entrants[name]["whole"] = finish(
            measuring.piece(args, (heat, target), partial(heat.run, target)), target
        )


def parse() -> argparse.Namespace:
    parser = measuring.parser("race", __doc__, resumable=True)
    add, names = parser.add_argument, [name for name in ENTRANTS if name != ALONE]
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    add(
        "--links",
        nargs="+",
        type=LongLink.parse,
        default=list(map(LongLink.parse, LINKS)),
        metavar="MBIT:DELAY[:JITTER]",
        help=f"with times in ms ({' '.join(LINKS)})",
    )
    add("--hosts", type=int, choices=range(2, 17), default=4, metavar="N", help="from 2 to 16 (4)")
    add("--entrants", nargs="+", choices=names, default=names)
    add(
        "--finalists", nargs="+", choices=names, default=FINALISTS, help="those that go on to the later links"
    )
    add("--leaders", type=int, choices=range(len(names) + 1), default=2, metavar="N", help="to run whole (2)")
    add("--pass-ms", type=count, default=150, help="a forward and backward pass, with its sleep (150)")
    add("--steps", type=count, default=1000, help="of all-reduce, which set the target (1000)")
    add("--max-steps", type=count, default=6000, help="(6000)")
    add("--every", type=count, default=100, help="steps between evaluations (100)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search, or take the first guess")
    if parser.parse_args().quick:
        parser.set_defaults(
            links=[LongLink(100, 10)], hosts=2, pass_ms=10, steps=20, max_steps=200, every=10, tune=False
        )
    args = parser.parse_args()
    if args.steps % args.every or args.max_steps < args.steps:
        parser.error(f"--steps must be a multiple of --every, which is {args.every}, and at most --max-steps")
    try:
        fortunes.load(args.fortunes, args.hosts)
    except ValueError as error:
        parser.error(str(error))
    if note := limited_links.why_unavailable(args.links[0]):
        sys.exit(note.partition(": ")[2])
    return args


def main() -> None:
    args = parse()
    torch.set_num_threads(1)
    if not args.resume:
        shutil.rmtree(args.out / "pieces", ignore_errors=True)
        args.resume = True  # the links share many runs
    size = gpt.Size(1, 32) if args.quick else gpt.Size(layers=2, width=192)
    search = Search(args, task := Task(args.fortunes, args.hosts, size, 128, args.every))
    missing = [name for name in args.entrants if not importlib.util.find_spec(ENTRANTS[name].package)]
    settings = {name: ENTRANTS[name].start for name in args.entrants if name not in missing}
    courses = [run(args, search, args.links[0], settings)]
    settings = {
        name: each | ENTRANTS[name].faster for name, each in settings.items() if name in args.finalists
    }
    courses += [run(args, search, link, settings) for link in args.links[1:]]
    run_leaders(args, task, search.target, courses[0]["entrants"])

    parameters = sum(param.numel() for param in gpt.GPT(size).parameters())
    heading = (
        f"{parameters:,} parameters on {args.hosts} hosts with {task.tokens} tokens each, to a validation "
        f"loss of {search.target:.3f}."
    )
    notes = [
        f"{ENTRANTS[name].label} did not race, as {ENTRANTS[name].package} is missing." for name in missing
    ]
    text = "\n\n".join([heading, *map(report.tabulate, courses), *notes])
    data = {"parameters": parameters, "hosts": args.hosts, "target": search.target, "courses": courses}
    measuring.report(
        args.out, "race", text, data | {"tried": search.tried}, report.draw(courses, search.target)
    )


if __name__ == "__main__":
    processes.run_main(main)
