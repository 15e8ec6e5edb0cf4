"""Point to point over NCCL, or any backend that matches messages by their order alone."""

import contextlib
import os
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._utils._internals import process_groups
from .._errors import Unreachable, is_of_the_network
from ._base import Messages, Transfer, from_bytes, to_bytes
from ._group import GroupTransport


class NcclTransfer(Transfer):
    """`staged` pairs each tensor that NCCL cannot receive into with the one that takes its place."""

    def __init__(
        self, transport: "NcclTransport", operations: "list[dist.P2POp]", staged: list[tuple[Tensor, Tensor]]
    ) -> None:
        self._transport, self._staged = transport, staged
        self._operations = operations  # keeps the tensors alive
        self._works: list[Any] = dist.batch_isend_irecv(operations) if operations else []
        self._posted = list(self._works)

    def wait(self, seconds: float | None = None) -> dict[int, bytes]:
        self._transport.ledger.unfinished.pop(self, None)
        operations, self._operations = self._operations, []
        try:
            while self._works:
                self._works.pop().wait()  # orders the CUDA stream; with a timeout it would block the host
        except RuntimeError as error:
            if not is_of_the_network(error):
                raise
            peers = [operation.group_peer for operation in operations]
            raise Unreachable(peers, "could not be reached: see NCCL's error above") from error
        while self._staged:
            target, arrived = self._staged.pop()
            target.detach().copy_(arrived)
        return {}

    def finish_on_host(self) -> None:
        """Exiting while the GPU is still sending would leave a slower neighbor without the message."""
        if self._transport.is_alive:  # destroying a group finishes its transfers
            with contextlib.suppress(RuntimeError):
                for work in self._posted:
                    work.wait(self._transport.timeout)


class NcclTransport(GroupTransport):
    """Each exchange is one batch, which NCCL runs as a whole, so the order within it cannot deadlock.

    Tags are ignored, but all nodes post the same exchanges in the same order, so messages still pair up.
    """

    def __init__(self, group: "dist.ProcessGroup", timeout: Any, device_type: str, backend: str) -> None:
        super().__init__(group, timeout)
        self._device_type = device_type
        self._has_peers = backend != "fake"  # torch's stand-in for tracing, which moves no data
        bound = group.bound_device_id
        self._bound = bound if bound is not None and bound.type == device_type else None
        self._device = self._bound

    def device_for(self, device: torch.device) -> torch.device:
        if device.type == self._device_type:
            if self._bound is not None and device.index not in (None, self._bound.index):
                raise ValueError(
                    f"the process group is bound to {self._bound}, but this tensor is on {device}; move the "
                    "model there, or pass that device as init_process_group's device_id"
                )
            self._device = self._bound or device  # small CPU tensors follow it from now on
        return self._device or self._unassigned_device()

    def _unassigned_device(self) -> torch.device:
        """The current one. But a program that has yet to touch a GPU would put every rank on the first."""
        rank = os.environ.get("LOCAL_RANK", "")
        is_untouched = self._device_type == "cuda" and not torch.cuda.is_initialized()
        if is_untouched and rank.isdigit() and (count := torch.cuda.device_count()):
            self.ledger.device = torch.device("cuda", int(rank) % count)
        return self.ledger.device or torch.device(self._device_type)

    def follow(self, devices: Iterable[torch.device]) -> None:
        if self._bound is None:
            self._device = next((each for each in devices if each.type == self._device_type), self._device)

    def has_company(self) -> bool:
        # Two NCCL groups that are active at once can deadlock, if ranks schedule their kernels differently.
        others = (group for group in process_groups() if group is not self.group and group.size() > 1)
        return any("nccl" in dist.get_backend_config(group) for group in others)

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        self._connect()
        # Tensors that live elsewhere, such as the parameters of a model on the CPU, travel by way of ours.
        device = self.device_for(torch.device("meta"))
        leaving, arriving = ({t for _, t in way if t.device.type != device.type} for way in (sends, receives))
        copies = {t: t.to(device) for t in leaving}
        staged = [(t, torch.empty(t.shape, dtype=t.dtype, device=device)) for t in arriving]
        copies.update(staged)
        operations = [
            dist.P2POp(operation, copies.get(tensor, tensor), group=self.group, group_peer=peer)
            for operation, messages in ((dist.irecv, receives), (dist.isend, sends))
            for peer, tensor in messages
            if tensor.numel()
        ]
        with self._on_its_device():
            transfer = NcclTransfer(self, operations, staged)
        if operations:  # they finish in order, so the last will do
            self.ledger.on_device[:] = [transfer]
        self.ledger.unfinished[transfer] = str(tag)
        return transfer

    def _on_its_device(self) -> contextlib.AbstractContextManager[Any]:
        """A batch runs on the current device, which need not be the one that the group is bound to."""
        device = self.device_for(torch.device("meta"))
        is_real = self._has_peers and device.type != "cpu"
        return torch.accelerator.device_index(device.index if is_real else None)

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
