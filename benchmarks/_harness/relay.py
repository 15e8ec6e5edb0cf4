"""Links with delay and jitter, for kernels that have no netem.

Each host's only interface is a TUN device. One process holds the other ends of all of them, and passes each
packet on once the sender's link would have carried it and it would have crossed the distance.
"""

import ctypes
import heapq
import itertools
import os
import random
import select
import signal
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.synchronize import Event
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_QUEUE_SECONDS = 0.2  # a packet that would wait longer for its sender's link is dropped


@dataclass(frozen=True)
class LongLink:
    """Each host sends `mbit` Mbit/s. A packet takes `delay_ms` one way, and up to `jitter_ms` more."""

    mbit: int
    delay_ms: float
    jitter_ms: float = 0.0

    @property
    def mtu(self) -> int:
        """Ethernet's at 1 Mbit/s. Larger ones on faster links spare the CPU, and widen TCP's first window."""
        return min(1500 * self.mbit, 16000)

    def __str__(self) -> str:
        return f"{self.mbit} Mbit/s, {self.delay_ms:g} ms"

    @classmethod
    def parse(cls, text: str) -> "LongLink":
        """An argparse type: "MBIT:DELAY" or "MBIT:DELAY:JITTER", with times in milliseconds."""
        rate, *times = text.split(":")
        if len(times) not in (1, 2) or int(rate) < 1 or not all(0 <= float(each) < 1e4 for each in times):
            raise ValueError(text)
        return cls(int(rate), *map(float, times))


def enter(namespace: str) -> None:
    """Move this thread into a network namespace."""
    with Path("/var/run/netns", namespace).open() as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter the namespace {namespace}")


def serve(namespaces: Sequence[str], interface: str, link: LongLink, ready: Event) -> None:
    """Make a device in each namespace, and relay while the parent lives. Host i's address ends in i + 1."""
    import fcntl  # which Windows lacks

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    devices = []
    for namespace in namespaces:
        enter(namespace)
        devices.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
        fcntl.ioctl(devices[-1], _TUNSETIFF, struct.pack("16sH", interface.encode(), _TUN_WITHOUT_HEADER))
    ready.set()

    parent, draws, order = os.getppid(), random.Random(0), itertools.count()
    on_the_way: list[tuple[float, int, int, bytes]] = []
    free_at, last_arrival = (
        dict.fromkeys(devices, 0.0),
        dict.fromkeys(itertools.product(devices, devices), 0.0),
    )
    while os.getppid() == parent:
        patience = max(on_the_way[0][0] - time.monotonic(), 0) if on_the_way else 1
        for source in select.select(devices, [], [], patience)[0]:
            packet, now = os.read(source, link.mtu), time.monotonic()
            if (
                packet[0] >> 4 != 4
                or not 0 < packet[19] <= len(devices)
                or free_at[source] > now + _QUEUE_SECONDS
            ):
                continue
            pair = source, devices[packet[19] - 1]
            free_at[source] = max(free_at[source], now) + 8 * len(packet) / (1e6 * link.mbit)
            arrival = free_at[source] + (link.delay_ms + draws.uniform(0, link.jitter_ms)) / 1e3
            last_arrival[pair] = max(last_arrival[pair], arrival)  # jitter does not reorder a path's packets
            heapq.heappush(on_the_way, (last_arrival[pair], next(order), pair[1], packet))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            _, _, target, packet = heapq.heappop(on_the_way)
            os.write(target, packet)
