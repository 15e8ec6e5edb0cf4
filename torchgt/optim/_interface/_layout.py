"""Parameters as the columns of one flat tensor, `[nodes held here, size]`."""

import copy
import functools
import hashlib
import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._utils import _sharding
from ..._utils._devices import has_float64
from ..._utils._memory import holds_values
from ...comm._protocol._network import Network
from ._local import is_local
from ._sharded import shards_of_parameters
from ._window import Window, within

MASTER = "master_weights"
_AT_ONCE = 2**24


class Segment:
    """Adjacent columns whose parameters share a group and a history.

    Attributes:
        options: Their parameter group. Schedulers change it, so read it at every step.
        params, columns: The parameters, and where they lie in a flat tensor.
        state: Numbers and small tensors that are checkpointed with these parameters.
    """

    lr_on_device: Tensor | None = None  # while a fused step runs

    def __init__(self, options: Mapping[str, Any], params: list[Tensor], columns: slice) -> None:
        self.options, self.params, self.columns = options, params, columns
        self.state: dict[str, Any] = {}

    @property
    def lr(self) -> float:
        return float(self.options["lr"])

    def of(self, flat: Tensor) -> Tensor:
        """This segment's columns of a flat tensor."""
        return flat if flat.shape[1] == self.columns.stop - self.columns.start else flat[:, self.columns]

    def narrowed(self, columns: slice) -> "Segment":
        """Return the same segment, with only some of its columns."""
        part = copy.copy(self)
        part.columns = columns
        return part


def trainable(groups: Sequence[Mapping[str, Any]]) -> list[Tensor]:
    return [param for group in groups for param in group["params"] if is_trainable(param)]


def is_trainable(param: Tensor) -> bool:
    """Together with the other nodes. A lazy module's parameter joins the run once it has values."""
    return param.requires_grad and not (is_lazy(param) or is_local(param))


def trains_locally(param: Tensor) -> bool:
    return is_local(param) and param.requires_grad and not is_lazy(param)


def signature(
    groups: Sequence[Mapping[str, Any]], active: Callable[[Tensor], bool] = is_trainable
) -> list[Any]:
    """It changes whenever the layout of the `active` parameters would."""
    return [(id(g), id(p), p.dtype, p.device, p.shape) for g in groups for p in g["params"] if active(p)]


def check_parameter(param: Tensor, name: str, network: Network) -> torch.Size:
    """Return the shape of one node's share of it, or of this rank's shard."""
    if not param.is_floating_point() or param.layout != torch.strided:
        raise TypeError(
            f"parameters must be real and dense, but {name} is a {type(param).__name__} of "
            f"{param.dtype}, {param.layout}. Keep a complex one as its torch.view_as_real"
        )
    return network.node_shape(_sharding.local(param), name)


