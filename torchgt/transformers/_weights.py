"""Holding the nodes' mean model. Frozen weights are not sent."""

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from .._models._collectives import changing_in
from ..comm import Communicator
from ..comm._collectives import average
from ..comm._communicator import network_of
from ..comm._protocol._network import Network
from ..comm._sparing import sparing
from ..optim._base import announce_move
from ..optim._interface._local import local_names


def changing(model: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    """What training may have made differ between nodes: the optimizer's parameters and the saved buffers."""
    trained = {id(param) for group in optimizer.param_groups for param in group["params"]}
    saved = model.state_dict().keys()
    return {
        **{name: param for name, param in model.named_parameters() if id(param) in trained},
        **{name: buffer for name, buffer in model.named_buffers() if name in saved},
    }


def shared_part(model: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    is_own = local_names(model)
    return {name: tensor for name, tensor in tensors.items() if not is_own(name)}


def means(
    model: nn.Module, tensors: dict[str, Tensor], comm: Communicator, call: str, weight: float | None
) -> dict[str, Tensor]:
    """Buffers describe each node's data, so they count by its `weight`. The parameters nearly agree."""

    def weighted(network: Network, some: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
        buffers = {name: each for name, each in some.items() if not isinstance(each, nn.Parameter)}
        sums = {name: _with_a_one(each).mul_(weight or 1.0) for name, each in buffers.items()}
        found = average(network, {**some, **sums}, call)
        quotients = {
            name: (found[name][:-1] / found[name][-1]).view(each.shape) for name, each in buffers.items()
        }
        return found | {name: quotients[name].to(each.dtype) for name, each in buffers.items()}

    numeric = {name: t for name, t in tensors.items() if t.is_floating_point() or t.is_complex()}
    return sparing(weighted, network_of(comm), numeric, call, changing_in(model, numeric))


def _with_a_one(tensor: Tensor) -> Tensor:
    flat = tensor.detach().flatten().to(torch.promote_types(tensor.dtype, torch.float32))
    return torch.cat([flat, flat.new_ones(1)])


def take(tensors: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    _exchange(tensors, values)
    announce_move(tensors.values())


@contextlib.contextmanager
def holding(tensors: dict[str, Tensor], others: dict[str, Tensor]) -> Iterator[None]:
    """The node gets its own bits back afterwards, so its optimizer never knows. A callback's edits stay."""
    _exchange(tensors, others)
    before = {name: _sum_of_bits(tensors[name]) for name in others}
    try:
        yield
    finally:
        edited = [name for name in others if _sum_of_bits(tensors[name]) != before[name]]
        others |= {name: tensors[name].detach().clone() for name in edited}
        _exchange(tensors, others)


def _sum_of_bits(tensor: Tensor) -> int:
    """Notices edits through `.data` too, with no copy of the tensor kept or sent to the host."""
    values = torch.view_as_real(tensor.data) if tensor.is_complex() else tensor.data
    return int(values.view(getattr(torch, f"int{8 * values.element_size()}")).sum())


@torch.no_grad()
def _exchange(tensors: dict[str, Tensor], others: dict[str, Tensor]) -> None:
    """Swap their values one by one, which needs no second copy of the model."""
    for name, other in others.items():
        others[name] = tensors[name].clone()
        tensors[name].copy_(other)
