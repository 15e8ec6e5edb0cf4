"""Channels that send compressed messages."""

import copy
import zlib
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..._utils._devices import upload
from ..._utils._memory import holds_values
from ...compression._base import Compressor, add_decompressed
from .._codecs._packet import Packet
from .._protocol._session import Session
from ._mixer import Change
from ._plain import Channel, Lane
from ._routes import Rows
from ._wire import Wire


class Coder:
    """A compressor at work on the lane of this name. Call `try_out` first."""

    def __init__(self, compressor: Compressor, name: str) -> None:
        self._compressor, self._name = compressor, name

    def try_out(self, zeros: Tensor) -> Sequence[Tensor]:
        """A row's parts. A mistake in a user's compressor shows here, before a step has changed anything."""
        size = zeros.shape[1]
        parts = self._compress(torch.arange(size, device=zeros.device).to(zeros).sin_()[None], 0)
        self._forms = [(part.shape[1:], part.dtype) for part in parts]
        self.compress(zeros, 0)
        alone, among = zeros.new_zeros(1, size), zeros.new_zeros(2, size)
        for total in (alone, among):
            copies = [torch.cat([part] * len(total)) for part in parts]
            self.add_to(total, copies, 0)
        if holds_values(zeros) and not among.sub_(alone).abs_().max() < 1e-4:
            raise ValueError(
                f"{type(self._compressor).__name__}.decompress must give the same finite values for the same "
                "parts in any row, or a node and its neighbors would disagree on what it sent. Make random "
                "choices once for all rows, and only from the generator"
            )
        return parts

    def for_lane(self, name: str) -> "Coder":
        """For another lane of the same size, which spares trying the compressor out again."""
        other = copy.copy(self)
        other._name = name  # noqa: SLF001
        return other

    def compress(self, values: Tensor, round_: int) -> Sequence[Tensor]:
        parts = self._compress(values, round_)
        if [(part.shape[1:], part.dtype) for part in parts] != self._forms:
            raise ValueError(
                f"{type(self._compressor).__name__}.compress must give the same shapes and dtypes for all "
                "values of one size, as neighbors must know a message's length beforehand; pad them"
            )
        return parts

    def add_to(self, total: Tensor, parts: Sequence[Tensor], round_: int) -> None:
        add_decompressed(self._compressor, total, parts, self._generator(round_))

    def _compress(self, values: Tensor, round_: int) -> Sequence[Tensor]:
        parts = self._compressor.compress(values, self._generator(round_))
        if (
            not isinstance(parts, list | tuple)
            or not parts
            or not all(isinstance(part, Tensor) and part.shape[:1] == values.shape[:1] for part in parts)
        ):
            raise TypeError(
                f"{type(self._compressor).__name__}.compress must return a tuple of tensors that each have a "
                "row for each row of the values"
            )
        return parts

    def _generator(self, round_: int) -> torch.Generator:
        """A function of the seed and the round, so it has no state for a checkpoint to hold."""
        seed = zlib.crc32(f"{self._compressor.seed} {self._name}".encode()) + round_
        return torch.Generator("cpu").manual_seed(seed)


