"""Other libraries' own optimizers, set up on the benchmark's hosts, which have no route to anywhere else."""

import multiprocessing
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from _harness.limited_links import address_of
from torch import nn

ADAMW: dict[str, Any] = {"betas": (0.9, 0.95), "weight_decay": 0.01}
_LIGHTHOUSE_PORT = 7001


class Setup(NamedTuple):
    """Attributes:
    optimizer: Holds the learning rate.
    kept: What must stay alive while the run lasts.
    """

    module: nn.Module
    optimizer: torch.optim.Optimizer
    step: Callable[[], object]
    kept: object = None

    @classmethod
    def of(cls, module: nn.Module, optimizer: torch.optim.Optimizer, kept: object = None) -> "Setup":
        return cls(module, optimizer, optimizer.step, kept)


def adamw(model: nn.Module, lr: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), lr, **ADAMW, fused=True)


def diloco(model: nn.Module, lr: float, period: int, outer_lr: float, outer_momentum: float) -> Setup:
    """Each host is a replica group of one, and the first also runs torchft's coordinator."""
    os.environ.update(TORCHFT_USE_OTEL="false", RUST_LOG="error")
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    rank, hosts = dist.get_rank(), dist.get_world_size()
    coordinator = f"{address_of(0)}:{_LIGHTHOUSE_PORT}"
    lighthouse = None if rank else LighthouseServer(bind=coordinator, min_replicas=hosts, quorum_tick_ms=10)
    store = dist.TCPStore(address_of(rank), 0, is_master=True, wait_for_workers=False)
    dist.barrier()
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(),
        load_state_dict=model.load_state_dict,
        state_dict=model.state_dict,
        min_replica_size=hosts,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=address_of(rank),
        store_port=store.port,
        lighthouse_addr=f"http://{coordinator}",
        replica_id=str(rank),
        hostname=address_of(rank),
        init_sync=False,
    )
    manager.start_quorum()  # connects the hosts, before the clock starts
    inner = adamw(model, lr)
    outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
    hooks = DiLoCo(manager, [model], inner, outer, sync_every=period, use_bucketization=True).__enter__()
    return Setup.of(model, inner, (lighthouse, store, hooks))


def hivemind(model: nn.Module, lr: float, period: int) -> Setup:
    """Local steps, with the parameters averaged in float16 in the background about every `period` of them."""
    import hivemind
    from hivemind.compression import Float16Compression

    multiprocessing.set_start_method("fork", force=True)  # which its helper processes rely on
    rank, hosts = dist.get_rank(), dist.get_world_size()

    def join(peers: list[str]) -> Any:
        private = dict.fromkeys(
            ["use_relay", "use_auto_relay", "use_ipfs", "auto_nat", "nat_port_map"], False
        )
        return hivemind.DHT(peers, host_maddrs=[f"/ip4/{address_of(rank)}/tcp/0"], start=True, **private)

    dht = None if rank else join([])
    first = [[] if dht is None else list(map(str, dht.get_visible_maddrs()))]
    dist.broadcast_object_list(first)
    inner = adamw(model, lr)
    optimizer = hivemind.Optimizer(
        dht=dht or join(first[0]),
        run_id="race",
        optimizer=inner,
        batch_size_per_step=1,
        target_batch_size=period * hosts,
        use_local_updates=True,
        state_averaging_compression=Float16Compression(),
        # The defaults suit steps of a minute. With the group's size given, a full group starts at once.
        matchmaking_time=3,
        averager_opts={"target_group_size": hosts, "request_timeout": 2},
        tracker_opts={"default_refresh_period": 0.5},
    )
    return Setup(model, inner, optimizer.step)
