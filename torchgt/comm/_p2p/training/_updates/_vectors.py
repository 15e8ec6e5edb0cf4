"""Updates that hold whole vectors, as they are or through a compressor."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....._utils._memory import Buffers, is_finite
from .....compression import Compressor
from ...._codecs._vector import VectorCodec
from ...._exchange._channel import Lane
from ...protocol._connection import Connection
from ...protocol._messages import Update
from .._training import Training
from ._channel import OpenChannel


class VectorUpdates(OpenChannel):
    """A compressor gets the parameters' change since the link's last update. The first one is sent whole.

    With no tracker, using each update once would give fast nodes' data more weight. So every step pulls
    toward the latest parameters of all neighbors, with Metropolis weights, and comes to rest at the same
    point as in lockstep.
    """

    def __init__(
        self, training: Training, lanes: Sequence[Lane], buffers: Buffers, compressor: Compressor | None
    ) -> None:
        super().__init__(training, lanes, buffers)
        self._x = self.lanes[0].sent
        self._whole, self._difference = (
            VectorCodec(c, self.lanes[0].name, self._x) for c in (None, compressor)
        )
        self._share = self._difference.for_lane(self.lanes[-1].name)
        self._longest = max(self._whole.size, self._difference.size) + self._share.size
        self._pull = torch.zeros_like(self._x)  # and scratch, between a step's end and the next one's mixing
        self._push = buffers.zeros(self._tracker.size if self._tracker else 0)

    def _forget_shares(self) -> None:
        self._push.zero_()

    def start(self, round_: int, checksum: int = 0) -> None:
        for recipient in self._choose():
            books, number = self._of(recipient.link), recipient.link.posted
            if books.told is None or books.session != recipient.card.session:
                books.session, books.told = (
                    recipient.card.session,
                    None if self._share.is_exact else self._x.clone(),
                )
                whole, messages = True, [_written(self._whole, self._x, number)]
            else:
                change = torch.sub(self._x, books.told, out=self._pull)
                whole, messages = False, [_written(self._difference, change, number)]
                self._difference.add_to(books.told, messages[0], number)
            if recipient.share:
                share = torch.mul(self.lanes[1].sent, recipient.share * self._share.gamma, out=self._pull)
                messages.append(_written(self._share, share, number))
                self._push.sub_(self._share.add_to(share.zero_(), messages[1], number))
            self._post(recipient, [message[0].numpy() for message in messages], whole)

    def _finish(self) -> None:
        x = self._pull.copy_(self._x)
        super()._finish()
        if self._tracker:
            self._tracker.change, self._tracker.unrepaid = (self._push, 1.0), (self._push, self._slowed)
        for link, card in () if self._tracker else self._neighbors:
            if (books := self._of(link)).in_step and books.heard is not None:
                weight = self._difference.gamma / (1 + max(self._degree, len(card.links)))
                x.add_(books.heard - self._x, alpha=weight)
        self.lanes[0].change = x.sub_(self._x), 1.0

    def _read(self, link: Connection, update: Update, data: np.ndarray) -> None:
        books, codec = self._of(link), self._whole if update.whole else self._difference
        if len(data) != codec.size + update.tracked * self._share.size or (
            update.tracked and not self._tracker
        ):
            return self._expel(link)
        first, rest = torch.from_numpy(data[None, : codec.size]), torch.from_numpy(data[None, codec.size :])
        if update.whole:
            theirs = codec.read(first, self._x, update.number)
            books.heard = None if self._tracker and self._difference.is_exact else theirs.clone()
        elif books.heard is None:
            return self._expel(link)
        else:
            theirs = codec.add_to(books.heard, first, update.number)
        share = self._share.read(rest, self._x, update.number) if update.tracked else self._x[:0]
        if not (is_finite(theirs) and is_finite(share)):
            return self._reject(link, in_tracker=is_finite(theirs))
        verdict = self._accept(link, update)
        if self._training.measures:
            self.distance = torch.dist(theirs, self._x).item() ** 2
        if self._tracker or not books.in_step:
            self._pull.lerp_(theirs, codec.gamma * verdict.weight)
        self._peer.work = max(self._peer.work, update.work)
        if verdict.has_share:
            self._push.add_(share)

    def signs_of_use(self) -> list[Tensor]:
        return [self._pull, self._push] if self._tracker else [self._pull]


def _written(codec: VectorCodec, values: Tensor, number: int) -> Tensor:
    message = torch.from_numpy(np.zeros((1, codec.size), np.uint8))
    codec.write(message, values, number)
    return message
