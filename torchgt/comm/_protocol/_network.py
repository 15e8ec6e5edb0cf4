"""What a communicator knows of its network, and the small collectives by which nodes agree."""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._arguments import name_nodes
from ..._utils._warn import warn
from ...topology._mixing import Mixing
from .._errors import CommunicationError, Unreachable
from .._transports._base import Transport
from ._delivery import Conditions
from ._roll_call import Advice, roll_call

_LONGEST = 2**24


def relative(own: Sequence[float], weights: Sequence[float]) -> list[float]:
    """Some of `weights`, over the mean of all. Equal weights give exactly 1."""
    largest = max(weights)
    mean = math.fsum(each / largest for each in weights) / len(weights)
    return [each / largest / mean for each in own]


class Network:
    """The inside of a `Communicator`, for the rest of the package.

    Attributes:
        control: The transport for roll calls, and for devices that have none of their own in `transports`.
        bounds: Rank r holds nodes `bounds[r]` up to `bounds[r + 1]`. The first ranks take any left over.
        ranks: The global rank of each, where they are a process group's.
        conditions: None, unless messages may fail to arrive.
        sessions: The open ones that span several ranks.
        unusable: Why it can no longer be used, once that is so.
        is_open: Whether nodes come and go, and step at their own pace.
        is_elastic: Whether the number of its places may change during a run.
        timeline: If an experiment models the time, what is told of each message and each wait.
    """

    is_open = is_elastic = False
    timeline: Any = None

    def __init__(
        self, weights: Mixing, control: Transport, stacked: bool, conditions: Conditions | None
    ) -> None:
        self.weights, self.control, self.stacked, self.conditions = weights, control, stacked, conditions
        self.transports: Mapping[str, Transport] = {}
        self.ranks: list[int] | None = None
        each, left_over = divmod(weights.num_nodes, control.size)
        self.bounds = np.arange(control.size + 1) * each + np.arange(control.size + 1).clip(max=left_over)
        self.nodes = self._nodes_of(control.rank)
        self.sessions: list[Any] = []
        self.mixes = self.bytes_sent = 0
        self.seconds_waited = 0.0
        self.unusable: str | None = None
        self.cache: dict[tuple[Any, ...], Any] = {}

    def transport(self, device: torch.device) -> Transport:
        # With no backend for this device, gloo stages through the CPU, and NCCL through the GPU.
        return self.transports.get(device.type, self.control)

    def follow(self, tensors: Iterable[Tensor]) -> None:
        """Have the roll calls that precede work on these tensors run on their device, if it matters."""
        self.control.follow(tensor.device for tensor in tensors)

    def present(self) -> list[int]:
        return list(range(self.weights.num_nodes) if self.conditions is None else self.conditions.present())

    def rounds_to_reach_all(self) -> int:
        """In how many rounds news from any node reaches all, even if links have failed."""
        weights = self.weights
        return weights.rounds_to_reach_all if self.conditions is None else weights.num_nodes * weights.period

    def name(self, nodes: Iterable[int]) -> str:
        return name_nodes(nodes)

    def relative_weights(self, own: Sequence[float]) -> list[float]:
        """The weights of the nodes held here, over the mean of all. In lockstep it is a collective."""
        everyone = [weight for each in self.gather(list(own), "step").values() for weight in each]
        return relative(own, everyone)

    def note_failure(self, reason: str) -> None:
        """This node is about to stop, and no session can tell the others why."""

    def name_ranks(self, ranks: Iterable[int]) -> str:
        return name_nodes(node for rank in ranks for node in self._nodes_of(rank))

    def node_shape(self, tensor: Tensor, name: str) -> torch.Size:
        """The shape of one node's share of `tensor`."""
        if not self.stacked:
            return tensor.shape
        if tensor.shape[:1] != (len(self.nodes),):
            raise ValueError(
                f"this communicator is stacked, so {name} must lead with a dimension for its "
                f"{len(self.nodes)} nodes, but has shape {tuple(tensor.shape)}; to stack a model, use "
                f"torchgt.StackedModule(model, {len(self.nodes)})"
            )
        return tensor.shape[1:]

    def check_usable(self) -> None:
        if self.unusable is not None:
            raise CommunicationError(f"this communicator cannot be used any more, as {self.unusable}")

    def own_channel(self, lanes: Any, buffers: Any, compressor: Any, blocks: Any) -> Any:
        """The channel for an optimizer's lanes, if this kind of network has its own."""

    def stepping(self, counts: bool = True) -> contextlib.AbstractContextManager[None]:
        """What surrounds an optimizer's step, or other work on its parameters that does not count as one."""
        return contextlib.nullcontext()

    def check_may_change(self, what: str) -> None:
        """Raise if the trainable parameters may not change now."""

    def after_meetings(self, method: Callable[[], None]) -> None:
        """Call this, while its owner lives, whenever a chance to change them ends."""

    @contextlib.contextmanager
    def talking(self, during: str) -> Iterator[None]:
        """Time a wait for other processes, and put its failure in terms of nodes."""
        self.check_usable()
        began = time.perf_counter()
        try:
            yield
        except Unreachable as error:
            self.unusable = f"{name_nodes(self.nodes)} could not finish {during}: {self._blame(error)}"
            self.control.abandon()
            raise CommunicationError(self.unusable) from error.__cause__
        except RuntimeError as error:
            if not isinstance(error, CommunicationError):
                self.give_up(during, error)
            raise
        finally:
            self.seconds_waited += time.perf_counter() - began
        for text in self.control.take_warnings():
            warn(f"{name_nodes(self.nodes)}, in {during}: {text}", RuntimeWarning)

    def give_up(self, during: str, error: Exception) -> None:
        """After a fault of this process's own in the middle of an exchange, which cannot be resumed."""
        if self.control.size > 1:
            self.unusable = f"{name_nodes(self.nodes)} itself failed in {during}: {error}"
            self.control.abandon()
            error.add_note(
                f"This is a fault on {name_nodes(self.nodes)} itself, in {during}, not on another."
            )

    def steps_taken(self) -> list[int]:
        return [session.step for session in self.sessions]

    def roll_call(
        self,
        call: str,
        description: Mapping[str, Any],
        remark: bytes = b"",
        during: str | None = None,
        advice: Advice | None = None,
    ) -> bool:
        """Raise unless every node is in this `call` with this `description`. Are their remarks equal too?"""
        with self.talking(during or f"{call}()"):
            if self.control.size == 1:
                return True
            whole = {"topology": self.weights.digest, "steps taken": self.steps_taken(), **description}
            # Where the host never sees a message, this is the only chance to compare their notes.
            unseen = [session for session in self.sessions if not session.transport.checked]
            notes = [[session.notes.history, *session.notes.settings] for session in unseen]
            remarks = remark, str(notes).encode()
            same, same_notes = roll_call(
                self.control, {**whole, "call": call}, remarks, self.name_ranks, advice
            )
        if not same_notes:
            gathered = self.gather(notes, call).values()
            for number, session in enumerate(unseen):
                session.compare_notes([each[number] for each in gathered])
        return same

    def gather(self, value: Any, call: str) -> dict[int, Any]:
        """Every rank's small value, after a roll call. It travels as JSON, so nothing is unpickled."""
        text = json.dumps(value).encode()
        with self.talking(f"{call}()"):
            lengths = self.control.all_gather(len(text).to_bytes(8, "little"))
            longest = max(int.from_bytes(length, "little") for length in lengths.values())
            if longest > _LONGEST:
                raise CommunicationError(
                    f"a node sent unreadable data during {call}(): is it running torchgt?"
                )
            texts = self.control.all_gather(text.ljust(longest))
        return {rank: json.loads(text) for rank, text in texts.items()}

    def together(self, call: str, action: Callable[[], Any]) -> dict[int, Any]:
        """Run `action`, which must not communicate. Return every rank's result, or raise on all."""
        try:
            report = {"result": action()}
        except Exception as error:
            refused = isinstance(error, ValueError | TypeError)
            self.gather({"error": f"{type(error).__name__}: {error}"[:2000], "refused": refused}, call)
            raise
        reports = self.gather(report, call)
        if failed := [rank for rank in reports if "error" in reports[rank]]:
            first = reports[failed[0]]
            kind = ValueError if first["refused"] else CommunicationError
            raise kind(f"{call}() failed on {self.name_ranks(failed)}, so all nodes stop. {first['error']}")
        return {rank: report["result"] for rank, report in reports.items()}

    def _nodes_of(self, rank: int) -> range:
        return range(int(self.bounds[rank]), int(self.bounds[rank + 1]))

    def _blame(self, error: Unreachable) -> str:
        groups = [[rank] for rank in error.ranks] if len(error.ranks) <= 8 else [error.ranks]
        text = f"{' and '.join(map(self.name_ranks, groups)) or 'another node'} {error.cause}"
        return text if error.also is None else f"{text}. Also, {self._blame(error.also)}"
