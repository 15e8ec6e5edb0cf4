"""What a step must do because of a change that the user has made since the last one."""

import dataclasses
import struct
import zlib
from collections.abc import Collection, Sequence

from torch import Tensor

from ...comm._exchange._channel import Channel
from ...comm._protocol._notes import Notes
from .._interface._local import shared
from .._interface._store import Store


@dataclasses.dataclass
class Pending:
    """It passes from one engine to the next, and is saved.

    Attributes:
        edited: Parameters whose shared state restarts as this round's messages arrive.
        frozen: Those that have left the run, and are yet to be replaced by the nodes' mean.
        untrained: Those that have state, but have never taken a step.
    """

    edited: list[Tensor] = dataclasses.field(default_factory=list)
    frozen: list[Tensor] = dataclasses.field(default_factory=list)
    untrained: list[Tensor] = dataclasses.field(default_factory=list)
    notes: Notes = dataclasses.field(default_factory=Notes)

    def moved_on(self, before: Collection[Tensor], after: Collection[Tensor]) -> "Pending":
        """For when the trainable parameters change from `before` to `after`."""
        active, untrained = set(after), set(self.untrained)
        trained = dict.fromkeys([*self.frozen, *(param for param in before if param not in untrained)])
        return Pending(
            edited=[param for param in self.edited if param in active],
            frozen=[param for param in shared(trained) if param not in active],
            untrained=[param for param in after if param not in trained],
            notes=dataclasses.replace(self.notes),
        )


class Restarts:
    """A rule's vectors, its streams and its channels' references are right only together, on all nodes.

    The corrections, for one, must sum to zero over the network, or the run converges to another point. All at
    zero is always right, as at the first step, so that is what follows an edit to any of them.

    Attributes:
        shared: The names of those vectors.
    """

    def __init__(
        self, store: Store, shared: Collection[str], channels: Sequence[Channel], pending: Pending
    ) -> None:
        self._store, self._channels, self.shared, self.pending = store, channels, shared, pending
        traveling = {name for each in channels for name in (*each.state, *(lane.name for lane in each.lanes))}
        self._at_home = [store.vectors[name] for name in shared if name not in traveling]

    def restart(self, params: Collection[Tensor]) -> None:
        """What may be in flight is left alone until it has arrived."""
        if params := set(params):
            layout = self._store.layout
            for columns in self._columns_of(params):
                for vector in self._at_home:
                    vector[:, columns] = 0
            params.update(self.pending.edited)
            self.pending.edited = [param for param in layout.params if param in params]

    def restart_if_due(self, round_: int) -> None:
        """At the start of a round."""
        if self.pending.notes.due == round_:
            self.restart(self._store.layout.params)

    def finish_restart(self, round_: int) -> None:
        """Call this once the round's early messages have arrived, and before they are mixed."""
        spans, notes = self._columns_of(set(self.pending.edited)), self.pending.notes
        for columns in spans:
            for channel in self._channels:
                channel.restart(self.shared, columns)
        bounds = [round_, *(end for columns in spans for end in (columns.start, columns.stop))]
        earlier = 0 if notes.due == round_ else notes.history
        notes.history = zlib.crc32(struct.pack(f"<{len(bounds)}q", *bounds), earlier)

    def _columns_of(self, params: set[Tensor]) -> list[slice]:
        return self._store.layout.spans(set(map(id, params)))
