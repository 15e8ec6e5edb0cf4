"""What is measured on a link before anyone races on it."""

import socket
import statistics
import threading
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist
from _harness import limited_links, measuring
from _harness.relay import LongLink
from torch import nn

import torchgt
from _race.entrants import Setup, as_simulated, ddp_fp16

_PORT, _ECHOES = 7000, 5


def check(link: LongLink, seconds: float, steps: int) -> dict[str, float]:
    """Call it on every rank, and read the first one's result."""
    set_ups: dict[str, Callable[..., Setup]] = {
        "ddp": ddp_fp16,
        "gtadamw": partial(as_simulated, torchgt.GTAdamW),
    }
    return _over_tcp(link, seconds) | {
        f"{name}_ms": _tiny_step(each, steps) for name, each in set_ups.items()
    }


def _over_tcp(link: LongLink, seconds: float) -> dict[str, float]:
    """From rank 0 to rank 1: the time of an echo, and the rate of a transfer's second half."""
    address, size = (limited_links.address_of(1), _PORT), int(seconds * link.mbit * 1e6 / 8)
    if dist.get_rank() == 1:
        with socket.create_server(address) as server:
            dist.barrier()
            with server.accept()[0] as peer, peer.makefile("rb") as stream:
                for length in [1] * _ECHOES + [size, size]:
                    stream.read(length)
                    peer.sendall(b"\0")
        return {}
    dist.barrier()
    if dist.get_rank() > 1:
        return {}
    with socket.create_connection(address, timeout=60) as peer:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        echoes = [measuring.seconds(lambda: (peer.send(b"\0"), peer.recv(1))) for _ in range(_ECHOES)]
        sender = threading.Thread(target=peer.sendall, args=(bytes(2 * size),))
        sender.start()
        peer.recv(1)
        bulk = measuring.seconds(partial(peer.recv, 1))
        sender.join()
    return {"echo_ms": 1e3 * statistics.median(echoes), "mbit": 8 * size / bulk / 1e6}


def _tiny_step(set_up: Callable[..., Setup], steps: int) -> float:
    """Milliseconds for a model so small that they count the trips over the link."""
    torch.manual_seed(0)
    setup = set_up(model := nn.Linear(2, 2), lr=1e-3)

    def step() -> None:
        setup.give([torch.ones_like(param) for param in model.parameters()])
        setup.optimizer.step()

    measuring.seconds(step, 4)
    seconds = measuring.seconds(step, steps)
    if comm := getattr(setup.optimizer, "comm", None):
        comm.close()
    return 1e3 * seconds
