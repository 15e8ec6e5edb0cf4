"""Who races: each entrant in a real process and in a simulation, and the settings that it has to tune."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from _harness import adam_rivals, local_methods
from _harness.limited_links import address_of
from _harness.local_methods import METHODS, Settings
from _harness.stacked_gpt import ADAMW
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import torchgt
from torchgt.compression import Compact

LADDERS = local_methods.LADDERS | {
    "period": (1, 2, 4, 8, 15, 30, 45, 64, 128, 256, 512, 1024),
    "rank": (1, 2, 4, 8, 16, 32, 64),
}
"""The values that each setting may take. The periods are dense where the thin link needs them."""
_LIGHTHOUSE_PORT = 7001

Build = Callable[..., torch.optim.Optimizer]


class Setup(NamedTuple):
    """Attributes:
    give: Takes the host's gradients, before the optimizer's step.
    kept: What must stay alive while the run lasts.
    """

    optimizer: torch.optim.Optimizer
    give: Callable[[Sequence[Tensor]], None]
    kept: object = None


def as_simulated(build: Build, model: nn.Module, **settings: float) -> Setup:
    optimizer = build(model.parameters(), comm=torchgt.DistributedCommunicator(), **settings, **ADAMW)
    return Setup(optimizer, partial(_assign, list(model.parameters())))


def _assign(params: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
    for param, gradient in zip(params, gradients, strict=True):
        param.grad = gradient


class _WithGradients(nn.Module):
    """Its loss has the gradients that it is given."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, gradients: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.parameters(), gradients, strict=True)
        return torch.stack([(param * gradient).sum() for param, gradient in pairs]).sum()


def _ddp(model: nn.Module, lr: float, hook: Callable[..., Any]) -> Setup:
    # One bucket, as each more would add the trips of an all-reduce.
    wrapped = DistributedDataParallel(_WithGradients(model), bucket_cap_mb=1024, init_sync=False)
    wrapped.register_comm_hook(None, hook)
    optimizer = torch.optim.AdamW(model.parameters(), lr, **ADAMW, fused=True)

    def give(gradients: Sequence[Tensor]) -> None:
        optimizer.zero_grad()
        wrapped(gradients).backward()

    return Setup(optimizer, give)


def ddp_fp16(model: nn.Module, lr: float) -> Setup:
    return _ddp(model, lr, default_hooks.fp16_compress_hook)


def ddp_power_sgd(model: nn.Module, lr: float, rank: int) -> Setup:
    """The hook would send two whole gradients while DDP lays out its bucket. Idle passes take their place."""
    state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)

    def hook(_: object, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
        return (powerSGD_hook.powerSGD_hook if state.iter else debugging_hooks.noop_hook)(state, bucket)

    setup = _ddp(model, lr, hook)
    for _ in range(state.start_powerSGD_iter):
        setup.give([torch.zeros_like(param) for param in model.parameters()])
    state.iter = state.start_powerSGD_iter
    return setup


def torchft_diloco(model: nn.Module, lr: float, period: int, outer_lr: float, outer_momentum: float) -> Setup:
    """Each host is a replica group of one, and the first also runs torchft's coordinator."""
    os.environ.update(TORCHFT_USE_OTEL="false", RUST_LOG="error")
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    rank, hosts, patience = dist.get_rank(), dist.get_world_size(), timedelta(minutes=5)
    coordinator = f"{address_of(0)}:{_LIGHTHOUSE_PORT}"
    lighthouse = None if rank else LighthouseServer(bind=coordinator, min_replicas=hosts, quorum_tick_ms=10)
    store = dist.TCPStore(address_of(rank), 0, is_master=True, wait_for_workers=False)
    dist.barrier()
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(patience),
        load_state_dict=model.load_state_dict,
        state_dict=model.state_dict,
        min_replica_size=hosts,
        use_async_quorum=False,
        timeout=patience,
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
    inner = torch.optim.AdamW(model.parameters(), lr, **ADAMW, fused=True)
    outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
    hooks = DiLoCo(manager, [model], inner, outer, sync_every=period, use_bucketization=True).__enter__()
    return Setup(inner, partial(_assign, list(model.parameters())), (lighthouse, store, hooks))


@dataclass(frozen=True)
class Entrant:
    """Attributes:
    build: Its optimizer, from the parameters, `comm`, the settings and AdamW's options.
    start: Where the search for its settings begins. The outer ones are equal_bytes.py's, and stay.
    real: What a host runs, if that is not `build`. It takes the same steps.
    faster: What the search changes before it goes on to the later links.
    """

    label: str
    build: Build
    start: Settings
    real: Callable[..., Setup] | None = None
    package: str = "torch"
    faster: Settings = field(default_factory=dict)

    def set_up(self, model: nn.Module, **settings: float) -> Setup:
        return (self.real or partial(as_simulated, self.build))(model, **settings)


def _local(name: str, faster: Settings | None = None, **start: float) -> Entrant:
    return Entrant(METHODS[name].label, METHODS[name].build, start, faster=faster or {})


ALONE, DDP = "alone", "ddp-fp16"
ENTRANTS = {
    ALONE: Entrant("No communication", local_methods.adamw, {"lr": 0.001}),
    DDP: Entrant("DDP, fp16 hook", local_methods.adamw, {"lr": 0.00076}, ddp_fp16),
    "powersgd": Entrant(
        "DDP, PowerSGD hook", adam_rivals.power_sgd, {"rank": 2, "lr": 0.00076}, ddp_power_sgd
    ),
    "diloco": Entrant(
        "DiLoCo (torchft)",
        METHODS["diloco"].build,
        {"period": 256, "lr": 0.00051, "outer_lr": 1.1, "outer_momentum": 0.7},
        torchft_diloco,
        "torchft",
    ),
    "streaming": _local(
        "streaming",
        {"period": 8, "lr": 0.0011},
        period=45,
        lr=0.00051,
        outer_lr=1.1,
        outer_momentum=0.7,
        keep=0.0,
    ),
    "sparseloco": _local("sparseloco", period=45, count=256, lr=0.00076, outer_lr=2.2, outer_momentum=0.0),
    "gasloc": _local("gasloc", period=30, lr=0.00034, outer_lr=0.8, outer_momentum=0.7),
    "compact-4": Entrant(
        "GTAdamW, Compact(4)", partial(torchgt.GTAdamW, compressor=Compact(4)), {"lr": 0.00076}
    ),
    "compact-1": Entrant(
        "GTAdamW, Compact(1)", partial(torchgt.GTAdamW, compressor=Compact(1)), {"lr": 0.00076}
    ),
    "gtloco": _local("gtloco", {"period": 15, "lr": 0.00051}, period=45, lr=0.00034),
}
