"""Packing and mixing by torch's operations, on any device."""

import itertools

import torch
from torch import Tensor

from ....compression._codecs import BLOCK, SCALED_TOGETHER, Scratch, largest
from .._plan import Rows
from ._channel import CompactChannel, Link, Piece


class _Views:
    """What a piece is worked in, as `[rows, blocks, BLOCK]`."""

    def __init__(self, piece: Piece, scratch: list[Tensor], changes: dict[str, Tensor]) -> None:
        def in_blocks(flat: Tensor) -> Tensor:
            return flat[:, : BLOCK * (piece.blocks.stop - piece.blocks.start)].unflatten(1, (-1, BLOCK))

        self._piece = piece
        self.x, self.before, first, second, codes, words = map(in_blocks, scratch)
        self.scratch = Scratch(first, second, self.before, codes, words)
        self.changes = {name: in_blocks(change) for name, change in changes.items()}
        self._cuts: dict[int, list[Tensor]] = {}

    def of(self, tensors: list[Tensor]) -> list[Tensor]:
        """These blocks of a list of tensors that lasts as long as the channel."""
        if id(tensors) not in self._cuts:
            self._cuts[id(tensors)] = [tensor[:, self._piece.blocks] for tensor in tensors]
        return self._cuts[id(tensors)]

    def padded_x(self) -> Tensor:
        """With zeros after the piece, in its last block."""
        if spare := -self._piece.width % BLOCK:
            self.x[:, -1, -spare:].zero_()
        return self.x


class ByOperations(CompactChannel):
    num_pieces = 48

    def _set_up(self) -> None:
        kinds = self._dtype, self._dtype, torch.uint8, torch.uint8
        scratch = [self._x, self._before, *(torch.zeros_like(self._x, dtype=kind) for kind in kinds)]
        self._views = {
            piece: _Views(piece, scratch, self._changes) for piece in itertools.chain(*self.pieces)
        }
        self._own = {name: packet.parts(self.wire.own) for name, packet in self._packets.items()}
        self._messages: dict[tuple[int, str], list[Tensor]] = {}
        self._mine = [self._cell, self._longest_move]
        self._theirs = [
            [cell, torch.zeros_like(cell), farthest, right]
            for cell, farthest, right in zip(self._cells, self._farthest, self._right, strict=True)
        ]

    def pack(self, piece: Piece) -> None:
        views = self._views[piece]
        least, parts = views.of(self._mine)[0], views.of(self._own["parameters"])
        self._modular.encode(views.padded_x(), least, self._draws, parts, views.scratch)
        for lane in self._others:
            values = lane.sent[:, piece.columns]
            if piece.width % BLOCK:
                piece.x.copy_(values)
                values = views.x.flatten(1)
            values = values.unflatten(1, (-1, BLOCK // SCALED_TOGETHER, SCALED_TOGETHER))
            self._rounded.encode(values, views.of(self._own[lane.name]), views.scratch)

    def _hear(self, rows: Rows) -> None:
        self._heard = {
            name: [self._message(rows, name, slot, link) for slot, link in enumerate(links)]
            for name, links in self._now.items()
        }
        for link, (cell, pull, *_) in zip(self._now["parameters"], self._theirs, strict=False):
            torch.mul(cell, link.weight, out=pull).nan_to_num_(0, 0, 0)

    def _message(self, rows: Rows, name: str, slot: int, link: Link) -> list[Tensor]:
        """A lane's parts, as each node held here hears them on one link. The list lasts, for `_Views.of`."""
        sources = link.sources(rows)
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
        views = self._views[piece]
        for lane in self._others:
            change = views.changes[lane.name].zero_().view_as(views.scratch.levels)
            weights = [link.weight[..., None] for link in self._now[lane.name]]
            if weights:
                weights.append(-sum(weights[1:], weights[0]))
            for weight, message in zip(
                weights, [*self._heard[lane.name], self._own[lane.name]], strict=False
            ):
                parts = views.of(message)
                change.addcmul_(self._rounded.levels(parts, views.scratch), weight * parts[-1])

    def mix_parameters(self, piece: Piece) -> None:
        views = self._views[piece]
        codec, x, scratch = self._modular, views.padded_x(), views.scratch
        change, own_cell = views.changes["parameters"].zero_(), views.of(self._mine)[0]
        given = None
        for link, message, theirs in zip(
            self._now["parameters"], self._heard["parameters"], self._theirs, strict=False
        ):
            cell, pull, farthest, right = views.of(theirs)
            excess = codec.decode(x, cell, views.of(message), self._draws, scratch, right)
            change.addcmul_(excess, pull * right, value=-1)
            largest(excess, excess, out=farthest)
            given = link.weight * right if given is None else given.addcmul_(link.weight, right)
        if given is not None:
            change.addcmul_(codec.own_error(x, own_cell, self._draws, scratch), given.mul_(own_cell))
        views.before.copy_(x)

    def note_move(self, piece: Piece) -> None:
        views = self._views[piece]
        largest(views.before.sub_(views.x), views.before, out=views.of(self._mine)[1])
