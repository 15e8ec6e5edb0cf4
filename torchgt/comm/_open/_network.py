"""An open network, for the rest of the package."""

import contextlib
import itertools
import json
import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._arguments import name_nodes
from ..._utils._devices import like
from ...topology._mixing import Mixing
from .. import _collectives
from .._channels._plain import Lane
from .._errors import CommunicationError
from .._overlay._meetings import ADD, FIRST, JOIN
from .._overlay._roster import log
from .._protocol._network import Network
from .._transports._base import Transport
from ._channel import OpenChannel
from ._codes import is_finite
from ._joining._handover import Handover
from ._meeting import meet
from ._member import Member
from ._progress import Progress
from ._training import Training

_NOTHING = np.empty(0, np.uint8)
_MEASUREMENTS = "average", "consensus_error"  # in which a NaN is news, and not to be left out
_COUNTS = " nodes that are finite"


class OpenNetwork(Network):
    """Its `control` reaches no other process: all that does goes through `member`."""

    is_open = True

    def __init__(self, weights: Mixing, member: Member) -> None:
        self.member = member
        super().__init__(weights, Transport(), False, None)
        self.nodes = range(member.node, member.node + 1)
        self.progress = Progress(member)
        self.handover = Handover(member, self.progress)
        self.training = Training(member, self.progress, self.handover)

    @property
    def seconds_waited(self) -> float:
        return self.member.seconds_waited

    @seconds_waited.setter
    def seconds_waited(self, value: float) -> None:
        self.member.seconds_waited = value

    def present(self) -> list[int]:
        with self.member.driver.turn(idle=True):
            return sorted({card.node for card in self.member.roster.present()})

    def check_usable(self) -> None:
        self.member.check()

    def own_channel(
        self, lanes: Sequence[Lane], dtype: torch.dtype, device: torch.device, compressor: Any
    ) -> Any:
        return OpenChannel(self, self.training, lanes, dtype, device, compressor)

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
        return meet(self.member, self.progress, how, call, description, data)

    def roll_call(
        self, call: str, description: Mapping[str, Any], remark: bytes = b"", during: str | None = None
    ) -> bool:
        self.meet(FIRST, call, description)
        return True

    def gather(self, value: Any, call: str) -> dict[int, Any]:
        line = np.frombuffer(json.dumps([self.member.node, value]).encode() + b"\n", np.uint8)
        try:
            return dict(map(json.loads, self.meet(JOIN, call, {}, line).data.tobytes().splitlines()))
        except (json.JSONDecodeError, UnicodeError, TypeError, RecursionError):
            raise CommunicationError(f"a node sent unreadable data during {call}()") from None

    def name_ranks(self, ranks: Any) -> str:
        return name_nodes(ranks)

    def close(self) -> None:
        if not self.member.is_closed:
            if not self.member.peer.failure:
                self.handover.serve()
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


def _sums(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> tuple[dict[str, Tensor], int]:
    """And how many nodes they cover. All are in one message, so that those are the same nodes."""
    data, views = _flatten(tensors, lambda tensor: torch.promote_types(tensor.dtype, torch.float64))
    result = network.meet(ADD, call, _collectives.describe(network, tensors), data)
    return dict(views(result.data)), len(result.members)


@_collectives.average.register
def _average(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """A model's tensor that is not finite on some nodes is the mean of the others'."""
    means = {} if call in _MEASUREMENTS else _means_of_finite(network, tensors, call)
    if rest := {name: tensor for name, tensor in tensors.items() if name not in means}:
        sums, count = _sums(network, rest, call)
        means |= {name: like(total / count, tensors[name]) for name, total in sums.items()}
    return {name: means[name] for name in tensors}


def _means_of_finite(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> dict[str, Tensor]:
    """Without the tensors that are finite on no node, such as masks."""
    flaws = {name: not is_finite(tensor) for name, tensor in tensors.items()}
    usable = {name: torch.zeros_like(each) if flaws[name] else each for name, each in tensors.items()}
    usable[_COUNTS] = torch.tensor([not flaw for flaw in flaws.values()], dtype=torch.float64, device="cpu")
    sums, _ = _sums(network, usable, call)
    counts = dict(zip(tensors, sums[_COUNTS].tolist(), strict=True))
    if name := next((name for name in tensors if flaws[name] and counts[name]), None):
        node = network.member.node
        log.warning("node %d: its %s is not finite, so %s() has left it out", node, name, call)
    return {name: like(sums[name] / count, tensors[name]) for name, count in counts.items() if count}


@_collectives.first.register
def _first(network: OpenNetwork, tensors: Mapping[str, Tensor], call: str) -> Iterator[tuple[str, Tensor]]:
    data, views = _flatten(tensors, lambda tensor: tensor.dtype)
    result = network.meet(FIRST, call, _collectives.describe(network, tensors), data)
    return ((name, value.to(tensors[name].device, copy=True)) for name, value in views(result.data))
