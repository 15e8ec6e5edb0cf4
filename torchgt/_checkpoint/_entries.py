"""Turning a user's objects into a file's entries, and back again with a way to undo it."""

import copy
import functools
import random
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from .._utils._internals import is_module_state_dict, pytree
from .._utils._placeholders import refuse_meta
from .._utils._random_state import get_random_state, set_random_state
from .._utils._sharding import (
    Shards,
    describe,
    is_sharded,
    local,
    reshard,
    sharded_like,
    shards_of,
)
from .._utils._warn import warn
from ..data._even import owner_of
from ..data._passes import keep_pass
from ..data._place import load_place, saved_place
from ..optim._base import NetworkOptimizer, announce_move, prepare_load
from ..optim._interface._layout import trainable
from ._modules import check_shapes, named_as, renamed_for, resized_on_load, take_shapes

_GENERATORS = torch.Generator, np.random.Generator, random.Random


def unwrap(value: Any) -> Any:
    """The torchgt optimizer inside the wrapper of Accelerate, Lightning or Opacus; anything else as it is."""
    if isinstance(value, torch.optim.Optimizer):
        inner = unwrap(getattr(value, "original_optimizer", None) or getattr(value, "optimizer", None))
        if isinstance(inner, NetworkOptimizer):
            return inner
    return value


def flatten(state: Mapping[str, Any]) -> dict[str, Any]:
    """`state` with a name for each object, also for those in lists and dicts."""
    if not isinstance(state, Mapping) or not all(isinstance(name, str) for name in state):
        raise TypeError(
            "state must be a dict by name, such as {'model': model, 'optimizer': optimizer}; got "
            f"{type(state).__name__}"
        )
    flat = {}
    for name, value in state.items():
        if isinstance(value, Mapping) and "torchgt" in value and "param_groups" in value:
            raise TypeError(f"{name!r} is an optimizer's state_dict(); pass the optimizer itself")
        if isinstance(value, DataLoader) and kind_of(value) == "value":
            raise TypeError(
                f"{name!r} is a DataLoader, which cannot save its position. Leave it out and save between "
                "epochs (with any generator of its own), or use a loader with state_dict(), as torchgt.data's"
            )
        if _items(value) and is_live(value):
            flat.update(flatten({f"{name}.{key}": item for key, item in _items(value).items()}))
        else:
            flat[name] = unwrap(value)
    return flat


def refuse_state_dicts(state: Mapping[str, Any]) -> None:
    """A model's `state_dict()` would pass for a plain value, and the model would silently stay as it is."""
    for name, value in state.items():
        if is_module_state_dict(value):
            raise TypeError(
                f"{name!r} is a model's state_dict(); pass the model itself to have it restored, or leave it "
                "out to have the saved dict returned"
            )


def _items(value: Any) -> dict[Any, Any]:
    if type(value) in (list, tuple):
        return dict(enumerate(value))
    return value if type(value) is dict else {}


def is_live(value: Any) -> bool:
    """Whether it must be restored in place, as others hold on to it."""
    if items := _items(value):
        return all(map(is_live, items.values()))
    if isinstance(value, Tensor):
        return isinstance(value, nn.Parameter) or (value.requires_grad and value.is_leaf)
    return kind_of(value) != "value"


def kind_of(value: Any) -> str:
    for kind, cls in (("module", nn.Module), ("tensor", Tensor), ("generator", _GENERATORS)):
        if isinstance(value, cls):
            return kind
    return "object" if hasattr(value, "state_dict") and hasattr(value, "load_state_dict") else "value"


def is_saved_as(entry: Mapping[str, Any], target: Any) -> bool:
    """Earlier releases saved a torchgt optimizer that Opacus had wrapped under the wrapper's type."""
    about = entry["state"].get("torchgt") if isinstance(entry["state"], Mapping) else None
    return type(target).__name__ in (entry["type"], isinstance(about, Mapping) and about.get("method"))


def shards_in(state: Mapping[str, Any]) -> list[Shards]:
    """The ranks that share each sharded model, tensor or optimizer."""
    found = []
    for name, value in state.items():
        tensors = {name: value}
        if isinstance(value, nn.Module):
            reshard(value)
            tensors = dict(value.named_parameters(name))
        elif isinstance(value, NetworkOptimizer):
            tensors = {f"parameter {i} of {name!r}": p for i, p in enumerate(trainable(value.param_groups))}
        found.append(shards_of(tensors))
    return list(filter(None, found))


def encode(name: str, value: Any) -> dict[str, Any]:
    kind, sharding = kind_of(value), {}
    if kind == "tensor":
        sharding = _sharding({name: value})
        saved = local(value.detach()).clone()  # torch.save would write the whole buffer behind a view
    else:
        saved = _plain(value if kind == "value" else _accessors(value)[0](), arrays=kind == "generator")
    if kind == "module":
        sharding = _sharding(saved)
        saved.update({key: local(saved[key]) for key in sharding})
        saved.update({key: None for key, each in saved.items() if is_lazy(each)})
        refuse_meta(saved, "save_checkpoint")
    if any(map(is_sharded, pytree.tree_leaves(saved))):
        raise TypeError(
            f"{name!r} holds sharded tensors, which can be restored only into a model or a tensor. Pass "
            "those themselves, or save each one's full_tensor()"
        )
    entry = {"kind": kind, "type": type(value).__name__, "state": saved}
    if kind == "object":
        entry |= saved_place(value)  # a loader of any library may be in the middle of even_batches
    return {**entry, "sharding": sharding} if sharding else entry


