"""The bytes of an update."""

import numpy as np
import torch
from torch import Tensor

from ....compression import Compact, Compressor, Quantize
from ..._codecs._packet import Packet
from ..._exchange._compressed import Coder


class Code:
    """One flat vector as bytes on the CPU: as it is, or through a compressor.

    Attributes:
        size: In bytes.
        gamma: The share of an exchange that is safe to apply.
    """

    def __init__(self, name: str, like: Tensor, compressor: Compressor | None) -> None:
        self._coder = Coder(compressor, name) if compressor and like.numel() else None
        example = self._coder.try_out(torch.zeros_like(like)) if self._coder else [like]
        self._packet = Packet([(part.shape[1:], part.dtype) for part in example], 0)
        self.size, self.gamma = self._packet.end, compressor.gamma if compressor else 1.0
        self.is_exact = self._coder is None

    def write(self, values: Tensor, number: int, total: Tensor | None = None) -> np.ndarray:
        """Unless it is exact, this overwrites `values`, and adds to `total` what a reader will get."""
        data = np.zeros(self.size, np.uint8)
        parts = self._coder.compress(values, number) if self._coder else [values]
        for field, part in zip(self._fields(data), parts, strict=False):
            field.copy_(part)
        if total is not None:
            self.add_to(total, data, number)
        return data

    def add_to(self, total: Tensor, data: np.ndarray, number: int) -> None:
        parts = [field.to(total.device) for field in self._fields(data)]
        if self._coder:
            self._coder.add_to(total, parts, number)
        elif parts:
            total.add_(parts[0])

    def read(self, data: np.ndarray, like: Tensor, number: int) -> Tensor:
        """The values, which may be a view of `data`."""
        if self._coder:
            self.add_to(values := torch.zeros_like(like), data, number)
            return values
        return self._fields(data)[0].to(like.device) if self.size else like

    def _fields(self, data: np.ndarray) -> list[Tensor]:
        return self._packet.parts(torch.from_numpy(data)[None]) if self.size else []


def is_finite(values: Tensor) -> bool:
    """The sum takes no memory, and settles it unless it overflows."""
    return values.element_size() == 1 or bool(values.sum().isfinite() or values.isfinite().all())


def compressors_for(
    compressor: Compressor | None, tracked: bool
) -> tuple[Compressor | None, Compressor | None]:
    """For the parameters and for the tracker.

    `Compact`'s own code for the parameters needs both ends to be at the same step. Here its bits go to the
    change since the link's last update instead, with a scale for each 64 numbers.
    """
    if not isinstance(compressor, Compact):
        return compressor, compressor
    return Quantize(compressor.bits - (not tracked), block_size=64), Quantize(
        compressor.bits - 1, block_size=64
    )
