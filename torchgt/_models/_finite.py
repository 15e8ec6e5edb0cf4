"""Keeping one node's diverged weights out of the others' models. All nodes raise together."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .._utils._arguments import name_nodes
from .._utils._sharding import Shards
from ..comm import Communicator
from ..comm._communicator import network_of
from ._health import allowed_in, flaw_of, weights_of

_REMEDY = "Resume from a checkpoint, with a lower learning rate or without the data that caused it"


def refuse_to_copy(
    values: Mapping[str, Tensor],
    model: nn.Module | Mapping[str, Tensor],
    comm: Communicator,
    shards: Shards | None,
) -> None:
    """`values` have arrived from the first node, so all nodes judge the same numbers."""
    if comm.num_nodes == 1:
        return
    if isinstance(model, nn.Module):
        allowed = {name: allowed_in(name) for name in weights_of(model)}
    else:
        allowed = {name: ("-inf",) if t.requires_grad else ("-inf", "inf") for name, t in model.items()}
    flaws = ((name, flaw_of(value, allowed[name])) for name, value in values.items() if name in allowed)
    found = next((f"{name} holds {flaw}" for name, flaw in flaws if flaw), None)
    if _in_any_shard(found is not None, shards):
        raise FloatingPointError(
            f"broadcast() would copy a value that is not finite from node {comm.present[0]}, where "
            f"{found or 'another shard holds one'}, so no node has changed. {_REMEDY}"
        )


def refuse_to_average(
    mean: Mapping[str, Tensor],
    own: Mapping[str, Tensor],
    model: nn.Module,
    comm: Communicator,
    shards: Shards | None,
) -> None:
    """A weight that is finite on no node, such as a mask, spoils none."""
    found = None
    if suspects := [name for name in weights_of(model) if name in own and flaw_of(mean[name])]:
        flawed = {name: _flawed_nodes(own[name], comm) for name in suspects}
        reports, present = network_of(comm).gather(flawed, "average_state_dict").values(), set(comm.present)
        for name in reversed(suspects):
            sources = present.intersection(node for each in reports for node in each.get(name, ()))
            if sources and sources != present:
                found = f"{name} is not finite on {name_nodes(sorted(sources))}"
    if _in_any_shard(found is not None, shards):
        found = found or "another shard is not finite on some node"
        raise FloatingPointError(f"{found}, which would spoil the mean model. {_REMEDY}")


def _flawed_nodes(tensor: Tensor, comm: Communicator) -> list[int]:
    rows = tensor if comm.stacked else [tensor]
    return [node for node, row in zip(comm.nodes, rows, strict=True) if flaw_of(row)]


def _in_any_shard(found: bool, shards: Shards | None) -> bool:
    return bool(shards.sum(torch.tensor(float(found), device="cpu"))) if shards else found
