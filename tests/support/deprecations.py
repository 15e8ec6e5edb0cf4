"""Fail on a deprecation warning that a call of ours causes, and on no other.

A filter by module would not do, as libraries often attribute such a warning to a decorator of their own.
"""

import sys
import warnings
from pathlib import Path

from tests.support import ROOT

KINDS = DeprecationWarning, PendingDeprecationWarning, FutureWarning
OURS = [ROOT / name for name in ("torchgt", "recipes", "benchmarks")]
_WRAPPERS = {"contextlib", "functools", "typing_extensions", "warnings", "lightning_utilities"}
_LIGHTNINGS_OWN = "LeafSpec"  # which it uses anywhere in its loop, and we wrap that whole loop
_warn = warnings.warn


class Deprecated(BaseException):
    """No Exception, which the code under test might catch."""


def warn(message, category=None, stacklevel=1, *more, **options):
    kind = type(message) if isinstance(message, Warning) else category or UserWarning
    if issubclass(kind, KINDS) and _LIGHTNINGS_OWN not in str(message):
        frame, library = sys._getframe(1), None
        while frame:  # outward, to the first caller from outside the library that warns
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if package not in _WRAPPERS and package != (library := library or package):
                break
            frame = frame.f_back
        if frame and any(Path(frame.f_code.co_filename).is_relative_to(folder) for folder in OURS):
            raise Deprecated(f"{frame.f_code.co_filename}:{frame.f_lineno}: {message}")
    _warn(message, category, stacklevel + 1, *more, **options)


def install():
    warnings.warn = warn
