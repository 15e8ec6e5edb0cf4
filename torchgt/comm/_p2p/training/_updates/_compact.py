"""Updates in the code of `Compact`, which are mixed a tile at a time, and need no copy of the model."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....._utils._devices import upload
from ....._utils._memory import Buffers
from .....compression import Compact
from .....compression._blockwise import BLOCK, Draws
from ...._codecs._compact import Blocks, CompactCodec, Messages
from ...._codecs._packet import Packet
from ...._exchange._channel import Lane, Part
from ...._exchange._compact import WIDEST
from ...protocol._connection import Connection
from ...protocol._messages import Update
from .._training import Training
from ._channel import OpenChannel, Recipient

# How a block's reach on a link follows the distance between its ends, which varies with an update's age.
_MARGIN = 2  # over the largest difference heard, and the last step taken
_DECAY = 0.7  # for each update heard
_WIDENING = 8  # over the reach of an update that could not be decoded
_UNROUNDED = 7 / 8  # of a long way to a neighbor's parameters, what one rounded update is trusted to cover


@dataclasses.dataclass
class _Arrival:
    """An update whose parameters this step mixes.

    Attributes:
        asked: For each block, the reach that its sender needs in order to decode this node's updates.
        work: How much more has gone into its parameters than into this node's, if that is a great deal.
    """

    link: Connection
    message: Messages
    draws: Draws
    asked: Tensor
    found: tuple[Tensor, Tensor]
    work: int
    distance: float = 0.0


class CompactUpdates(OpenChannel):
    """The two ends of a link are at different steps, so each says how far the other's parameters were.

    An update begins with that reach for each block. A link's `heard` is the reach that this end needs, and
    its `told` is the reach with which this end sends.
    """

    block = BLOCK

    def __init__(
        self, training: Training, lanes: Sequence[Lane], buffers: Buffers, compact: Compact, blocks: Blocks
    ) -> None:
        super().__init__(training, lanes, buffers)
        self._codec = CompactCodec.quickest(compact, buffers, blocks, 1, 1)
        self._moves = self._codec.per_block()
        self._header = Packet([(self._moves.shape[1:], torch.bfloat16)])
        self._longest = self._header.end + self._codec.ends[1]
        self._recipient: Recipient | None = None
        self._arrivals: list[_Arrival] = []
        self._shares: list[tuple[Messages, Draws]] = []

    def _forget_shares(self) -> None:
        self._shares = []

    def _messages(self, update: Tensor, *weights: float) -> Messages:
        """An update as the codec takes it, once for each weight."""
        given = upload(torch.tensor([weights], dtype=self._buffers.dtype, device="cpu"), self._buffers.device)
        return Messages(update[:, self._header.end :], np.zeros((1, len(weights)), np.int64), given)

    def begin_packing(self, round_: int) -> bool:
        self._recipient = recipient = next(iter(self._choose()), None)
        if recipient:
            size = self._header.end + self._codec.ends[bool(recipient.share)]
            self._update = torch.zeros(1, size, dtype=torch.uint8, device=self._buffers.device)
            self._outgoing = self._messages(self._update, -1), self._codec.draws(recipient.link.posted)
            books, reach = self._of(recipient.link), (self._moves * _MARGIN).nan_to_num_(0).clamp_(max=WIDEST)
            if books.heard is not None and books.told is not None:
                self._header.parts(self._update)[0].copy_(books.heard)
                reach = reach.maximum(books.told)
            self._least = reach / self._codec.cells_in_reach
        return bool(recipient)

    def pack(self, part: Part, x: Tensor) -> None:
        assert self._recipient is not None
        self._codec.write_model(*self._outgoing, part.columns, x, self._least)
        if share := self._recipient.share:
            values = torch.mul(part.lanes[1].sent, share, out=self._scratch(part.lanes[1], part))
            self._codec.write_lane(*self._outgoing, part.columns, 1, values)

    def start(self, round_: int, checksum: int = 0) -> None:
        recipient, self._recipient = self._recipient, None
        if recipient:
            self._post(recipient, [self._update[0].cpu().numpy()])
            if recipient.share:
                self._shares.append(self._outgoing)
            del self._update, self._outgoing

    def _finish(self) -> None:
        self._arrivals = []
        super()._finish()

    def _read(self, link: Connection, update: Update, data: np.ndarray) -> None:
        codec, first = self._codec, self._header.end
        if len(data) != first + codec.ends[update.tracked] or update.number < 0:
            return self._expel(link)
        row = torch.from_numpy(data[None])
        for lane in range(1 + update.tracked):
            if not codec.scales(row[:, first:], lane).isfinite().all():
                return self._reject(link, in_tracker=bool(lane))
        verdict, row, draws = (
            self._accept(link, update),
            row.to(self._buffers.device),
            codec.draws(update.number),
        )
        if verdict.is_recent:
            self._peer.work = max(self._peer.work, update.work)
        # Its own parameters are rounded to the sender's grid, so those that are equal already do not move.
        message, found = (
            self._messages(row, verdict.weight, 0),
            (codec.per_block(1), codec.per_block(1, dtype=torch.bool)),
        )
        asked = self._header.parts(row)[0].to(self._buffers.dtype).nan_to_num(0)
        self._arrivals.append(_Arrival(link, message, draws, asked, found, update.work - self._peer.work))
        if verdict.has_share:
            self._shares.append((self._messages(row, 1), draws))

    def _mix(self, part: Part, x: Tensor | None) -> None:
        (model, tracker), codec = part.lanes, self._codec
        each = self._buffers.temporary("one update", part.columns.stop - part.columns.start)
        push = self._scratch(tracker, part).zero_()
        for message, draws in self._shares:
            codec.mix_lane(message, draws, part.columns, 1, each)
            push.add_(each)
        tracker.change, tracker.unrepaid, tracker.afresh = (
            (push, 1.0),
            (push, self._slowed),
            self.lanes[1].afresh,
        )
        model.change = None
        if x is not None:
            mixed = self._buffers.scratch("mixed", x.shape[1]).copy_(x)
            pull = self._scratch(model, part).zero_()
            for arrival in self._arrivals:
                codec.mix_model(arrival.message, arrival.draws, part.columns, mixed, each, arrival.found)
                torch.add(x, pull.add_(each), out=mixed)
                if self._training.measures:
                    arrival.distance += float(each.div_(arrival.message.weight(0)[0]).square_().sum())
            model.change = pull, 1.0

    def note_move(self, part: Part, x: Tensor) -> None:
        self._codec.note_moves(part.columns, x, self._buffers.scratch("mixed", x.shape[1]), self._moves)

    def end_mixing(self) -> None:
        work = self._peer.work
        for arrival in self._arrivals:
            books, (farthest, right) = self._of(arrival.link), (each[0] for each in arrival.found)
            cells = self._codec.scales(arrival.message.buffer).to(farthest.dtype)
            needed = torch.where(right, farthest * _MARGIN, self._codec.cells_in_reach * _WIDENING) * cells
            books.heard = needed if books.heard is None else needed.maximum(books.heard * _DECAY)
            books.told = books.heard.clamp_(max=WIDEST).maximum(arrival.asked).clamp_(max=WIDEST)
            if arrival.work > 0:  # it counts as up to date only as far as it has really come
                covered = _UNROUNDED * float(right.float().mean())
                self._peer.work = max(self._peer.work, work + int(arrival.work * covered))
            if self._training.measures:
                self.distance = arrival.distance
        self._arrivals = []

    def signs_of_use(self) -> list[Tensor]:
        return [self.lanes[1].sent]
