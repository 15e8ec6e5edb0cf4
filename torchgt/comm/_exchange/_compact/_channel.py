"""The messages of `Compact`, which are packed and mixed a piece at a time, and the reach of each block."""

import abc
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._utils._devices import upload
from ....compression._codecs import BLOCK, Draws, Modular, Rounded, Signs
from ....compression._compact import Compact
from ..._codecs._packet import Packet
from ..._protocol._session import Session
from .._plain import Channel, Lane
from .._routes import Rows
from .._wire import Wire

# How a block's reach follows the nodes' disagreement.
_MARGIN = 1.5  # over the largest difference heard, and the largest step taken
_DECAY = 0.9  # a round, for a node's own reach and those that it hears
_WIDENING = 4  # over the reach of a message that could not be decoded
_INSISTENCE = 1.25  # over its own: on one-way links, word must get all the way round to that sender
_WIDEST = 1e30

# Beside signs, the parameters take turns to be sent, at this many bits.
_FEWEST_TURNS, _BITS_IN_TURN = 13, 3


class Piece:
    """Adjacent columns, and the blocks of a message that hold them.

    Attributes:
        x: Where the channel's owner puts this piece of the parameters.
    """

    def __init__(self, columns: slice, blocks: slice, scratch: Tensor) -> None:
        self.columns, self.blocks, self.width = columns, blocks, columns.stop - columns.start
        self.x = scratch[:, : self.width]


class Link(NamedTuple):
    """One neighbor of each node held here: its working row, and its `[nodes, 1, 1]` weight."""

    rows: np.ndarray
    weight: Tensor

    def sources(self, rows: Rows) -> np.ndarray:
        """Where in `rows.buffer` the neighbors' messages lie."""
        return self.rows + (rows.ghosts.start - rows.held) * (self.rows >= rows.held)


