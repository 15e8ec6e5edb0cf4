"""When a step's messages leave, and when it waits for them."""

import enum
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...comm._exchange._channel import Channel
from .._guards._finite import FiniteGuard
from .._guards._settings import checksum
from .._interface._store import Store
from ._tiles import Tiles


class Phase(enum.Enum):
    """Where an engine stands with this round's early message. A round takes the last three in turn."""

    UNJOINED = enum.auto()
    """The nodes have not agreed on this layout, and nothing may be sent. Every engine begins here."""
    EMPTY = enum.auto()
    """The send buffer lacks the parameters, and is free to hold a step's working copy of them."""
    STAGED = enum.auto()
    """The send buffer holds the message, and no transport is using it. Within a round it is saved state."""
    IN_FLIGHT = enum.auto()
    """The transport owns the buffers. Nothing may write to them, and the exchange must be waited for once."""


class Schedule:
    """The early channel is started as a step ends and finished in the next, so that its message travels
    during the forward and backward passes. The late channels' are exchanged inside the rule's `update`.

    Attributes:
        overlaps: Whether a message may be in flight between steps.
        moved: torchgt has overwritten the parameters on every node, so a message that has left is outdated.
    """

    def __init__(
        self,
        early: Channel | None,
        late: list[Channel],
        store: Store,
        tiles: Tiles,
        guard: FiniteGuard,
        local_steps: int,
    ) -> None:
        self.early, self.late, self._store, self._tiles, self._guard = early, late, store, tiles, guard
        self.channels = [early, *late] if early else late
        self.phase, self.overlaps, self.moved, self._local_steps = Phase.UNJOINED, False, False, local_steps

    def send(self, steps: int, needed_now: bool, is_sent: bool = False) -> None:
        """Start this round's early exchange, unless it is under way already or may wait."""
        if self.early is None:
            return
        if self.moved:
            is_outdated, self.phase, self.moved = self.phase is Phase.IN_FLIGHT, Phase.EMPTY, False
            if is_outdated:
                self.early.discard()
        if self.phase is Phase.EMPTY:
            self._guard.check_parameters(self._tiles.stage(steps, is_sent), steps)
            for change in self._store.before_sending:
                change(self._tiles.sent)
            self.phase = Phase.STAGED
        if self.phase is Phase.STAGED and (needed_now or self.overlaps):
            self._start(self.early, steps)
            self.phase = Phase.IN_FLIGHT

    def receive(self) -> bool:
        """Wait for the early exchange, and return whether there was one."""
        if self.early is None or self.phase is not Phase.IN_FLIGHT:
            return False
        self.phase = Phase.STAGED
        self.early.finish()
        return True

    def exchange_late(self, streams: Sequence[Any], steps: int, x: Tensor) -> None:
        if not (self.late and all(getattr(stream, "blocking", False) for stream in streams)):
            raise ValueError("step.exchange() takes streams that were declared with blocking=True")
        names = {each.name for each in streams or self._store.late}
        channels = [each for each in self.late if any(lane.name in names for lane in each.lanes)]
        self._guard.check_parameters(x, steps)
        for channel in channels:
            self._store.awaited.difference_update(lane.name for lane in channel.lanes)
            self._start(channel, steps)
        for channel in channels:
            channel.finish()
            channel.mix()

    def _start(self, channel: Channel, steps: int) -> None:
        rates = self._store.rates(self._store.layout.segments) if self._store.rates else ()
        channel.start(steps // self._local_steps, checksum(rates))
