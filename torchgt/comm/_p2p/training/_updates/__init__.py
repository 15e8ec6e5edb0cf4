"""The updates by which nodes that step at their own pace mix their parameters and trackers."""

from collections.abc import Sequence

from ....._utils._memory import Buffers
from .....compression import Compact, Compressor, Quantize
from ...._codecs._compact import Blocks
from ...._exchange._channel import Lane
from .._training import Training
from ._channel import OpenChannel
from ._compact import CompactUpdates
from ._vectors import VectorUpdates


def open_channel(
    training: Training, lanes: Sequence[Lane], buffers: Buffers, compressor: Compressor | None, blocks: Blocks
) -> OpenChannel:
    if isinstance(compressor, Compact):
        if len(lanes) > 1:
            return CompactUpdates(training, lanes, buffers, compressor, blocks)
        # With no tracker, a node holds each neighbor's parameters anyway, so they can serve as references.
        compressor = Quantize(compressor.bits - 1, block_size=64)
    return VectorUpdates(training, lanes, buffers, compressor)
