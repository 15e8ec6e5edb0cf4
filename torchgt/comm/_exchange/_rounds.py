"""Several rounds of gossip that act as one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._protocol._session import Session
from ._plain import Channel, Lane
from ._wire import Wire


class RoundsChannel(Channel):
    """Applies a polynomial in W. The first round travels like any other, and `finish` runs the rest.

    Plain rounds give W^K, or the product of K entries of a schedule. Chebyshev's polynomial has its
    eigenvalues in [-r, r] for the least possible r. Negative ones would make most recursions over it
    unstable, so it is shifted to [0, 2r / (1 + r)].
    """

    in_parts = False

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        rounds: int,
        chebyshev: bool,
    ) -> None:
        super().__init__(session, lanes, dtype, device)
        self._momenta, self._stride, self._scale = [1.0] * rounds, 1.0, 1.0
        if chebyshev and lanes[0].weights.num_nodes > 1:
            low, high = lanes[0].weights.spectrum_bounds
            self._stride = 2 / (2 - high - low)
            radius, momentum = (high - low) / (2 - high - low), 2.0
            for number in range(1, rounds):
                self._momenta[number] = momentum = 1 / (1 - momentum * radius**2 / 4)
            if radius > 0:
                self._scale = 1 / (1 + 1 / math.cosh(min(rounds * math.acosh(1 / radius), 700)))
        self._totals = self._zeros(*self._sent.shape), self._zeros(*self._sent.shape)

    def _allocate(self, session: Session, width: int, stamped: bool) -> tuple[Wire, Tensor]:
        wire, own = super()._allocate(session, width, stamped)
        return wire, torch.zeros_like(own)  # later rounds must not overwrite what the lanes hold

    def start(self, round_: int, checksum: int = 0) -> None:
        self._checksum = checksum
        self.wire.own.copy_(self._sent)
        super().start(round_ * len(self._momenta), checksum)

    def finish(self) -> None:
        total, previous = (each.zero_() for each in self._totals)  # the changes so far, and a round ago
        for number, momentum in enumerate(self._momenta):
            if number:
                torch.add(self._sent, total, out=self.wire.own)
                super().start(self._round + 1, self._checksum)
            super().finish()
            total, previous = previous.lerp_(total, momentum), total
            for lane in self.lanes:
                lane.mix_into(total[:, lane.columns], momentum * self._stride)
        for lane in self.lanes:
            lane.change = total[:, lane.columns], self._scale
