"""Noticing a model that is also wrapped in DistributedDataParallel."""

from collections.abc import Iterable

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..._utils._owners import live_objects
from ..._utils._warn import warn


def warn_of_ddp(params: Iterable[Tensor], ranks: Iterable[int]) -> None:
    ids = set(map(id, params))
    for wrapper in live_objects(DistributedDataParallel):
        if not hasattr(wrapper, "reducer") or ids.isdisjoint(map(id, wrapper.parameters())):
            continue
        if len(shared := set(dist.get_process_group_ranks(wrapper.process_group)) & set(ranks)) > 1:
            warn(
                f"this model is wrapped in DistributedDataParallel (DDP) over ranks {sorted(shared)}, which "
                "also gossip. Their gradients are already averaged, so gossip only adds traffic. Remove the "
                "wrapper, or keep DDP within each host and gossip between hosts with `group=`"
            )
