"""Refusing to save a model that has diverged, whose checkpoints would replace the good ones."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._models._health import allowed_in, flaw_of, is_weight, weights_of
from .._utils._internals import is_module_state_dict, pytree
from .._utils._memory import holds_values
from .._utils._sharding import local
from ..optim._base import NetworkOptimizer, all_optimizers
from ..optim._interface._layout import trainable
from ._entries import is_live

Checked = Iterator[tuple[str, Tensor, tuple[str, ...]]]
"""A label, a tensor, and the infinities that it may hold."""


def refuse_diverged(state: Mapping[str, Any], entries: Mapping[str, Any]) -> None:
    for name, value in state.items():
        for label, tensor, allowed in _checked(name, value, entries[name]["state"]):
            if flaw := flaw_of(tensor, allowed):
                raise FloatingPointError(
                    f"{label} holds {flaw}, so nothing was saved, and the earlier checkpoints are kept. "
                    "Resume from one with load_checkpoint, with a lower learning rate or without the data "
                    "that caused it. To keep this state for study, use torch.save"
                )


def _checked(name: str, value: Any, saved: Any) -> Checked:
    if isinstance(value, nn.Module):
        yield from ((f"{key!r} of {name!r}", t, allowed_in(key)) for key, t in weights_of(value).items())
    elif isinstance(value, torch.optim.Optimizer):
        allowed = () if isinstance(value, NetworkOptimizer) else ("-inf",)
        yield from ((f"a parameter of {name!r}", param, allowed) for param in trainable(value.param_groups))
        tensors = filter(torch.is_tensor, pytree.tree_leaves(saved.get("state")))
        yield from ((f"the state of {name!r}", tensor, ("inf", "-inf")) for tensor in tensors)
    elif isinstance(value, Tensor):
        if is_live(value) and value.requires_grad:
            yield repr(name), value, allowed_in(name)
    else:  # a model's state_dict() among plain values, as in Lightning's checkpoints
        for each in filter(is_module_state_dict, pytree.tree_leaves(value, is_leaf=is_module_state_dict)):
            trained = {_address(p) for o in all_optimizers() for p in trainable(o.param_groups)} - {0}
            for key, item in each.items():
                if torch.is_tensor(item) and (is_weight(key) or _address(item) in trained):
                    yield f"{key!r} of {name!r}", item, allowed_in(key)


def _address(tensor: Tensor) -> int:
    """The same for a parameter and its entry in a state dict, and 0 where there is none."""
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided:
        return 0
    tensor = local(tensor.detach())
    return tensor.data_ptr() if holds_values(tensor) else 0
