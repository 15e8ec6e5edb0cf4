"""Whole models across the network: making them equal, averaging them, and measuring their spread."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._utils import _owners
from .._utils._devices import widened
from .._utils._placeholders import is_placeholder, materialize, refuse_meta
from .._utils._sharding import Shards, describe, is_sharded, local, reshard, sharded_like
from ..comm import Communicator
from ..comm._collectives import average, first
from ..comm._communicator import network_of
from ..comm._default import resolve
from ..comm._sparing import sparing
from ..optim._base import announce_move
from ..optim._interface._local import local_names, shared, stamp_afresh
from ..optim._interface._sharded import SHARDING_ADVICE, shards_on
from . import _finite
from ._derived import Derived
from ._stacked import template_of

_NUMBERS_AT_ONCE, _SMALL = 2**24, 2**16


@torch.no_grad()
def broadcast(model: nn.Module | Iterable[Tensor], comm: Communicator | None = None) -> None:
    """Give every node the parameters and buffers of node 0, in place. Call it on every node.

    Optimizers keep their state, and their next step exchanges the new parameters. On other nodes the model
    may be lazy or on the meta device, and then gets memory on the kind of device that node 0 uses. Tensors
    that are equal on all nodes already are not sent, and those that `keep_local` has marked stay as they are.

    Raises:
        FloatingPointError: On every node, if node 0's weights are not finite. Nothing has changed then.
    """
    comm = resolve(comm)
    tensors = _tensors(model, comm, buffers=True)
    missing = _placeholders(tensors, comm)
    tensors = {name: tensor for name, tensor in tensors.items() if name in missing or not is_lazy(tensor)}
    stand_ins = {
        name: torch.empty(shape, dtype=tensors[name].dtype, device=kind)
        for name, (shape, kind) in missing.items()
    }
    held, shards = _held(tensors | stand_ins, comm, "broadcast")
    # All arrive before any is written, so that a failure changes nothing.
    values = sparing(first, network_of(comm), held, "broadcast")
    _finite.refuse_to_copy(values, model if isinstance(model, nn.Module) else tensors, comm, shards)
    for name, value in values.items():
        if name in missing:
            materialize(tensors[name], *missing[name])
        (tensors if name in missing else held)[name].copy_(value)
    announce_move(tensors.values())


def _placeholders(tensors: Mapping[str, Tensor], comm: Communicator) -> dict[str, tuple[list[int], str]]:
    """The shape and kind of device at node 0 of each tensor that has values there, but not here."""
    network, call = network_of(comm), "broadcast"
    empty = [name for name, tensor in tensors.items() if is_placeholder(tensor)]
    if network.is_open or comm.stacked or any(map(is_sharded, tensors.values())):
        refuse_meta(tensors, call)
        return {}
    if network.roll_call(call, {}, bytes([bool(empty)])) and not empty:
        return {}
    own = {name: (None if is_lazy(t) else list(t.shape), t.device.type) for name, t in tensors.items()}
    root = min(reports := network.gather(own if comm.node == network.present()[0] else None, call))
    for name, (shape, kind) in reports[root].items():
        if kind == "meta" and shape is not None:
            raise ValueError(
                f"node {root} has no values to broadcast: its {name} is on the meta device. Build or load "
                "the model on a real device there. Only the other nodes may use the meta device"
            )
    return {
        name: tuple(there) for name in empty if (there := reports[root].get(name)) and there[0] is not None
    }


@torch.no_grad()
def average_state_dict(model: nn.Module, comm: Communicator | None = None) -> dict[str, Any]:
    """Return the mean model as a state dict for the plain, unstacked module. Call it on every node.

    Floating-point parameters and buffers are averaged. Others, such as BatchNorm's count of batches, are node
    0's. Masks stay masks, and spectral normalization gets the vectors of the mean weight. The model itself is
    left as it is. Frozen parameters are sent only if they differ. What `keep_local` has marked is this node's
    own, or with stacked nodes, that of the first one held here.

    Raises:
        FloatingPointError: On every node, if a weight is finite on some nodes and not on others.
    """
    comm = resolve(comm)
    if not isinstance(model, nn.Module):
        raise TypeError(f"average_state_dict takes a module, got {type(model).__name__}; see comm.average")
    _check_stacking(model.parameters(), comm)
    network, state = network_of(comm), model.state_dict()
    found = {name: value for name, value in state.items() if isinstance(value, Tensor) and not is_lazy(value)}
    refuse_meta(found, "average_state_dict")
    is_own = local_names(model)
    tensors = {name: value for name, value in found.items() if not is_own(name)}
    network.follow(tensors.values())
    held, shards = _held(tensors, comm, "average_state_dict")
    numeric = {name: t for name, t in held.items() if t.is_floating_point() or t.is_complex()}
    derived = Derived(template_of(model), held)
    others = {name: t for name, t in held.items() if name not in numeric or name in derived.names}
    state.update({name: copy.deepcopy(value) for name, value in state.items() if name not in found})
    state.update(
        {name: (t[0] if comm.stacked else t).clone() for name, t in found.items() if name not in tensors}
    )
    unlike = changing_in(model, held)
    mean = sparing(average, network, numeric | derived.to_average(), "average_state_dict", unlike)
    if not network.is_open:
        _finite.refuse_to_average(mean, numeric, template_of(model), comm, shards)
    of_first = sparing(first, network, others, "average_state_dict", unlike) if others else {}
    derived.repair(mean, of_first, shards is not None, network.control.warns)
    state.update(of_first | mean)
    for name, tensor in tensors.items():
        if is_sharded(tensor):
            state[name] = sharded_like(tensor, state[name])
        elif shards and name in numeric:  # FSDP leaves each rank its own buffers
            state[name] = shards.mean(state[name])
    return state


def changing_in(model: nn.Module, tensors: Mapping[str, Tensor]) -> set[str]:
    """The names of the trained parameters, and of buffers that are too small to be worth comparing."""
    own = {**dict(model.named_parameters()), **model.state_dict(keep_vars=True)}
    return {
        name
        for name, tensor in tensors.items()
        if (own[name].requires_grad if isinstance(own.get(name), nn.Parameter) else tensor.nbytes < _SMALL)
    }


@torch.no_grad()
def consensus_error(params: nn.Module | Iterable[Tensor], comm: Communicator | None = None) -> float:
    """Return the mean squared distance from a node's parameters to their mean. Call it on every node.

    Example:
        >>> import torchgt
        >>> consensus_error([torch.tensor([1.0, 3.0])], torchgt.MatrixCommunicator(torchgt.topology.ring(2)))
        1.0
    """
    comm = resolve(comm)
    total = torch.zeros(len(comm.nodes), dtype=torch.float64, device="cpu")
    whole = {name: tensor for name, tensor in _tensors(params, comm).items() if not is_lazy(tensor)}
    refuse_meta(whole, "consensus_error")
    held, shards = _held(whole, comm, "consensus_error")
    for tensors in _widened(held, comm):
        for name, mean in average(network_of(comm), tensors, "consensus_error").items():
            squares = (tensors[name] - mean).abs().square().reshape(len(total), mean.numel()).sum(dim=1).cpu()
            total += squares / shards.count if shards and not is_sharded(whole[name]) else squares
    error = comm.average(total if comm.stacked else total[0])
    return (shards.sum(error) if shards else error).item()


def _held(
    tensors: Mapping[str, Tensor], comm: Communicator, call: str
) -> tuple[dict[str, Tensor], Shards | None]:
    """This rank's part of each tensor, once it is known that the other nodes bring the same parts."""
    network = network_of(comm)
    if shards := shards_on(network, tensors):
        sharding = {name: describe(tensor) for name, tensor in tensors.items()}
        network.roll_call(call, {"sharding": sharding}, advice=SHARDING_ADVICE)
        shards.require_equal({"node's number": comm.node, "call": call})
    return {name: local(tensor) for name, tensor in tensors.items()}, shards


