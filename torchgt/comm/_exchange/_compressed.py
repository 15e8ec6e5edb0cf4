"""Exchanging whole vectors through a compressor, among nodes in lockstep."""

from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from ..._utils._devices import upload
from ..._utils._memory import Buffers
from ...compression._base import Compressor
from .._codecs._vector import VectorCodec
from .._protocol._session import Session
from ._channel import Lane, Part
from ._plain import LockstepChannel
from ._routes import Rows, routes_for
from ._wire import Wire


class _CompressedChannel(LockstepChannel):
    def __init__(
        self, session: Session, lanes: Sequence[Lane], buffers: Buffers, compressor: Compressor
    ) -> None:
        self._values = buffers.zeros(lanes[0].size)
        codec = VectorCodec(compressor, lanes[0].name, self._values[:1])
        self._codecs, self._gamma = [codec.for_lane(lane.name) for lane in lanes], codec.gamma
        wire = Wire(
            session,
            routes_for(session.network, lanes[0].weights),
            codec.size * len(lanes),
            torch.uint8,
            buffers.device,
        )
        super().__init__(lanes, buffers, wire)
        for lane in lanes:
            lane.sent = buffers.zeros(lane.size)

    def _each(self, rows: Tensor) -> Iterator[tuple[Lane, VectorCodec, Tensor]]:
        return zip(self.lanes, self._codecs, rows.chunk(len(self.lanes), dim=1), strict=True)

    def start(self, round_: int, checksum: int = 0) -> None:
        self._round = round_
        for lane, codec, messages in self._each(self.wire.own):
            codec.write(messages, self._to_compress(lane), round_)
        super().start(round_, checksum)

    def _to_compress(self, lane: Lane) -> Tensor:
        return self._values.copy_(lane.sent)


class DifferenceChannel(_CompressedChannel):
    """h += C(v - h), and the change is gamma (W - I) h.

    A node and its listeners hold the same reference h of its v, so the change sums to zero over the network
    whatever C does. On a schedule each entry has its own, as only that entry's listeners hear the message.
    """

    def __init__(
        self, session: Session, lanes: Sequence[Lane], buffers: Buffers, compressor: Compressor
    ) -> None:
        super().__init__(session, lanes, buffers, compressor)
        self._references = {
            lane.name: [buffers.zeros(lane.size, len(route.nodes)) for route in self.wire.routes]
            for lane in lanes
        }
        for name, references in self._references.items():
            self.state |= {f"{name}_reference_{entry}": each for entry, each in enumerate(references)}

    def prime(self, values: Tensor, columns: slice) -> None:
        for lane in self.lanes:
            for reference in self._references[lane.name] if lane.is_model else ():
                reference[:, columns] = values[:1, columns]

    def restart(self, names: Collection[str], columns: slice) -> None:
        super().restart(names, columns)
        self._muted.append((self._references, columns))  # every lane is mixed from its references

    def _reference(self, lane: Lane) -> Tensor:
        return self._references[lane.name][self._round % len(self.wire.routes)]

    def _to_compress(self, lane: Lane) -> Tensor:
        return torch.sub(lane.sent, self._reference(lane)[: len(lane.sent)], out=self._values)

    def _finish(self) -> None:
        for lane, codec, messages in self._each(self.wire.wait().together()):
            codec.add_to(self._reference(lane), messages, self._round)

    def _mix(self, part: Part, x: Tensor | None) -> None:
        for lane in part.lanes:
            lane.change = None
            # A reference that one end has lost would pull the parameters far off.
            if not self.wire.session.notes.is_unsettled:
                rows = Rows.of(self._reference(lane)[:, part.columns], self._buffers.rows)
                change = self._change(lane.weights, rows)
                lane.change = change and (change[0], change[1] * self._gamma)


class DirectChannel(_CompressedChannel):
    """The change is gamma sum_j w_ij (C(v_j) - v_i). It does not keep the network's sum."""

    def _finish(self) -> None:
        nodes = self.wire.session.network.nodes
        for lane, codec, messages in self._each(self.wire.wait().together()):
            lane.change, heard = None, codec.read(messages, lane.sent, self._round)
            if change := self._change(lane.weights, Rows.of(heard, len(nodes))):
                given_away = 1 - lane.weights.entry(self._round).diagonal()[nodes.start : nodes.stop, None]
                own_error = heard[: len(nodes)].sub_(lane.sent)  # the mixer took C(v_i) for v_i
                own_error.mul_(upload(torch.from_numpy(given_away), heard.device, heard.dtype))
                lane.change = own_error.add_(change[0], alpha=change[1]), self._gamma
