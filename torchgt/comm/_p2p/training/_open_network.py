"""An open network, for the rest of the package."""

import contextlib
import itertools
import json
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._utils._devices import like
from ...._utils._memory import is_finite
from ....topology._mixing import Mixing
from ... import _collectives
from ..._errors import CommunicationError
from ..._protocol._network import Network
from ..._transports._base import Transport
from ..protocol._collectives._meetings import ADD, FIRST, JOIN, MEAN
from ..protocol._messages import node_of, printable
from ._joining._handover import Handover
from ._meeting import meet
from ._member import Member
from ._progress import Progress
from ._quorum import wait_for_quorum
from ._training import Training
from ._updates import open_channel

_NOTHING = np.empty(0, np.uint8)
_MEASUREMENTS = "average", "consensus_error"  # in which a NaN is news, and not to be left out
_SHARES = " share of the nodes that are finite"


class OpenNetwork(Network):
    """Its `control` reaches no other process: all that does goes through `member`.

    Attributes:
        covered: The nodes that the last mean covers.
    """

    is_open = True

    def __init__(self, weights: Mixing, member: Member) -> None:
        self.member = member
        super().__init__(weights, Transport(), False, None)
        self.nodes = range(member.node, member.node + 1)
        self.is_elastic, self.covered = bool(member.peer.settings.key), list[int]()
        self.progress = Progress(member)
        self.handover = Handover(member, self.progress)
        self.training = Training(member, self.progress, self.handover)

    @property
    def seconds_waited(self) -> float:
        return self.member.seconds_waited

    @seconds_waited.setter
    def seconds_waited(self, value: float) -> None:
        self.member.seconds_waited = value

    @property
    def bytes_sent(self) -> int:
        return self.member.peer.bytes_sent

    @bytes_sent.setter
    def bytes_sent(self, value: int) -> None:
        self.member.peer.bytes_sent = value

    def present(self) -> list[int]:
        with self.member.driver.turn(idle=True):
            return sorted({card.node for card in self.member.roster.present()})

    def check_usable(self) -> None:
        self.member.check()

    def own_channel(self, lanes: Any, buffers: Any, compressor: Any, blocks: Any) -> Any:
        return open_channel(self.training, lanes, buffers, compressor, blocks)

    def stepping(self, counts: bool = True) -> contextlib.AbstractContextManager[None]:
        return self.training.step() if counts else self.member.driver.steady

    def check_may_change(self, what: str) -> None:
        if not self.progress.may_meet:
            raise RuntimeError(
                f"{what} at step {self.progress.position - 1}, which slower nodes may skip. On an open "
                "network, do that outside the loop, or at the multiples of N in "
                "comm.steps(total, meet_every=N)"
            )

    def after_meetings(self, method: Callable[[], None]) -> None:
        self.progress.after_meeting.append(weakref.WeakMethod(method))

    def meet(self, how: str, call: str, description: Mapping[str, Any], data: np.ndarray = _NOTHING) -> Any:
        progress = self.progress
        if (
            progress.may_meet and progress.spot >= self.member.roster.own.since
        ):  # or it only asks for a result
            wait_for_quorum(self.member, self.handover.serve)
        return meet(self.member, progress, how, call, description, data)

    def note_coverage(self, call: str, ids: Iterable[str]) -> None:
        """With a members file, a mean that lacks a member is worth a warning, whenever that is news."""
        roster, before = self.member.roster, self.covered
        self.covered = sorted(set(map(node_of, ids)))
        if self.covered != before:
            missing = sorted(roster.register.members.keys() - set(self.covered))
            lack = f", and not {roster.name(*missing)}" if missing else ""
            (roster.warn if missing else roster.info)(
                "%s() covers %s%s", call, roster.name(*self.covered), lack
            )

    def relative_weights(self, own: Sequence[float]) -> list[float]:
        return [self.training.relative_weight(own[0])]

    def note_failure(self, reason: str) -> None:
        with self.member.driver.turn():
            self.member.roster.publish(flaw=printable(reason))

    def roll_call(self, call: str, description: Mapping[str, Any], *_: Any, **__: Any) -> bool:
        self.meet(FIRST, call, description)
        return True

    def gather(self, value: Any, call: str) -> dict[int, Any]:
        line = np.frombuffer(json.dumps([self.member.node, value]).encode() + b"\n", np.uint8)
        try:
            return dict(map(json.loads, self.meet(JOIN, call, {}, line).data.tobytes().splitlines()))
        except (json.JSONDecodeError, UnicodeError, TypeError, RecursionError):
            raise CommunicationError(f"a node sent unreadable data during {call}()") from None

    def name(self, nodes: Iterable[int]) -> str:
        return self.member.roster.name(*nodes)

    name_ranks = name  # type: ignore[assignment]

    def close(self) -> None:
        if not self.member.is_closed:
            try:
                if not self.member.peer.failure:
                    self.handover.serve()
                    if self.training.channel is not None:
                        self.training.channel.leave()
            finally:
                self.member.leave()
                self.handover.keeper = self.progress.schedules.schedulers = None


