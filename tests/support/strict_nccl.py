"""A stand-in for NCCL that moves CPU tensors between threads, and fails where NCCL would hang or corrupt.

Its rules:

- A rank's calls run in the order in which they were made, each only once the one before has finished.
- Tags are ignored. A send pairs with the peer's next receive, which must have its size and dtype.
- A batch is not empty, finishes as a whole and has one handle. It may not be a group's first call.
- All ranks make the same collective calls.
- Data move at the last moment, so a tensor is off limits from its posting until ``wait()``.
- ``wait`` takes no timeout, as that would block the host.
"""

import collections
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import torch
import torch.distributed as dist


class Violation(AssertionError):
    """Something that NCCL does not allow."""


class Call:
    def __init__(self, group, kind, tensors=(), messages=()):
        self.group, self.kind, self.tensors, self.messages = group, kind, tensors, list(messages)
        self.received = []
        for message in self.messages:
            if not message.tensor.is_contiguous():
                raise Violation("a message is not contiguous")
            if message.op is dist.irecv:
                message.tensor.view(torch.uint8).fill_(255)  # NaN, for whoever reads it too soon
            message.posted = message.tensor.clone()
        self.all_messages = list(self.messages)
        group.network.queues[group.rank()].append(self)

    def wait(self):
        network, rank = self.group.network, self.group.rank()
        network.run_until(rank, lambda: self not in network.queues[rank])
        messages, self.all_messages = self.all_messages, []
        if any(not torch.equal(m.tensor.view(torch.uint8), m.posted.view(torch.uint8)) for m in messages):
            raise Violation("a tensor was changed in flight")
        while self.received:
            target, value = self.received.pop()
            target.copy_(value)


class Group(dist.ProcessGroup):
    def __init__(self, network, rank):
        super().__init__(rank, len(network.queues))
        self.network, self.collectives = network, 0

    def collective(self, kind, *tensors):
        self.collectives += 1
        return Call(self, kind, tensors)

    def allreduce(self, tensors, options=None):
        return self.collective("all_reduce", *tensors)

    def broadcast(self, tensors, options=None):
        return self.collective("broadcast", *tensors)


def all_gather(outputs, tensor, group):
    group.collective("all_gather", tensor, *outputs).wait()


def operation(op, tensor, group, group_peer, tag=0):
    return SimpleNamespace(op=op, tensor=tensor, group=group, group_peer=group_peer)


def batch_isend_irecv(operations):
    if not operations:
        raise Violation("an empty batch")
    if not operations[0].group.collectives:
        raise Violation("a batch is the group's first call")
    return [Call(operations[0].group, "batch", messages=operations)]


class Network:
    """One rank runs at a time: whichever holds ``turn``."""

    def __init__(self, size):
        self.queues = [collections.deque() for _ in range(size)]
        self.turn = threading.Condition()
        self.waiting = {}  # for each rank that waits or has returned, whether it can go on
        self.errors = []

    def run_until(self, rank, finished):
        self.waiting[rank] = finished
        while not self.errors:
            while self._advance():
                self.turn.notify_all()
            if finished():
                del self.waiting[rank]
                return
            if len(self.waiting) == len(self.queues) and not any(ready() for ready in self.waiting.values()):
                raise Violation(f"deadlock in {[[call.kind for call in queue] for queue in self.queues]}")
            self.turn.wait()
        raise Violation("another rank failed")

    def _advance(self):
        heads = {rank: queue[0] for rank, queue in enumerate(self.queues) if queue}
        batches = {rank: call for rank, call in heads.items() if call.kind == "batch"}
        if not batches and len(heads) == len(self.queues):
            _run_collective([queue.popleft() for queue in self.queues])
            return True
        for rank, call in batches.items():
            if not call.messages:
                self.queues[rank].popleft()
                return True
            for send in call.messages:
                if send.op is dist.isend and send.group_peer in batches:
                    other = batches[send.group_peer]
                    for receive in other.messages:
                        if receive.op is dist.irecv and receive.group_peer == rank:
                            _require_alike([send.tensor, receive.tensor])
                            other.received.append((receive.tensor, send.posted.view_as(receive.tensor)))
                            call.messages = [m for m in call.messages if m is not send]
                            other.messages = [m for m in other.messages if m is not receive]
                            return True
        return False


def _require_alike(tensors):
    if len({(tensor.numel(), tensor.dtype) for tensor in tensors}) > 1:
        raise Violation("the two ends differ in size or dtype")


def _run_collective(calls):
    if len({call.kind for call in calls}) > 1:
        raise Violation(f"the ranks are in different collectives: {[call.kind for call in calls]}")
    inputs = [call.tensors[0].clone() for call in calls]
    _require_alike(inputs)
    for call in calls:
        if call.kind == "all_gather":
            call.received = list(zip(call.tensors[1:], inputs, strict=True))
        else:
            call.received = [(call.tensors[0], sum(inputs) if call.kind == "all_reduce" else inputs[0])]


def run_on_nccl(monkeypatch, worker, size, device="cpu"):
    """Call ``worker(group)`` for each rank, and return the results. Every call must finish in the end."""
    network = Network(size)

    def main(group):
        with network.turn:
            try:
                result = worker(group)
                network.run_until(group.rank(), lambda: not network.queues[group.rank()])
                return result
            except BaseException as error:
                network.errors.append(error)
            finally:
                # Wakes the others, one of which then finds out if they are stuck.
                network.waiting[group.rank()] = lambda: False
                network.turn.notify_all()

    with monkeypatch.context() as patch, ThreadPoolExecutor(size) as pool:
        patch.setattr(dist, "is_initialized", lambda: True)
        patch.setattr(dist, "get_backend_config", lambda group: f"{device}:nccl")
        patch.setattr(dist, "get_process_group_ranks", lambda group: list(range(size)))
        patch.setattr(dist, "P2POp", operation)
        patch.setattr(dist, "batch_isend_irecv", batch_isend_irecv)
        patch.setattr(dist, "all_gather", all_gather)
        results = list(pool.map(main, [Group(network, rank) for rank in range(size)]))
    if network.errors:
        raise network.errors[0]
    return results
