"""A node's presence in the network, as its training thread sees it: joining, waiting and leaving."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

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

    @property
    def name(self) -> str:
        return self.roster.name(self.node)

    def check(self) -> None:
        if (failure := self.peer.failure) is not None:
            kind = type(failure) if isinstance(failure, CommunicationError) else CommunicationError
            cause = None if isinstance(failure, CommunicationError) else failure
            raise kind(f"{self.name} is not in the network: {failure}") from cause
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
        peer, roster = self.peer, self.roster
        free = self.driver.now()  # when it was last not kept out

        def is_rejected() -> bool:
            nonlocal free
            if peer.settings.key:
                free = free if not roster.own.term and peer.is_kept_out() else self.driver.now()
                return self.driver.now() - free > _REJECTED_SECONDS
            seeds = peer.dialer.seeds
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
                f"{peer.describe(address)}: {seed.cause or 'it did not answer'}"
                for address, seed in peer.dialer.seeds.items()
                if not (seed.reached or seed.is_own)
            )
            present = sorted({card.node for card in roster.present()} | {self.node})
            strangers, is_kept_out = peer.admission.strangers(), not roster.own.term and peer.is_kept_out()
        if strangers and is_kept_out:
            raise CommunicationError(
                f"{self.name} cannot join, as the run includes {roster.name(*(c.node for c in strangers))} "
                "with a key that this site's members file does not list. Give every site the same file"
            )
        if is_kept_out:
            raise CommunicationError(
                f"{self.name} was not admitted ({failures}). Check that every site has the same members "
                "file, and that it lists this site's key"
            )
        if not (self.peer.introduced or self.peer.may_be_alone):
            raise CommunicationError(
                f"{self.name} could not reach any of its peers ({failures}). Check their addresses, "
                "that one of them is running, and that all have the same "
                f"{'file' if peer.settings.key else 'secret'}"
            )
        if not roster.own.term:
            raise CommunicationError(
                f"{self.name} could not join within {self.timeout:g} s, as the nodes that it "
                "reached stopped answering. Try again, or raise timeout"
            )
        raise CommunicationError(
            f"{self.name} waited {self.timeout:g} s for {min_nodes} nodes, but found only "
            f"{roster.name(*present)}{f' ({failures})' * bool(failures)}. Start the others, lower min_nodes "
            "or raise timeout"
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
