"""How many bytes a link may have under way."""

import collections
import math

from ._messages import CHUNK

_LEAST, _FIRST, _MOST = 2**12, 2**14, 48 * CHUNK  # the last is 100 ms at 1 Gbit/s
_QUEUE_SECONDS, _LONGEST_TRIP = 0.25, 1.0
_RATE_SECONDS = 30.0  # for which the highest rate of delivery stands


class Window:
    """It grows until the bytes queue for a quarter of a second, and a frame is a quarter of it.

    So at any rate the link is full, frames keep arriving, and a heartbeat never waits long behind them.

    Attributes:
        rate: The most bits per second that it has lately delivered. A link that is never full can do more.
    """

    def __init__(self) -> None:
        self._size: float = _FIRST
        self._used = self._delivered = 0
        self.rate = self._rated = 0.0
        self._frames: collections.deque[tuple[int, int, float, int]] = collections.deque()
        self._quickest = self._record = math.inf  # round trips: on today's route, and ever

    @property
    def frame(self) -> int:
        return min(int(self._size) // 4, CHUNK)

    @property
    def delay(self) -> float:
        """Half of the quickest round trip, which is infinite until a parcel has crossed."""
        return self._quickest / 2

    def room(self) -> int:
        """The bytes that the next frame may carry, which may be none."""
        return self.frame if self._used < self._size else 0

    def note_sent(self, number: int, size: int, now: float) -> None:
        self._frames.append((number, size, now, self._delivered))
        self._used += size

    def note_received(self, count: int, now: float) -> None:
        is_limit = self._used >= self._size / 2
        while self._frames and self._frames[0][0] <= count:
            _, size, sent, before = self._frames.popleft()
            self._used, trip = self._used - size, max(now - sent, 1e-6)
            self._delivered += size
            if (
                rate := 8 * (self._delivered - before) / trip
            ) > self.rate or now - self._rated > _RATE_SECONDS:
                self.rate, self._rated = rate, now
            # With the least window there is no queue of our own, so a longer trip means a longer route.
            self._quickest = trip if self._size == _LEAST else min(self._quickest, trip)
            self._record = min(self._record, trip)
            change = min((self._aim() / trip - 1) / 2, 1)
            if is_limit or change < 0:
                self._size = min(max(self._size + change * size, _LEAST), _MOST)

    def _aim(self) -> float:
        """Windows that share a queue take it for a longer route in turn, so without a limit it would grow."""
        usual, ever = (each + max(_QUEUE_SECONDS, each) for each in (self._quickest, self._record))
        return min(usual, max(ever, _LONGEST_TRIP))
