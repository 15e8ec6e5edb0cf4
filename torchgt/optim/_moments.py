"""The part of an optimizer's state that another node can take over.

Moments describe the loss, and serve any node. Corrections, references and tables describe one node's data or
links, so they stay behind.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ._base import shared_parameters_of
from ._interface._layout import trainable
from ._optimizer import engine_of, method_of, prepare_state
from ._state_dict import State, shared_numbers

_COUNTS = "step", "momentum_started"  # with a row for each node
_CARRIED = ("snapshots",)  # with it, SVRG takes plain gradients until its next snapshot, and does not raise

Moments = dict[tuple[int, str], Tensor]
"""By a shared parameter's number and the moment's name."""


@functools.singledispatch
def offer(optimizer: Any) -> tuple[Moments, dict[str, Any]]:
    """What a newcomer takes over, as `split` gives it, but with views in place of copies."""
    state = State.of(engine_of(optimizer))
    entries = {i: state.params[p] for i, p in enumerate(shared_parameters_of(optimizer)) if p in state.params}
    about = {"step": state.steps, "values": state.values}
    return _split(optimizer, entries, optimizer.param_groups, about)


def options_of(groups: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Copies, as a view of a message would keep all of it alive."""
    return [
        {
            key: value.clone() if torch.is_tensor(value) else value
            for key, value in group.items()
            if key not in ("params", "param_names")
        }
        for group in groups
    ]


@functools.singledispatch
def split(optimizer: Any, saved: Mapping[str, Any]) -> tuple[Moments, dict[str, Any]]:
    """The moments in a state dict of this optimizer's method, and the plain values that go with them."""
    numbers = shared_numbers(saved)
    entries = {numbers[i]: entry for i, entry in saved["state"].items() if "cohort" in entry}
    return _split(optimizer, entries, saved["param_groups"], saved["torchgt"])


def _split(
    optimizer: Any, entries: Mapping[int, Any], groups: Sequence[Mapping[str, Any]], about: Mapping[str, Any]
) -> tuple[Moments, dict[str, Any]]:
    names = method_of(optimizer).transform.moments
    moments = {(i, name): entry[name] for i, entry in entries.items() for name in names if name in entry}
    return moments, {
        "step": about["step"],
        "values": {name: about["values"][name] for name in _CARRIED if name in about["values"]},
        "cohorts": {i: entry["cohort"] for i, entry in entries.items()},
        "groups": options_of(groups),
    }


@functools.singledispatch
def node_shape(optimizer: Any, number: int, name: str) -> torch.Size:
    """That of one node's moment."""
    return (
        torch.Size([1])
        if name in _COUNTS
        else shared_parameters_of(optimizer)[number].shape[optimizer.comm.stacked :]
    )


@functools.singledispatch
def prepare(
    optimizer: Any, moments: Moments, plain: Mapping[str, Any], active: list[Tensor] | None
) -> Callable[[], None]:
    """Get ready to give every node held here one node's moments, and return what does it.

    Args:
        active: The parameters that will be trained. With these, a node keeps its own estimator's state.
    """
    params, rows, engine = shared_parameters_of(optimizer), len(optimizer.comm.nodes), engine_of(optimizer)
    own = State.of(None if active is None else engine)
    active = trainable(optimizer.param_groups) if active is None else active
    dropped = {"correction", *method_of(optimizer).transform.moments}
    state = State(int(plain["step"]), values={**plain["values"], **own.values}, is_partial=True)
    state.pending.untrained = [] if state.steps else list(active)
    for number, cohort in plain["cohorts"].items():
        kept = {key: value for key, value in own.params.get(params[number], {}).items() if key not in dropped}
        state.params[params[number]] = {**kept, "cohort": int(cohort)}
    for (number, name), value in moments.items():
        one = value.reshape(node_shape(optimizer, number, name))
        if name in _COUNTS:
            one = (
                one.expand(rows, 1).to(torch.promote_types(params[number].dtype, torch.float32)).contiguous()
            )
        state.params[params[number]][name] = one if name in _COUNTS else one.expand_as(params[number])
    pairs = zip(optimizer.param_groups, options_of(plain["groups"]), strict=True)
    return prepare_state(optimizer, state, active, [{**group, **new} for group, new in pairs])
