"""numba, which is optional and slow to import, so that only those who use a compiled loop load it."""

import functools
import hashlib
import importlib.util
import inspect
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ._memory import holds_values
from ._warn import warn

_FEWEST_TO_COMPILE, _FEWEST_FOR_THREADS = 2**15, 2**15  # numbers

# numba's threads serve one caller at a time, and end the process if they are used after a fork.
_threads_in_use = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _threads_in_use.acquire(blocking=False))


@functools.cache
def has_numba() -> bool:
    if importlib.util.find_spec("numba") is None:
        return False
    try:
        importlib.import_module("numba")
    except ImportError as error:  # numba refuses a NumPy that is newer than it knows
        warn(f"torchgt will run more slowly on the CPU, as numba cannot be imported: {error}")
        return False
    return True


def repays_compiling(tensor: torch.Tensor) -> bool:
    """Whether loops over a tensor like this one can be compiled, and it is large enough to gain by it."""
    return tensor.is_cpu and tensor.numel() >= _FEWEST_TO_COMPILE and holds_values(tensor) and has_numba()


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """It is compiled at its first call, and the result is kept on disk for later processes."""
    import numba

    options |= {"nogil": True, "error_model": "numpy"}
    # numba copies the functions and constants of other files into a kernel, but watches only the kernel's own
    # file. It names the cache after the function, so a name that follows them all never finds a stale one.
    inputs = (
        _source_digest(this := sys.modules[__name__]),
        _inputs_of(sys.modules[function.__module__], {this}),
    )
    function.__qualname__ += "_" + hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder can be written to
        return numba.njit(function, **options)


def _inputs_of(module: ModuleType, seen: set[ModuleType]) -> list[Any]:
    """A module's source and constants, and those of the modules in its package whose names it imports."""
    seen.add(module)
    inputs: list[Any] = [_source_digest(module)]
    for name, value in list(vars(module).items()):
        if isinstance(value, int | float | str | tuple) and not name.startswith("__"):
            inputs.append((name, value))
        elif (origin := inspect.getmodule(value)) and origin not in seen and _top(origin) == _top(module):
            inputs += _inputs_of(origin, seen)
    return inputs


def _top(module: ModuleType) -> str:
    return module.__name__.partition(".")[0]


@functools.cache
def _source_digest(module: ModuleType) -> str:
    file = Path(module.__file__ or "")
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""


@functools.cache
def _start_threads() -> None:
    """numba shares OpenMP with torch, and on starting sets its number of threads to that of the cores."""
    import numba

    chosen = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != chosen:
        torch.set_num_threads(chosen)


def with_threads(size: int, kernel: Callable[..., Any], *args: Any) -> Any:
    """`kernel(threads, *args)`, with as many threads as torch uses if `size` numbers are worth them."""
    import numba

    _start_threads()
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads == 1 or size < _FEWEST_FOR_THREADS or not _threads_in_use.acquire(blocking=False):
        return kernel(1, *args)
    try:
        if numba.get_num_threads() != threads:
            numba.set_num_threads(threads)
        return kernel(threads, *args)
    finally:
        _threads_in_use.release()
