"""Fitting a saved model to the one in hand: its names, and the shapes that tensors take on first use."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._utils._internals import is_module_state_dict, unset_buffers
from .._utils._placeholders import materialize
from .._utils._sharding import describe, local

_WRAPPED = "_orig_mod", "_module"  # what torch.compile and Opacus put before the keys of a module


def plain_name(key: str) -> str:
    """A key of a state dict, as it is where no part of the model is compiled or made private."""
    return ".".join(part for part in key.split(".") if part not in _WRAPPED)


def named_as(saved: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """`saved`, with those keys replaced that differ from one of `names` only by such wrappers."""
    own = {plain_name(name): name for name in names}
    return {own.get(plain_name(key), key): value for key, value in saved.items()}


def renamed_for(module: nn.Module, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """A saved state dict under the keys that `module` uses, whichever parts of either are compiled."""
    paths = [path for path, _ in module.named_modules(remove_duplicate=False)]
    if all(name == plain_name(name) for name in (*paths, *saved)):
        return saved
    unset = (
        f"{path}.{name}".lstrip(".")
        for path, owner in module.named_modules()
        for name in unset_buffers(owner)
    )
    renamed = OrderedDict(named_as(saved, [*unset, *module.state_dict()]))
    if is_module_state_dict(saved):  # each module's version. A wrapper comes first, so what it wraps wins
        vars(renamed).update({name: named_as(versions, paths) for name, versions in vars(saved).items()})
    return renamed


def take_shapes(module: nn.Module, saved: Mapping[str, Any], undo: list[Callable[[], object]]) -> None:
    """Shape lazy parameters, and buffers that are still empty or None, as they were saved.

    That cannot wait until nothing else may fail, as an optimizer's state is checked against the parameters.
    """
    for prefix, owner in module.named_modules():
        buffers = dict(owner.named_buffers(recurse=False)) | dict.fromkeys(unset_buffers(owner))
        for name, own in (dict(owner.named_parameters(recurse=False)) | buffers).items():
            if not isinstance(there := saved.get(f"{prefix}.{name}" if prefix else name), Tensor):
                continue
            if own is not None and is_lazy(own):
                undo.append(_made_lazy_again(own))
                materialize(own, there.shape, own.device.type)
            elif name in buffers and (own is None or own.numel() == 0 < there.numel()):
                undo.append(lambda owner=owner, name=name, own=own: setattr(owner, name, own))  # type: ignore[misc]
                beside = next((each for each in (own, *module.parameters()) if each is not None), there)
                setattr(owner, name, torch.empty_like(there, device=beside.device))


def _made_lazy_again(tensor: Tensor) -> Callable[[], None]:
    kind, data = type(tensor), tensor.data

    def undo() -> None:
        tensor.data, tensor.__class__ = data, kind

    return undo


def resized_on_load(module: nn.Module, saved: Mapping[str, Any]) -> set[str]:
    """The buffers of another shape that their own module resizes as it loads, as quantization's do."""
    found = set()
    for prefix, owner in module.named_modules():
        keys = {
            f"{prefix}.{name}" if prefix else name: each for name, each in owner.named_buffers(recurse=False)
        }
        other = {k for k, t in keys.items() if isinstance(saved.get(k), Tensor) and saved[k].shape != t.shape}
        if other and not list(owner.parameters()):
            state = owner.state_dict()  # which has the versions that loading looks at
            state.update({key: saved.get(f"{prefix}.{key}" if prefix else key) for key in state})
            try:
                copy.deepcopy(owner).load_state_dict(state)
            except RuntimeError:
                continue
            found |= other
    return found


def check_shapes(
    name: str, saved: Mapping[str, Any], own: Mapping[str, Any], sharding: Mapping[str, str]
) -> None:
    def shape(state: Mapping[str, Any], key: str) -> str:
        if key not in state:
            return "is missing"
        if state[key] is None or is_lazy(state[key]):
            return "is lazy"
        return (
            f"has shape {tuple(local(state[key]).shape)}"
            if isinstance(state[key], Tensor)
            else "is no tensor"
        )

    for key in {**own, **saved}:
        if key in saved and key in own and key.endswith("_extra_state"):
            continue
        # The first release saved a model's shards as they were, so those describe themselves.
        there, here = sharding.get(key) or describe(saved.get(key)), describe(own.get(key))
        if key in saved and key in own and there != here:
            raise ValueError(
                f"the saved {name!r} is of another sharding: {key!r} is {there} there, and {here} here. "
                "Resume with the model and mesh that saved it, or start a new run from its mean model"
            )
        if (there := shape(saved, key)) != (here := shape(own, key)):
            raise ValueError(
                f"the saved {name!r} is of another model: {key!r} {there} there, and {here} here. Build it "
                "as the run that saved it did, or use another folder"
            )
