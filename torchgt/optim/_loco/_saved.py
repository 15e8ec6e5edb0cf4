"""`GTLoCo`'s state dict. Its "state" and "param_groups" are the inner optimizer's, and the rest is ours."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._utils._sharding import describe, is_sharded, local, placed, placement_of
from ...comm._communicator import Communicator
from .._base import parameters_of
from .._state_dict import KEY, check_options, check_origin, check_sizes, local_numbers, origin, plain
from . import _inner
from ._meeting import Settings
from ._run import Memory

NAME = "GTLoCo"

Optimizers = Sequence[torch.optim.Optimizer]


def _parameters(optimizers: Optimizers) -> list[Tensor]:
    return [param for each in optimizers for param in parameters_of(each)]


def _identify(param: Tensor) -> str:
    return "lazy" if is_lazy(param) else f"{tuple(param.shape)}, {describe(param)}"


def encode(memory: Memory, optimizers: Optimizers, settings: Settings, comm: Communicator) -> dict[str, Any]:
    number = {param: i for i, param in enumerate(_parameters(optimizers))}
    saved, others = _inner.save(optimizers)
    about: dict[str, Any] = {
        **origin(NAME, dataclasses.asdict(settings), comm),
        "step": memory.steps,
        "inner": others,
        "inner_types": [type(each).__name__ for each in optimizers],
        "shapes": list(map(_identify, _parameters(optimizers))),
        "state": {number[param]: entry for param, entry in memory.params.items() if param in number},
        "frozen": [number[param] for param in memory.frozen if param in number],
        "weights": list(memory.weights),
        "moved": memory.moved,
        "values": memory.values,
        "rounds": memory.rounds if list(memory.params) == [p for p in number if p in memory.params] else None,
        **local_numbers(_parameters(optimizers)),
    }
    for index, entry in saved["state"].items():  # each rank saves its own shard of the inner state
        for name in [name for name, value in entry.items() if is_sharded(value)]:
            about.setdefault("placements", []).append([index, name, placement_of(entry[name])])
            entry[name] = local(entry[name])
    return {**saved, KEY: {key: each if key == "inner" else plain(each) for key, each in about.items()}}


def decode(
    saved: Mapping[str, Any], optimizers: Optimizers, settings: Settings, comm: Communicator
) -> tuple[Memory, Callable[[], None]]:
    """Returns what loads the inner optimizers too."""
    about, params = saved[KEY], _parameters(optimizers)
    check_origin(about, NAME, comm)
    check_options(about, dataclasses.asdict(settings))
    check_inner(saved, optimizers)
    for number, (there, param) in enumerate(zip(about["shapes"], params, strict=True)):
        if there not in ("lazy", _identify(param)):
            raise ValueError(
                f"this state is of another model: parameter {number} has shape {there} there, and "
                f"{_identify(param)} here"
            )
    # A meeting that is under way holds only with the partner and the weights that began it.
    is_same_network = about["topology"] == origin(NAME, {}, comm)["topology"]
    memory = Memory(
        int(about["step"]),
        {params[number]: dict(entry) for number, entry in about["state"].items()},
        [params[number] for number in about["frozen"]],
        list(about["weights"]),
        bool(about["moved"]),
        dict(about["values"]),
        about["rounds"] if is_same_network else None,
    )
    state = {index: dict(entry) for index, entry in saved["state"].items()}
    for index, name, placement in about.get("placements", ()):
        state[index][name] = placed(state[index][name], placement, params[index])
    return memory, _inner.prepare_load(optimizers, {**saved, "state": state}, about["inner"])


def check_inner(saved: Mapping[str, Any], optimizers: Optimizers) -> None:
    about = saved[KEY]
    there, here = about["inner_types"], [type(each).__name__ for each in optimizers]
    if there != here:
        raise ValueError(f"this state is of GTLoCo around {', '.join(there)}, not around {', '.join(here)}")
    check_sizes(saved, [group for each in optimizers for group in each.param_groups])
    if [each["param_groups"] for each in about["inner"]] != [len(each.param_groups) for each in optimizers]:
        raise ValueError("this state divides the parameter groups otherwise among the inner optimizers")
