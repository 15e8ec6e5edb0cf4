"""A transport between the workers of `simulate`: threads of which only one runs at a time."""

import collections
import functools
import queue
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from ._base import (
    FIRST_SESSION_TAG,
    GOODBYE,
    Messages,
    Transfer,
    Transport,
    as_bytes,
    stamp_of,
)


class Cancelled(BaseException):
    """Unwinds a worker when the simulation is over. Not an `Exception`, so that user code lets it pass."""


class World:
    """The mail between workers, and the baton that lets one of them run.

    A worker runs until it needs something that has not been sent, then hands the baton back to the thread
    that called `simulate`. So the order of events never depends on timing, and a deadlock is plain to see.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        # Queues of None stand for semaphores, which are written in Python and take several times as long.
        self.turn = [queue.SimpleQueue[None]() for _ in range(size)]
        self.returned = queue.SimpleQueue[None]()
        self.missing: dict[int, Callable[[], Collection[int]]] = {}  # whom each blocked worker waits for
        self.interruptions: dict[int, BaseException] = {}
        self.cancelled = False
        self.mail: dict[tuple[int, int, int], collections.deque[Tensor]] = collections.defaultdict(
            collections.deque
        )
        self.expected: dict[tuple[int, int, int], ThreadTransfer] = {}
        self.meetings: dict[int, _Meeting] = {}

    def block(self, rank: int, missing: Callable[[], Collection[int]]) -> None:
        """Let others run until `missing()` is empty."""
        while missing() and not self.cancelled:
            self.missing[rank] = missing
            self.returned.put(None)
            self.turn[rank].get()
            del self.missing[rank]
            if rank in self.interruptions:
                raise self.interruptions.pop(rank)
        if self.cancelled:
            raise Cancelled


class _Meeting:
    def __init__(self, size: int) -> None:
        self.absent = set(range(size))
        self.values: dict[int, Any] = {}
        self.result: Any = None


class ThreadTransfer(Transfer):
    def __init__(self, world: World, rank: int, receives: Messages) -> None:
        self._world, self._rank = world, rank
        self._inbox = dict(receives)
        self._stamps: dict[int, bytes] = {}

    def deliver(self, sender: int, data: Tensor) -> None:
        as_bytes(self._inbox.pop(sender))[: len(data)].copy_(data)
        self._stamps[sender] = stamp_of(data)

    def wait(self) -> dict[int, bytes]:
        self._world.block(self._rank, self._inbox.keys)
        return self._stamps


class ThreadTransport(Transport):
    checked = True

    def __init__(self, world: World, rank: int) -> None:
        self._world = world
        self.rank, self.size = rank, world.size
        self.warns = rank == 0
        self._tags = self._meetings = 0

    def new_tag(self) -> int:
        self._tags += 1
        return FIRST_SESSION_TAG + self._tags

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        world = self._world
        transfer = ThreadTransfer(world, self.rank, receives)
        for peer, _ in receives:
            if waiting := world.mail.get((peer, self.rank, tag)):
                transfer.deliver(peer, waiting.popleft())
            else:
                world.expected[peer, self.rank, tag] = transfer
        copies: dict[int, Tensor] = {}
        for peer, tensor in sends:
            if receiver := world.expected.pop((self.rank, peer, tag), None):
                receiver.deliver(self.rank, as_bytes(tensor))
            else:
                if id(tensor) not in copies:
                    copies[id(tensor)] = as_bytes(tensor).clone()
                world.mail[self.rank, peer, tag].append(copies[id(tensor)])
        return transfer

    def drain(self, tag: int, peers: Mapping[int, int]) -> None:
        sink = torch.empty(max(peers.values(), default=0), dtype=torch.uint8, device="cpu")
        for peer in peers:  # one at a time will do, as sends never block here
            while self.post(tag, [], [(peer, sink)]).wait()[peer] != GOODBYE:
                pass

    def all_gather(self, data: bytes) -> dict[int, bytes]:
        return self._meet(data, lambda values: dict(enumerate(values)))

    def all_reduce(self, tensor: Tensor) -> None:
        tensor.copy_(self._meet(tensor, functools.partial(functools.reduce, lambda a, b: a + b.to(a.device))))

    def broadcast(self, tensor: Tensor, root: int) -> None:
        tensor.copy_(self._meet(tensor, lambda values: values[root].clone()))

    def _meet(self, value: Any, combine: Callable[[list[Any]], Any]) -> Any:
        """Wait for every worker's value. The last to arrive combines them, once for all."""
        world, number = self._world, self._meetings
        self._meetings += 1
        if number not in world.meetings:
            world.meetings[number] = _Meeting(self.size)
        meeting = world.meetings[number]
        meeting.values[self.rank] = value
        meeting.absent.remove(self.rank)
        if not meeting.absent:
            meeting.result = combine([meeting.values[rank] for rank in range(self.size)])
            del world.meetings[number]
        world.block(self.rank, lambda: meeting.absent)
        return meeting.result
