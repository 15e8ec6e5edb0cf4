"""The options of an exchange, and the channel that they call for."""

import dataclasses
from collections.abc import Sequence

from ..._utils._arguments import as_integer
from ..._utils._memory import Buffers
from ...compression import Compact, Compressor
from .._codecs._compact import Blocks
from .._protocol._session import Session
from ._channel import Channel, Lane
from ._compact import CompactChannel
from ._compressed import DifferenceChannel, DirectChannel
from ._flows import FlowChannel
from ._links import LinkChannel
from ._plain import PlainChannel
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

    def channel(self, session: Session, lanes: Sequence[Lane], buffers: Buffers, blocks: Blocks) -> Channel:
        """Return the channel for an optimizer's lanes."""
        compressor = self.compressor if lanes[0].size else None
        if own := session.network.own_channel(lanes, buffers, compressor, blocks):
            return own
        if isinstance(compressor, Compact):
            return CompactChannel(session, lanes, buffers, compressor, blocks)
        if compressor is not None:
            return (DirectChannel if self.direct else DifferenceChannel)(session, lanes, buffers, compressor)
        if self.rounds > 1:
            return RoundsChannel(session, lanes, buffers, self.rounds, self.chebyshev)
        return plain_channel(session, lanes, buffers, training=True)

    def link_channel(self, session: Session, lane: Lane, buffers: Buffers) -> Channel:
        if self.compressor is not None or self.rounds > 1:
            raise ValueError(
                f"the link stream {lane.name!r} is sent as it is, once, so its rule cannot take a compressor "
                "or gossip_rounds. Leave that out"
            )
        return LinkChannel(session, lane, buffers)


def plain_channel(session: Session, lanes: Sequence[Lane], buffers: Buffers, training: bool) -> Channel:
    if (conditions := session.network.conditions) is not None:
        return FlowChannel(session, lanes, buffers, conditions, training)
    return PlainChannel(session, lanes, buffers, stamped=training)
