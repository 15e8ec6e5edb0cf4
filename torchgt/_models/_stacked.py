"""The `StackedModule` class."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._utils import _owners
from .._utils._arguments import as_integer
from .._utils._internals import pytree, share_members
from .._utils._placeholders import refuse_lazy
from .._utils._warn import warn
from . import _batched
from ._copying import copy_module
from ._derived import cached_weights


class StackedModule(nn.Module):
    """Copies of a module, one for each node, with parameters and buffers stacked on dimension 0.

    Every copy starts as `module`, which is left alone. Parameters keep their names and order, so
    `models.weight` is `[nodes, *module.weight.shape]`. The first dimension of each tensor argument is the
    node, as in `[nodes, batch, ...]`; other arguments go to every copy. The copies run as one vectorized call
    where `torch.func.vmap` can do that, and otherwise in a loop, with a warning.

    The loss to differentiate is the **sum** over nodes of each node's own loss. A mean over all nodes'
    samples would divide every gradient by the number of nodes. `loss` gets it right.

    Example:
        >>> models = StackedModule(nn.Linear(5, 2), 10)
        >>> inputs, targets = torch.randn(10, 32, 5), torch.randint(2, (10, 32))
        >>> models.loss(nn.functional.cross_entropy, models(inputs), targets).backward()
        >>> models.weight.grad.shape
        torch.Size([10, 2, 5])
    """

    _template: nn.Module

    def __init__(self, module: nn.Module, num_nodes: int) -> None:
        super().__init__()
        if not isinstance(module, nn.Module) or isinstance(module, StackedModule):
            raise TypeError(f"StackedModule takes a plain nn.Module, got {type(module).__name__}")
        self.num_nodes = as_integer("num_nodes", num_nodes, 1)
        refuse_lazy(dict([*module.named_parameters(), *module.named_buffers()]), "StackedModule")

        def stack(tensor: Tensor) -> Tensor:
            return tensor.expand(self.num_nodes, *tensor.shape).clone(memory_format=torch.contiguous_format)

        # The template is the module with stacked tensors in place of its own. Sharing its dictionaries, and
        # not holding it as a child, keeps every name as it is in the plain module.
        self.__dict__["_template"] = copy_module(module, stack)
        share_members(self, self._template)
        self.training = module.training
        self._loops: set[Any] = set()
        _owners.stacked_modules.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _owners.stacked_modules.add(self)

    def train(self, mode: bool = True) -> Self:
        self._template.train(mode)
        self.training = mode
        return self

    def extra_repr(self) -> str:
        return f"{self.num_nodes} x {type(self._template).__name__}({self._template.extra_repr()})"

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 1 and not kwargs and self._is_stacked(args[0]):
            output = _batched.forward(self._template, args[0])
            if output is not None:
                return output

        def one_node(state: dict[str, Tensor], args: Any, kwargs: Any) -> Any:
            return torch.func.functional_call(self._template, state, args, kwargs)

        state = dict([*self.named_parameters(), *self.named_buffers()])
        cached = [(each, name, getattr(each, name)) for _, each, name, _ in cached_weights(self._template)]
        try:
            return self._map(one_node, ("forward", self.training), state, args, kwargs)
        finally:
            for each, name, value in cached:  # one from inside vmap could be neither read nor copied
                setattr(each, name, value)

    def loss(self, loss_fn: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        """The sum over nodes of `loss_fn`, called on each node's own share of the arguments.

        Divide it by `num_nodes` for reporting, but not before `backward()`.
        """
        if len(args) == 2 and not kwargs and self._is_stacked(args[0]):
            total = _batched.summed_loss(loss_fn, *args)
            if total is not None:
                return total
        losses = self._map(lambda _, args, kwargs: loss_fn(*args, **kwargs), "loss", {}, args, kwargs)
        if not isinstance(losses, Tensor) or losses.numel() != self.num_nodes:
            raise ValueError("loss_fn must return one number for a node's batch, as with reduction='mean'")
        return losses.sum()

    def _is_stacked(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.shape[:1] == (self.num_nodes,)

    def _map(self, function: Callable[..., Any], key: Any, state: dict[str, Tensor], *inputs: Any) -> Any:
        """`function(state, *inputs)` for each node's share of the tensors in them."""
        leaves, structure = pytree.tree_flatten(inputs)
        tensors = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Tensor) and leaf.ndim}
        for tensor in tensors.values():
            if len(tensor) != self.num_nodes:
                raise ValueError(
                    f"inputs must lead with a dimension for the {self.num_nodes} nodes, as in [nodes, batch, "
                    f"...], but one has shape {tuple(tensor.shape)}; to give all nodes one batch x, pass "
                    f"x.expand({self.num_nodes}, *x.shape)"
                )

        def call(state: dict[str, Tensor], tensors: dict[int, Tensor]) -> Any:
            own = [tensors.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(state, *pytree.tree_unflatten(own, structure))

        if key in self._loops:
            return self._loop(call, state, tensors)
        buffers = {name: t for name, t in state.items() if not isinstance(t, nn.Parameter)}
        before = {name: buffer.clone() for name, buffer in buffers.items()} if self.training else {}
        try:
            return torch.func.vmap(_keeping(call, buffers), randomness="different")(state, tensors)
        except (RuntimeError, ValueError, NotImplementedError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            reason = str(error).strip().splitlines()[0]
        for name, value in before.items():  # the failed attempt may have advanced running statistics
            buffers[name].data.copy_(value)
        result = self._loop(call, state, tensors)  # raises the real error, if the input is at fault
        self._loops.add(key)
        warn(f"StackedModule runs its nodes in a loop, which is slower: {reason}")
        return result

    def _loop(self, call: Callable[..., Any], state: dict[str, Tensor], tensors: dict[int, Tensor]) -> Any:
        # One unbind has one backward pass, where a slice for each node would fill a whole gradient each.
        params = {name: t.unbind() for name, t in state.items() if isinstance(t, nn.Parameter)}
        results = []
        for node in range(self.num_nodes):
            # Buffers are copied: views would share a version counter, and one node's update would fail
            # another's backward pass.
            own = {
                name: params[name][node] if name in params else t[node].clone() for name, t in state.items()
            }
            results.append(call(own, {i: tensor[node] for i, tensor in tensors.items()}))
            for name in state.keys() - params.keys():
                state[name].data[node] = own[name].detach()
        return pytree.tree_map(
            lambda *parts: torch.stack(parts) if isinstance(parts[0], Tensor) else parts[0], *results
        )


def template_of(model: nn.Module) -> nn.Module:
    """The plain module behind a stacked one, with stacked tensors; any other module as it is."""
    return model._template if isinstance(model, StackedModule) else model  # noqa: SLF001


def _keeping(call: Callable[..., Any], buffers: dict[str, Tensor]) -> Callable[..., Any]:
    """Keep updates that a module makes by assigning to a buffer, which `functional_call` only reports."""

    def wrapped(state: dict[str, Tensor], tensors: dict[int, Tensor]) -> Any:
        originals = {name: state[name] for name in buffers}
        result = call(state, tensors)
        for name, original in originals.items():
            if state[name] is not original:
                original.copy_(state[name].detach())
        return result

    return wrapped
