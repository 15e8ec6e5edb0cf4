"""A node's presence in the network, as its training thread sees it: joining, waiting and leaving."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ...._utils._arguments import name_nodes
from ..._errors import CommunicationError
from ..protocol._driver import HANDSHAKE_FAILED
from ..protocol._peer import Peer

SLICE_SECONDS = 0.5
_FAREWELL_SECONDS = 1.0
_REJECTED_SECONDS = 10.0  # of failed handshakes, after which waiting for the timeout would be pointless


class Member:
    """Attributes:
    timeout: In seconds.
    seconds_waited: In `wait`, so far.
    active: When the training thread last had a turn. While it has one, that is infinity.
    """

    def __init__(self, peer: Peer, timeout: float) -> None:
        self.peer, self.driver, self.roster, self.timeout = peer, peer.driver, peer.roster, timeout
        self.node = peer.settings.node
        self.seconds_waited = 0.0
        self.is_closed = False
        self.active = self._reviewed = self.driver.now()
        self._advances: Callable[[], Iterable[float]] = tuple
        peer.on_review.append(self._publish_moving)

    def check(self) -> None:
        if (failure := self.peer.failure) is not None:
            kind = type(failure) if isinstance(failure, CommunicationError) else CommunicationError
            cause = None if isinstance(failure, CommunicationError) else failure
            raise kind(f"node {self.node} is not in the network: {failure}") from cause
        if self.is_closed:
            raise CommunicationError("this communicator cannot be used any more, as it has been closed")

    @contextlib.contextmanager
    def turn(self, fresh: bool = False) -> Iterator[None]:
        with self.driver.turn(fresh):
            self.check()
            self.active = math.inf
            try:
                yield
            finally:
                self.active = self.driver.now()

    def wait(
        self, until: Callable[[], Any], seconds: float | None = None, progress: Callable[[], object] = tuple
    ) -> bool:
        """Within a turn. By default for the timeout, which starts again whenever `progress` changes.

        Returns False if it has passed.
        """
        left = whole = self.timeout if seconds is None else seconds
        done, seen = False, progress()
        while left > 0 and not done:
            # In slices, so that time for which this process was itself frozen is not held against others.
            began, piece = self.driver.now(), min(left, SLICE_SECONDS)
            done = self.driver.wait(lambda: self.peer.failure or self.is_closed or until(), piece)
            self.seconds_waited += self.driver.now() - began
            left, seen = (left - piece, seen) if (latest := progress()) == seen else (whole, latest)
        self.check()
        return done

    def transfers(self) -> int:
        """It changes for as long as a copy or a collective gets further, anywhere in the network."""
        return sum(card.moving for card in self.roster.of(self.roster.reachable))

    @contextlib.contextmanager
    def depending_on(self, advances: Callable[[], Iterable[float]]) -> Iterator[None]:
        """In the block, this node's program is held up by transfers that last got further at these times."""
        self._advances = advances
        try:
            yield
        finally:
            self._advances = tuple

    def _publish_moving(self, now: float) -> None:
        if now - self._reviewed >= self.peer.settings.silence / 2:
            times = *(link.awaited for link in self.peer.links.values()), *self._advances()
            if any(each > self._reviewed for each in times):
                self.roster.publish(moving=self.roster.own.moving + 1)
            self._reviewed = now

    def join(self, min_nodes: int) -> None:
        roster, seeds = self.roster, self.peer.dialer.seeds

        def is_rejected() -> bool:
            since = [seed.failing_since for seed in seeds.values() if seed.cause == HANDSHAKE_FAILED]
            alone = self.peer.may_be_alone or self.peer.introduced
            return (
                not alone and len(since) == len(seeds) and self.driver.now() - max(since) > _REJECTED_SECONDS
            )

        def has_joined() -> bool:
            return bool(roster.own.term) and roster.most >= min_nodes

        with self.turn():
            self.wait(lambda: has_joined() or is_rejected())
            self.seconds_waited = 0.0
            if has_joined():
                return
            failures = "; ".join(
                f"{address}: {seed.cause or 'it did not answer'}"
                for address, seed in seeds.items()
                if not (seed.reached or seed.is_own)
            )
            present = sorted({card.node for card in roster.present()} | {self.node})
        if not (self.peer.introduced or self.peer.may_be_alone):
            raise CommunicationError(
                f"node {self.node} could not reach any of its peers ({failures}). Check their addresses, "
                "that one of them is running, and that all have the same secret"
            )
        if not roster.own.term:
            raise CommunicationError(
                f"node {self.node} could not join within {self.timeout:g} s, as the nodes that it "
                "reached stopped answering. Try again, or raise timeout"
            )
        raise CommunicationError(
            f"node {self.node} waited {self.timeout:g} s for {min_nodes} nodes, but found only "
            f"{name_nodes(present)}{f' ({failures})' * bool(failures)}. Start the others, lower min_nodes or "
            "raise timeout"
        )

    def leave(self) -> None:
        """Deliver what others wait for, for as long as it gets further, and then say goodbye."""
        peer, driver = self.peer, self.driver
        if self.is_closed:
            return
        try:
            with driver.turn():
                began = driver.now()

                def is_done() -> bool:
                    busy = (link for link in peer.links.values() if link.is_busy())
                    stalled = driver.now() - peer.settings.silence
                    return bool(peer.failure) or all(max(link.advanced, began) < stalled for link in busy)

                while not driver.wait(is_done, self.timeout):
                    pass
                peer.leave()
                driver.wait(lambda: not peer.connections, _FAREWELL_SECONDS)
        finally:
            self.is_closed = True
            driver.stop()
