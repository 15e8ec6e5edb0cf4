"""Compression that keeps no copy of the model."""

from .._utils._arguments import as_integer
from ._base import Compressor


class Compact(Compressor):
    """Sends a few bits of each number, with no reference copies. The compressor to try first.

    Neighbors' parameters are close, so only their low bits travel, and the receiver supplies the high bits
    from its own. A checksum for each 256 numbers shows when that fails: those numbers are then left unmixed,
    and their range widens until it covers the distance. The tracker, which goes to zero at the optimum, is
    simply rounded. The rounding errors shrink as the nodes agree, so an exact method stays exact.

    The optimizer holds no float copy of any message, on any kind of network. It takes
    neither `adapt_then_combine` nor `local_steps`.

    Args:
        bits: The most that a number takes on average, scales included, over the vectors sent. From 3 to 8,
            and at least 4 for `DSGD`. Or 1, for the slowest links: the tracker's signs and a thirteenth of
            the parameters, which is 1.4 bits for both together. That costs some accuracy, or steps. A
            parameter group is padded to a multiple of 256 numbers.
        seed: The seed of the dither that nodes share. The global random state is never used.

    Example:
        >>> import torch, torchgt
        >>> x = torch.zeros(4, 1024, requires_grad=True)
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(4))
        >>> optimizer = torchgt.GTAdamW([x], comm=comm, compressor=Compact(bits=4))
        >>> optimizer.step()
        >>> round(8 * comm.bytes_sent / (2 * x.numel()), 1)  # bits a number, in each of two vectors
        3.7
    """

    def __init__(self, bits: int = 4, *, seed: int = 0) -> None:
        self.bits = as_integer("bits", bits, 1)
        if self.bits == 2 or self.bits > 8:
            raise ValueError(f"bits must be from 3 to 8, or 1 for the slowest links; got {bits}")
        super().__init__(seed=seed)
