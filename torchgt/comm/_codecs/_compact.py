"""The messages of `Compact`, which are written and read a tile at a time."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils._compiling import has_numba
from ..._utils._devices import upload
from ..._utils._memory import Buffers, holds_values
from ...compression import Compact, _blockwise
from ...compression._blockwise import BLOCK, SCALED_TOGETHER, Draws, in_blocks
from ...compression._rounding import largest
from ._packet import Packet

# Beside signs, the parameters take turns to be sent, at this many bits.
_FEWEST_TURNS, _BITS_IN_TURN = 13, 3


class Blocks(NamedTuple):
    """How a model falls into blocks: each of its `spans` is padded to whole ones.

    Attributes:
        squares: Any second moments by which the step divides the numbers of the lanes that are rounded.
    """

    spans: Sequence[slice]
    squares: Tensor | None


class Messages:
    """Says which rows of a buffer of messages each node held here writes or reads.

    Args:
        sources: Row numbers, `[nodes, messages]`. To be mixed, a node's own message comes last.
        weights: The weight of each of those.
    """

    def __init__(self, buffer: Tensor, sources: np.ndarray, weights: Tensor | None = None) -> None:
        self.buffer, self.sources, self.weights = buffer, sources, weights

    def fields(self, packet: Packet, number: int, blocks: slice) -> list[Tensor]:
        """Return some blocks of each node's message of this `number`. Adjacent rows give views."""
        rows = self.sources[:, number]
        is_run = (np.diff(rows) == 1).all()
        index = (
            slice(rows[0], rows[-1] + 1)
            if is_run
            else upload(torch.tensor(rows, device="cpu"), self.buffer.device)
        )
        return [part[:, blocks][index] for part in packet.parts(self.buffer)]

    def weight(self, number: int) -> Tensor:
        assert self.weights is not None
        return self.weights[:, number, None, None]

    @functools.cached_property
    def arrays(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """For the compiled loops: the weights, all the buffer's memory, and where each message starts."""
        memory = self.buffer.new_empty(0).set_(self.buffer.untyped_storage()).numpy()
        starts = self.buffer.storage_offset() + self.buffer.stride(0) * self.sources
        return self.weights is None or self.weights.numpy(), memory, starts


class CompactCodec:
    """A message holds the parameters modulo a width, and then each of the `others` lanes rounded.

    It carries the parameters of the blocks whose turn it is. That is all of them, unless the other lanes are
    sent as signs. This class works by torch's operations, and `_ByLoops` writes and reads the same bytes.

    Args:
        period: The length of the schedule.

    Attributes:
        ends: The bytes up to the end of the parameters, and of each other lane.
        cells_in_reach: How many cells apart two nodes' numbers may be, and still be decoded.
    """

    is_recordable = True

    def __init__(self, compact: Compact, buffers: Buffers, blocks: Blocks, others: int, period: int) -> None:
        if compact.bits < 4 and not others:
            raise ValueError(
                f"a method that sends only the parameters cannot take Compact(bits={compact.bits}), which "
                "would leave too few bits for them. Use bits=4"
            )
        self._seed, self._buffers, self._squares, self._period = compact.seed, buffers, blocks.squares, period
        # One bit of a single vector pays for the scales of all.
        self._model_bits, self._bits, self.turns = compact.bits - (not others), compact.bits - 1, 1
        if compact.bits == 1:
            # With no factor in common with the schedule's length, each block meets each of its entries.
            self.turns = next(n for n in itertools.count(_FEWEST_TURNS) if math.gcd(n, period) == 1)
            self._model_bits, self._bits, self.is_recordable = _BITS_IN_TURN, 1, False
        self.cells_in_reach = (2**self._model_bits - 1) / 2
        self._starts = [span.start for span in blocks.spans]
        *self._firsts, self._count = 0, *itertools.accumulate(_count(span) for span in blocks.spans)

        def fields(count: int, bits: int, *rest: tuple[int, torch.dtype]) -> list[Any]:
            return [((count, width), kind) for width, kind in ((BLOCK * bits // 8, torch.uint8), *rest)]

        checksums, in_turn = (1, _blockwise.integer_like(buffers.dtype)), math.ceil(self._count / self.turns)
        scales = BLOCK // SCALED_TOGETHER, torch.uint8 if self._bits == 1 else torch.bfloat16
        self._packets = [Packet(fields(in_turn, self._model_bits, checksums, (1, torch.bfloat16)))]
        for _ in range(others):
            self._packets.append(Packet(fields(self._count, self._bits, scales), self._packets[-1].end))
        self.model = self._packets[0]
        self.ends = [packet.end for packet in self._packets]

    @staticmethod
    def quickest(
        compact: Compact, buffers: Buffers, blocks: Blocks, others: int, period: int
    ) -> "CompactCodec":
        by_loops = (like := buffers.zeros(0)).is_cpu and holds_values(like) and has_numba()
        return (_ByLoops if by_loops else CompactCodec)(compact, buffers, blocks, others, period)

    def per_block(self, *lead: int, dtype: torch.dtype | None = None) -> Tensor:
        """Return zeros of shape `[*lead, nodes, blocks, 1]`."""
        buffers = self._buffers
        return torch.zeros(
            *lead, buffers.rows, self._count, 1, dtype=dtype or buffers.dtype, device=buffers.device
        )

    def draws(self, round_: int, reusing: Draws | None = None) -> Draws:
        draws = reusing or Draws(self._buffers.dtype, self._buffers.device)
        draws.draw(self._seed, round_, round_ // self._period % 8)  # so each turn meets the whole schedule
        return draws

    def scales(self, messages: Tensor, lane: int = 0) -> Tensor:
        """Return a lane's scales. Those of the parameters, which are lane 0, are their cells."""
        return self._packets[lane].parts(messages)[-1]

    def _blocks(self, columns: slice) -> slice:
        span = bisect.bisect_right(self._starts, columns.start) - 1
        first = self._firsts[span] + (columns.start - self._starts[span]) // BLOCK
        return slice(first, first + _count(columns))

    def _in_turn(self, columns: slice, draws: Draws) -> tuple[slice, slice, slice]:
        """The blocks that this round carries, as counted in the tile, in the model and in the message."""
        blocks = self._blocks(columns)
        sent = range(blocks.start + (draws.round - blocks.start) % self.turns, blocks.stop, self.turns)
        slots = slice(sent.start // self.turns, sent.start // self.turns + len(sent))
        return (
            slice(sent.start - blocks.start, None, self.turns),
            slice(sent.start, sent.stop, self.turns),
            slots,
        )

    def write_model(self, into: Messages, draws: Draws, columns: slice, x: Tensor, least: Tensor) -> None:
        """Write a tile of the parameters, in cells that are at `least` the size given for each block."""
        own, blocks, slots = self._in_turn(columns, draws)
        code = _blockwise.encode_modular(in_blocks(x)[:, own], least[:, blocks], self._model_bits, draws)
        for field, part in zip(into.fields(self.model, 0, slots), code, strict=True):
            field.copy_(part)

    def write_lane(self, into: Messages, draws: Draws, columns: slice, lane: int, values: Tensor) -> None:
        squares = None if self._squares is None else self._squares[:, columns]
        if self._bits == 1:
            code = _blockwise.encode_signs(values, squares, draws.turn)
        else:
            code = _blockwise.encode_rounded(values, squares, self._bits, draws)
        for field, part in zip(into.fields(self._packets[lane], 0, self._blocks(columns)), code, strict=True):
            field.copy_(part)

    def mix_lane(self, heard: Messages, draws: Draws, columns: slice, lane: int, out: Tensor) -> None:
        """Write into `out` the weighted sum of a lane's values in all the messages."""
        parts = []
        for number in range(heard.sources.shape[1]):
            code, weight = (
                heard.fields(self._packets[lane], number, self._blocks(columns)),
                heard.weight(number),
            )
            if self._bits == 1:
                parts.append(_blockwise.decode_signs(code, draws.turn, weight))
            else:
                parts.append(_blockwise.decode_rounded(code, self._bits, weight))
            parts = [functools.reduce(Tensor.add_, parts)]
        out.copy_(parts[0].flatten(1)[:, : out.shape[1]])

    def mix_model(
        self, heard: Messages, draws: Draws, columns: slice, x: Tensor, out: Tensor, found: Sequence[Tensor]
    ) -> None:
        """Write into `out` the weighted sum of the neighbors' parameters less `x`, all as they were rounded.

        A block that cannot be decoded is left unmixed.

        Args:
            found: Two results for each link and block: the largest difference in the sender's cells, and
                whether the block was decoded.
        """
        own, blocks, slots = self._in_turn(columns, draws)
        values, (farthest, right) = in_blocks(x)[:, own], found
        cells = heard.fields(self.model, -1, slots)[-1].to(x.dtype)
        change, given = torch.zeros_like(values), torch.zeros_like(cells)
        for link in range(heard.sources.shape[1] - 1):
            code = heard.fields(self.model, link, slots)
            excess, decoded = _blockwise.decode_modular(values, code, self._model_bits, draws)
            farthest[link, :, blocks], right[link, :, blocks] = largest(excess), decoded
            given += (weight := heard.weight(link) * decoded)
            change.addcmul_(excess, (code[-1] * weight).nan_to_num_(0, 0, 0), value=-1)
        change.addcmul_(_blockwise.modular_error(values, cells, draws), given * cells)
        if self.turns > 1:
            change, sent = torch.zeros_like(in_blocks(x)), change
            change[:, own] = sent
        out.copy_(change.flatten(1)[:, : out.shape[1]])

    def note_moves(self, columns: slice, x: Tensor, before: Tensor, out: Tensor) -> None:
        """Write into `out` the longest move in each of a tile's blocks."""
        out[:, self._blocks(columns)] = largest(in_blocks(x - before))


class _ByLoops(CompactCodec):
    """Works by numba's loops, which keep a block in the cache where torch would take some twenty passes."""

    def __init__(self, *arguments: Any) -> None:
        from ...compression import _blockwise_loops

        super().__init__(*arguments)
        self.is_recordable, self._loops = False, _blockwise_loops
        self._fields = [np.array(packet.starts) for packet in self._packets]
        self._integers = torch.zeros(
            0, dtype=_blockwise.integer_like(self._buffers.dtype), device="cpu"
        ).numpy()

    def _code(self, columns: slice, draws: Draws) -> tuple[Any, ...]:
        return self._blocks(columns).start, draws.round % self.turns, self.turns, self._model_bits

    def write_model(self, into: Messages, draws: Draws, columns: slice, x: Tensor, least: Tensor) -> None:
        arrays, (_, data, starts) = _arrays(least, draws.dither, draws.multipliers), into.arrays
        self._loops.encode_modular(
            *_arrays(x), *self._code(columns, draws), *arrays, data, starts[:, 0], self._fields[0]
        )

    def write_lane(self, into: Messages, draws: Draws, columns: slice, lane: int, values: Tensor) -> None:
        squares = values[:0] if self._squares is None else self._squares[:, columns]
        given = *_arrays(values), self._blocks(columns).start, *_arrays(squares), draws.turn
        message = self._integers, into.arrays[1], into.arrays[2][:, 0], self._fields[lane]
        if self._bits == 1:
            self._loops.encode_signs(*given, *message)
        else:
            self._loops.encode_rounded(*given, self._bits, *message)

    def mix_lane(self, heard: Messages, draws: Draws, columns: slice, lane: int, out: Tensor) -> None:
        place = self._blocks(columns).start, self._bits, draws.turn
        self._loops.mix_rounded(out.numpy(), *place, *heard.arrays, self._fields[lane])

    def mix_model(
        self, heard: Messages, draws: Draws, columns: slice, x: Tensor, out: Tensor, found: Sequence[Tensor]
    ) -> None:
        code = *self._code(columns, draws), *_arrays(draws.dither, draws.multipliers)
        self._loops.mix_modular(*_arrays(x, out), *code, *heard.arrays, self._fields[0], *_arrays(*found))

    def note_moves(self, columns: slice, x: Tensor, before: Tensor, out: Tensor) -> None:
        self._loops.longest_moves(
            *_arrays(x, before), self._blocks(columns).start, self._integers, out.numpy()
        )


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _count(columns: slice) -> int:
    return -((columns.start - columns.stop) // BLOCK)
