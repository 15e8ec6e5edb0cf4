"""Tensors that `fully_shard` has split among the ranks of one node. All that knows of DTensor is here."""

import json
import sys
import zlib
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

UNSHARDED = "unsharded"


def _is_instance(value: Any, module: str, name: str) -> bool:
    # These modules are slow to import, and until someone has done so, their classes have no instances.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sharded(value: Any) -> bool:
    return _is_instance(value, "torch.distributed.tensor", "DTensor")


def local(value: Any) -> Any:
    """This rank's part of a sharded tensor, or anything else as it is. Do not keep it: FSDP may move it."""
    return value.to_local() if is_sharded(value) else value


def local_gradient(param: Any) -> Tensor | None:
    """The part of `.grad` that belongs to this rank's part of a sharded parameter."""
    gradient = param.grad
    if is_sharded(gradient) and gradient.placements != param.placements:
        gradient = gradient.redistribute(placements=param.placements)
    return local(gradient)


@torch.no_grad()
def sharded_like(template: Any, part: Any) -> Any:
    """The inverse of `local`, for a value that is laid out as `template` is."""
    if not is_sharded(template):
        return part
    whole = torch.empty_like(template)  # DTensor.from_local would move an offloaded shard to the GPU
    local(whole).copy_(part)
    return whole


def placement_of(value: Any) -> dict[str, Any]:
    """How a sharded tensor lies on its mesh, in plain values."""
    ways = [p.dim if p.is_shard() else p.reduce_op if p.is_partial() else None for p in value.placements]
    return {"shape": list(value.shape), "stride": list(value.stride()), "ways": ways}


def placed(part: Tensor, placement: Mapping[str, Any], param: Any) -> Tensor:
    """The inverse of `local`, for a value on the mesh of `param`."""
    if placement == placement_of(param):
        return sharded_like(torch.empty_like(param, dtype=part.dtype), part)
    from torch.distributed.tensor import DTensor, Partial, Replicate, Shard

    ways = [
        Replicate() if way is None else Partial(way) if isinstance(way, str) else Shard(way)
        for way in placement["ways"]
    ]
    shape, stride = torch.Size(placement["shape"]), tuple(placement["stride"])
    return DTensor.from_local(part, param.device_mesh, ways, shape=shape, stride=stride)


def describe(value: Any) -> str:
    """Which part of a tensor this rank holds, in words that ranks and checkpoints compare."""
    if not is_sharded(value):
        return UNSHARDED
    mesh, dim = value.device_mesh, value.placements[-1].dim
    number, count = mesh.get_coordinate()[-1], mesh.size(mesh.ndim - 1)
    return f"shard {number} of {count} along dimension {dim} of {tuple(value.shape)}"


def reshard(model: nn.Module) -> None:
    """After a forward pass with no backward pass, `parameters()` may be gathered copies. Drop those."""
    module: Any
    for module in model.modules():
        if _is_instance(module, "torch.distributed.fsdp", "FSDPModule"):
            module.reshard()


class Shards:
    """The ranks that make up one node. Its collectives wait as long as FSDP's own, whose groups they use.

    Attributes:
        ranks: Their global ranks.
        count: Into how many parts a tensor is split. Under HSDP, several ranks hold each.
        first: Whether this is the one rank that speaks for the node.
    """

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self.ranks: list[int] = mesh.mesh.flatten().tolist()
        self.count: int = mesh.size(mesh.ndim - 1)
        self.first = self.ranks[0] == dist.get_rank()

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over one copy of each shard."""
        return self._reduce(tensor, self._mesh.get_all_groups()[-1:], dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, self._mesh.get_all_groups()[-1:], dist.ReduceOp.MAX)

    def mean(self, tensor: Tensor) -> Tensor:
        """The mean over all the ranks, summed in double precision."""
        wide = tensor.to(torch.promote_types(tensor.dtype, torch.float64))
        total = self._reduce(wide, self._mesh.get_all_groups(), dist.ReduceOp.SUM)
        return total.div_(len(self.ranks)).to(tensor.dtype)

    def require_equal(self, values: Mapping[str, Any]) -> None:
        """Raise on all the ranks unless they give the same values."""
        own = torch.tensor([zlib.crc32(json.dumps(each).encode()) for each in values.values()], device="cpu")
        largest, negated = self._reduce(
            torch.stack([own, -own]), self._mesh.get_all_groups(), dist.ReduceOp.MAX
        )
        for (name, value), spread in zip(values.items(), (largest + negated).tolist(), strict=True):
            if spread:
                raise ValueError(
                    f"ranks {self.ranks} hold the shards of one node, but disagree on the {name} ({value} on "
                    f"rank {dist.get_rank()}). Give them the same options and the same step's state, and "
                    "take their communicators' groups from one dimension of the mesh"
                )

    def _reduce(self, tensor: Tensor, groups: list[Any], operation: Any) -> Tensor:
        # Under CPU offloading, the groups may carry only the tensors of the mesh's own device.
        device = tensor.device if tensor.device.type == self._mesh.device_type else self._mesh.device_type
        result = tensor.to(device, copy=True, memory_format=torch.contiguous_format)
        for group in groups:
            dist.all_reduce(result, operation, group)
        return result.to(tensor.device)


def shards_of(tensors: Mapping[str, Any]) -> Shards | None:
    """The ranks among which these tensors are split, or None if none is."""
    sharded = {name: tensor for name, tensor in tensors.items() if is_sharded(tensor)}
    if not sharded:
        return None
    first = next(iter(sharded))
    mesh = sharded[first].device_mesh
    for name, tensor in sharded.items():
        *outer, inner = tensor.placements
        if not (inner.is_shard() and all(each.is_replicate() for each in outer)):
            raise ValueError(
                f"{name} is a DTensor with placements {tensor.placements}, which is not supported. Shard a "
                "node with fully_shard alone, without tensor parallelism"
            )
        if tensor.device_mesh != mesh:
            raise ValueError(
                f"{first} is sharded over {mesh}, but {name} over {tensor.device_mesh}. Give every call of "
                "fully_shard the same mesh"
            )
    return Shards(mesh)
