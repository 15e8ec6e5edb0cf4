"""How many bytes a link may have under way."""

import collections
import math

from ._messages import CHUNK

_LEAST, _FIRST, _MOST = 2**12, 2**14, 48 * CHUNK  # the last is 100 ms at 1 Gbit/s
_QUEUE_SECONDS, _LONGEST_TRIP = 0.25, 1.0


class Window:
    """It grows until the bytes queue for a quarter of a second, and a frame is a quarter of it.

    So at any rate the link is full, frames keep arriving, and a heartbeat never waits long behind them.
    """

    def __init__(self) -> None:
        self._size: float = _FIRST
        self._used = 0
        self._frames: collections.deque[tuple[int, int, float]] = collections.deque()
        self._quickest = self._record = math.inf  # round trips: on today's route, and ever

    @property
    def frame(self) -> int:
        return min(int(self._size) // 4, CHUNK)

    def room(self) -> int:
        """The bytes that the next frame may carry, which may be none."""
        return self.frame if self._used < self._size else 0

    def note_sent(self, number: int, size: int, now: float) -> None:
        self._frames.append((number, size, now))
        self._used += size

    def note_received(self, count: int, now: float) -> None:
        is_limit = self._used >= self._size / 2
        while self._frames and self._frames[0][0] <= count:
            _, size, sent = self._frames.popleft()
            self._used, trip = self._used - size, max(now - sent, 1e-6)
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
