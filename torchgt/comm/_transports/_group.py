"""What the transports over `torch.distributed` share."""

import atexit
import collections
import contextlib
import dataclasses
import sys
import time
import weakref
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._errors import CommunicationError, Unreachable, is_of_the_network
from ._base import FIRST_SESSION_TAG, Transport, as_bytes

_EXIT_SECONDS = 5.0


@dataclasses.dataclass
class Ledger:
    """What outlives the communicators of one process group.

    On gloo, dropping the handle of a transfer in flight hangs both ranks. So handles are kept here until
    they have been waited for, whatever becomes of the optimizer and communicator that posted them.

    Attributes:
        lengths: By tag, the bytes that messages to each peer, and from each, are padded to.
        on_device: NCCL's last transfers. Waiting for one does not show that it has finished.
        device: The GPU that carries NCCL's messages for a program that had not chosen one.
    """

    next_tag: int = FIRST_SESSION_TAG
    posts: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    unfinished: dict[Any, str] = dataclasses.field(default_factory=dict)
    ahead: dict[int, Any] = dataclasses.field(default_factory=dict)
    retired: dict[tuple[int, int], Any] = dataclasses.field(default_factory=dict)
    lengths: dict[int, tuple[dict[int, int], dict[int, int]]] = dataclasses.field(default_factory=dict)
    on_device: list[Any] = dataclasses.field(default_factory=list)
    device: torch.device | None = None
    abandoned: list[Any] = dataclasses.field(default_factory=list)
    connected: set[Any] = dataclasses.field(default_factory=set)


_ledgers: "weakref.WeakKeyDictionary[dist.ProcessGroup, Ledger]" = weakref.WeakKeyDictionary()
_all_ledgers: list[Ledger] = []  # also those of destroyed groups, whose transfers may still be moving


@atexit.register
def _finish_at_exit() -> None:
    # gloo closes sockets without flushing them, which could cut off the end of a message that a slower
    # neighbor still needs. Once it has posted the receive that waits ahead, it has all it needs.
    if hasattr(sys, "last_value"):
        return  # an uncaught exception: the neighbors should hear of it at once
    deadline = time.monotonic() + _EXIT_SECONDS
    for ledger in _all_ledgers:
        while ledger.on_device:
            ledger.on_device.pop(0).finish_on_host()
        for transfer in list(ledger.unfinished):
            with contextlib.suppress(Unreachable):
                transfer.wait(max(deadline - time.monotonic(), 0.01))
        while ledger.ahead:
            ledger.abandoned.append(ahead := ledger.ahead.popitem()[1])
            ahead.answer_at_exit(deadline)
    if _all_ledgers:
        # A thread of gloo's needs the GIL to drop a collective's tensors, and aborts once Python is ending.
        time.sleep(0.05)


class GroupTransport(Transport):
    def __init__(self, group: "dist.ProcessGroup", timeout: timedelta) -> None:
        # Held weakly, so that destroy_process_group() really destroys it.
        self._group = weakref.ref(group)
        self.rank, self.size = group.rank(), group.size()
        self.timeout = timeout
        if group not in _ledgers:
            _ledgers[group] = Ledger()
            _all_ledgers.append(_ledgers[group])
        self.ledger = _ledgers[group]

    @property
    def is_alive(self) -> bool:
        return self._group() is not None and dist.is_initialized()

    @property
    def group(self) -> "dist.ProcessGroup":
        if (group := self._group()) is None or not dist.is_initialized():
            raise CommunicationError(
                "this communicator's process group has been destroyed; call destroy_process_group() after "
                "the last step, or build a new communicator and optimizer on the new group"
            )
        return group

    @contextlib.contextmanager
    def impatient(self, seconds: float) -> Iterator[None]:
        usual, self.timeout = self.timeout, min(self.timeout, timedelta(seconds=seconds))
        try:
            yield
        finally:
            self.timeout = usual

    def new_tag(self) -> int:
        self.ledger.next_tag += 1
        return self.ledger.next_tag - 1

    def all_reduce(self, tensor: Tensor) -> int | None:
        options = dist.AllreduceOptions()
        options.timeout = self.timeout
        with self._collective():
            self.group.allreduce([tensor], options).wait()
        return None

    def broadcast(self, tensor: Tensor, root: int) -> None:
        options = dist.BroadcastOptions()
        options.rootRank, options.timeout = root, self.timeout
        with self._collective():
            self.group.broadcast([as_bytes(tensor)], options).wait()

    @contextlib.contextmanager
    def _collective(self) -> Iterator[None]:
        try:
            yield
        except CommunicationError:
            raise
        except RuntimeError as error:
            if not is_of_the_network(error):
                raise
            raise Unreachable([], "died or froze in the middle of it. See the other nodes' logs") from error

    def unfinished(self) -> str:
        return " ".join(self.ledger.unfinished.values())

    def settle(self) -> None:
        for transfer in list(self.ledger.unfinished):
            with contextlib.suppress(Unreachable):  # raised again for whoever needs that transfer
                transfer.wait()

    def abandon(self) -> None:
        self.ledger.abandoned.extend(self.ledger.unfinished)
        self.ledger.unfinished.clear()
