"""Gossip, means and copies of plain tensors."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._utils._arguments import name_nodes
from .._utils._devices import has_float64, like
from .._utils._memory import Buffers
from ..topology._mixing import Mixing
from ._errors import Disagreement
from ._exchange._channel import Lane
from ._exchange._options import plain_channel
from ._exchange._routes import routes_for
from ._protocol._network import Network
from ._protocol._roll_call import digest
from ._protocol._session import Session
from ._transports._base import MIX_TAG, Transport, from_bytes

_AT_ONCE = 2**20  # numbers of each node


def as_tensor(value: Any, call: str) -> Tensor:
    try:
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=None if hasattr(value, "dtype") else torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{call} takes a tensor, got {type(value).__name__}") from None
    if not (value.is_floating_point() or value.is_complex()):
        value = value.to(torch.float64 if has_float64(value.device) else torch.float32)
    return value.detach().to_dense()


def describe(network: Network, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {
        "shape": {name: str(tuple(network.node_shape(t, name))) for name, t in tensors.items()},
        "dtype": {name: str(t.dtype) for name, t in tensors.items()},
    }


def mix(network: Network, tensor: Tensor, weights: Mixing, round_: int, change_only: bool = False) -> Tensor:
    """W v, or W v - v."""
    if tensor.is_complex():
        parts = torch.view_as_real(tensor.resolve_conj())
        return torch.view_as_complex(mix(network, parts, weights, round_, change_only).contiguous())
    network.check_usable()
    if network.is_open:
        raise ValueError(
            "mix(), push_sum and DynamicConsensus need nodes in lockstep, which those of an open network are "
            "not; use comm.average"
        )
    size = network.node_shape(tensor, "the tensor").numel()
    session = Session(network)
    session.transport, session.step = network.transport(tensor.device), round_
    if session.transport.checked:
        _greet_neighbors(network, session.transport, tensor, weights, round_)
    lane = Lane("mix", size, weights)
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    device = session.transport.device_for(tensor.device)
    channel = plain_channel(session, [lane], Buffers(len(network.nodes), dtype, device), training=False)
    lane.sent.copy_(tensor.reshape(len(network.nodes), size))
    if size:
        channel.start(round_)
        channel.finish()
        channel.mix()
    result = torch.zeros_like(lane.sent) if change_only else lane.sent.clone()
    lane.mix_into(result)
    return like(result.view(tensor.shape), tensor)


def _greet_neighbors(
    network: Network, transport: Transport, tensor: Tensor, weights: Mixing, round_: int
) -> None:
    """A roll call among neighbors only. It goes both ways on each link, so that both ends find out."""
    route = routes_for(network, weights)[round_ % weights.period]
    peers = sorted({peer for peer, _ in [*route.sends, *route.receives]})
    card = digest(str((describe(network, {"": tensor}), weights.digest, round_)))
    own = from_bytes(card)
    with network.talking(f"round {round_} of mix()"):
        sends, receives = [(peer, own) for peer in peers], [(peer, own.clone()) for peer in peers]
        cards = transport.post(MIX_TAG, sends, receives).wait()
    if others := [peer for peer in cards if cards[peer] != card]:
        raise Disagreement(
            f"{name_nodes(network.nodes)} called mix() for round {round_} with shape {tuple(tensor.shape)} "
            f"and {tensor.dtype}, but {network.name_ranks(others)} has another shape, dtype, topology or "
            "round. Make the same calls on every node"
        )


@functools.singledispatch
@torch.no_grad()
def average(network: Network, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """The mean over nodes of each floating-point tensor, summed in double precision."""
    network.follow(tensors.values())
    network.roll_call(call, describe(network, tensors))
    return {name: _mean(network, tensor, call) for name, tensor in tensors.items()}


def _mean(network: Network, tensor: Tensor, call: str) -> Tensor:
    """A few numbers at a time, so that it needs little memory beyond its result."""
    transport, mean = network.transport(tensor.device), tensor.new_empty(network.node_shape(tensor, call))
    rows = tensor.reshape(len(network.nodes), mean.numel())
    if network.timeline:
        network.timeline.all_reduce(mean.nbytes)
    for part, out in zip(rows.split(_AT_ONCE, dim=1), mean.view(-1).split(_AT_ONCE), strict=True):
        if network.conditions:  # some nodes may have left
            part = part[[node - network.nodes.start for node in network.present() if node in network.nodes]]
        wide = torch.promote_types(tensor.dtype, torch.float64)
        total = (part if has_float64(part.device) else part.cpu()).sum(dim=0, dtype=wide)
        total = total.to(transport.device_for(total.device))
        with network.talking(f"{call}()"):
            count = transport.all_reduce(torch.view_as_real(total) if total.is_complex() else total)
        network.bytes_sent += 2 * (transport.size - 1) * total.nbytes // transport.size  # as in a ring
        out.copy_(like(total.div_(count or len(network.present())), out))
    return mean


@functools.singledispatch
@torch.no_grad()
def first(network: Network, tensors: Mapping[str, Tensor], call: str) -> Iterator[tuple[str, Tensor]]:
    """The share of each tensor that node 0 holds, or the first node present, one at a time."""
    network.follow(tensors.values())
    network.roll_call(call, describe(network, tensors))
    node = network.present()[0]
    root = int(network.bounds.searchsorted(node, side="right")) - 1
    row = node - network.nodes.start if node in network.nodes else 0
    for name, tensor in tensors.items():
        transport = network.transport(tensor.device)
        value = (tensor[row] if network.stacked else tensor).to(transport.device_for(tensor.device))
        value = value.clone(memory_format=torch.contiguous_format)
        if value.numel():
            with network.talking(f"{call}()"):
                transport.broadcast(value, root)
            network.bytes_sent += (transport.size - 1) * value.nbytes * (transport.rank == root)
        yield name, value.to(tensor.device)
