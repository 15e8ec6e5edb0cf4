"""Rate-limited links between processes on one Linux machine.

Each rank gets a network namespace with one veth link to a bridge, which has a namespace of its own, or with
one link to a relay that adds delay. None has a route to anywhere else, and the machine's own interfaces are
never touched.
"""

import multiprocessing
import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.context import ForkServerContext
from pathlib import Path

from _harness import relay
from _harness.relay import LongLink

MAX_RANKS = 254
PAYLOAD_SHARE = 1448 / 1514
"""TCP's payload in a full Ethernet frame. The rate limit counts the whole frame."""

_INTERFACE = "link0"
_SUBNET = "10.77.0"


class Unavailable(RuntimeError):
    """This machine, or this user, cannot make such links."""


@dataclass(frozen=True)
class Host:
    """Where one rank runs: in a namespace or, by default, on the machine's loopback interface."""

    namespace: str | None = None

    def enter(self) -> None:
        """Move there. Call it before the process starts any thread, as those would stay behind."""
        if self.namespace is None:
            os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
            return
        relay.enter(self.namespace)
        os.environ["GLOO_SOCKET_IFNAME"] = _INTERFACE


def fork_server() -> ForkServerContext:
    """Importing takes seconds, so one server does it, and the relay and each rank are forked from that."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "torchgt", "torchvision", "matplotlib.figure", "numba"])
    return context


def bytes_carried() -> int | None:
    """What this rank's link has sent so far, by the kernel's count. None on loopback, which all share."""
    if os.environ.get("GLOO_SOCKET_IFNAME") != _INTERFACE:
        return None
    lines = (line.partition(":") for line in Path("/proc/self/net/dev").read_text().splitlines())
    return next(int(counters.split()[8]) for name, _, counters in lines if name.strip() == _INTERFACE)


def link_name(mbit: int | None) -> str:
    if mbit is None:
        return "loopback"
    return f"{mbit // 1000} Gbit/s" if mbit % 1000 == 0 else f"{mbit} Mbit/s"


def link_rate(text: str) -> int | None:
    """An argparse type: Mbit/s, or None for "loopback"."""
    if text == "loopback":
        return None
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def why_unavailable(link: int | LongLink = 1000) -> str | None:
    """A note for the report if links cannot be limited here, found by making one."""
    try:
        with hosts(1, link):
            return None
    except Unavailable as error:
        return f"Plain loopback only: limiting a link takes Linux, iproute2 and root ({error})."


@contextmanager
def hosts(ranks: int, mbit: int | LongLink | None) -> Iterator[list[Host]]:
    """A host for each rank, which can send `mbit` Mbit/s. All are removed on leaving, however that is."""
    if mbit is None:
        yield [Host()] * ranks
        return
    if ranks > MAX_RANKS:
        raise ValueError(f"the subnet has room for {MAX_RANKS} ranks, not {ranks}")
    prefix = f"torchgt-{os.getpid()}-{secrets.token_hex(2)}"
    switch, names = f"{prefix}-switch", [f"{prefix}-{rank}" for rank in range(ranks)]
    try:
        if isinstance(mbit, LongLink):
            with _relayed(names, mbit):
                yield [Host(name) for name in names]
            return
        _run(f"ip netns add {switch}")
        _run(f"ip -n {switch} link add name bridge0 up type bridge")
        for rank, name in enumerate(names):
            _plug_in(name, rank, switch, mbit)
        yield [Host(name) for name in names]
    finally:
        _remove([*names, switch])


def address_of(rank: int) -> str:
    return f"{_SUBNET}.{rank + 1}"


@contextmanager
def _relayed(names: list[str], link: LongLink) -> Iterator[None]:
    for name in names:
        _run(f"ip netns add {name}")
    context = fork_server()
    process = context.Process(target=relay.serve, args=(names, _INTERFACE, link, ready := context.Event()))
    process.start()
    try:
        while not ready.wait(0.1):
            if not process.is_alive():
                raise Unavailable("the relay could not make a TUN device")
        for rank, name in enumerate(names):
            _run(f"ip -n {name} link set {_INTERFACE} mtu {link.mtu} txqueuelen 2000")
            _configure(name, rank)
        yield
    finally:
        process.kill()
        process.join(10)


def _configure(name: str, rank: int) -> None:
    _run(f"ip -n {name} address add {address_of(rank)}/24 dev {_INTERFACE} noprefixroute")
    _run(f"ip -n {name} link set {_INTERFACE} up")
    _run(f"ip -n {name} link set lo up")
    # Linux's usual congestion control, whatever this machine's default is, so that machines compare.
    _run(f"ip -n {name} route add {_SUBNET}.0/24 dev {_INTERFACE} congctl cubic")


def _plug_in(name: str, rank: int, switch: str, mbit: int) -> None:
    _run(f"ip netns add {name}")
    _run(f"ip -n {name} link add {_INTERFACE} type veth peer name port{rank} netns {switch}")
    _run(f"ip -n {switch} link set port{rank} master bridge0 up")
    _configure(name, rank)
    # The bucket holds 1 ms of traffic, and at least two of TCP's 64 kB segments, or it would split them.
    burst = max(125 * mbit, 2**17 + 2**13)
    _run(f"tc -n {name} qdisc add dev {_INTERFACE} root tbf rate {mbit}mbit burst {burst} latency 100ms")


def _remove(names: list[str]) -> None:
    # An impatient second Ctrl-C must not cut this short. The commands inherit the setting.
    previous = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for name in names:
            if Path("/var/run/netns", name).exists():
                subprocess.run(["ip", "netns", "delete", name], timeout=30, check=False)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _run(command: str) -> None:
    try:
        subprocess.run(command.split(), check=True, capture_output=True, text=True, timeout=30)
    except OSError as error:
        raise Unavailable(f"{command.split()[0]}: {error.strerror}") from error
    except subprocess.CalledProcessError as error:
        raise Unavailable(f"`{command}`: {' '.join(error.stderr.split())}") from error