def _widened(tensors: dict[str, Tensor], comm: Communicator) -> Iterator[dict[str, Tensor]]:
    """In double precision, a few at a time: all of a large model would not fit beside its training."""
    some: dict[str, Tensor] = {}
    size = 0
    for name, tensor in tensors.items():
        if size >= _NUMBERS_AT_ONCE:
            yield some
            some, size = {}, 0
        some[name] = widened(tensor)
        # The same in every process, whatever block it holds.
        size += network_of(comm).node_shape(tensor, name).numel()
    yield some


def _tensors(source: Any, comm: Communicator, buffers: bool = False) -> dict[str, Tensor]:
    if isinstance(source, nn.Module):
        reshard(source)
        named, is_own = (
            [*source.named_parameters(), *(source.named_buffers() if buffers else ())],
            local_names(source),
        )
        tensors = {name: tensor for name, tensor in named if not is_own(name)}
    else:
        items = list(source) if isinstance(source, Iterable) and not isinstance(source, Tensor) else [source]
        if not items or not all(isinstance(item, Tensor) for item in items):
            got = type(items[0]).__name__ if items else "nothing (an iterator that is used up?)"
            raise TypeError(f"expected a module or its parameters, got {got}")
        stamp_afresh()
        tensors = {f"parameter {number}": item for number, item in enumerate(shared(items))}
    _check_stacking(tensors.values(), comm)
    network_of(comm).follow(tensors.values())
    return tensors


def _check_stacking(tensors: Iterable[Tensor], comm: Communicator) -> None:
    if not comm.stacked:
        _owners.refuse_stacked(tensors)