class Layout:
    """Where each of `params` lies in a flat tensor. No parameter is ever pointed into one.

    Elements lie in logical order, so nodes whose memory formats differ still agree.

    Args:
        cohorts: A number for each parameter, equal for those that joined the run together.
        of_local: Lay out those that `keep_local` has marked. Otherwise they are not even counted.

    Attributes:
        labels: The names that the user gave with the parameters, if any.
        rounds: Whether parameters that are written and read again may have changed.
        halves: The columns and dtype of each run of parameters in half precision.
        master: Those parameters as they were before rounding. A step is often smaller than their spacing.
        shards: The ranks of this node, if it is sharded. The columns are then those of this rank's shard.
    """

    def __init__(
        self,
        groups: Sequence[Mapping[str, Any]],
        cohorts: Mapping[Tensor, int],
        network: Network,
        dtype: torch.dtype = torch.float32,
        of_local: bool = False,
    ) -> None:
        self.cohorts = cohorts
        self.rows = len(network.nodes)
        self.params: list[Tensor] = []
        self.names: list[str] = []
        self.shapes: list[torch.Size] = []
        self.segments: list[Segment] = []
        self.frozen: dict[str, Tensor] = {}
        self.labels: dict[Tensor, str] = {}
        self._lead = (self.rows,) if network.stacked else ()
        self.columns: list[slice] = []
        self.size = 0

        numbers = itertools.count()
        for group in groups:
            self.labels.update(zip(group["params"], group.get("param_names", ()), strict=False))
            own = (param for param in group["params"] if is_local(param) == of_local)
            for cohort, run in itertools.groupby(own, key=cohorts.get):
                params, first = list(run), self.size
                for param in params:
                    name = f"parameter {next(numbers)}"
                    if cohort is None:
                        self.frozen[name] = param
                    else:
                        self._add(param, name, check_parameter(param, name, network))
                if cohort is not None:
                    self.segments.append(Segment(group, params, slice(first, self.size)))

        self.shards = shards_of_parameters(network, dict(zip(self.names, self.params, strict=True)))
        devices = list(dict.fromkeys(param.device for param in self.params)) or [torch.device("cpu")]
        if len(devices) > 1:
            raise ValueError(
                f"one optimizer's parameters must be on one device, but these are on {devices[0]} and "
                f"{devices[1]}; build an optimizer for each device (they can share the communicator)"
            )
        self.device = devices[0]
        self.dtype = functools.reduce(torch.promote_types, (param.dtype for param in self.params), dtype)
        if self.dtype == torch.float64 and not has_float64(self.device):
            raise ValueError(
                f"this method keeps its state in float64, which {self.device.type} lacks. Train on the CPU, "
                "or use a method that works in float32, such as ADDOPT"
            )
        self.rounds = any(param.dtype != self.dtype and param.itemsize > 2 for param in self.params)
        self.halves = [
            (span, kind)
            for kind in dict.fromkeys(param.dtype for param in self.params if param.itemsize <= 2)
            for span in self.spans({id(param) for param in self.params if param.dtype == kind})
        ]
        self.master: Tensor | None = None
        self.whole = self.window(slice(0, self.size))

    def _add(self, param: Tensor, name: str, shape: torch.Size) -> None:
        self.params.append(param)
        self.names.append(name)
        self.shapes.append(shape)
        self.columns.append(slice(self.size, self.size + shape.numel()))
        self.size += shape.numel()

    def spans(self, ids: Container[int] | None) -> list[slice]:
        """The columns of the parameters with these ids, or of all, with adjacent ones joined."""
        spans: list[slice] = []
        for param, columns in zip(self.params, self.columns, strict=True):
            if ids is None or id(param) in ids:
                adjacent = spans and spans[-1].stop == columns.start
                spans.append(slice(spans.pop().start, columns.stop) if adjacent else columns)
        return spans

    def split(self, flat: Tensor, lead: tuple[int, ...] | None = None) -> list[Tensor]:
        """Views of `flat` in the parameters' shapes, or with `lead` in place of the node dimension."""
        lead = self._lead if lead is None else lead
        pieces = zip(self.columns, self.shapes, strict=True)
        return [flat[:, columns].view((*lead, *shape)) for columns, shape in pieces]

    def window(self, columns: slice) -> Window:
        return Window(columns, self.columns, self.shapes, self._lead)

    def within(self, columns: slice) -> range:
        return within(self.columns, columns)

    def held(self) -> list[Tensor]:
        """The parameters, or this rank's shards of them."""
        return list(map(_sharding.local, self.params)) if self.shards else self.params

    def gradients(self) -> list[Tensor | None]:
        return [_sharding.local_gradient(param) if self.shards else param.grad for param in self.params]

    def dense_gradients(self) -> list[Tensor | None]:
        return [g if g is None or g.layout == torch.strided else g.to_dense() for g in self.gradients()]

    def read_parameters(self, out: Tensor) -> None:
        self.unround(self.whole.read(self.held(), out))

    def write_parameters(self, flat: Tensor) -> None:
        self.keep_unrounded(flat)
        self.whole.write(self.held(), flat)

    def unround(self, x: Tensor, start: int = 0) -> None:
        """`x` holds the parameters from column `start`. Take the master's, unless they were edited."""
        for own, master, kind in self._with_master(x, start):
            torch.where(master.to(kind) == own, master, own, out=own)

    def keep_unrounded(self, x: Tensor, start: int = 0) -> None:
        for own, master, _ in self._with_master(x, start):
            master.copy_(own)

    def _with_master(self, x: Tensor, start: int) -> Iterator[tuple[Tensor, Tensor, torch.dtype]]:
        """In parts, which bounds the size of temporary tensors."""
        for span, kind in self.halves:
            assert self.master is not None
            end = min(span.stop, start + x.shape[1])
            for first in range(max(span.start, start), end, _AT_ONCE):
                stop = min(first + _AT_ONCE, end)
                yield x[:, first - start : stop - start], self.master[:, first:stop], kind

    def describe(self) -> dict[str, Any]:
        """What must be the same on every node."""
        sharded = (
            each for each in zip(self.names, self.params, strict=True) if _sharding.is_sharded(each[1])
        )
        return {
            "shape": {name: str(tuple(shape)) for name, shape in zip(self.names, self.shapes, strict=True)},
            "dtype": {name: str(param.dtype) for name, param in zip(self.names, self.params, strict=True)},
            "sharding": {name: _sharding.describe(param) for name, param in sharded},
            "frozen parameters": ", ".join(self.frozen) or "none",
        }

    def fingerprint(self, segments: Sequence[Segment]) -> bytes | None:
        """A digest of the parameters of `segments`, or None if the nodes held here differ."""
        params = [_sharding.local(param).detach() for segment in segments for param in segment.params]
        if not (params and holds_values(params[0])):
            return b""
        digest = hashlib.sha256()
        for values in (param.reshape(self.rows, param.numel() // self.rows) for param in params):
            if not torch.equal(values, values[:1].expand_as(values)):
                return None
            digest.update(values[0].to(self.dtype).cpu().contiguous().numpy().data)
        return digest.digest()
