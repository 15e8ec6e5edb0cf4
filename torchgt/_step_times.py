"""The time of a step on this hardware, over fused AdamW's, for `torchgt.check`."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ._utils._memory import memory_of
from .comm import Communicator
from .comm._transports._base import Messages, Transfer, Transport
from .compression import Compact
from .optim import GTAdamW, GTLoCo
from .topology import one_peer_exponential

_WARM_UP, _TIMED = 6, 30  # steps. The first include any compiling, and the rest are a round of GTLoCo


class _Echo(Transfer):
    def __init__(self, sends: Messages, receives: Messages) -> None:
        self._pairs = list(zip(receives, sends, strict=True))

    def wait(self) -> dict[int, bytes]:
        while self._pairs:
            (_, received), (_, sent) = self._pairs.pop()
            received.copy_(sent)
        return {}


class _Mirror(Transport):
    """One neighbor that sends back whatever it is sent, so that no other process competes for the device."""

    size = 2

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        return _Echo(sends, receives)

    def all_gather(self, data: bytes) -> dict[int, bytes]:
        return {0: data, 1: data}


def mirrored() -> Communicator:
    return Communicator(one_peer_exponential(2), _Mirror(), stacked=False)


def gpt_shapes(width: int = 768, layers: int = 12, words: int = 50_257) -> list[tuple[int, ...]]:
    """By default those of GPT-2's 124 million parameters."""
    linear = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    layer = [*linear, *((shape[1],) for shape in linear), *[(width,)] * 4]
    return [(words, width), (1024, width), *layer * layers, (width,), (width,)]


def ratios(device: torch.device) -> Iterator[str]:
    """Yield a line on each optimizer. A CPU, or a GPU with little memory, gets a smaller model."""
    is_roomy = device.type == "cuda" and memory_of(device) > 12e9
    shapes = gpt_shapes() if is_roomy else gpt_shapes(256, 4, 4096)
    params = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    gradients, adamw = (
        list(map(torch.randn_like, params)),
        functools.partial(torch.optim.AdamW, params, fused=True),
    )
    builders: dict[str, Callable[..., Any]] = {
        "GTLoCo": lambda comm: GTLoCo(adamw(), comm=comm),
        "GTAdamW": functools.partial(GTAdamW, params),
        "GTAdamW with Compact()": functools.partial(GTAdamW, params, compressor=Compact()),
    }
    baseline = _seconds(lambda comm: adamw(), params, gradients)
    size = sum(param.numel() for param in params)
    yield f"With {size / 1e6:.0f} million parameters, a step of fused AdamW takes {baseline * 1e3:.1f} ms."
    for name, build in builders.items():
        yield f"{_seconds(build, params, gradients) / baseline:5.1f} times as long: {name}"


def _seconds(build: Callable[..., Any], params: list[Tensor], gradients: list[Tensor]) -> float:
    """The mean time of a step whose message has arrived, as it has when a backward pass hides it."""
    comm, device = mirrored(), params[0].device
    optimizer, times = build(comm=comm), []
    for _ in range(_WARM_UP + _TIMED):
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient.clone()
        comm.wait()
        getattr(torch, device.type).synchronize()
        began = time.perf_counter()
        optimizer.step()
        getattr(torch, device.type).synchronize()
        times.append(time.perf_counter() - began)
    return sum(times[_WARM_UP:]) / _TIMED
