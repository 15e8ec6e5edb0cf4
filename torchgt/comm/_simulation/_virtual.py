"""Hosts and connections in simulated time, for the protocol of an open network."""

import collections
import contextlib
import heapq
import itertools
import random
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from .._p2p.protocol import _addresses
from .._p2p.protocol._connection import BEAT_SECONDS
from .._p2p.protocol._driver import Listener
from .._transports._threads import Cancelled, World

PORT = 7000


class Internet:
    """A clock, what is due on it, and the running host of each node.

    Attributes:
        cut_off: The nodes that reach only each other. What crosses the cut is held up, as TCP would hold it.
    """

    def __init__(
        self, world: World, delay: float, jitter: float, bandwidth: float, draws: random.Random
    ) -> None:
        self.world, self.delay, self._jitter, self.draws = world, delay, jitter, draws
        self.bandwidth = bandwidth
        self.now = 0.0
        self.hosts: dict[int, Host] = {}
        self.cut_off: frozenset[int] = frozenset()
        self.held: list[Callable[[], None]] = []
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._due, (self.now + seconds, next(self._order), event))

    def vary(self, seconds: float) -> float:
        return seconds * (1 + self._jitter * self.draws.uniform(-1, 1))

    def release(self) -> None:
        """Try again all that was held up."""
        held, self.held = self.held, []
        for event in held:
            self.after(0, event)

    def run_next(self) -> None:
        self.now, _, event = heapq.heappop(self._due)
        event()


class _End:
    """One end of a connection, and what is on its way to it. None there is the other end's hanging up."""

    other: "_End"

    def __init__(self, host: "Host") -> None:
        self.host, self.is_connected = host, True
        self.coming: collections.deque[bytes | None] = collections.deque()

    def send(self, frame: bytes | None) -> None:
        host, internet = self.host, self.host.internet
        self.other.coming.append(frame)
        host.busy_until = max(host.busy_until, internet.now) + 8 * len(frame or b"") / internet.bandwidth
        internet.after(host.busy_until - internet.now + internet.vary(internet.delay), self.other.arrive)

    def arrive(self) -> None:
        """Of the first frame, whichever one's delay has passed, so that jitter keeps the order."""
        host, sender, internet = self.host, self.other.host, self.host.internet
        if host.is_frozen or (host.node in internet.cut_off) != (sender.node in internet.cut_off):
            return internet.held.append(self.arrive)
        frame = self.coming.popleft()
        if not self.is_connected:
            return
        if host.is_dead:
            return host.hang_up(self)
        if frame is None:
            host.listener.closed(self, "it closed the connection")
            host.hang_up(self)
        else:
            host.ends[self] = None
            host.listener.received(self, frame, sender.name, "")
        host.react()


class Host:
    """A `Driver` for one life of one node. Only one thread runs at a time, so it has no locks.

    Attributes:
        busy_until: When its uplink will have sent all that it has been given, in that order.
        resume: Lets its worker's thread run, if that has what it waits for.
    """

    listener: Listener

    def __init__(self, internet: Internet, node: int, rank: int, step_time: float) -> None:
        self.internet, self.node, self.rank, self._step_time = internet, node, rank, step_time
        self.name = f"node-{node}"
        self.port: int | None = PORT
        self.steady: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
        self.ends: dict[_End, None] = {}
        self.is_frozen = self.is_dead = False
        self.busy_until = 0.0
        self.resume: Callable[[], None] = lambda: None

    def start(self, listener: Listener) -> None:
        self.listener = listener
        self._later(0, self._tick)

    def stop(self) -> None:
        self.is_dead, self.is_frozen = True, False
        for end in list(self.ends):
            self.hang_up(end)
        self.internet.release()

    def now(self) -> float:
        return self.internet.now

    date = now

    def is_one_host(self, address: str) -> bool:
        return True

    def dial(self, address: str, key: str) -> Hashable:
        own, target = (
            _End(self),
            self.internet.hosts.get(int(_addresses.split(address)[0].removeprefix("node-"))),
        )
        own.other = _End(target or self)
        own.other.other, own.other.is_connected, self.ends[own] = own, target is not None, None
        if target is None:
            own.other.send(None)
        return own

    def send(self, handle: Any, frame: bytes) -> bool:
        if handle.is_connected:
            handle.send(frame)
        return bool(handle.is_connected)

    def hang_up(self, handle: Any) -> None:
        if handle.is_connected:
            handle.is_connected = False
            handle.send(None)
        self.ends.pop(handle, None)

    @contextlib.contextmanager
    def turn(self, fresh: bool = False, idle: bool = False) -> Iterator[None]:
        try:
            yield
        finally:
            if not (idle or self.is_dead):
                self.listener.flush()

    def wait(self, until: Callable[[], Any], seconds: float) -> bool:
        if self.is_dead:
            raise Cancelled
        self.listener.flush()
        if not until():
            deadline = self.now() + seconds
            self._later(seconds, lambda: None)
            self.internet.world.block(self.rank, lambda: () if self.now() >= deadline or until() else (0,))
        return bool(until())

    def aside(self, job: Callable[[], None]) -> None:
        self._later(0, job)

    def compute(self) -> None:
        self.wait(lambda: False, self.internet.vary(self._step_time))

    def react(self) -> None:
        self.listener.flush()
        self.resume()

    def _later(self, seconds: float, job: Callable[[], None]) -> None:
        def event() -> None:
            if self.is_frozen:
                self.internet.held.append(event)
            elif not self.is_dead:
                job()
                self.react()

        self.internet.after(seconds, event)

    def _tick(self) -> None:
        self._later(BEAT_SECONDS / 2, self._tick)
