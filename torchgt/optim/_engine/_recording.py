"""Recording the torch operations that a function runs, as a graph that can be compiled."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils.weak import WeakTensorKeyDictionary

from ..._utils._internals import compile_graph, pytree, watching_operations, written_by

_ALIGNMENT = 16  # bytes. The compiler makes other kernels for tensors that are aligned


class Recording:
    """Runs `function`, which may return a tensor. Each range of outside memory that it uses is an input.

    Args:
        scratch: Memory whose contents are not needed afterwards, so the graph need not write to it.
        kept: A tensor in that memory which is needed all the same.
    """

    def __init__(
        self, function: Callable[[], Tensor | None], scratch: Sequence[Tensor], kept: Tensor | None
    ) -> None:
        self._graph, self._nodes = fx.Graph(), WeakTensorKeyDictionary()
        self._scratch = set(map(_memory, scratch)) - {kept is not None and _memory(kept)}
        self._places: dict[tuple[Any, ...], fx.Node] = {}
        self._written: set[int] = set()
        self._is_whole = True
        self._last_input: fx.Node | None = None
        self.inputs: list[Tensor] = []
        with watching_operations(self._note):
            self.result = function()
        self._graph.output((self._node(self.result) if self.result is not None else None,))
        kinds = [(e.shape, e.stride(), e.dtype, e.device, _start(e) % _ALIGNMENT) for e in self.inputs]
        self.text = f"{self._graph} {kinds}"
        """Recordings with equal texts can share a program."""

    def repeats(self, other: "Recording") -> bool:
        """Whether both ran the same operations on the same memory, and a program can stand in for them."""
        ranges = sorted((_memory(each), _start(each), _stop(each)) for each in self.inputs)
        overlap = any(a[0] == b[0] in self._written and a[2] > b[1] for a, b in itertools.pairwise(ranges))
        is_same = self.text == other.text and list(self._places) == list(other._places)  # noqa: SLF001
        return is_same and self._is_whole and not overlap

    def compile(self) -> Callable[..., Tensor | None]:
        """Return a program that takes the `inputs` of any recording with this text."""
        program = compile_graph(fx.GraphModule(torch.nn.Module(), self._graph), self.inputs, _ALIGNMENT)
        return lambda *inputs: program(*inputs)[0]

    def _note(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        results = [each for each in pytree.tree_leaves(result) if isinstance(each, Tensor)]
        written = written_by(operation, args, kwargs)
        if not (results or written):
            self._is_whole &= operation.namespace == "prim"  # anything else has read a value on the host
            return
        if operation.is_view and args[0] not in self._nodes and _memory(results[0]) == _memory(args[0]):
            return  # another view of outside memory, which becomes an input if it is used
        self._written.update(map(_memory, written))
        node = self._graph.call_function(operation, *pytree.tree_map_only(Tensor, self._node, (args, kwargs)))
        for number, each in enumerate(() if written else results):
            self._nodes[each] = (
                node if each is result else self._graph.call_function(operator.getitem, (node, number))
            )

    def _node(self, tensor: Tensor) -> fx.Node:
        if tensor in self._nodes:
            return self._nodes[tensor]
        given = tensor.view(-1) if tensor.is_contiguous() else tensor
        if (
            place := (_memory(given), _start(given), given.dtype, given.shape, given.stride())
        ) not in self._places:
            with (
                self._graph.inserting_after(self._last_input)
                if self._last_input
                else self._graph.inserting_before()
            ):
                node = self._last_input = self._graph.placeholder(f"input_{len(self.inputs)}")
            self.inputs.append(given)
            is_scratch = place[0] in self._scratch
            self._places[place] = (
                self._graph.call_function(torch.ops.aten.clone.default, (node,)) if is_scratch else node
            )
        if given is tensor:
            return self._places[place]
        return self._graph.call_function(
            torch.ops.aten.view.default, (self._places[place], list(tensor.shape))
        )


def _memory(tensor: Tensor) -> int:
    return id(tensor.untyped_storage())


def _start(tensor: Tensor) -> int:
    return int(tensor.storage_offset()) * tensor.itemsize


def _stop(tensor: Tensor) -> int:
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return _start(tensor) + (last + 1) * tensor.itemsize
