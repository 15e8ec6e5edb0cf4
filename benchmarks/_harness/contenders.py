"""The ways to train that the link and accuracy benchmarks compare. Each is one row of `CONTENDERS`."""

import importlib.util
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.nn.parallel import DistributedDataParallel

import torchgt
from _harness.savings import SAVINGS

MOMENTUM = 0.9


def mlp(widths: Sequence[int], seed: int = 0) -> nn.Module:
    """The same seed gives the same parameters on every rank."""
    torch.manual_seed(seed)
    layers = [layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


@dataclass
class Trainer:
    """One rank's part in a contender.

    Attributes:
        update: All that follows the backward pass.
        settle: Waits for what is in flight, so that it does not travel on someone else's time.
        period: The steps after which its pattern of work repeats.
    """

    module: nn.Module
    update: Callable[[], object]
    settle: Callable[[], object] = lambda: None
    comm: torchgt.Communicator | None = None
    period: int = 1

    def step(self, inputs: Tensor, labels: Tensor) -> None:
        nn.functional.cross_entropy(self.module(inputs), labels).backward()
        self.update()


def _updater(optimizer: torch.optim.Optimizer) -> Callable[[], None]:
    def update() -> None:
        optimizer.step()
        optimizer.zero_grad()

    return update


def _sgd(params: Iterable[Tensor], lr: float) -> torch.optim.SGD:
    return torch.optim.SGD(params, lr, MOMENTUM, foreach=True)


def alone(model: nn.Module, lr: float) -> Trainer:
    return Trainer(model, _updater(_sgd(model.parameters(), lr)))


def ddp(model: nn.Module, lr: float, hook: Any = None, state: Any = None, **options: Any) -> Trainer:
    wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, **options)
    if hook is not None:
        wrapped.register_comm_hook(state, hook)
    return alone(wrapped, lr)


def power_sgd(model: nn.Module, lr: float, rank: int) -> Trainer:
    state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)
    # One bucket: the hook starts collectives from callbacks, which gloo may order differently on each rank.
    return ddp(model, lr, powerSGD_hook.powerSGD_hook, state, bucket_cap_mb=1024)


def local_sgd(model: nn.Module, lr: float, period: int) -> Trainer:
    optimizer, averager = _sgd(model.parameters(), lr), PeriodicModelAverager(period)

    def update() -> None:
        optimizer.step()
        averager.average_parameters(model.parameters())  # it passes over parameters with no gradient
        optimizer.zero_grad()

    return Trainer(model, update, period=period)


def decent_dp(model: nn.Module, lr: float) -> Trainer:
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.disable("decent_dp")
    ranks = dist.get_world_size()
    topology = "one-peer-exp" if ranks.bit_count() == 1 else "complete" if ranks % 2 else "ring"
    wrapped = DecentralizedDataParallel(
        model, lambda named: _sgd([param for _, param in named], lr), topology=topology
    )
    # It updates inside the backward pass, and has no public call that only waits.
    return Trainer(wrapped, lambda: None, lambda: [w.wait() for w in wrapped._comm_ops if w])  # noqa: SLF001


def ours(kind: Callable[..., Any], model: nn.Module, lr: float, **options: Any) -> Trainer:
    comm = torchgt.DistributedCommunicator()
    optimizer = kind(model.parameters(), lr, MOMENTUM, comm=comm, **options)
    return Trainer(model, _updater(optimizer), comm.wait, comm, options.get("local_steps", 1))


@dataclass(frozen=True)
class Contender:
    label: str
    build: Callable[[nn.Module, float], Trainer]
    needs: str | None = None  # a module that may be missing


CONTENDERS = {
    "alone": Contender("No communication", alone),
    "ddp": Contender("DDP", ddp),
    "ddp-fp16": Contender("DDP, fp16 hook", partial(ddp, hook=default_hooks.fp16_compress_hook)),
    "ddp-powersgd": Contender("DDP, PowerSGD rank 4", partial(power_sgd, rank=4)),
    "local-sgd": Contender("Local SGD, period 4", partial(local_sgd, period=4)),
    "decent-dp": Contender("Decent-DP", decent_dp, needs="decent_dp"),
    "dsgd": Contender("DSGD", partial(ours, torchgt.DSGD)),
    **{
        name: Contender(label, partial(ours, torchgt.GTSGD, **options))
        for name, (label, options) in SAVINGS.items()
    },
    "gtsgd-blocking": Contender("GTSGD, no overlap", partial(ours, torchgt.GTSGD, overlap=False)),
    "gtsgd-atc": Contender("GTSGD, adapt first", partial(ours, torchgt.GTSGD, adapt_then_combine=True)),
}


def installed(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The contenders that can run here, and a note for each of the others."""
    present, notes = [], []
    for name in dict.fromkeys(names):
        contender = CONTENDERS[name]
        if contender.needs is None or importlib.util.find_spec(contender.needs):
            present.append(name)
        else:
            notes.append(f'{contender.label} is skipped: `pip install ".[benchmarks]"` installs it.')
    return present, notes
