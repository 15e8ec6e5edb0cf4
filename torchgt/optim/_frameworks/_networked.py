"""The optimizers whose network reaches beyond this process."""

import itertools
import weakref
from collections.abc import Iterable
from typing import Any

optimizers: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()
"""The larger its number, the later an optimizer was built or stepped."""
_numbers = itertools.count()


def note(optimizer: Any) -> None:
    optimizers[optimizer] = next(_numbers)


def among(wrappers: Iterable[Any]) -> list[Any]:
    """Those that these are, or that Accelerate has wrapped in them."""
    inner = (getattr(each, "optimizer", each) for each in wrappers)
    return [each for each in inner if each in optimizers]
