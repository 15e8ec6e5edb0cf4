"""What a model learns on about 0.14 bits per parameter and step: `GTLoCo` against its rivals.

The nodes are stacked in one process, and nothing is timed. `GTLoCo` has its defaults, and only its learning
rate is tuned. The rivals, which are our own versions, have their outer settings tuned too. All-reduce takes
as many steps, and sends hundreds of times more.
"""

import argparse
import sys

from _equal_bytes import fashion, fine_tuning, pretraining
from _harness import fortunes, measuring
from _harness.recipes import InputError

TASKS = {"pretraining": pretraining, "fashion": fashion, "fine-tuning": fine_tuning}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tasks, quick = parser.add_subparsers(dest="task", required=True), "--quick" in sys.argv
    for name, task in TASKS.items():
        shared = measuring.parser("equal_bytes", None, resumable=True)
        own = tasks.add_parser(name, parents=[shared], add_help=False, description=task.__doc__)
        own.add_argument("--tune", action=argparse.BooleanOptionalAction, default=not quick, help="search")
        task.add_flags(own, quick)
    args = parser.parse_args()
    try:
        text, data = TASKS[args.task].run(args)
    except (InputError, fortunes.Missing) as error:
        parser.error(str(error).removesuffix(", or add --download"))
    measuring.report(args.out, args.task, text, data)


if __name__ == "__main__":
    main()
