"""Whether a network suits a node that is sharded over several ranks."""

from collections.abc import Mapping

from torch import Tensor

from ..._utils._sharding import Shards, is_sharded, shards_of
from ...comm._protocol._network import Network

_SET_UP = (
    "With a mesh of dimensions ('nodes', 'shards'), call fully_shard(model, mesh=mesh['shards']) and pass "
    "comm=torchgt.DistributedCommunicator(group=mesh['nodes'].get_group())"
)

SHARDING_ADVICE = {
    "sharding": (f"Each rank must gossip with those that hold the same shard. {_SET_UP}", ("shape",))
}


def shards_on(network: Network, tensors: Mapping[str, Tensor]) -> Shards | None:
    """The ranks of this node, if it is sharded. It does not communicate: a roll call checks the rest."""
    if (shards := shards_of(tensors)) is None:
        return None
    if len(shared := sorted(set(shards.ranks).intersection(network.ranks or ()))) > 1:
        if len({shards.ranks.index(rank) % shards.count for rank in shared}) > 1:
            cause = "hold different shards of one model, which gossip would mix with each other"
        else:
            cause = "are replicas under HSDP, which already averages their gradients"
        raise ValueError(
            f"the communicator takes ranks {shared} for separate nodes, but they {cause}. {_SET_UP}"
        )
    if network.stacked:
        raise ValueError(f"a sharded model is one node, so its communicator cannot be stacked. {_SET_UP}")
    if network.conditions is not None:
        raise ValueError(
            "a sharded model cannot take faults or on_failure='continue', as each of its shards would drop a "
            "neighbor at a step of its own. Leave it out, and restart from a checkpoint after a failure"
        )
    return shards


def shards_of_parameters(network: Network, params: Mapping[str, Tensor]) -> Shards | None:
    """The same for what one optimizer trains, which must be sharded throughout or not at all."""
    shards = shards_on(network, params)
    if shards and (plain := [name for name, param in params.items() if not is_sharded(param)]):
        raise ValueError(
            f"{plain[0]} is not sharded, though others are, so FSDP does not average its gradient within the "
            "node. Call fully_shard on the root module too, and build the optimizer before any forward pass"
        )
    return shards
