"""The user's optimizers, seen as one."""

import copy
import inspect
import io
import itertools
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._internals import pytree
from ..._utils._memory import holds_values
from ..._utils._sharding import is_sharded
from .._base import NetworkOptimizer, parameters_of

_COUPLING = ("Muon", "Adafactor", "Shampoo", "SOAP", "Lamb", "LARS")  # by name, as many libraries have them


def checked(given: Any, is_stacked: bool) -> list[torch.optim.Optimizer]:
    optimizers = list(given) if isinstance(given, list | tuple) else [given]
    if not optimizers or not all(isinstance(each, torch.optim.Optimizer) for each in optimizers):
        raise TypeError(
            f"GTLoCo takes an optimizer or a list of them, got {type(given).__name__}. Build one first, as "
            "in GTLoCo(torch.optim.AdamW(model.parameters()))"
        )
    for each in optimizers:
        if reason := _refusal(each, is_stacked):
            raise ValueError(f"GTLoCo cannot take {type(each).__name__}: {reason}")
    params = [id(param) for each in optimizers for param in set(parameters_of(each))]
    if len(set(params)) < len(params):
        raise ValueError("some parameter is in two of GTLoCo's optimizers; give each to one")
    return optimizers


def _refusal(optimizer: Any, is_stacked: bool) -> str | None:
    name, closure = type(optimizer).__name__, inspect.signature(optimizer.step).parameters.get("closure")
    if isinstance(optimizer, NetworkOptimizer) or isinstance(
        getattr(optimizer, "optimizer", None), NetworkOptimizer
    ):
        return "it communicates by itself. Use it alone, or wrap one of torch's, such as AdamW"
    if closure is not None and closure.default is closure.empty:
        return "the gradients that it takes through a closure would lack the correction. Use AdamW or SGD"
    if isinstance(optimizer, torch.optim.SparseAdam):
        return "it needs sparse gradients, and the correction is dense. Use Adam, with sparse=False"
    if hasattr(optimizer, "noise_multiplier"):
        return "the correction would be learned from gradients that have no noise. Wrap GTLoCo in it instead"
    if any(group.get("differentiable") for group in optimizer.param_groups):
        return "it is differentiable, and a meeting with another process is not. Leave that option out"
    if is_stacked and any(part.lower() in name.lower() for part in _COUPLING):
        return "it treats a tensor as a whole, so it would couple the rows of stacked nodes. Use simulate"
    return None


def step(optimizers: Sequence[torch.optim.Optimizer], skips: Tensor | bool) -> None:
    """`skips` may be on a GPU. Fused Adam reads it there, and for any other optimizer the host must wait."""
    for each in optimizers:
        if isinstance(skips, Tensor) and _skips_by_itself(each, skips.device):
            vars(each)["found_inf"] = skips.float()  # as GradScaler tells it
            try:
                each.step()
            finally:
                del vars(each)["found_inf"]
        elif (isinstance(skips, Tensor) and not holds_values(skips)) or not skips:
            each.step()


def _skips_by_itself(optimizer: torch.optim.Optimizer, device: torch.device) -> bool:
    """Fused SGD would too, but a skipped first step leaves its momentum uninitialized."""
    return type(optimizer) in (torch.optim.Adam, torch.optim.AdamW) and all(
        group["fused"] and all(param.device == device and not is_sharded(param) for param in group["params"])
        for group in optimizer.param_groups
    )


class States(MutableMapping[Any, Any]):
    """The `state` of several optimizers. Reading a parameter that has none makes it, as in torch."""

    def __init__(self, optimizers: Sequence[torch.optim.Optimizer]) -> None:
        self._optimizers = optimizers
        self._owners = {param: each for each in optimizers for param in parameters_of(each)}

    def _state_of(self, key: Any) -> Any:
        return self._owners.get(key, self._optimizers[0]).state

    def __getitem__(self, key: Any) -> Any:
        return self._state_of(key)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._state_of(key)[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._state_of(key)[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._state_of(key)

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(each.state for each in self._optimizers)

    def __len__(self) -> int:
        return sum(len(each.state) for each in self._optimizers)


def save(optimizers: Sequence[torch.optim.Optimizer]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """A copy of their state dicts as one, with the parameters numbered through, and what else each has."""
    state, groups, others, numbers = dict[int, Any](), [], [], itertools.count()
    for optimizer in optimizers:
        saved = _copied(optimizer.state_dict())
        own = {old: next(numbers) for group in saved["param_groups"] for old in group["params"]}
        groups += [
            {**group, "params": [own[old] for old in group["params"]]} for group in saved["param_groups"]
        ]
        state |= {own[key]: entry for key, entry in saved["state"].items() if key in own}
        rest = {key: entry for key, entry in saved["state"].items() if key not in own}
        others.append({**saved, "state": rest, "param_groups": len(saved["param_groups"])})
    return {"state": state, "param_groups": groups}, others


def prepare_load(
    optimizers: Sequence[torch.optim.Optimizer], saved: Mapping[str, Any], others: Sequence[Mapping[str, Any]]
) -> Callable[[], None]:
    """The inverse of `save`, for groups of the right sizes."""
    groups, each_own = iter(saved["param_groups"]), []
    for other in others:
        own = list(itertools.islice(groups, other["param_groups"]))
        number = {old: new for new, old in enumerate(old for group in own for old in group["params"])}
        own = [{**group, "params": [number[old] for old in group["params"]]} for group in own]
        state = {number[old]: entry for old, entry in saved["state"].items() if old in number}
        each_own.append(_copied({**other, "state": state | other["state"], "param_groups": own}))

    def load() -> None:
        for optimizer, own in zip(optimizers, each_own, strict=True):
            optimizer.load_state_dict(own)

    return load


def _copied(saved: Any) -> Any:
    """torch's state dicts share their tensors with the optimizer, both ways."""

    def one(value: Any) -> Any:
        if type(value) is Tensor or is_sharded(value):
            return value.detach().clone()
        if not isinstance(value, Tensor):
            return copy.deepcopy(value)
        torch.save(value, file := io.BytesIO())  # a quantized tensor may have no clone()
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    return pytree.tree_map(one, saved)
