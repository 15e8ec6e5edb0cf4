"""What a step can ask of an exchange, on any network and with any codec."""

import abc
import copy
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..._utils._memory import Buffers
from ...topology._mixing import Mixing
from ._mixer import Change


class Lane:
    """One quantity in a message, or a tile's columns of it.

    Attributes:
        conserved: What it mixes into must keep its sum over the network, even if messages are lost.
        is_model: It carries the parameters, which are not the channel's to keep.
        sent: What the nodes held here send, `[nodes, size]`.
        received: None, unless it has a row for each link. Then it is what came over each link.
        change: (W - I) v of the last exchange, once it has been mixed.
        unrepaid: Under faults, the change without what restores a conserved sum.
        most_haste: By how much a conserved sum may safely be exchanged faster, to make up for a slow node.
            `unrepaid` is then the change at the usual speed.
        afresh: A conserved sum starts again, so its target gives back all that it has gathered.
    """

    sent: Tensor
    received: Tensor | None = None

    def __init__(
        self, name: str, size: int, weights: Mixing, conserved: bool = False, is_model: bool = False
    ) -> None:
        self.name, self.size, self.weights = name, size, weights
        self.conserved, self.is_model = conserved, is_model
        self.change: Change = None
        self.unrepaid: Change = None
        self.most_haste, self.afresh = 1.0, False

    def mix_into(
        self, target: Tensor, alpha: float = 1.0, columns: slice | None = None, repay: bool = True
    ) -> None:
        """Add `alpha` times the change, or only its `columns`, to a target of that width."""
        if self.afresh and repay:
            target.zero_()
        if self.change is not None:
            change, factor = (not repay and self.unrepaid) or self.change
            whole = columns is None or change.shape == target.shape
            target.add_(change if whole else change[:, columns], alpha=alpha * factor)

    def changes(self) -> list[Tensor]:
        return [each[0] for each in (self.change, self.unrepaid) if each]


class Part(NamedTuple):
    """A tile's columns of all the lanes of a channel."""

    columns: slice
    lanes: Sequence[Lane]

    def release(self) -> None:
        for lane in self.lanes:
            lane.change = lane.unrepaid = None


class Channel(abc.ABC):
    """Carries some lanes to the neighbors in one message, and works out the change that mixing makes.

    A round is `start`, `finish`, and then `mix` for each part. Usually the owner fills every lane's `sent`
    beforehand. A channel that has a `block` keeps no copy of the parameters. Its owner shows them to it a
    part at a time: by `begin_packing` and `pack` before the round, and by `mix`, `note_move` and
    `end_mixing` after it.

    Attributes:
        state: Flat tensors that a checkpoint must hold beyond the lanes.
        values: Other tensors that it must hold. They start afresh when the parameters are laid out anew.
        block: If it is not zero, a part lies in one segment, and starts a multiple of this into it.
        can_repeat: Whether it has variants, and packs a part by the same operations in every round.
    """

    block, can_repeat = 0, False

    def __init__(self, lanes: Sequence[Lane], buffers: Buffers) -> None:
        self.lanes, self._buffers = lanes, buffers
        self.whole = Part(slice(0, None), lanes)
        self.state: dict[str, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self._muted: list[tuple[Collection[str], slice]] = []

    def part(self, columns: slice) -> Part:
        lanes = list(map(copy.copy, self.lanes))
        for lane in lanes:
            if not (self.block and lane.is_model):
                lane.sent = lane.sent[:, columns]
        return Part(columns, lanes)

    def join(self) -> None:  # noqa: B027
        """Get ready for a first message, now that the nodes know of each other's layout."""

    def prime(self, values: Tensor, columns: slice) -> None:  # noqa: B027
        """Learn that every node holds these columns of the parameters, which have never been sent."""

    def begin_packing(self, round_: int) -> bool:
        """Return whether this round has a message to pack."""
        return True

    def pack(self, part: Part, x: Tensor) -> None:  # noqa: B027
        """Write a part of the message, given its parameters."""

    @abc.abstractmethod
    def start(self, round_: int, checksum: int = 0) -> None:
        """Begin to send and receive. Nothing may write to the lanes until `finish` or `discard`."""

    @abc.abstractmethod
    def discard(self) -> None:
        """Take the place of `finish`, and use nothing that the neighbors have sent."""

    def finish(self) -> None:
        """Wait for the neighbors, after which the parts can be mixed."""
        self._muted = []
        self._finish()

    @abc.abstractmethod
    def _finish(self) -> None: ...

    def restart(self, names: Collection[str], columns: slice) -> None:
        """After `finish`, zero these columns of the named lanes and of `state`, and mix none of them."""
        for tensor in (*self.state.values(), *(lane.sent for lane in self.lanes if lane.name in names)):
            tensor[:, columns] = 0
        self._muted.append((names, columns))

    def mix(self, part: Part | None = None, x: Tensor | None = None) -> None:
        """Set the `change` of each lane. Without `x`, a part's parameters need not be mixed."""
        part = part or self.whole
        self._mix(part, x)
        first = part.columns.start
        for lane in part.lanes:
            for change in lane.changes():
                if not change.is_cpu:  # its sender learns of a NaN only after it has gone out
                    change.nan_to_num_(0, 0, 0)
                for names, columns in self._muted:
                    if lane.name in names:
                        change[:, max(columns.start - first, 0) : max(columns.stop - first, 0)] = 0

    def _mix(self, part: Part, x: Tensor | None) -> None:
        """By default, `finish` has worked out the changes of the whole lanes."""
        for lane, whole in zip(part.lanes, self.lanes, strict=True) if part is not self.whole else ():
            lane.change, lane.unrepaid = (
                each and (each[0][:, part.columns], each[1]) for each in (whole.change, whole.unrepaid)
            )
            lane.afresh = whole.afresh

    def note_move(self, part: Part, x: Tensor) -> None:  # noqa: B027
        """See where a part's parameters have gone since they were mixed."""

    def end_mixing(self) -> None:  # noqa: B027
        """Every part has been mixed, and has moved."""

    def signs_of_use(self) -> list[Tensor]:
        """Where messages carry no tally, flat tensors that are zero for a parameter that no node uses."""
        return []

    def variant(self) -> Hashable:
        """Rounds whose variants are equal, and not None, are mixed by the same operations on one memory."""
        return None

    def _scratch(self, lane: Lane, part: Part) -> Tensor:
        return self._buffers.temporary(("change", lane.name), part.columns.stop - part.columns.start)