def _sharding(tensors: Mapping[str, Any]) -> dict[str, str]:
    return {key: describe(value) for key, value in tensors.items() if is_sharded(value)}


def _accessors(value: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    if isinstance(value, torch.Generator):
        return value.get_state, value.set_state
    if isinstance(value, np.random.Generator):
        return lambda: value.bit_generator.state, lambda state: setattr(value.bit_generator, "state", state)
    if isinstance(value, random.Random):
        return value.getstate, value.setstate
    return value.state_dict, value.load_state_dict


def _plain(value: Any, arrays: bool = False) -> Any:
    """Without NumPy scalars, which metrics and schedulers pick up and `weights_only=True` refuses."""
    if type(value) is dict:
        return {key: _plain(item, arrays) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(item, arrays) for item in value)
    if isinstance(value, np.generic) or (arrays and isinstance(value, np.ndarray)):
        return value.tolist()
    return value


def random_state() -> dict[str, Any]:
    return _plain(get_random_state(), arrays=True)


class Restore:
    """Puts a file's contents into the user's objects.

    Models and torchgt's optimizers are checked by `prepare` and changed by `commit`. Whether any other object
    accepts its state shows only by trying, so `attempt` does that in a way that `undo` can take back.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state
        self._trials: list[tuple[str, Callable[[], Any], Callable[[Any], Any], Any]] = []
        self._undo: list[Callable[[], object]] = []
        self._weights: list[tuple[Any, Any]] = []
        self._commits: list[Callable[[], None]] = []

    def prepare(self, contents: dict[str, Any]) -> None:
        entries = named_as(contents["entries"], self._state)
        for name, entry in entries.items():
            if (
                entry["kind"] == "tensor"
                and "sharding" in entry
                and kind_of(self._state.get(name)) == "value"
            ):
                raise ValueError(f"the saved {name!r} is one shard; pass a sharded tensor to restore it into")
        # Models come first, as they may give shapes to an optimizer's parameters.
        for name, target in sorted(self._state.items(), key=lambda item: kind_of(item[1]) != "module"):
            kind = kind_of(target)
            if name not in entries:
                if kind == "value" or not is_live(target):
                    continue  # a default
                raise ValueError(f"this checkpoint has no {name!r}; it has {', '.join(map(repr, entries))}")
            entry = entries[name]
            if kind == "value" and entry["kind"] in ("value", "tensor"):
                continue
            if kind != entry["kind"] or (kind == "object" and not is_saved_as(entry, target)):
                what = "another method" if isinstance(target, torch.optim.Optimizer) else "another type"
                raise ValueError(
                    f"the saved {name!r} is of {what}: {entry['type']}, not {type(target).__name__}. Build "
                    "it as the run that saved it did, or use another folder"
                )
            self._prepare_one(name, target, entry["state"], entry.get("sharding", {}))
            if "even_batches" in entry or saved_place(target):
                get, put = functools.partial(saved_place, target), functools.partial(load_place, target)
                self._trials.append((name, get, put, entry))
        self._trials.append(("random state", get_random_state, set_random_state, contents["random"]))
        left = [n for n, e in entries.items() if n not in self._state and e["kind"] in ("module", "object")]
        if left and self._commits:
            warn(f"resuming without {left}, which the checkpoint also holds")

    def _prepare_one(self, name: str, target: Any, saved: Any, sharding: Mapping[str, str]) -> None:
        if isinstance(target, NetworkOptimizer):
            self._commits.append(prepare_load(target, saved))
        elif isinstance(target, nn.Module):
            refuse_meta(target.state_dict(), "load_checkpoint")
            saved, sharding = renamed_for(target, saved), named_as(sharding, target.state_dict())
            take_shapes(target, saved, self._undo)
            resized = {key: saved[key] for key in resized_on_load(target, saved)}
            check_shapes(name, saved, target.state_dict() | resized, sharding)
            self._weights.append((target, saved))
        elif isinstance(target, Tensor):
            refuse_meta({name: target}, "load_checkpoint")
            check_shapes(name, {name: saved}, {name: target}, sharding)
            self._weights.append((target, saved))
        else:
            self._undo.append(keep_pass(owner_of(target)))
            self._trials.append((name, *_accessors(target), saved))

    def attempt(self) -> None:
        for name, get, put, saved in self._trials:
            self._undo.append(functools.partial(put, copy.deepcopy(get())))
            try:
                put(saved)
            except Exception as error:
                raise ValueError(f"{name!r} refused its saved state: {error!r}") from error

    def undo(self) -> None:
        while self._undo:
            self._undo.pop()()

    @torch.no_grad()
    def commit(self) -> None:
        for target, saved in self._weights:
            if isinstance(target, Tensor):
                local(target).copy_(local(saved))
                announce_move([target])
            else:
                own, saved = target.state_dict(), copy.copy(saved)
                saved.update({key: sharded_like(own[key], local(saved[key])) for key in _sharding(own)})
                saved.update({key: each for key, each in own.items() if is_lazy(each)})
                target.load_state_dict(saved)
                announce_move(target.parameters())
        for commit in self._commits:
            commit()
