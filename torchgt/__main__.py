"""The `torchgt` command, which also runs as `python -m torchgt`."""

import argparse
import json
import sys
import time
import unicodedata
from collections.abc import Sequence
from typing import Any

from ._utils._arguments import as_text
from .comm._p2p.consortium import _key_files
from .comm._p2p.consortium._survey import survey
from .comm._p2p.protocol._register import Register

_WATCH_SECONDS = 2.0
_HEADINGS = "Node", "Name", "Present", "Step", "Steps/s", "Mbit/s", "Delay, ms", "Notes"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="torchgt", description="Set up and watch a run among several sites."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    keygen = commands.add_parser("keygen", help="make this site's private key, and print its public key")
    keygen.add_argument("file", help="where to write the private key; it is never written over a file")
    status = commands.add_parser("status", help="show who is present, and how each member is doing")
    status.add_argument("members", help="the members file")
    status.add_argument(
        "--key", required=True, help="the private key of any member, even of one that is running"
    )
    status.add_argument("--json", action="store_true", help="print a list with an object for each member")
    status.add_argument("--watch", action="store_true", help="ask again every two seconds, until Ctrl-C")
    args = parser.parse_args(arguments)
    try:
        if args.command == "keygen":
            public = _key_files.generate(args.file)
            _print(f"Wrote a private key to {as_text(args.file)}. Keep it on this machine.")
            _print(f"Its public key, for every site's members file, is:\n{public}")
        else:
            _status(args)
    except (ValueError, OSError) as error:
        parser.exit(2, f"torchgt {args.command}: {as_text(str(error))}\n")
    except KeyboardInterrupt:
        parser.exit(0 if getattr(args, "watch", False) else 130)


def _status(args: argparse.Namespace) -> None:
    while True:
        register, rows = survey(args.members, args.key)
        clear = "\x1b[H\x1b[2J" * (args.watch and sys.stdout.isatty())
        _print(json.dumps(rows) if args.json else clear + table(register, rows) + "\n" * args.watch)
        if not args.watch:
            return
        time.sleep(_WATCH_SECONDS)


def _print(text: str) -> None:
    """A terminal that lacks a name's letters gets their escapes."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def table(register: Register, rows: Sequence[dict[str, Any]]) -> str:
    cells = [_HEADINGS] + [
        (
            str(row["node"]),
            as_text(row["name"]),
            "yes" if row["present"] else "no",
            "-" if row["step"] is None else f"{row['step']:,}",
            _figure(row["steps_per_second"], 1),
            _figure(row["bits_per_second"], 1e-6),
            _figure(row["delay_seconds"], 1e3),
            as_text("; ".join(row["notes"])),
        )
        for row in rows
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(text: str, column: int) -> str:
        space = " " * (widths[column] - _width(text))
        return text + space if _HEADINGS[column] in ("Name", "Present", "Notes") else space + text

    count = f"{sum(row['present'] for row in rows)} of {len(rows)} members present"
    title = (
        f"Run {register.run}: " * bool(register.run)
        + count
        + f", quorum {register.quorum}" * (register.quorum > 1)
    )
    return "\n".join([title, "", *("  ".join(map(padded, row, range(len(row)))).rstrip() for row in cells)])


def _figure(value: float | None, scale: float) -> str:
    if value is None:
        return "-"
    return f"{value * scale:,.0f}" if value * scale >= 10 else f"{value * scale:.2g}"


def _width(text: str) -> int:
    """The columns that a terminal gives it."""
    return sum(
        1 + (unicodedata.east_asian_width(each) in "WF") for each in text if not unicodedata.combining(each)
    )


if __name__ == "__main__":
    main()
