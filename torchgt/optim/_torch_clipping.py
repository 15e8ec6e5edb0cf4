"""Moving a call of `clip_grad_norm_` or `clip_grad_value_` from a node's own gradient into the next step.

A node's own gradient does not vanish at the optimum, so clipping it reweights the nodes' data. torch's
functions still do all that they did, and are only watched. The step then restores the gradients, and applies
the same limit to the corrected direction. A gradient that was changed again after the call is the user's own
work, such as a sum of clipped samples with noise, and is left as it is.
"""

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._utils._internals import count_writes, not_compiled, wrap_clipping
from .._utils._sharding import local
from ._clipping import Limit


class _Clipped:
    """One gradient that was clipped, and nothing else since.

    Attributes:
        writes: Its count of writes after the last call.
        limits, undo: For each call, its limit and its factor, or if it limits values, the gradient before it.
    """

    def __init__(self, param: Tensor, gradient: Tensor) -> None:
        self.param, self.gradient, self.writes = param, weakref.ref(gradient), count_writes(gradient)
        self.limits: list[Limit] = []
        self.undo: list[Tensor] = []

    def is_untouched(self) -> bool:
        gradient = self.gradient()
        return gradient is not None and gradient is self.param.grad and count_writes(gradient) == self.writes


class ClipCalls:
    """The calls that have reached one optimizer's parameters since its last step."""

    def __init__(self) -> None:
        self.clipped: dict[Tensor, _Clipped] = {}
        self.limits: list[Limit] = []

    def watch(self, params: Iterable[Tensor]) -> None:
        with _lock:
            _start_watching()
            for param in params:
                _watchers[id(param)] = self

    def add(self, limit: Limit) -> None:
        if limit not in self.limits:
            self.limits.append(limit)

    def undo(self) -> None:
        """Restore the gradients that were clipped, and add their limits to `limits`."""
        untouched = [each for each in self.clipped.values() if each.is_untouched()]
        self.clipped.clear()
        with _own_writes() if untouched else contextlib.nullcontext():
            for clipped in untouched:
                gradient = local(clipped.param.grad)
                for limit, undo in zip(clipped.limits[::-1], clipped.undo[::-1], strict=True):
                    gradient.copy_(undo) if limit.order is None else gradient.div_(undo.to(gradient.device))
                    self.add(limit)


_watchers: "weakref.WeakValueDictionary[int, ClipCalls]" = weakref.WeakValueDictionary()
_lock, _thread = threading.Lock(), threading.local()


def _in_thread() -> "weakref.WeakSet[ClipCalls]":
    """Those that this thread's calls have reached. Simulated nodes need not look at each other's."""
    return vars(_thread).setdefault("watchers", weakref.WeakSet())


@contextlib.contextmanager
def _own_writes() -> Iterator[None]:
    """Gradients that are views of one buffer, as under FSDP, share a count of writes. These do not count."""
    untouched = [each for calls in _in_thread() for each in calls.clipped.values() if each.is_untouched()]
    yield
    for each in untouched:
        if (gradient := each.gradient()) is not None:
            each.writes = count_writes(gradient)


@functools.cache
def _start_watching() -> None:
    wrap_clipping("clip_grad_norm_", _noting_the_order)
    wrap_clipping("clip_grads_with_norm_", _watching_the_norm)  # which the one above calls
    wrap_clipping("clip_grad_value_", _watching_the_value)


def _noting_the_order(clip: Callable[..., Any]) -> Callable[..., Any]:
    @not_compiled
    def watched(parameters: Any, max_norm: Any, norm_type: Any = 2.0, *args: Any, **options: Any) -> Any:
        _thread.order = float(norm_type)
        try:
            return clip(parameters, max_norm, norm_type, *args, **options)
        finally:
            del _thread.order

    return watched


def _watching_the_norm(clip: Callable[..., Any]) -> Callable[..., Any]:
    @not_compiled
    def watched(parameters: Any, max_norm: Any, total_norm: Tensor, *args: Any, **options: Any) -> None:
        factor = functools.cache(lambda: local((float(max_norm) / (total_norm + 1e-6)).clamp(max=1)))
        limit = float(max_norm), getattr(_thread, "order", 2.0)
        _record(
            parameters, *limit, lambda _: factor(), lambda p: clip(p, max_norm, total_norm, *args, **options)
        )

    return watched


def _watching_the_value(clip: Callable[..., Any]) -> Callable[..., Any]:
    @not_compiled
    def watched(parameters: Any, clip_value: Any, *args: Any, **options: Any) -> None:
        _record(
            parameters, float(clip_value), None, torch.clone, lambda p: clip(p, clip_value, *args, **options)
        )

    return watched


def _record(
    parameters: Any,
    size: float,
    order: float | None,
    undo_of: Callable[[Tensor], Tensor],
    clip: Callable[[list[Tensor]], None],
) -> None:
    params = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    ours: dict[ClipCalls, list[Tensor]] = {}
    for param in params if 0 < size < math.inf else ():
        if (watcher := _watchers.get(id(param))) is not None:
            ours.setdefault(watcher, []).append(param)
    records = []
    _in_thread().update(ours)
    for watcher, own in ours.items():
        limit = Limit(size, order, frozenset(map(id, own)))
        for param in dict.fromkeys(own):
            if (gradient := param.grad) is not None:
                if (clipped := watcher.clipped.get(param)) is None or not clipped.is_untouched():
                    clipped = watcher.clipped[param] = _Clipped(param, gradient)
                records.append((clipped, limit, undo_of(local(gradient))))
    with _own_writes() if records else contextlib.nullcontext():
        clip(params)
    for clipped, limit, undo in records:
        clipped.limits.append(limit)
        clipped.undo.append(undo)
