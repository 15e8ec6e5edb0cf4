"""Choosing a channel."""

import dataclasses
from collections.abc import Sequence

import torch

from ..._utils._arguments import as_integer
from ...compression import Compressor
from .._protocol._session import Session
from ._compressed import DifferenceChannel, DirectChannel
from ._flows import FlowChannel
from ._plain import Channel, Lane
from ._rounds import RoundsChannel


@dataclasses.dataclass(frozen=True)
class Exchange:
    compressor: Compressor | None = None
    rounds: int = 1
    chebyshev: bool = False
    direct: bool = False
    """Compress the values themselves, not their differences."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rounds", as_integer("gossip_rounds", self.rounds, 1))
        object.__setattr__(self, "chebyshev", bool(self.chebyshev))
        if self.compressor is not None and not isinstance(self.compressor, Compressor):
            raise TypeError(
                "compressor must be an instance from torchgt.compression, such as Quantize(bits=8), or of a "
                f"subclass of its Compressor; got {self.compressor!r}"
            )
        if self.chebyshev and self.rounds == 1:
            raise ValueError("chebyshev=True speeds up several rounds; pass gossip_rounds=2 or more with it")

    def channel(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        training: bool = True,
    ) -> Channel:
        if own := session.network.own_channel(lanes, dtype, device, self.compressor):
            return own
        if self.compressor is not None and lanes[0].size:
            kind = DirectChannel if self.direct else DifferenceChannel
            return kind(session, lanes, dtype, device, self.compressor)
        if self.rounds > 1:
            return RoundsChannel(session, lanes, dtype, device, self.rounds, self.chebyshev)
        if (conditions := session.network.conditions) is not None:
            return FlowChannel(session, lanes, dtype, device, conditions, training)
        return Channel(session, lanes, dtype, device, stamped=training)
