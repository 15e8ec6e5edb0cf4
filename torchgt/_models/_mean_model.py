"""The network's mean model, with BatchNorm statistics that describe all nodes' data."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._utils._devices import like, widened
from .._utils._internals import BatchNorm, pytree
from .._utils._memory import holds_values
from .._utils._random_state import get_random_state, set_random_state
from .._utils._sharding import is_sharded, reshard
from ..comm import Communicator
from ..comm._collectives import average
from ..comm._communicator import network_of
from ..comm._default import resolve
from ..optim._frameworks._opacus import is_private
from ..optim._interface._local import is_local
from ._collectives import average_state_dict
from ._copying import copy_module
from ._derived import cached_weights
from ._stacked import template_of

Forward = Callable[[nn.Module, Any], Any]


@torch.no_grad()
def mean_model(
    model: nn.Module,
    comm: Communicator | None = None,
    *,
    batches: Iterable[Any] | None = None,
    forward: Forward | None = None,
) -> nn.Module:
    """Return a new module in eval mode, with the mean of the nodes' parameters. Call it on every node.

    The mean of BatchNorm's variances leaves out how far the nodes' means lie apart, which under label skew is
    much of the variance. So they are pooled: var = mean(var_i) + mean((mean_i - mean)^2). That is right for
    the first such layer. Later ones saw inputs that each node had normalized in its own way, and need
    `batches`. Neither `model` nor the global random state changes. What `keep_local` has marked is copied
    as it is on this node.

    Args:
        batches: Some of this node's training batches, to measure the statistics afresh over all nodes'
            samples. They are read once, held in memory, and passed through the model once for each BatchNorm
            layer, as far as that layer. Nodes may have different numbers. With stacked nodes, their first
            dimension is the node.
        forward: `forward(module, batch)` runs one node's batch. By default the batch is the input, or a
            sequence that starts with it.

    Example:
        >>> import torchgt
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(2))
        >>> models = torchgt.StackedModule(nn.BatchNorm1d(1), 2)
        >>> batch = torch.tensor([[[-3.0], [-3.0]], [[3.0], [3.0]]])  # no variance on either node
        >>> torchgt.mean_model(models, comm, batches=[batch]).running_var
        tensor([12.])
    """
    comm = resolve(comm)
    if not isinstance(model, nn.Module):
        raise TypeError(f"mean_model takes a module, got {type(model).__name__}; see comm.average")
    if isinstance(batches, Tensor):
        raise TypeError("batches must be a list or loader of batches; for one tensor x, pass [x]")
    reshard(model)
    if batches is not None and _batch_norms(model) and any(map(is_private, model.parameters())):
        raise ValueError(
            "statistics of `batches` would leave this node without Opacus's noise; leave them out"
        )
    if any(map(is_sharded, model.parameters())):
        raise ValueError(
            "mean_model cannot copy a sharded model, as FSDP's modules cannot be copied. Build and shard a "
            "second model, and load torchgt.average_state_dict(model, comm) into it"
        )
    state = average_state_dict(model, comm)
    # A parameter of the copy takes over its mean's memory, where that is laid out as its own.
    means = {
        _place(param): state[name]
        for name, param in model.named_parameters()
        if not comm.stacked and _place(state.get(name)) and _place(param)[1:] == _place(state[name])[1:]
    }

    def copied(tensor: Tensor) -> Tensor:
        found = means.get(_place(tensor))
        return (tensor[0] if comm.stacked else tensor).clone() if found is None else found

    mean = copy_module(template_of(model), copied)
    mean.eval().load_state_dict(state)
    for _, module, _, hook in cached_weights(mean):
        hook(module, ())
    layers: dict[str, Any] = {name: mean.get_submodule(name) for name in _batch_norms(model)}
    network_of(comm).roll_call("mean_model", {"use of batches": batches is not None})
    if batches is None:
        for name, own in _batch_norms(model).items():
            offsets = widened(own.running_mean) - widened(layers[name].running_mean)
            spread = {name: widened(own.running_var) + offsets.square()}
            pooled = average(network_of(comm), spread, "mean_model")[name]
            layers[name].running_var.copy_(like(pooled, own.running_var))
    elif layers:
        before = get_random_state()  # a loader that shuffles draws from it
        try:
            _measure_afresh(mean, layers, batches, forward or _call_on_input, comm)
        finally:
            set_random_state(before)
    return mean


def _place(tensor: Any) -> tuple[Any, ...]:
    """Where a plain tensor lies and how, or nothing for any other."""
    is_plain = (
        type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and holds_values(tensor)
    )
    return (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.device) if is_plain else ()


def _batch_norms(model: nn.Module) -> dict[str, Any]:
    modules = template_of(model).named_modules()
    norms: dict[str, Any] = {
        name: m for name, m in modules if isinstance(m, BatchNorm) and m.running_mean is not None
    }
    return {name: m for name, m in norms.items() if not is_local(m.running_mean)}


def _call_on_input(module: nn.Module, batch: Any) -> Any:
    x = batch[0] if isinstance(batch, list | tuple) else batch
    if not isinstance(x, Tensor):
        raise TypeError(
            f"cannot find the input in a batch of type {type(batch).__name__}; pass forward, such as "
            "lambda module, batch: module(**batch)"
        )
    return module(x.to(next(module.buffers()).device))


def _measure_afresh(
    module: nn.Module, layers: dict[str, Any], batches: Iterable[Any], forward: Forward, comm: Communicator
) -> None:
    """A layer at a time, as each one's inputs depend on the statistics of those before it."""
    shares: list[tuple[int, Any]] = []
    network_of(comm).together("mean_model", lambda: shares.extend(_shares(batches, comm)))
    while layers:
        sweep = _Sweep(layers, len(comm.nodes))
        reached = network_of(comm).together("mean_model", lambda s=sweep: s.run(module, shares, forward))  # type: ignore[misc]
        if len(set(reached.values())) > 1:
            raise ValueError(
                f"the nodes' batches reach different BatchNorm layers first ({set(reached.values())}); leave "
                "out `batches` to pool the running statistics"
            )
        if sweep.name is None:
            return  # the rest are not used in eval mode
        layer = layers.pop(sweep.name)
        sums = comm.average(sweep.sums if comm.stacked else sweep.sums[0]) * len(comm.present)
        count, total, squares = sums
        layer.running_mean.copy_(like(total / count, layer.running_mean))
        variance = (squares - total.square() / count).clamp(min=0) / (count - 1).clamp(min=1)
        layer.running_var.copy_(like(variance, layer.running_var))


