"""Point to point over NCCL, or any backend that matches messages by their order alone."""

from typing import Any

import torch
import torch.distributed as dist

from .._errors import Unreachable
from ._base import Messages, Transfer, from_bytes, to_bytes
from ._group import GroupTransport


class NcclTransfer(Transfer):
    def __init__(self, transport: "NcclTransport", operations: list[dist.P2POp]) -> None:
        self._transport = transport
        self._operations = operations  # keeps the tensors alive
        self._works: list[Any] = dist.batch_isend_irecv(operations) if operations else []

    def wait(self, seconds: float | None = None) -> dict[int, bytes]:
        self._transport.ledger.unfinished.pop(self, None)
        operations, self._operations = self._operations, []
        try:
            while self._works:
                self._works.pop().wait()  # orders the CUDA stream; with a timeout it would block the host
        except RuntimeError as error:
            peers = [operation.group_peer for operation in operations]
            raise Unreachable(peers, "could not be reached: see NCCL's error above") from error
        return {}


class NcclTransport(GroupTransport):
    """Each exchange is one batch, which NCCL runs as a whole, so the order within it cannot deadlock.

    Tags are ignored, but all nodes post the same exchanges in the same order, so messages still pair up.
    """

    def __init__(self, group: dist.ProcessGroup, timeout: Any, device_type: str, backend: str) -> None:
        super().__init__(group, timeout)
        self._device_type = device_type
        self._has_peers = backend != "fake"  # torch's stand-in for tracing, which moves no data
        self._device: torch.device | None = None

    def device_for(self, device: torch.device) -> torch.device:
        if device.type == self._device_type:
            self._device = device  # small CPU tensors follow the training device from now on
        return self._device or torch.device(self._device_type)

    def has_company(self) -> bool:
        # Two NCCL groups that are active at once can deadlock, if ranks schedule their kernels differently.
        groups = dist.distributed_c10d._world.pg_map  # noqa: SLF001
        others = (group for group in groups if group is not self.group and group.size() > 1)
        return any("nccl" in dist.get_backend_config(group) for group in others)

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        self._connect()
        operations = [
            dist.P2POp(operation, tensor, group=self.group, group_peer=peer)
            for operation, messages in ((dist.irecv, receives), (dist.isend, sends))
            for peer, tensor in messages
            if tensor.numel()
        ]
        transfer = NcclTransfer(self, operations)
        self.ledger.unfinished[transfer] = str(tag)
        return transfer

    def _connect(self) -> None:
        # If a batch is a group's first call, every rank must be in it, and a node may be idle in a round.
        if self._device_type not in self.ledger.connected:
            self.all_reduce(torch.zeros(1, device=self.device_for(torch.device("meta"))))
            self.ledger.connected.add(self._device_type)

    def all_gather(self, data: bytes) -> dict[int, bytes]:
        if not self._has_peers:
            return dict.fromkeys(range(self.size), data)
        own = from_bytes(data).to(self.device_for(torch.device("meta")))
        gathered = [torch.empty_like(own) for _ in range(self.size)]
        with self._collective():
            dist.all_gather(gathered, own, group=self.group)
        return dict(enumerate(map(to_bytes, torch.stack(gathered).cpu())))
