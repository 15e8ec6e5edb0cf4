"""What each message says of its sender, so that nodes notice a difference without a collective."""

import collections
import dataclasses
import math
import struct
from collections.abc import Callable, Iterable

_NEVER = 2**62
_NOTE = struct.Struct("<qI2Iq4x")  # the last four bytes are the levels
_LEVELS, _STEPS_TO_DOUBLE, _ZERO = struct.Struct("<2h"), 16, -(2**15)


@dataclasses.dataclass
class Notes:
    """A node may restart the state that it shares with its neighbors whenever its user asks.

    If all do so in one round, nothing more is needed. Otherwise some node sees a neighbor's `history` differ
    from its own, and names a round that is far enough ahead for every node to hear of it. All restart then.
    A collective could not do this, as distant nodes may be several rounds apart.

    Attributes:
        history: A checksum of the restarts that this node has made.
        due: The latest round in which all nodes are known to restart.
        round: The one under way.
        settings: Two checksums that should be equal on all nodes.
        unlike: Neighbors' settings that were not this node's, each with the round. The owner empties it.
        stop: The earliest round that some node has asked all not to begin.
        levels: Two sizes, in which this node should not be far above its neighbors.
        compared: For each exchange, the levels that it sent and the highest that it heard. The owner empties
            it.
    """

    history: int = 0
    due: int = -1
    round: int = 0
    settings: tuple[int, ...] = (0, 0)
    unlike: list[tuple[int, list[int]]] = dataclasses.field(default_factory=list)
    stop: int = _NEVER
    levels: tuple[float, ...] = (0.0, 0.0)
    compared: collections.deque[tuple[list[float], list[float]]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=64)
    )

    @property
    def is_unsettled(self) -> bool:
        """Whether neighbors may disagree on what they share, until the restart that is due."""
        return self.due >= self.round

    def pack(self) -> bytes:
        return (
            _NOTE.pack(self.due, self.history, *self.settings, self.stop)[: -_LEVELS.size]
            + self.pack_levels()
        )

    def pack_levels(self) -> bytes:
        return _LEVELS.pack(
            *(round(_STEPS_TO_DOUBLE * math.log2(each)) if each else _ZERO for each in self.levels)
        )

    def hear_levels(self, sent: bytes, heard: Iterable[bytes]) -> None:
        """From stamps that end in `pack_levels`. A level that its sender has not set is zero."""
        if any(self.levels):
            own, *theirs = (
                [
                    0.0 if each == _ZERO else 2 ** min(each / _STEPS_TO_DOUBLE, 1000)
                    for each in _LEVELS.unpack(stamp[-4:])
                ]
                for stamp in (sent, *heard)
            )
            if theirs:
                self.compared.append((own, [max(each) for each in zip(*theirs, strict=True)]))

    def hear(self, sent: bytes, heard: Iterable[bytes], delay: Callable[[], int]) -> None:
        """Compare the neighbors' notes with the one that was sent in the same exchange.

        Args:
            delay: Gives the number of rounds in which news from any node reaches all.
        """
        _, history, *settings, _ = _NOTE.unpack(sent)
        notes = [_NOTE.unpack(each) for each in heard]
        for due, _, *theirs, stop in notes:
            self.due, self.stop = max(self.due, due), min(self.stop, stop)
            if theirs != settings:
                self.unlike.append((self.round, theirs))
        if not self.is_unsettled and any(note[1] != history for note in notes):
            self.due = self.round + 1 + delay()
