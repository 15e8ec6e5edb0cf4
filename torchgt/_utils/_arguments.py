"""Argument checks shared by every layer."""

import math
import operator
from collections.abc import Collection, Iterable
from datetime import timedelta
from typing import Any

import torch


def as_integer(name: str, value: Any, minimum: int | None = None) -> int:
    """Return a Python, NumPy or 0-d torch integer as an `int`."""
    try:
        if isinstance(value, bool) or getattr(value, "dtype", None) is torch.bool:
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite, non-negative number as a `float`."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, got {value}")
    return number


def as_seconds(name: str, value: Any) -> float:
    """Return a positive `timedelta` as a `float`."""
    if not isinstance(value, timedelta):
        raise TypeError(f"{name} must be a datetime.timedelta, such as timedelta(seconds=60); got {value!r}")
    if value <= timedelta(0):
        raise ValueError(f"{name} must be positive, got {value}")
    return value.total_seconds()


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def name_nodes(nodes: Iterable[Any], limit: int = 8) -> str:
    """'node 3' or 'nodes 0, 1, 2', shortened when there are many."""
    names = [str(node) for node in nodes]
    if len(names) == 1:
        return f"node {names[0]}"
    more = f", ... ({len(names)} in all)" if len(names) > limit else ""
    return f"nodes {', '.join(names[:limit])}{more}"


def as_text(name: str) -> str:
    """Spell out the characters that a terminal or a log would act on, such as escapes and line breaks."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in name)
