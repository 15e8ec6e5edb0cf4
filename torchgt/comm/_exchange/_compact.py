"""Exchanging the messages of `Compact` among nodes in lockstep, and keeping each block within reach."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._utils._devices import upload
from ..._utils._memory import Buffers
from ...compression import Compact
from ...compression._blockwise import BLOCK
from .._codecs._compact import Blocks, CompactCodec, Messages
from .._protocol._session import Session
from ._channel import Lane, Part
from ._plain import LockstepChannel
from ._routes import Rows, routes_for
from ._wire import Wire

# How a block's reach follows the nodes' disagreement.
_MARGIN = 1.5  # over the largest difference heard, and the largest step taken
_DECAY = 0.9  # a round, for a node's own reach and those that it hears
_WIDENING = 4  # over the reach of a message that could not be decoded
_INSISTENCE = 1.25  # over its own: on one-way links, word must get all the way round to that sender
WIDEST = 1e30


class CompactChannel(LockstepChannel):
    """The parameters' change is sum_j w_ij (x'_j - x'_i), where x' is x as its listeners decode it.

    The other lanes' is (W - I) q of their rounded values q. Both sum to zero over the network. A block's
    reach says how far from these nodes' parameters their listeners' may be, and so sets its cells' size.
    """

    block = BLOCK

    def __init__(
        self, session: Session, lanes: Sequence[Lane], buffers: Buffers, compact: Compact, blocks: Blocks
    ) -> None:
        lanes = sorted(lanes, key=lambda lane: not lane.is_model)
        self._codec = codec = CompactCodec.quickest(
            compact, buffers, blocks, len(lanes) - 1, lanes[0].weights.period
        )
        super().__init__(
            lanes,
            buffers,
            Wire(
                session,
                routes_for(session.network, lanes[0].weights),
                codec.ends[-1],
                torch.uint8,
                buffers.device,
            ),
        )
        self.can_repeat = codec.is_recordable
        for lane in lanes[1:]:
            lane.sent = buffers.zeros(lane.size)
        self._own, self._draws = Messages(self.wire.own, np.arange(buffers.rows)[:, None]), codec.draws(0)
        self._links = [
            [self._find_links(lane, entry) for lane in lanes] for entry in range(len(self.wire.routes))
        ]
        self._known: dict[int, list[Messages]] = {}
        self._reach = self.values["reach"] = codec.per_block(dtype=torch.float32)
        self._least, self._moves = codec.per_block(), codec.per_block()
        most = max(links[0][0].shape[1] - 1 for links in self._links)
        self._found = codec.per_block(most), codec.per_block(most, dtype=torch.bool)

    def _find_links(self, lane: Lane, entry: int) -> tuple[np.ndarray, Tensor]:
        """Return the working row and the weight of each node's neighbors in W - I, and last of itself."""
        block = self.wire.routes[entry].block(lane.weights.entry(entry)).tolil()
        each = [
            [(column, weight) for column, weight in zip(*row, strict=True) if column != node]
            for node, row in enumerate(zip(block.rows, block.data, strict=True))
        ]
        slots = [*itertools.zip_longest(*each), [None] * len(each)]
        table = np.array([[slot[node] or (node, 0.0) for slot in slots] for node in range(len(each))])
        weights = torch.tensor(table[..., 1], dtype=self._buffers.dtype, device="cpu")
        weights[:, -1] = -weights.sum(dim=1)
        return table[..., 0].astype(np.int64), upload(weights, self._buffers.device)

    def begin_packing(self, round_: int) -> bool:
        self._codec.draws(round_, self._draws)
        self._least.copy_(self._reach).div_(self._codec.cells_in_reach)
        return True

    def pack(self, part: Part, x: Tensor) -> None:
        self._codec.write_model(self._own, self._draws, part.columns, x, self._least)
        for number, lane in enumerate(part.lanes[1:], 1):
            self._codec.write_lane(self._own, self._draws, part.columns, number, lane.sent)

    def _finish(self) -> None:
        if id(rows := self.wire.wait()) not in self._known:
            links = self._links[self._round % len(self._links)]
            self._known[id(rows)] = [
                Messages(rows.buffer, _in_buffer(rows, at), weights) for at, weights in links
            ]
        self._heard = self._known[id(rows)]

    def variant(self) -> Hashable:
        return None if self._muted else id(self._heard)

    def _mix(self, part: Part, x: Tensor | None) -> None:
        for number, (lane, heard) in enumerate(zip(part.lanes, self._heard, strict=True)):
            lane.change = (out := self._scratch(lane, part)), 1.0
            if number:
                self._codec.mix_lane(heard, self._draws, part.columns, number, out)
            elif x is not None:
                self._codec.mix_model(heard, self._draws, part.columns, x, out, self._found)
                self._before = self._buffers.temporary("before", x.shape[1]).copy_(x)

    def note_move(self, part: Part, x: Tensor) -> None:
        self._codec.note_moves(part.columns, x, self._before, self._moves)
        del self._before

    def end_mixing(self) -> None:
        """A sudden long step must stay within reach too."""
        codec, heard, sent = (
            self._codec,
            self._heard[0],
            slice(self._round % self._codec.turns, None, self._codec.turns),
        )
        reach, (farthest, right) = self._reach[:, sent], (each[:, :, sent] for each in self._found)
        needed = reach * _DECAY
        for link in range(heard.sources.shape[1] - 1):
            cells = heard.fields(codec.model, link, slice(reach.shape[1]))[-1].to(farthest.dtype)
            theirs = cells * codec.cells_in_reach
            close = torch.maximum(farthest[link] * cells * _MARGIN, theirs * _DECAY)
            apart = torch.maximum(theirs * _WIDENING, reach * _INSISTENCE)
            needed = torch.fmax(needed, torch.where(right[link], close, apart) * (heard.weight(link) != 0))
        reach.copy_(needed)
        self._reach.copy_(torch.fmax(self._reach, self._moves * _MARGIN).clamp_(max=WIDEST))


def _in_buffer(rows: Rows, working: np.ndarray) -> np.ndarray:
    return working + (rows.ghosts.start - rows.held) * (working >= rows.held)
