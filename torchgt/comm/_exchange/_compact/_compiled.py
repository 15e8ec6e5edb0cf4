"""Packing and mixing by compiled loops, on the CPU. Importing this needs numba."""

import numpy as np

from ....compression import _kernels
from .._routes import Rows
from ._channel import CompactChannel, Piece


class ByLoops(CompactChannel):
    num_pieces = 36

    def _set_up(self) -> None:
        own = self.wire.own
        whole = own.new_empty(0).set_(own.untyped_storage())  # all the wire's rows, end to end
        self._data, self._first, self._stride = whole.numpy(), int(own.storage_offset()), own.stride(0)
        self._own = self._first + self._stride * np.arange(len(own))
        self._fields = {name: np.array(packet.starts) for name, packet in self._packets.items()}
        self._vectors = {lane.name: lane.sent.numpy() for lane in self.lanes}
        self._change = {name: change.numpy() for name, change in self._changes.items()}
        self._values, self._earlier = self._vectors["parameters"], self._before.numpy()
        self._least, self._moves = self._cell.numpy(), self._longest_move.numpy()
        self._moments = (self._x[:0] if self._squares is None else self._squares).numpy()
        self._findings = self._farthest.numpy(), self._right.numpy()

    def begin_packing(self, round_: int) -> None:
        super().begin_packing(round_)
        self._dither, self._multipliers = (each.numpy() for each in self._draws)

    def pack(self, piece: Piece) -> None:
        place, message = (piece.width, piece.blocks.start), (self._data, self._own)
        code = self._turn, self._turns, self._modular.bits, self._least, self._dither, self._multipliers
        _kernels.encode_modular(self._values, *place, *code, *message, self._fields["parameters"])
        for lane in self._others:
            values = self._vectors[lane.name], piece.columns.start, *place, self._moments, self._rounded.turn
            into = self._multipliers, *message, self._fields[lane.name]
            if self._rounded.bits == 1:
                _kernels.encode_signs(*values, *into)
            else:
                _kernels.encode_rounded(*values, self._rounded.bits, *into)

    def _hear(self, rows: Rows) -> None:
        self._heard = {}
        for name, links in self._now.items():
            starts = [self._first + self._stride * link.sources(rows) for link in links]
            weights = [link.weight.numpy().ravel() for link in links]
            weights.append(-sum(weights, np.zeros_like(self._values[:, 0])))
            each = np.stack(weights, axis=1), self._data, np.stack([*starts, self._own], axis=1)
            self._heard[name] = *each, self._fields[name]

    def mix_others(self, piece: Piece) -> None:
        for lane in self._others:
            place = piece.width, piece.blocks.start
            _kernels.mix_rounded(
                self._change[lane.name],
                *place,
                self._rounded.bits,
                self._rounded.turn,
                *self._heard[lane.name],
            )

    def mix_parameters(self, piece: Piece) -> None:
        arrays = self._values, self._change["parameters"], self._earlier
        code = self._turn, self._turns, self._modular.bits, self._dither, self._multipliers
        _kernels.mix_modular(
            *arrays, piece.width, piece.blocks.start, *code, *self._heard["parameters"], *self._findings
        )

    def note_move(self, piece: Piece) -> None:
        place = piece.width, piece.blocks.start
        _kernels.longest_moves(self._values, self._earlier, *place, self._multipliers, self._moves)
