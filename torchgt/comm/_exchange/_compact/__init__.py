"""The channel of `Compact`, and its two ways of packing: torch's operations, and compiled loops."""

from torch import Tensor

from ...._utils._compiling import has_numba
from ...._utils._memory import holds_values
from ._channel import CompactChannel, Piece
from ._operations import ByOperations

__all__ = ["CompactChannel", "Piece", "channel_for"]


def channel_for(tensor: Tensor) -> type[CompactChannel]:
    """The quickest kind for parameters like this one."""
    if not (tensor.is_cpu and holds_values(tensor) and has_numba()):
        return ByOperations
    from ._compiled import ByLoops

    return ByLoops
