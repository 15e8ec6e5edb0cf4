"""A race to a validation loss: a GPT of a million parameters, in real processes, over links with delay.

Each host reads another language. Every entrant is tuned for every course on seed 0, and timed on another.
It needs Linux and root. torchft and hivemind each want an environment of their own: run it there with
`--entrants diloco` or `--entrants hivemind`, and then here with `--resume` and the same `--out`.
"""

import argparse
import shutil
import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import fortunes, limited_links, measuring, processes
from _harness.measuring import count
from _harness.recipes import gpt, positive
from _harness.relay import LongLink
from _race import checks, report
from _race.entrants import ALONE, ENTRANTS
from _race.heat import LANGUAGES, Heat, Mark, NotInstalled, Task, finish
from _race.search import Search

Course = tuple[int, LongLink]

COURSES = ["4x100:25:2", "4x20:75:5", "4x1000:1", "8x100:25:2"]


def course(text: str) -> Course:
    """An argparse type."""
    hosts, _, link = text.partition("x")
    if not 2 <= int(hosts) <= limited_links.MAX_RANKS:
        raise ValueError(text)
    return int(hosts), LongLink.parse(link)


def timed(heat: Heat) -> list[Mark]:
    """On a busy CPU the referee sees the finish only once the hosts stop, so a short run is tried first."""
    if ENTRANTS[heat.name].dial != "period" and heat.steps >= 3 * heat.every:  # local steps need more
        marks = replace(heat, steps=heat.steps // 3).run()
        if finish(marks, heat.task.target):
            return marks
    return heat.run()


def run(args: argparse.Namespace, task: Task, search: Search, hosts: int, link: LongLink) -> dict[str, Any]:
    seconds, steps = (0.2, 4) if args.quick else (2, 8)
    job = hosts, link, link, seconds, steps
    check = measuring.piece(args, job, partial(processes.launch, checks.check, *job))[0]
    alone = Heat(task, ALONE, {"lr": 1e-3}, hosts, link, 1, 4 * args.every, args.every)
    first, *_, last = measuring.piece(args, alone, partial(alone.run, judged=False))
    entrants, missing = {}, []
    for name in args.entrants:
        try:
            settings = search.best(name, hosts, link)
            heat = replace(alone, name=name, settings=settings, seed=args.seed, steps=args.max_steps)
            entrants[name] = {
                "settings": settings,
                "marks": measuring.piece(args, heat, partial(timed, heat)),
            }
        except NotInstalled as error:
            missing.append(str(error))
    return {
        "name": f"{hosts} hosts, {link}",
        "hosts": hosts,
        "link": asdict(link),
        "check": check,
        "alone": (last["seconds"] - first["seconds"]) / (last["step"] - first["step"]),
        "entrants": entrants,
        "missing": missing,
    }


def parse() -> argparse.Namespace:
    parser = measuring.parser("race", __doc__, resumable=True)
    add, names = parser.add_argument, [name for name in ENTRANTS if name != ALONE]
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    add(
        "--courses",
        nargs="+",
        type=course,
        default=list(map(course, COURSES)),
        metavar="HOSTSxMBIT:DELAY[:JITTER]",
        help=f"with times in ms ({' '.join(COURSES)})",
    )
    add("--entrants", nargs="+", choices=names, default=names)
    add("--target", type=positive, default=2.6, help="in nats a byte (2.6)")
    add("--max-steps", type=count, default=600, help="(600)")
    add("--every", type=count, default=10, help="steps between evaluations (10)")
    add("--seed", type=count, default=1, help="of the timed runs (1)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search, or take the first guess")
    if parser.parse_args().quick:
        parser.set_defaults(courses=[(2, LongLink(100, 10))], target=5.0, max_steps=60, every=2, tune=False)
    args = parser.parse_args()
    if args.max_steps < args.every:
        parser.error(f"--max-steps must be at least --every, which is {args.every}")
    try:
        fortunes.load(args.fortunes, LANGUAGES)
    except ValueError as error:
        parser.error(str(error))
    if note := limited_links.why_unavailable(args.courses[0][1]):
        sys.exit(note.partition(": ")[2])
    return args


def main() -> None:
    args = parse()
    torch.set_num_threads(1)
    if not args.resume:
        shutil.rmtree(args.out / "pieces", ignore_errors=True)
        args.resume = True  # the courses share many runs
    size, tokens = (gpt.Size(1, 32), 128) if args.quick else (gpt.Size(layers=5, width=128), 512)
    task = Task(args.fortunes, size, tokens, args.target)
    search = Search(args, task, args.courses[0] if args.quick else course(COURSES[0]))
    courses = [run(args, task, search, *each) for each in args.courses]

    parameters = sum(param.numel() for param in task.model(0).parameters())
    heading = (
        f"{parameters:,} parameters, and {tokens} tokens a host, to a validation loss of {args.target:g}."
    )
    notes = dict.fromkeys(note for each in courses for note in each["missing"])
    text = "\n\n".join([heading, *(report.tabulate(each, args.target) for each in courses), *notes])
    data = {"parameters": parameters, "target": args.target, "courses": courses, "tried": search.tried}
    measuring.report(args.out, "race", text, data, report.draw(courses, args.target))


if __name__ == "__main__":
    processes.run_main(main)
