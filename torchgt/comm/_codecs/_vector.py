"""The bytes of a whole vector, as it is or through a `Compressor`."""

import copy
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ...compression._base import Compressor, add_decompressed
from ._packet import Packet


class VectorCodec:
    """Writes and reads one lane. Making it tries the compressor out, before a step has changed anything.

    Args:
        name: The lane's name, which seeds the compressor's random choices.
        zeros: One row of the lane's size.

    Attributes:
        size: The bytes that a row takes.
        gamma: The share of an exchange that is safe to apply.
    """

    def __init__(self, compressor: Compressor | None, name: str, zeros: Tensor) -> None:
        self._compressor, self._name = compressor if zeros.numel() else None, name
        self.is_exact, self.gamma = self._compressor is None, compressor.gamma if compressor else 1.0
        size, self._forms = zeros.shape[1], None
        example = zeros if self.is_exact else torch.arange(size, device=zeros.device).to(zeros).sin_()[None]
        parts = self._compress(example, 0)
        self._forms = [(part.shape[1:], part.dtype) for part in parts]
        self._packet = Packet(self._forms if size else ())
        self.size = self._packet.end
        if self._compressor:
            self._compress(zeros, 0)
            alone, among = zeros.new_zeros(1, size), zeros.new_zeros(2, size)
            for total in (alone, among):
                self._add(total, [torch.cat([part] * len(total)) for part in parts], 0)
            if holds_values(zeros) and not among.sub_(alone).abs_().max() < 1e-4:
                raise ValueError(
                    f"{type(compressor).__name__}.decompress must give the same finite values for the same "
                    "parts in any row, or a node and its neighbors would disagree on what it sent. Make "
                    "random choices once for all rows, and only from the generator"
                )

    def for_lane(self, name: str) -> "VectorCodec":
        """Return one for another lane of the same size, without trying the compressor out again."""
        other = copy.copy(self)
        other._name = name  # noqa: SLF001
        return other

    def write(self, messages: Tensor, values: Tensor, round_: int) -> None:
        """Fill each row of `messages`. A compressor may overwrite `values`."""
        for field, part in zip(self._packet.parts(messages), self._compress(values, round_), strict=False):
            field.copy_(part)

    def add_to(self, total: Tensor, messages: Tensor, round_: int) -> Tensor:
        if self.size:
            self._add(total, [part.to(total.device) for part in self._packet.parts(messages)], round_)
        return total

    def read(self, messages: Tensor, like: Tensor, round_: int) -> Tensor:
        """Return the values, which may be a view of `messages`."""
        if self.is_exact and self.size:
            return self._packet.parts(messages)[0].to(like.device)
        return self.add_to(like.new_zeros(len(messages), like.shape[1]), messages, round_)

    def _add(self, total: Tensor, parts: Sequence[Tensor], round_: int) -> None:
        if self._compressor:
            add_decompressed(self._compressor, total, parts, self._generator(self._compressor, round_))
        else:
            total.add_(parts[0])

    def _compress(self, values: Tensor, round_: int) -> Sequence[Tensor]:
        if not (compressor := self._compressor):
            return [values]
        parts = compressor.compress(values, self._generator(compressor, round_))
        if (
            not isinstance(parts, list | tuple)
            or not parts
            or not all(isinstance(part, Tensor) and part.shape[:1] == values.shape[:1] for part in parts)
        ):
            raise TypeError(
                f"{type(compressor).__name__}.compress must return a tuple of tensors that each have a row "
                "for each row of the values"
            )
        if self._forms not in (None, [(part.shape[1:], part.dtype) for part in parts]):
            raise ValueError(
                f"{type(compressor).__name__}.compress must give the same shapes and dtypes for all values "
                "of one size, as neighbors must know a message's length beforehand; pad them"
            )
        return parts

    def _generator(self, compressor: Compressor, round_: int) -> torch.Generator:
        """It follows from the seed and the round, so it has no state for a checkpoint to hold."""
        seed = zlib.crc32(f"{compressor.seed} {self._name}".encode()) + round_
        return torch.Generator("cpu").manual_seed(seed)
