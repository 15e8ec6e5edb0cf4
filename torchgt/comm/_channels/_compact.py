"""The channel of `Compact`, which packs and mixes a piece at a time."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compression._codecs import BLOCK, SCALED_TOGETHER, Draws, Modular, Rounded, Scratch, largest
from ...compression._compact import Compact
from .._protocol._session import Session
from ._packet import Packet
from ._plain import Channel, Lane
from ._plan import Rows
from ._wire import Wire

# How a block's reach follows the nodes' disagreement.
_MARGIN = 1.5  # over the largest difference heard, and the largest step taken
_DECAY = 0.9  # a round, for a node's own reach and those that it hears
_WIDENING = 4  # over the reach of a message that could not be decoded
_INSISTENCE = 1.25  # over its own: on one-way links, word must get all the way round to that sender
_WIDEST = 1e30


class Piece:
    """Adjacent columns, the blocks of a message that hold them, and the scratch that they are worked in.

    Attributes:
        x: Where the channel's owner puts this piece of the parameters.
        changes: For each lane, where its change goes.
    """

    def __init__(
        self, columns: slice, blocks: slice, scratch: list[Tensor], changes: dict[str, Tensor]
    ) -> None:
        def in_blocks(flat: Tensor) -> Tensor:
            return flat[:, : BLOCK * (blocks.stop - blocks.start)].unflatten(1, (-1, BLOCK))

        self.columns, self.blocks, self.width = columns, blocks, columns.stop - columns.start
        self.x = scratch[0][:, : self.width]
        self.x_blocks, self.before, first, second, codes, words = map(in_blocks, scratch)
        self.scratch = Scratch(first, second, self.before, codes, words)
        self.changes = {name: in_blocks(change) for name, change in changes.items()}
        self._cuts: dict[int, list[Tensor]] = {}

    def of(self, tensors: list[Tensor]) -> list[Tensor]:
        """These blocks of a list of tensors that lasts as long as the channel."""
        if id(tensors) not in self._cuts:
            self._cuts[id(tensors)] = [tensor[:, self.blocks] for tensor in tensors]
        return self._cuts[id(tensors)]

    def pad(self, blocks: Tensor) -> Tensor:
        """Zero what follows this piece in its last block."""
        if spare := -self.width % BLOCK:
            blocks[:, -1, -spare:].zero_()
        return blocks


class _Link(NamedTuple):
    """One neighbour of each node held here: its working row, and its `[nodes, 1, 1]` weight."""

    rows: np.ndarray
    weight: Tensor


class CompactChannel(Channel):
    """The lane "parameters" has no buffer of its own. Its owner passes each piece in, through its `x`.

    That lane's change is sum_j w_ij (x'_j - x'_i), where x' is x as its listeners decode it, and the other
    lanes' is (W - I) q of their rounded values. Both sum to zero over the network.

    Attributes:
        pieces: For each of the `spans` that were given, its pieces.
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
        self._others = [lane for lane in lanes if lane.name != "parameters"]
        if compressor.bits < 4 and not self._others:
            raise ValueError(
                "a method that sends only the parameters cannot take Compact with 3 bits, as the scales "
                "would leave too few for them. Use bits=4"
            )
        # One bit of a single vector pays for the scales of all.
        self._modular = Modular(compressor.bits - (not self._others), device)
        self._rounded = Rounded(compressor.bits - 1, device)

        rows = len(session.network.nodes)
        scratch = [self._zeros(rows, width) for _ in range(4)]
        scratch += [torch.zeros_like(scratch[0], dtype=torch.uint8) for _ in range(2)]
        self._changes = {lane.name: self._zeros(rows, width) for lane in lanes}
        cuts, blocks = _cut(spans, width)
        self.pieces = [[Piece(*cut, scratch, self._changes) for cut in each] for each in cuts]
        for lane in lanes:
            lane.sent = self._zeros(rows, lane.size) if lane in self._others else scratch[0]

        codecs = (self._rounded if lane in self._others else self._modular for lane in lanes)
        packets = Packet.in_a_row(
            [((blocks, *shape), kind) for shape, kind in codec.fields(dtype)] for codec in codecs
        )
        self._packets = {lane.name: packet for lane, packet in zip(lanes, packets, strict=True)}
        self.wire = Wire(session, lanes[0].weights, packets[-1].end, torch.uint8, device)
        self._messages: dict[tuple[int, str], list[Tensor]] = {}
        self._own = {name: packet.parts(self.wire.own) for name, packet in self._packets.items()}
        entries = range(len(self.wire.plans))
        self._links = [{lane.name: self._find_links(lane, entry) for lane in lanes} for entry in entries]

        # Numbers for each block, which are worked out for all pieces at once.
        def per_block(count: int, kind: torch.dtype = dtype) -> list[Tensor]:
            return [torch.zeros(rows, blocks, 1, dtype=kind, device=device) for _ in range(count)]

        self.reach = per_block(1, torch.float32)[0]
        self._mine = per_block(2)  # the size of a cell, and the longest move
        most = max(len(links["parameters"]) for links in self._links)
        self._theirs = [[*per_block(3), *per_block(1, torch.bool)] for _ in range(most)]

    def _find_links(self, lane: Lane, entry: int) -> list[_Link]:
        block = self.wire.plans[entry].block(lane.weights.entry(entry)).tolil()
        each = [
            [(column, weight) for column, weight in zip(*row, strict=True) if column != node]
            for node, row in enumerate(zip(block.rows, block.data, strict=True))
        ]
        links = []
        for slot in itertools.zip_longest(*each):
            rows, weights = zip(*(link or (node, 0.0) for node, link in enumerate(slot)), strict=True)
            weight = torch.tensor(weights, dtype=self._dtype, device="cpu").view(-1, 1, 1)
            links.append(_Link(np.array(rows), weight.to(self._device, non_blocking=True)))
        return links

    def part(self, lane: Lane, columns: slice) -> Lane:
        """Some columns of a lane, whose change is in scratch that all pieces share."""
        part, width = Lane(lane.name, lane.size, lane.weights), columns.stop - columns.start
        part.sent = lane.sent[:, columns if lane in self._others else slice(width)]
        part.change = self._changes[lane.name][:, :width], 1.0
        return part

    def begin_packing(self, round_: int) -> None:
        self._draws = Draws.of(self._seed, round_, next(itertools.chain(*self.pieces)).scratch)
        self._mine[0].copy_(self.reach).div_(self._modular.cells_in_reach)

    def pack(self, piece: Piece) -> None:
        """Write one piece of the next message, from its `x` and the other lanes."""
        least, parts = piece.of(self._mine)[0], piece.of(self._own["parameters"])
        self._modular.encode(piece.pad(piece.x_blocks), least, self._draws, parts, piece.scratch)
        for lane in self._others:
            values = lane.sent[:, piece.columns]
            if piece.width % BLOCK:
                piece.x.copy_(values)
                values = piece.x_blocks.flatten(1)
            values = values.unflatten(1, (-1, BLOCK // SCALED_TOGETHER, SCALED_TOGETHER))
            self._rounded.encode(values, piece.of(self._own[lane.name]), piece.scratch)

    def finish(self) -> None:
        """Wait for the neighbours, after which each piece can be mixed."""
        rows, self._now = self.wire.wait(), self._links[self._round % len(self._links)]
        self._heard = {
            name: [self._message(rows, name, slot, link) for slot, link in enumerate(links)]
            for name, links in self._now.items()
        }
        self._mine[0].copy_(self._own["parameters"][-1])
        for link, parts, (cell, pull, *_) in zip(
            self._now["parameters"], self._heard["parameters"], self._theirs, strict=False
        ):
            torch.mul(cell.copy_(parts[-1]), link.weight, out=pull).nan_to_num_(0, 0, 0)

    def _message(self, rows: Rows, name: str, slot: int, link: _Link) -> list[Tensor]:
        """A lane's parts, as each node held here hears them on one link. The list lasts, for `Piece.of`."""
        sources = link.rows + (rows.ghosts.start - rows.held) * (link.rows >= rows.held)
        key = (int(sources[0]) if rows.held == 1 else slot), name
        if rows.held == 1:
            if key not in self._messages:
                self._messages[key] = self._packets[name].parts(rows.buffer[key[0] : key[0] + 1])
            return self._messages[key]
        if key not in self._messages:
            self._messages[key] = [torch.empty_like(part) for part in self._own[name]]
        index = torch.from_numpy(sources).to(self._device, non_blocking=True)
        for part, copy in zip(self._packets[name].parts(rows.buffer), self._messages[key], strict=True):
            torch.index_select(part, 0, index, out=copy)
        return self._messages[key]

    def mix_others(self, piece: Piece) -> None:
        for lane in self._others:
            change = piece.changes[lane.name].zero_().view_as(piece.scratch.levels)
            weights = [link.weight[..., None] for link in self._now[lane.name]]
            if weights:
                weights.append(-sum(weights[1:], weights[0]))
            for weight, message in zip(
                weights, [*self._heard[lane.name], self._own[lane.name]], strict=False
            ):
                parts = piece.of(message)
                change.addcmul_(self._rounded.levels(parts, piece.scratch), weight * parts[-1])

    def mix_parameters(self, piece: Piece) -> None:
        """With the parameters in the piece's `x`. A block that cannot be decoded is left unmixed."""
        codec, x, scratch = self._modular, piece.pad(piece.x_blocks), piece.scratch
        change, own_cell = piece.changes["parameters"].zero_(), piece.of(self._mine)[0]
        given = None
        for link, message, theirs in zip(
            self._now["parameters"], self._heard["parameters"], self._theirs, strict=False
        ):
            cell, pull, farthest, right = piece.of(theirs)
            excess = codec.decode(x, cell, piece.of(message), self._draws, scratch, right)
            change.addcmul_(excess, pull * right, value=-1)
            largest(excess, excess, out=farthest)
            given = link.weight * right if given is None else given.addcmul_(link.weight, right)
        if given is not None:
            change.addcmul_(codec.own_error(x, own_cell, self._draws, scratch), given.mul_(own_cell))
        piece.before.copy_(x)

    def note_move(self, piece: Piece) -> None:
        """The piece's `x` has moved since `mix_parameters`."""
        largest(piece.before.sub_(piece.x_blocks), piece.before, out=piece.of(self._mine)[1])

    def update_reach(self) -> None:
        """Once every piece has been mixed and has moved. A sudden long step must stay within reach."""
        needed = torch.fmax(self.reach * _DECAY, self._mine[1] * _MARGIN)
        for link, (cell, _, farthest, right) in zip(self._now["parameters"], self._theirs, strict=False):
            theirs = cell * self._modular.cells_in_reach
            close = torch.maximum(farthest * cell * _MARGIN, theirs * _DECAY)
            apart = torch.maximum(theirs * _WIDENING, self.reach * _INSISTENCE)
            needed = torch.fmax(needed, torch.where(right, close, apart) * (link.weight != 0))
        self.reach.copy_(needed.clamp_(max=_WIDEST))


def _cut(spans: Sequence[slice], width: int) -> tuple[list[list[tuple[slice, slice]]], int]:
    """The columns and blocks of each span's pieces, and the count of blocks, which `width` does not move."""
    pieces: list[list[tuple[slice, slice]]] = [[] for _ in spans]
    blocks = 0
    for span, own in zip(spans, pieces, strict=True):
        for start, stop in itertools.pairwise([*range(span.start, span.stop, width), span.stop]):
            own.append((slice(start, stop), slice(blocks, blocks := blocks - (start - stop) // BLOCK)))
    return pieces, blocks
