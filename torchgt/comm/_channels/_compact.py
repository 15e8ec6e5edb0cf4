"""The channel of `Compact`, which packs and mixes a piece at a time."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compression._codecs import BLOCK, Draws, Modular, Rounded, Scratch, largest
from ...compression._compact import Compact
from .._protocol._session import Session
from ._plain import Channel, Lane
from ._wire import Wire

# How a block's reach follows the nodes' disagreement.
_MARGIN = 1.5  # over the largest difference heard, and the largest step taken
_DECAY = 0.9  # a round, for a node's own reach and those that it hears
_WIDENING = 4  # over the reach of a message that could not be decoded
_INSISTENCE = 1.25  # over its own: on one-way links, word must get all the way round to that sender
_WIDEST = 1e30


class Piece(NamedTuple):
    """Adjacent columns, and the blocks of a message that hold them. The last may have room to spare."""

    columns: slice
    blocks: slice


class _Link(NamedTuple):
    """One neighbour of each node held here: its ghost or own row, and its `[nodes, 1, 1]` weight."""

    rows: np.ndarray
    weight: Tensor


class CompactChannel(Channel):
    """The lane "parameters" has no buffer of its own. Its owner passes each piece in, through `x`.

    That lane's change is sum_j w_ij (x'_j - x'_i), where x' is x as its listeners decode it, and the other
    lanes' is (W - I) q of their rounded values. Both sum to zero over the network.

    Attributes:
        pieces: For each of the `spans` that were given, its pieces.
        x: Scratch for one piece of the parameters.
        reach: For each block, how far from these nodes' parameters their listeners' may be. It is state.
    """

    in_parts = False

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        compressor: Compact,
        spans: Sequence[slice],
        width: int,
    ) -> None:
        self.lanes, self.state, self._round, self._seed = lanes, {}, 0, compressor.seed
        self._network, self._dtype, self._device = session.network, dtype, device
        self.pieces, blocks = _cut(spans, width)
        rows, self._others = len(session.network.nodes), [lane for lane in lanes if lane.name != "parameters"]
        if compressor.bits < 4 and not self._others:
            raise ValueError(
                "a method that sends only the parameters cannot take Compact with 3 bits, as the scales "
                "would leave too few for them. Use bits=4"
            )
        # One bit of a single vector pays for the scales of all.
        self._modular = Modular(compressor.bits - (not self._others), device)
        self._rounded = Rounded(compressor.bits - 1, device)
        self._fields: dict[str, list[tuple[slice, torch.dtype, tuple[int, ...]]]] = {}
        end = 0
        for lane in lanes:
            codec = self._rounded if lane in self._others else self._modular
            for shape, kind in codec.fields(dtype):
                length = blocks * math.prod(shape) * kind.itemsize
                self._fields.setdefault(lane.name, []).append(
                    (slice(end, end + length), kind, (blocks, *shape))
                )
                end += length + -length % 8
        self.wire = Wire(session, lanes[0].weights, end, torch.uint8, device)
        self.reach = torch.zeros(rows, blocks, 1, dtype=torch.float32, device=device)
        self.x = self._zeros(rows, width)
        self._before = torch.zeros_like(self.x)
        self._changes = {lane.name: torch.zeros_like(self.x) for lane in lanes}
        self._scratch = Scratch.like(self.x.view(rows, -1, BLOCK))
        for lane in lanes:
            lane.sent = self._zeros(rows, lane.size) if lane in self._others else self.x
        self._own = self._views(self.wire.own)
        self._links = [
            {lane.name: self._find_links(lane, entry) for lane in lanes}
            for entry in range(len(self.wire.plans))
        ]

    def _views(self, rows: Tensor) -> dict[str, list[Tensor]]:
        return {
            name: [rows[:, span].view(kind).unflatten(1, shape) for span, kind, shape in fields]
            for name, fields in self._fields.items()
        }

    def _find_links(self, lane: Lane, entry: int) -> list[_Link]:
        block = self.wire.plans[entry].block(lane.weights.entry(entry)).tolil()
        each = [
            [(column, weight) for column, weight in zip(*row, strict=True) if column != node]
            for node, row in enumerate(zip(block.rows, block.data, strict=True))
        ]
        links = []
        for slot in itertools.zip_longest(*each):
            rows, weights = zip(*(link or (node, 0.0) for node, link in enumerate(slot)), strict=True)
            weight = torch.tensor(weights, dtype=self._dtype).view(-1, 1, 1)
            links.append(_Link(np.array(rows), weight.to(self._device, non_blocking=True)))
        return links

    def _blocks(self, piece: Piece, flat: Tensor) -> Tensor:
        return flat[:, : BLOCK * (piece.blocks.stop - piece.blocks.start)].unflatten(1, (-1, BLOCK))

    def _padded(self, piece: Piece, flat: Tensor) -> Tensor:
        """The blocks of a scratch tensor that begins with this piece, with zeros after it."""
        if spare := (piece.columns.start - piece.columns.stop) % BLOCK:
            self._blocks(piece, flat)[:, -1, -spare:].zero_()
        return self._blocks(piece, flat)

    def begin_packing(self, round_: int) -> None:
        self._draws = Draws.of(self._seed, round_, self._scratch)

    def pack(self, piece: Piece) -> None:
        """Write one piece of the next message, from `x` and the other lanes."""
        x, blocks = self._padded(piece, self.x), piece.blocks
        scratch, own = self._scratch.cut(x.shape[1]), self._own
        parts = [part[:, blocks] for part in own["parameters"]]
        self._modular.encode(x, self.reach[:, blocks], self._draws, parts, scratch)
        for lane in self._others:
            values = lane.sent[:, piece.columns]
            if values.shape[1] % BLOCK:
                self._before[:, : values.shape[1]] = values
                values = self._padded(piece, self._before).flatten(1)
            parts = [part[:, blocks] for part in own[lane.name]]
            self._rounded.encode(values.unflatten(1, (-1, BLOCK)), parts, scratch)

    def finish(self) -> None:
        """Wait for the neighbours, after which each piece can be mixed."""
        rows = self.wire.wait()
        self._heard, self._ghosts_moved = self._views(rows.buffer), rows.ghosts.start - rows.held

    def _parts(self, name: str, link: _Link, piece: Piece) -> list[Tensor]:
        rows = link.rows + self._ghosts_moved * (link.rows >= len(link.rows))
        if len(rows) == 1:
            return [part[rows[0] : rows[0] + 1, piece.blocks] for part in self._heard[name]]
        index = torch.from_numpy(rows).to(self._device, non_blocking=True)
        return [part[:, piece.blocks].index_select(0, index) for part in self._heard[name]]

    def part(self, lane: Lane, columns: slice) -> Lane:
        """Some columns of a lane, whose change is in scratch that all pieces share."""
        part, width = Lane(lane.name, lane.size, lane.weights), columns.stop - columns.start
        part.sent = lane.sent[:, columns] if lane in self._others else self.x[:, :width]
        part.change = self._changes[lane.name][:, :width], 1.0
        return part

    def mix_others(self, piece: Piece) -> None:
        for lane in self._others:
            change = self._blocks(piece, self._changes[lane.name]).zero_()
            scratch, links = self._scratch.cut(change.shape[1]), self._entry_links(lane.name)
            for link in links:
                self._rounded.add_to(change, self._parts(lane.name, link, piece), link.weight, scratch)
            if links:
                own, given = [part[:, piece.blocks] for part in self._own[lane.name]], links[0].weight
                self._rounded.add_to(change, own, -sum((link.weight for link in links[1:]), given), scratch)

    def mix_parameters(self, piece: Piece) -> None:
        """With this piece of the parameters in `x`. A block that cannot be decoded is left unmixed."""
        codec, x = self._modular, self._padded(piece, self.x)
        change = self._blocks(piece, self._changes["parameters"]).zero_()
        scratch, spare = self._scratch.cut(x.shape[1]), self._blocks(piece, self._before)
        reach = self.reach[:, piece.blocks]
        needed, given = reach * _DECAY, torch.zeros_like(x[..., :1])
        for link in self._entry_links("parameters"):
            parts = self._parts("parameters", link, piece)
            cells, right = codec.decode(x, parts, self._draws, scratch, spare)
            cell, weight = parts[1].to(x.dtype), link.weight * right
            change.addcmul_(cells.nan_to_num_(0, 0, 0), (cell * weight).nan_to_num_(0, 0, 0))
            given += weight
            theirs = cell * codec.cells_in_reach
            close = torch.maximum(largest(cells, spare).mul_(cell).mul_(_MARGIN), theirs * _DECAY)
            apart = torch.maximum(theirs * _WIDENING, reach * _INSISTENCE)
            needed = torch.fmax(needed, torch.where(right, close, apart) * (link.weight != 0))
        own = [part[:, piece.blocks] for part in self._own["parameters"]]
        change.addcmul_(codec.own_error(x, own, self._draws, scratch), given.mul_(own[1]), value=-1)
        reach.copy_(needed.clamp_(max=_WIDEST))
        spare.copy_(x)

    def note_move(self, piece: Piece) -> None:
        """`x` has moved since `mix_parameters`. A sudden long step must not take it out of reach."""
        move, reach = self._blocks(piece, self._before), self.reach[:, piece.blocks]
        longest = largest(move.sub_(self._blocks(piece, self.x)), move).mul_(_MARGIN).clamp_(max=_WIDEST)
        reach.copy_(torch.fmax(reach, longest))

    def _entry_links(self, name: str) -> list[_Link]:
        return self._links[self._round % len(self._links)][name]


def _cut(spans: Sequence[slice], width: int) -> tuple[list[list[Piece]], int]:
    """Each span's pieces, and the number of blocks. Where a block lies does not depend on `width`."""
    pieces: list[list[Piece]] = [[] for _ in spans]
    blocks = 0
    for span, own in zip(spans, pieces, strict=True):
        for start, stop in itertools.pairwise([*range(span.start, span.stop, width), span.stop]):
            own.append(Piece(slice(start, stop), slice(blocks, blocks := blocks - (start - stop) // BLOCK)))
    return pieces, blocks
