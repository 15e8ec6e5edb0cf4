"""A digest of an object that changes whenever its data or the code that it runs do.

The user's own functions and classes are followed through their code, closures and the globals that they read.
An installed package's are known by name, version and file. What cannot be read gets a digest that never
recurs.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import inspect
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..topology._topology import Topology, mixing_of

_PACKAGE = Path(__file__).resolve().parents[1]
_ATOMS = type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype, torch.device
# Python fills these in by itself, some of them only when an instance is first pickled.
_AUTOMATIC = {"__dict__", "__weakref__", "__slotnames__", "_abc_impl", "__firstlineno__", "__module__"}


def fingerprint(value: Any) -> str:
    return _Walk().digest(value).hex()


@functools.cache
def of_package() -> str:
    sources = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    return fingerprint([sources, str(torch.__version__), sys.version_info[:2]])


@functools.cache
def _installed(name: str | None) -> tuple[str, str] | None:
    """The version and the file's digest of a module that is not the user's own."""
    if name in ("__main__", "__mp_main__") or (module := sys.modules.get(name or "builtins")) is None:
        return None
    version = str(getattr(sys.modules.get(module.__name__.partition(".")[0]), "__version__", ""))
    if not isinstance(file := vars(module).get("__file__"), str) or not Path(file).is_file():
        return version, ""
    roots = [str(_PACKAGE), sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if not any((path := Path(file).resolve()).is_relative_to(Path(root).resolve()) for root in roots):
        return None
    return version, hashlib.sha256(path.read_bytes()).hexdigest()


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes]] = {}  # it keeps each object, so that no id is used again

    def digest(self, value: Any) -> bytes:
        if type(value) in _ATOMS:
            return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            total = hashlib.sha256(type(value).__qualname__.encode())
            for part in self._parts(value):
                total.update(part if isinstance(part, memoryview) else self.digest(part))
            self._seen[id(value)] = value, total.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        if type(value) in (list, tuple):
            return value
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, torch.Tensor) and value.layout is torch.strided:
            raw = value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
            return value.dtype, tuple(value.shape), value.requires_grad, raw.data
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return str(value.dtype), value.shape, np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        if isinstance(value, Topology):  # whose other attributes are filled in as they are needed
            return mixing_of(value).digest, mixing_of(value).from_digraph
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars
        if inspect.ismodule(value):
            own = ((name, each) for name, each in list(vars(value).items()) if not name.startswith("__"))
            return _installed(value.__name__) or list(own)
        if inspect.isclass(value):
            own = ((name, each) for name, each in vars(value).items() if name not in _AUTOMATIC)
            return value.__qualname__, value.__bases__, _installed(value.__module__) or list(own)
        if inspect.isfunction(value):
            return _function_parts(value)
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
            return [value.__wrapped__]
        return _pickled_parts(value)


def _pickled_parts(value: Any) -> Iterable[Any]:
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # each type has its own way to refuse
        is_plain = type(value).__module__ in ("_thread", "_io", "dataclasses")
        return [] if is_plain else [uuid.uuid4().hex]
    if isinstance(parts, str):
        return parts, getattr(value, "__module__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _function_parts(function: Any) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has not been assigned yet
            yield cell.cell_contents
    if installed := _installed(function.__globals__.get("__name__")):
        yield function.__module__, function.__qualname__, installed
        return
    yield function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
    for instruction in _instructions(function.__code__):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield function.__globals__.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            for package in (None, function.__globals__.get("__package__")):
                with contextlib.suppress(ImportError, ValueError):
                    yield importlib.import_module("." * bool(package) + instruction.argval, package)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