class CompactChannel(Channel, abc.ABC):
    """The lane "parameters" has no buffer of its own. Its owner passes each piece in, through its `x`.

    That lane's change is sum_j w_ij (x'_j - x'_i), where x' is x as its listeners decode it, and the other
    lanes' is (W - I) q of their rounded values. Both sum to zero over the network. A round carries the
    parameters of the blocks whose turn it is: all of them, unless the other lanes are sent as signs.

    Args:
        squares: Any second moments by which the step divides the other lanes' numbers.

    Attributes:
        pieces: For each of the `spans` that were given, its pieces.
        reach: For each block, how far from these nodes' parameters their listeners' may be. It is state.
    """

    in_parts = False
    num_pieces: int
    """Into how many a model must be cut, for all that has a piece's size to hold a quarter of it."""

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        compressor: Compact,
        spans: Sequence[slice],
        width: int,
        squares: Tensor | None,
    ) -> None:
        self._squares = squares
        self.lanes, self.state, self._round, self._seed = lanes, {}, 0, compressor.seed
        self._network, self._dtype, self._device = session.network, dtype, device
        self._others = [lane for lane in lanes if lane.name != "parameters"]
        if compressor.bits < 4 and not self._others:
            raise ValueError(
                f"a method that sends only the parameters cannot take Compact(bits={compressor.bits}), which "
                "would leave too few bits for them. Use bits=4"
            )
        self._turn, self._turns = 0, 1
        if compressor.bits == 1:
            # With no factor in common with the schedule's length, each block meets each of its entries.
            period = lanes[0].weights.period
            self._turns = next(n for n in itertools.count(_FEWEST_TURNS) if math.gcd(n, period) == 1)
            self._modular = Modular(_BITS_IN_TURN, device)
            self._rounded: Rounded = Signs(device)
        else:  # one bit of a single vector pays for the scales of all
            self._modular = Modular(compressor.bits - (not self._others), device)
            self._rounded = Rounded(compressor.bits - 1, device)

        rows = len(session.network.nodes)
        self._x, self._before = self._zeros(rows, width), self._zeros(rows, width)
        self._changes = {lane.name: self._zeros(rows, width) for lane in lanes}
        cuts, blocks = _cut(spans, width)
        self.pieces = [[Piece(*cut, self._x) for cut in each] for each in cuts]
        for lane in lanes:
            lane.sent = self._zeros(rows, lane.size) if lane in self._others else self._x

        whole, in_turn = (self._rounded, blocks), (self._modular, math.ceil(blocks / self._turns))
        packets = Packet.in_a_row(
            [((count, *shape), kind) for shape, kind in codec.fields(dtype)]
            for codec, count in (whole if lane in self._others else in_turn for lane in lanes)
        )
        self._packets = {lane.name: packet for lane, packet in zip(lanes, packets, strict=True)}
        self.wire = Wire(session, lanes[0].weights, packets[-1].end, torch.uint8, device)
        entries = range(len(self.wire.routes))
        self._links = [{lane.name: self._find_links(lane, entry) for lane in lanes} for entry in entries]

        # Numbers for each block, which are worked out for all pieces at once.
        def per_block(*lead: int, kind: torch.dtype = dtype) -> Tensor:
            return torch.zeros(*lead, rows, blocks, 1, dtype=kind, device=device)

        self.reach = per_block(kind=torch.float32)
        self._cell, self._longest_move = per_block(), per_block()
        most = max(len(links["parameters"]) for links in self._links)
        # For each link: the sender's cell, the largest difference in such cells, and whether it was decoded.
        self._cells, self._farthest, self._right = (
            per_block(most),
            per_block(most),
            per_block(most, kind=torch.bool),
        )
        self._set_up()

    def _find_links(self, lane: Lane, entry: int) -> list[Link]:
        block = self.wire.routes[entry].block(lane.weights.entry(entry)).tolil()
        each = [
            [(column, weight) for column, weight in zip(*row, strict=True) if column != node]
            for node, row in enumerate(zip(block.rows, block.data, strict=True))
        ]
        links = []
        for slot in itertools.zip_longest(*each):
            rows, weights = zip(*(link or (node, 0.0) for node, link in enumerate(slot)), strict=True)
            weight = torch.tensor(weights, dtype=self._dtype, device="cpu").view(-1, 1, 1)
            links.append(Link(np.array(rows), upload(weight, self._device)))
        return links

    def part(self, lane: Lane, columns: slice) -> Lane:
        """Some columns of a lane, whose change is in scratch that all pieces share."""
        part, width = Lane(lane.name, lane.size, lane.weights), columns.stop - columns.start
        part.sent = lane.sent[:, columns if lane in self._others else slice(width)]
        part.change = self._changes[lane.name][:, :width], 1.0
        return part

    def begin_packing(self, round_: int) -> None:
        self._draws, self._turn = Draws.of(self._seed, round_, self._x), round_ % self._turns
        self._rounded.turn = round_ // self.lanes[0].weights.period % 8  # so each meets the whole schedule
        self._cell.copy_(self.reach).div_(self._modular.cells_in_reach)

    def finish(self) -> None:
        """Wait for the neighbors, after which each piece can be mixed."""
        rows, self._now = self.wire.wait(), self._links[self._round % len(self._links)]
        own = self._sent_now(self._cell)
        cells = self._packets["parameters"].parts(rows.buffer)[-1][:, : own.shape[1]]
        own.copy_(cells[: rows.held])
        for link, theirs in zip(self._now["parameters"], self._sent_now(self._cells), strict=False):
            theirs.copy_(cells[upload(torch.from_numpy(link.sources(rows)), self._device)])
        self._hear(rows)

    def _sent_now(self, per_block: Tensor) -> Tensor:
        return per_block[..., self._turn :: self._turns, :]

    def update_reach(self) -> None:
        """Once every piece has been mixed and has moved. A sudden long step must stay within reach."""
        reach, *found = map(self._sent_now, (self.reach, self._cells, self._farthest, self._right))
        needed = reach * _DECAY
        for link, cell, farthest, right in zip(self._now["parameters"], *found, strict=False):
            theirs = cell * self._modular.cells_in_reach
            close = torch.maximum(farthest * cell * _MARGIN, theirs * _DECAY)
            apart = torch.maximum(theirs * _WIDENING, reach * _INSISTENCE)
            needed = torch.fmax(needed, torch.where(right, close, apart) * (link.weight != 0))
        reach.copy_(needed)
        self.reach.copy_(torch.fmax(self.reach, self._longest_move * _MARGIN).clamp_(max=_WIDEST))

    @abc.abstractmethod
    def _set_up(self) -> None: ...

    @abc.abstractmethod
    def _hear(self, rows: Rows) -> None:
        """Get ready to mix the messages in these rows."""

    @abc.abstractmethod
    def pack(self, piece: Piece) -> None:
        """Write one piece of the next message, from its `x` and the other lanes."""

    @abc.abstractmethod
    def mix_others(self, piece: Piece) -> None: ...

    @abc.abstractmethod
    def mix_parameters(self, piece: Piece) -> None:
        """With the parameters in the piece's `x`. A block that cannot be decoded is left unmixed."""

    @abc.abstractmethod
    def note_move(self, piece: Piece) -> None:
        """The piece's `x` has moved since `mix_parameters`."""


def _cut(spans: Sequence[slice], width: int) -> tuple[list[list[tuple[slice, slice]]], int]:
    """The columns and blocks of each span's pieces, and the count of blocks, which `width` does not move."""
    pieces: list[list[tuple[slice, slice]]] = [[] for _ in spans]
    blocks = 0
    for span, own in zip(spans, pieces, strict=True):
        for start, stop in itertools.pairwise([*range(span.start, span.stop, width), span.stop]):
            own.append((slice(start, stop), slice(blocks, blocks := blocks - (start - stop) // BLOCK)))
    return pieces, blocks
