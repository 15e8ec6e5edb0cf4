"""What each message says of its sender, so that nodes notice a difference without a collective."""

import dataclasses
import struct
from collections.abc import Callable, Iterable

_NEVER = 2**62
_NOTE = struct.Struct("<qI2Iq4x")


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
    """

    history: int = 0
    due: int = -1
    round: int = 0
    settings: tuple[int, ...] = (0, 0)
    unlike: list[tuple[int, list[int]]] = dataclasses.field(default_factory=list)
    stop: int = _NEVER

    @property
    def is_unsettled(self) -> bool:
        """Whether neighbors may disagree on what they share, until the restart that is due."""
        return self.due >= self.round

    def pack(self) -> bytes:
        return _NOTE.pack(self.due, self.history, *self.settings, self.stop)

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
