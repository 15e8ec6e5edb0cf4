"""What another node takes over from a `GTLoCo`. The outer state always starts afresh.

From checkpoints, that is the inner optimizer's state: tensors in their parameter's shape are averaged, and
the rest is the first node's. From a neighbor it is only the settings, as that state is too large to send.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _moments
from .._base import prepare_load, shared_parameters_of, steps_of
from .._state_dict import KEY, shared_numbers
from ._optimizer import GTLoCo


@_moments.offer.register
def _offer(optimizer: GTLoCo) -> tuple[_moments.Moments, dict[str, Any]]:
    return {}, {"groups": _moments.options_of(optimizer.param_groups), "step": steps_of(optimizer)}


@_moments.split.register
def _split(optimizer: GTLoCo, saved: Mapping[str, Any]) -> tuple[_moments.Moments, dict[str, Any]]:
    about, own = saved[KEY], optimizer.state_dict()[KEY]
    if about["inner_types"] != own["inner_types"]:
        raise ValueError(f"this state is of GTLoCo around {about['inner_types']}, not {own['inner_types']}")
    moments, rest, numbers = {}, dict[int, dict[str, Any]](), shared_numbers(saved)
    for number, entry in saved["state"].items():
        if number not in numbers or any(
            isinstance(value, Tensor) and type(value) is not Tensor for value in entry.values()
        ):
            continue  # a quantized state starts afresh too
        shape = about["state"][number]["anchor"].shape if number in about["state"] else None
        for name, value in entry.items():
            if isinstance(value, Tensor) and value.is_floating_point() and value.shape == shape:
                moments[numbers[number], name] = value
            else:
                rest.setdefault(numbers[number], {})[name] = value
    plain = {
        "state": rest,
        "groups": _moments.options_of(saved["param_groups"]),
        "inner": about["inner"],
        "step": about["step"],
    }
    return moments, plain


@_moments.node_shape.register
def _node_shape(optimizer: GTLoCo, number: int, name: str) -> torch.Size:
    return shared_parameters_of(optimizer)[number].shape[optimizer.comm.stacked :]


@_moments.prepare.register
def _prepare(
    optimizer: GTLoCo, moments: _moments.Moments, plain: Mapping[str, Any], active: list[Tensor] | None
) -> Callable[[], None]:
    if active is not None:
        groups = _moments.options_of(plain["groups"])
        return optimizer._take_over(groups, int(plain["step"]), active)  # noqa: SLF001
    own, params = optimizer.state_dict(), shared_parameters_of(optimizer)
    numbers = list(shared_numbers(own))
    state = {number: entry for number, entry in own["state"].items() if number not in numbers}
    state |= {numbers[number]: dict(each) for number, each in plain["state"].items()}
    for (number, name), value in moments.items():
        state.setdefault(numbers[number], {})[name] = (
            value.to(params[number].dtype).expand_as(params[number]).contiguous()
        )
    fresh = {
        "step": plain["step"],
        "inner": plain["inner"],
        "state": {},
        "frozen": [],
        "values": {},
        "rounds": None,
    }
    groups = [group | given for group, given in zip(own["param_groups"], plain["groups"], strict=True)]
    return prepare_load(optimizer, {"state": state, "param_groups": groups, KEY: own[KEY] | fresh})