def _flatten(tensors: Mapping[str, Tensor], dtype_of: Callable[[Tensor], torch.dtype]) -> Any:
    """The bytes of all, and a function that reads such bytes as tensors like these."""
    sizes = [math.ceil(t.numel() * dtype_of(t).itemsize / 16) * 16 for t in tensors.values()]
    starts = [0, *itertools.accumulate(sizes)]

    def views(data: np.ndarray) -> Iterator[tuple[str, Tensor]]:
        if len(data) != starts[-1]:
            raise CommunicationError("a node sent a result of the wrong size")
        flat = torch.from_numpy(data) if len(data) else torch.empty(0, dtype=torch.uint8, device="cpu")
        for (name, each), start in zip(tensors.items(), starts, strict=False):
            dtype = dtype_of(each)
            yield name, flat[start : start + each.numel() * dtype.itemsize].view(dtype).view(each.shape)

    data = np.zeros(starts[-1], np.uint8)
    for name, view in views(data):
        view.copy_(tensors[name].detach().cpu())
    return data, views


def _means(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """All are in one message, so that they cover the same nodes. A model travels in its own precision."""
    is_narrow = call not in _MEASUREMENTS and all(
        torch.promote_types(each.dtype, torch.float32) == torch.float32 for each in tensors.values()
    )
    least = torch.float32 if is_narrow else torch.float64
    data, views = _flatten(tensors, lambda tensor: torch.promote_types(tensor.dtype, least))
    result = network.meet(MEAN if is_narrow else ADD, call, _collectives.describe(network, tensors), data)
    cards = network.member.roster.of(() if call in _MEASUREMENTS else result.members)
    network.note_coverage(call, result.members - {card.id for card in cards if card.flaw})
    return {name: each if is_narrow else each / len(result.members) for name, each in views(result.data)}


@_collectives.average.register
def _average(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """A model's mean passes over the nodes that are left out, and over tensors that are not finite."""
    means = {} if call in _MEASUREMENTS else _means_of_finite(network, tensors, call)
    if rest := {name: tensor for name, tensor in tensors.items() if name not in means}:
        means |= {
            name: like(mean.clone(), tensors[name]) for name, mean in _means(network, rest, call).items()
        }
    return {name: means[name] for name in tensors}


def _means_of_finite(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """Without the tensors that are finite on no node, such as masks."""
    is_left_out = network.training.verdicts.is_left_out
    flaws = {name: is_left_out or not is_finite(tensor) for name, tensor in tensors.items()}
    usable = {name: torch.zeros_like(each) if flaws[name] else each for name, each in tensors.items()}
    usable[_SHARES] = torch.tensor([not flaw for flaw in flaws.values()], dtype=torch.float32, device="cpu")
    means = _means(network, usable, call)
    shares = dict(zip(tensors, means[_SHARES].tolist(), strict=True))
    if not is_left_out and (name := next((name for name in tensors if flaws[name] and shares[name]), None)):
        network.member.roster.warn("its %s is not finite, so %s() has left it out", name, call)
    return {name: like(means[name] / share, tensors[name]) for name, share in shares.items() if share}


@_collectives.first.register
def _first(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> Iterator[tuple[str, Tensor]]:
    data, views = _flatten(tensors, lambda tensor: tensor.dtype)
    result = network.meet(FIRST, call, _collectives.describe(network, tensors), data)
    return ((name, value.to(tensors[name].device, copy=True)) for name, value in views(result.data))