def _shares(batches: Iterable[Any], comm: Communicator) -> list[tuple[int, Any]]:
    """Each batch with its node's row."""
    batches = list(batches)
    if not batches:
        raise ValueError("batches is empty (an iterator that is used up?); give every node at least one")
    if not comm.stacked:
        return [(0, batch) for batch in batches]
    for leaf in pytree.tree_leaves(batches):
        if isinstance(leaf, Tensor):
            network_of(comm).node_shape(leaf, "each tensor of a batch")
    return [
        (row, pytree.tree_map_only(Tensor, lambda t, row=row: t[row], batch))  # type: ignore[misc]
        for batch in batches
        for row in range(len(comm.nodes))
    ]


class _FarEnough(Exception):
    """Ends a forward pass."""


class _Sweep:
    """Sums the inputs of whichever of `layers` runs first: their count, total and squares, by channel."""

    def __init__(self, layers: dict[str, Any], rows: int) -> None:
        self._names = {layer: name for name, layer in layers.items()}
        self._rows, self._row = rows, 0
        self.name: str | None = None
        self.sums = torch.empty(0)

    def run(self, module: nn.Module, shares: list[tuple[int, Any]], forward: Forward) -> str | None:
        with contextlib.ExitStack() as hooks:
            for layer in self._names:
                hooks.enter_context(layer.register_forward_pre_hook(self._see))
            for self._row, batch in shares:
                with contextlib.suppress(_FarEnough):
                    forward(module, batch)
        return self.name

    def _see(self, layer: Any, inputs: tuple[Tensor, ...]) -> None:
        if self.name is None:
            self.name = self._names[layer]
            self.sums = torch.zeros(self._rows, 3, layer.num_features, dtype=torch.float64, device="cpu")
        if self._names[layer] != self.name:
            raise _FarEnough
        x = inputs[0].transpose(0, 1).flatten(1)
        var, mean = torch.var_mean(x.to(torch.promote_types(x.dtype, torch.float32)), dim=1, correction=0)
        var, mean = var.cpu().double(), mean.cpu().double()
        self.sums[self._row] += x.shape[1] * torch.stack([torch.ones_like(mean), mean, var + mean.square()])
