"""Several rounds of gossip that act as one."""

import copy
import math
from collections.abc import Sequence

import torch

from ..._utils._memory import Buffers
from .._protocol._session import Session
from ._channel import Channel, Lane
from ._plain import PlainChannel, side_by_side


class RoundsChannel(Channel):
    """Applies a polynomial in W. The first round travels like any other, and `finish` runs the rest.

    Plain rounds give W^K, or the product of K entries of a schedule. Chebyshev's polynomial has its
    eigenvalues in [-r, r] for the least possible r. Negative ones would make most recursions over it
    unstable, so it is shifted to [0, 2r / (1 + r)].
    """

    def __init__(
        self, session: Session, lanes: Sequence[Lane], buffers: Buffers, rounds: int, chebyshev: bool
    ) -> None:
        super().__init__(lanes, buffers)
        self._each = PlainChannel(session, list(map(copy.copy, lanes)), buffers)
        self._sent = torch.zeros_like(self._each.wire.own)  # later rounds must not overwrite the lanes
        side_by_side(lanes, self._sent)
        self._momenta, self._stride, self._scale = [1.0] * rounds, 1.0, 1.0
        if chebyshev and lanes[0].weights.num_nodes > 1:
            low, high = lanes[0].weights.spectrum_bounds
            self._stride = 2 / (2 - high - low)
            radius, momentum = (high - low) / (2 - high - low), 2.0
            for number in range(1, rounds):
                self._momenta[number] = momentum = 1 / (1 - momentum * radius**2 / 4)
            if radius > 0:
                self._scale = 1 / (1 + 1 / math.cosh(min(rounds * math.acosh(1 / radius), 700)))
        self._totals = torch.zeros_like(self._sent), torch.zeros_like(self._sent)

    def join(self) -> None:
        self._each.join()

    def start(self, round_: int, checksum: int = 0) -> None:
        self._first, self._checksum = round_ * len(self._momenta), checksum
        self._each.wire.own.copy_(self._sent)
        self._each.start(self._first, checksum)

    def discard(self) -> None:
        self._each.discard()

    def _finish(self) -> None:
        each = self._each
        total, previous = (tensor.zero_() for tensor in self._totals)  # the changes so far, and a round ago
        for number, momentum in enumerate(self._momenta):
            if number:
                torch.add(self._sent, total, out=each.wire.own)
                each.start(self._first + number, self._checksum)
            each.finish()
            each.mix()
            total, previous = previous.lerp_(total, momentum), total
            for lane, span in zip(each.lanes, each.spans, strict=True):
                lane.mix_into(total[:, span], momentum * self._stride)
        for lane, span in zip(self.lanes, each.spans, strict=True):
            lane.change = total[:, span], self._scale
