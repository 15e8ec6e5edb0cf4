"""Packing and mixing by torch's operations, on any device."""

import itertools

import torch
from torch import Tensor

from ...._utils._devices import upload
from ....compression._codecs import BLOCK, SCALED_TOGETHER, Scratch, largest
from .._routes import Rows
from ._channel import CompactChannel, Link, Piece


class _Views:
    """What a piece's blocks of one turn are worked in, as `[rows, blocks, BLOCK]`."""

    def __init__(
        self, piece: Piece, scratch: list[Tensor], changes: dict[str, Tensor], turn: int = 0, turns: int = 1
    ) -> None:
        start, stop = piece.blocks.start, piece.blocks.stop
        skipped = (turn - start) % turns
        self.count = len(range(start + skipped, stop, turns))

        def in_blocks(flat: Tensor, count: int = stop - start) -> Tensor:
            return flat[:, : BLOCK * count].unflatten(1, (count, BLOCK))

        self._piece, self._blocks = piece, slice(start + skipped, stop, turns)
        self._slots = slice(slot := (start + skipped) // turns, slot + self.count)
        self.x = in_blocks(scratch[0])[:, skipped::turns]
        self.changes = {name: in_blocks(change)[:, skipped::turns] for name, change in changes.items()}
        self.before, first, second, codes, words = (in_blocks(each, self.count) for each in scratch[1:])
        if self.count:
            self.scratch = Scratch(first, second, self.before, codes, words)
        self._cuts: dict[int, list[Tensor]] = {}

    def of(self, tensors: list[Tensor], in_message: bool = False) -> list[Tensor]:
        """These blocks of a list of tensors that lasts as long as the channel."""
        if id(tensors) not in self._cuts:
            cut = self._slots if in_message else self._blocks
            self._cuts[id(tensors)] = [tensor[:, cut] for tensor in tensors]
        return self._cuts[id(tensors)]

    def pad(self) -> None:
        """Put zeros after the piece, in its last block."""
        if spare := -self._piece.width % BLOCK:
            self.x[:, -1, -spare:].zero_()


class ByOperations(CompactChannel):
    num_pieces = 48

    def _set_up(self) -> None:
        kinds = self._dtype, self._dtype, torch.uint8, torch.uint8
        scratch = [self._x, self._before, *(torch.zeros_like(self._x, dtype=kind) for kind in kinds)]
        pieces = list(itertools.chain(*self.pieces))
        self._in_turn = [
            {piece: _Views(piece, scratch, self._changes, turn, self._turns) for piece in pieces}
            for turn in range(self._turns)
        ]
        self._views = self._in_turn[0]
        if self._turns > 1:
            self._views = {piece: _Views(piece, scratch, self._changes) for piece in pieces}
        self._own = {name: packet.parts(self.wire.own) for name, packet in self._packets.items()}
        self._messages: dict[tuple[int, str], list[Tensor]] = {}
        self._mine = [self._cell, self._longest_move]
        self._theirs = [
            [cell, torch.zeros_like(cell), farthest, right]
            for cell, farthest, right in zip(self._cells, self._farthest, self._right, strict=True)
        ]

    def pack(self, piece: Piece) -> None:
        views, sent = self._views[piece], self._in_turn[self._turn][piece]
        views.pad()
        if sent.count:
            least, parts = sent.of(self._mine)[0], sent.of(self._own["parameters"], in_message=True)
            self._modular.encode(sent.x, least, self._draws, parts, sent.scratch)
        for lane in self._others:
            values = lane.sent[:, piece.columns]
            if piece.width % BLOCK:
                piece.x.copy_(values)
                values = views.x.flatten(1)
            values = values.unflatten(1, (-1, BLOCK // SCALED_TOGETHER, SCALED_TOGETHER))
            squares = None if self._squares is None else self._squares[:, piece.columns]
            self._rounded.encode(values, squares, views.of(self._own[lane.name]), views.scratch)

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
        index = upload(torch.from_numpy(sources), self._device)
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
                levels = self._rounded.levels(parts, views.scratch)
                change.addcmul_(levels, weight * self._rounded.spacing(parts))

    def mix_parameters(self, piece: Piece) -> None:
        views, sent = self._views[piece], self._in_turn[self._turn][piece]
        views.pad()
        views.changes["parameters"].zero_()
        if sent.count:
            self._decode(sent)
        views.before.copy_(views.x)

    def _decode(self, views: _Views) -> None:
        codec, x, scratch = self._modular, views.x, views.scratch
        change, own_cell = views.changes["parameters"], views.of(self._mine)[0]
        given = None
        for link, message, theirs in zip(
            self._now["parameters"], self._heard["parameters"], self._theirs, strict=False
        ):
            cell, pull, farthest, right = views.of(theirs)
            excess = codec.decode(x, cell, views.of(message, in_message=True), self._draws, scratch, right)
            change.addcmul_(excess, pull * right, value=-1)
            largest(excess, excess, out=farthest)
            given = link.weight * right if given is None else given.addcmul_(link.weight, right)
        if given is not None:
            change.addcmul_(codec.own_error(x, own_cell, self._draws, scratch), given.mul_(own_cell))

    def note_move(self, piece: Piece) -> None:
        views = self._views[piece]
        largest(views.before.sub_(views.x), views.before, out=views.of(self._mine)[1])
