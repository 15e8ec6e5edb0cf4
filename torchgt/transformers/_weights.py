"""Making the nodes' models equal, and holding their mean. Frozen weights are not sent without need."""

import contextlib
import zlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from .._models._collectives import broadcast
from ..comm import Communicator
from ..comm._collectives import average
from ..comm._communicator import network_of
from ..optim._base import announce_move


def equalize(model: nn.Module, comm: Communicator) -> None:
    """Give every node the model of node 0. Most of a pretrained one is equal already, and stays at home."""
    if comm.num_nodes == 1:
        return
    network, tensors = network_of(comm), dict([*model.named_parameters(), *model.named_buffers()])
    network.roll_call("GossipTrainer", {"shape": {name: str(tuple(t.shape)) for name, t in tensors.items()}})
    checksums = network.together("GossipTrainer", lambda: list(map(_checksum, tensors.values())))
    rows = zip(tensors.values(), *checksums.values(), strict=True)
    if unequal := [tensor for tensor, *each in rows if len(set(each)) > 1]:
        broadcast(unequal, comm)


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(tensor.data.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)


def changing(model: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    """What training may have made differ between nodes: the optimizer's parameters and the saved buffers."""
    trained = {id(param) for group in optimizer.param_groups for param in group["params"]}
    saved = model.state_dict().keys()
    return {
        **{name: param for name, param in model.named_parameters() if id(param) in trained},
        **{name: buffer for name, buffer in model.named_buffers() if name in saved},
    }


def take_mean(tensors: dict[str, Tensor], comm: Communicator) -> None:
    _exchange(tensors, _means(tensors, comm))
    announce_move(tensors.values())


@contextlib.contextmanager
def holding_mean(tensors: dict[str, Tensor], comm: Communicator) -> Iterator[None]:
    """The node gets its own bits back afterwards, so its optimizer never knows. A callback's edits stay."""
    _exchange(tensors, others := _means(tensors, comm))
    before = {name: _sum_of_bits(tensors[name]) for name in others}
    try:
        yield
    finally:
        _exchange(tensors, {n: own for n, own in others.items() if _sum_of_bits(tensors[n]) == before[n]})


def _sum_of_bits(tensor: Tensor) -> int:
    """Notices edits through `.data` too, with no copy of the tensor kept or sent to the host."""
    values = torch.view_as_real(tensor.data) if tensor.is_complex() else tensor.data
    return int(values.view(getattr(torch, f"int{8 * values.element_size()}")).sum())


def _means(tensors: dict[str, Tensor], comm: Communicator) -> dict[str, Tensor]:
    numeric = {name: t for name, t in tensors.items() if t.is_floating_point() or t.is_complex()}
    return average(network_of(comm), numeric, "mean_model")


@torch.no_grad()
def _exchange(tensors: dict[str, Tensor], others: dict[str, Tensor]) -> None:
    """Swap their values one by one, which needs no second copy of the model."""
    for name, other in others.items():
        others[name] = tensors[name].clone()
        tensors[name].copy_(other)