class CompressedChannel(Channel):
    """What channels with a compressor share: packing each lane into bytes, and unpacking it."""

    in_parts = False

    def __init__(
        self,
        session: Session,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        compressor: Compressor,
    ) -> None:
        self._compressor = compressor
        super().__init__(session, lanes, dtype, device)

    def _allocate(self, session: Session, width: int, stamped: bool) -> tuple[Wire, Tensor]:
        self._scratch = self._zeros(len(self._network.nodes), self.lanes[0].size)
        coder = Coder(self._compressor, self.lanes[0].name)
        example = coder.try_out(self._scratch[:1])
        self._coders = {lane: coder.for_lane(lane.name) for lane in self.lanes}
        fields = [(part.shape[1:], part.dtype) for part in example]
        self._packets = Packet.in_a_row([fields] * len(self.lanes))
        wire = Wire(session, self.lanes[0].weights, self._packets[-1].end, torch.uint8, self._device)
        return wire, self._zeros(len(self._network.nodes), width)

    def start(self, round_: int, checksum: int = 0) -> None:
        self._round = round_
        for lane, packet in zip(self.lanes, self._packets, strict=True):
            self._to_compress(lane, self._scratch)
            parts = self._coders[lane].compress(self._scratch, round_)
            for field, part in zip(packet.parts(self.wire.own), parts, strict=True):
                field.copy_(part)
        self.wire.start(round_, checksum)

    def finish(self) -> None:
        rows = self.wire.wait().together()
        for lane, packet in zip(self.lanes, self._packets, strict=True):
            lane.change = None
            change = self._receive(lane, packet.parts(rows))
            lane.change = change and (change[0], change[1] * self._compressor.gamma)

    def _to_compress(self, lane: Lane, out: Tensor) -> None:
        raise NotImplementedError

    def _receive(self, lane: Lane, parts: Sequence[Tensor]) -> Change:
        raise NotImplementedError


class DifferenceChannel(CompressedChannel):
    """h += C(v - h), and the change is gamma (W - I) h.

    A node and its listeners hold the same reference h of its v, so the change sums to zero over the network
    whatever C does. On a schedule each entry has its own, as only that entry's listeners hear the message.
    """

    def _allocate(self, session: Session, width: int, stamped: bool) -> tuple[Wire, Tensor]:
        wire, sent = super()._allocate(session, width, stamped)
        for lane in self.lanes:
            for entry, route in enumerate(wire.routes):
                self.state[f"{lane.name}_reference_{entry}"] = self._zeros(len(route.nodes), lane.size)
        return wire, sent

    def prime(self, name: str, values: Tensor, columns: slice) -> None:
        for key, reference in self.state.items():
            if key.startswith(f"{name}_reference_"):
                reference[:, columns] = values[:1, columns]

    def restart(self, names: Collection[str], columns: slice) -> None:
        super().restart(names, columns)
        for lane in self.lanes:
            lane.mute(columns)  # each was mixed from its references

    def _reference(self, lane: Lane) -> Tensor:
        return self.state[f"{lane.name}_reference_{self._round % len(self.wire.routes)}"]

    def _to_compress(self, lane: Lane, out: Tensor) -> None:
        torch.sub(lane.sent, self._reference(lane)[: len(out)], out=out)

    def _receive(self, lane: Lane, parts: Sequence[Tensor]) -> Change:
        self._coders[lane].add_to(self._reference(lane), parts, self._round)
        if self.wire.session.notes.is_unsettled:
            return None  # a reference that one end has lost would pull the parameters far off
        return self._mix(lane.weights, Rows.of(self._reference(lane), len(lane.sent)), disposable=False)


class DirectChannel(CompressedChannel):
    """The change is gamma sum_j w_ij (C(v_j) - v_i). It does not keep the network's sum."""

    def _to_compress(self, lane: Lane, out: Tensor) -> None:
        out.copy_(lane.sent)

    def _receive(self, lane: Lane, parts: Sequence[Tensor]) -> Change:
        heard = self._zeros(len(parts[0]), lane.size)
        self._coders[lane].add_to(heard, parts, self._round)
        change = self._mix(lane.weights, Rows.of(heard, len(lane.sent)), disposable=False)
        if change is None:
            return None
        nodes = self._network.nodes
        given_away = 1 - lane.weights.entry(self._round).diagonal()[nodes.start : nodes.stop, None]
        own_error = heard[: len(nodes)].sub_(lane.sent)  # the mixer took C(v_i) for v_i
        own_error.mul_(upload(torch.from_numpy(given_away), heard.device, heard.dtype))
        return own_error.add_(change[0], alpha=change[1]), 1.0
