"""Command lines whose mistakes end in one line, not in a usage page or a traceback."""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn


class InputError(Exception):
    """Something that the user can put right. The message says what, and how."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")

    @contextmanager
    def parsed(self, argv: Sequence[str] | None) -> Iterator[argparse.Namespace]:
        """Give the arguments to a block, and end in one line if it meets a mistake or Ctrl-C."""
        try:
            yield self.parse_args(argv)
        except InputError as error:
            self.error(str(error))
        except KeyboardInterrupt:
            self.exit(130, "interrupted\n")


def make_folder(folder: Path) -> None:
    """Find out before training, not after, whether the results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to --out {folder}: {error.strerror}") from error


def show(text: str) -> None:
    """Print in one write, which other processes cannot split, whatever characters the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(f"{text}\n".encode(encoding, "replace").decode(encoding), end="", flush=True)


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")


def integer(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    """An argparse type for whole numbers in a range."""

    def parse(text: str) -> int:
        try:
            value = int(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}") from None
        if value < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, got {value}")
        if value > maximum:
            raise argparse.ArgumentTypeError(f"must be at most {maximum}, got {value}")
        return value

    return parse


def positive(text: str) -> float:
    """An argparse type for finite numbers above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a finite number above 0, got {text!r}")
    return value
