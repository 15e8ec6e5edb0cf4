"""Choosing a compressor by name."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from torchgt.compression import Cast, Compact, Compressor, Quantize, TopK

_KINDS: dict[str, Callable[[int], Compressor]] = {
    "compact": Compact,
    "quantize": Quantize,
    "top": lambda percent: TopK(percent / 100),
}
NAMES = "compact-BITS (try compact-4), quantize-BITS, top-PERCENT or bfloat16"


def named(text: str) -> Compressor:
    """An argparse type."""
    if text == "bfloat16":
        return Cast()
    if not (match := re.fullmatch(f"({'|'.join(_KINDS)})-([0-9]+)", text)):
        raise argparse.ArgumentTypeError(f"expected {NAMES}; got {text!r}")
    try:
        return _KINDS[match[1]](int(match[2]))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_flag(add: Callable[..., Any]) -> None:
    add("--compressor", type=named, metavar="NAME", help=f"{NAMES}; default: none")
