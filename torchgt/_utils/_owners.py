"""Finding the model that an optimizer's parameters belong to, which a parameter does not know."""

import gc
import itertools
import threading
import time
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar

from torch import Tensor, nn

M = TypeVar("M")

stacked_modules: "weakref.WeakSet[Any]" = weakref.WeakSet()


def refuse_stacked(tensors: Iterable[Tensor]) -> None:
    """Without a stacked communicator, a `StackedModule`'s nodes would silently train apart."""
    ids = set(map(id, tensors))
    if any(id(param) in ids for module in list(stacked_modules) for param in module.parameters()):
        raise ValueError(
            "these parameters belong to a StackedModule, so they need a stacked communicator: pass "
            "comm=MatrixCommunicator(topology), or DistributedCommunicator(topology, stacked=True)"
        )


def live_objects(kind: type[M]) -> list[M]:
    """Every instance, except those that `gc.freeze` hides."""
    kinds = [kind]
    for each in kinds:
        kinds.extend(each.__subclasses__())
    # All in one call into C. Another thread that is building a tuple fails if it finds the tuple held here.
    objects: list[Any] = []
    fill, empty = map(objects.extend, map(gc.get_objects, [None])), map(list.clear, [objects])
    found = itertools.compress(objects, map(set(kinds).__contains__, map(type, objects)))
    return list(itertools.chain(filter(None, fill), found, filter(None, empty)))


def named_parameters_of(model: nn.Module) -> dict[str, Tensor]:
    """By name. A model that is not the user's own may have overridden the method."""
    return dict(nn.Module.named_parameters(model))


class _Models:
    """The modules that are no part of another, by their parameters' ids. Simulated nodes share one search."""

    def __init__(self) -> None:
        self._lock, self._searched = threading.Lock(), -1.0
        self._holders: dict[int, list[weakref.ref[nn.Module]]] = {}

    def holding(self, params: Iterable[Tensor], built_by: float) -> list[nn.Module]:
        """For each parameter, the largest model that holds it. `built_by` is a `time.perf_counter()`."""
        if not (ids := [id(param) for param in params if isinstance(param, nn.Parameter)]):
            return []
        with self._lock:
            if self._searched < built_by:
                self._search()
            models = ([ref() for ref in self._holders.get(each, ())] for each in ids)
            found = (next((model for model in each if model is not None), None) for each in models)
            return list({id(model): model for model in found if model is not None}.values())

    def _search(self) -> None:
        self._searched, self._holders = time.perf_counter(), {}
        modules = [module for module in live_objects(nn.Module) if "training" in vars(module)]  # so, built
        parts = {id(child) for module in modules for child in nn.Module.children(module)}
        models = [(model, named_parameters_of(model)) for model in modules if id(model) not in parts]
        for model, params in sorted(models, key=lambda each: -len(each[1])):
            for param in params.values():
                self._holders.setdefault(id(param), []).append(weakref.ref(model))


models = _Models()
