"""Point to point over gloo."""

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._utils._internals import cpu_backend, unprofiled
from .._errors import UNEQUAL_STEPS, Unreachable, is_of_the_network
from ._base import (
    FILLER,
    GOODBYE,
    ROLL_CALL_TAG,
    Lengths,
    Messages,
    Transfer,
    as_bytes,
    from_bytes,
    stamp_of,
    to_bytes,
)
from ._group import GroupTransport

_GRACE_SECONDS = 1.0
_ALWAYS_PADDED = 2**16  # bytes
_MOST_PINNED = (
    2**26
)  # bytes. CUDA copies a longer message through pinned memory of its own, a piece at a time
_UNANSWERED_TAG = ROLL_CALL_TAG - 1


class GlooTransfer(Transfer):
    def __init__(
        self,
        transport: "GlooTransport",
        tag: int,
        sends: Messages,
        receives: Messages,
        begun: Iterable["GlooTransfer"] = (),
    ) -> None:
        self._transport = transport
        self._failures: dict[int, RuntimeError] = {}
        self._stamps: dict[int, bytes] = {}
        self._error: Unreachable | None = None
        self._works: list[tuple[int, Any]] = []
        out, in_ = transport.ledger.lengths.get(tag, ({}, {}))
        self._receives = [(peer, tensor, _on_host(tensor, in_.get(peer))) for peer, tensor in receives]
        # Receives go first: no payload moves until its receiver has posted.
        for peer, _, host in self._receives:
            self._post(transport.receive, peer, host, tag)
        for other in begun:
            GlooTransfer._hand_over(other, self._works, self._receives, self._failures)
        staged: dict[tuple[int, int | None], Tensor] = {}
        for peer, tensor in sends:
            if (key := (id(tensor), out.get(peer))) not in staged:
                staged[key] = _staged(tensor, out.get(peer))
            self._post(transport.send, peer, staged[key], tag)

    def _hand_over(self, works: list[Any], receives: list[Any], failures: dict[int, RuntimeError]) -> None:
        works += self._works
        receives += self._receives
        failures |= self._failures

    def _post(self, operation: Any, peer: int, tensor: Tensor, tag: int) -> None:
        try:
            self._works.append((peer, operation(peer, tensor, tag)))
        except RuntimeError as error:
            if not is_of_the_network(error):
                self._transport.ledger.abandoned.append(self)  # what it has posted must stay alive
                raise
            # A peer that has taken its last step may be gone. That matters only if we take another.
            self._failures[peer] = error

    def wait(self, seconds: float | None = None) -> dict[int, bytes]:
        try:
            self._finish(seconds)
        finally:
            if not self._works:
                self._transport.ledger.unfinished.pop(self, None)
        receives, self._receives = self._receives, []
        for peer, tensor, host in receives:
            self._stamps[peer] = stamp_of(host)
            if host.data_ptr() != tensor.data_ptr():
                as_bytes(tensor).copy_(host[: tensor.nbytes], non_blocking=tensor.is_cuda)
        return self._stamps

    def _finish(self, seconds: float | None) -> None:
        limit = self._transport.timeout.total_seconds() if seconds is None else seconds
        deadline = time.monotonic() + limit
        timed_out = False
        while self._works:
            # Each handle is waited for exactly once, as a second wait would block. After a failure the
            # rest get a moment, so that the error names every peer that is missing and no other.
            peer, work = self._works.pop(0)
            remaining = 0 if self._failures else deadline - time.monotonic()
            try:
                work.wait(timedelta(seconds=max(remaining, min(limit, _GRACE_SECONDS), 0.001)))
            except RuntimeError as error:
                if not (self._failures or is_of_the_network(error)):
                    raise
                timed_out = timed_out or (is_timeout(error) and not self._failures)
                self._failures.setdefault(peer, error)
        self._works.clear()
        if self._failures:
            self._error = self._error or _diagnose(self._failures, limit if timed_out else None)
            raise self._error from next(iter(self._failures.values()))


def _diagnose(failures: dict[int, RuntimeError], timeout: float | None) -> Unreachable:
    """Name the silent peers too when another has hung up: it may only have given up on one of them first."""
    # A timeout fails every other wait in the group as well, in these words.
    silent = {peer for peer, e in failures.items() if is_timeout(e) or "timeout caused" in str(e)}
    gone = failures.keys() - silent
    died = "closed its connection: its process has probably died, exited or given up on another node"
    stuck = "it is frozen, cut off, busy with something else, or itself waiting for another node"
    if timeout is not None:
        advice = f"If it is only slow, raise `timeout`. {UNEQUAL_STEPS}"
        cause = f"did not answer within the timeout of {timeout:g} s: {stuck}. {advice}"
        return Unreachable(silent, cause, Unreachable(gone, died) if gone else None)
    if not gone:
        return Unreachable(silent, "is out of reach, as an earlier failure closed this process's connections")
    cause = f"{died}. See its log for the first error. {UNEQUAL_STEPS}"
    return Unreachable(gone, cause, Unreachable(silent, f"had not answered: {stuck}") if silent else None)


def is_timeout(error: RuntimeError) -> bool:
    return "timed out" in str(error).lower()


def needs_exact_lengths() -> bool:
    """Whether gloo runs on libuv, where a receive must be exactly as long as its send."""
    return os.environ.get("GLOO_DEVICE_TRANSPORT", "TCP" if sys.platform == "linux" else "UV") == "UV"


def _on_host(tensor: Tensor, length: int | None) -> Tensor:
    """Its bytes if they can travel as they are. Otherwise CPU memory, as gloo needs, of at least `length`."""
    if tensor.is_cpu and tensor.nbytes >= (length or 0):
        return as_bytes(tensor)
    size = max(tensor.nbytes, length or 0)
    return torch.empty(
        size, dtype=torch.uint8, device="cpu", pin_memory=tensor.is_cuda and size <= _MOST_PINNED
    )


def _staged(tensor: Tensor, length: int | None) -> Tensor:
    if (host := _on_host(tensor, length)).data_ptr() != tensor.data_ptr():
        host[: tensor.nbytes].copy_(as_bytes(tensor))
        host[tensor.nbytes :].zero_()
    return host


@dataclasses.dataclass
class _Ahead:
    """Receives that are posted one exchange early, by speaker.

    gloo sends a payload only once its receiver has said that it is ready. Said a round early, that word has
    arrived by the time there is something to send. A receive cannot be canceled, so each is in the end
    answered: by its message, a goodbye or a filler.

    Attributes:
        listeners: The ranks that have likewise posted a receive for this one's next message.
        backend: The group's, which can still send after `destroy_process_group()`.
        lengths: What a filler must be padded to, for each of them.
        settles: Whether `settle` may end these receives.
    """

    tag: int
    receives: dict[int, GlooTransfer]
    listeners: list[int]
    backend: Any
    lengths: Mapping[int, int]
    settles: bool = True

    def fillers(self) -> Messages:
        return [(peer, from_bytes(FILLER)) for peer in self.listeners]

    def answer_at_exit(self, deadline: float) -> None:
        backend, self.backend = self.backend, None
        for peer, filler in self.fillers() if self.settles else ():
            with contextlib.suppress(RuntimeError):
                seconds = max(deadline - time.monotonic(), 0.01)
                backend.send([_staged(filler, self.lengths.get(peer))], peer, self.tag).wait(
                    timedelta(seconds=seconds)
                )


class GlooTransport(GroupTransport):
    checked = looks_ahead = True
    _transfer = GlooTransfer

    def device_for(self, device: torch.device) -> torch.device:
        return device if device.type == "cuda" else torch.device("cpu")  # gloo's collectives take no others

    def expect(self, tag: int, sends: Lengths, receives: Lengths) -> None:
        """A goodbye or a filler is short, and takes the place of a message. On libuv it must be padded.

        Elsewhere that is done between peers whose messages are small and all of one length. It costs next to
        nothing there, and keeps this path in daily use on Linux.
        """

        def padded(lengths: Lengths) -> dict[int, int]:
            cheap = {peer for peer, each in lengths.items() if len(each) == 1 and max(each) <= _ALWAYS_PADDED}
            return {peer: max(lengths[peer]) for peer in (lengths if needs_exact_lengths() else cheap)}

        out, in_ = padded(sends), padded(receives)
        self.ledger.lengths.pop(tag, None)
        if out or in_:
            self.ledger.lengths[tag] = out, in_

    def send(self, peer: int, data: Tensor, tag: int) -> Any:
        return dist.isend(data, group=self.group, group_dst=peer, tag=tag)

    def receive(self, peer: int, data: Tensor, tag: int) -> Any:
        return dist.irecv(data, group=self.group, group_src=peer, tag=tag)

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        self.group  # noqa: B018  (a destroyed group is an error at once, unlike a departed peer)
        if ahead := self.ledger.ahead.pop(tag, None):
            assert list(ahead.receives) == [peer for peer, _ in receives]
            transfer = self._transfer(self, tag, sends, [], ahead.receives.values())
        else:
            transfer = self._transfer(self, tag, sends, receives)
        self.ledger.posts[tag] += 1
        self.ledger.unfinished[transfer] = f"{tag}:{self.ledger.posts[tag]}"
        return transfer

    def post_ahead(self, tag: int, sends: Messages, receives: Messages) -> None:
        with unprofiled():  # torch corrupts its memory if a recorded transfer outlives the profiler
            posted = {peer: self._transfer(self, tag, [], [(peer, tensor)]) for peer, tensor in receives}
        listeners, (lengths, _) = [peer for peer, _ in sends], self.ledger.lengths.get(tag, ({}, {}))
        self.ledger.ahead[tag] = _Ahead(tag, posted, listeners, cpu_backend(self.group), lengths)

    def retire(self, tag: int) -> None:
        if ahead := self.ledger.ahead.pop(tag, None):
            self.ledger.retired.update({(tag, peer): each for peer, each in ahead.receives.items()})

    def _to_settle(self) -> list[_Ahead]:
        return [ahead for _, ahead in sorted(self.ledger.ahead.items()) if ahead.settles]

    def unfinished(self) -> str:
        ahead = (f"{each.tag}:{self.ledger.posts[each.tag]}+" for each in self._to_settle())
        return " ".join([super().unfinished(), *ahead])

    def settle(self) -> None:
        for ahead in self._to_settle():
            del self.ledger.ahead[ahead.tag]
            answers = self._transfer(self, ahead.tag, ahead.fillers(), [], ahead.receives.values())
            self.ledger.unfinished[answers] = ""
        super().settle()

    def abandon(self) -> None:
        super().abandon()
        for ahead in self.ledger.ahead.values():
            ahead.settles = False

    @contextlib.contextmanager
    def meanwhile(self, receive: Callable[[], object]) -> Iterator[None]:
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(receive)
            try:
                yield
                future.result()
            except BaseException:
                if wait([future], _GRACE_SECONDS).not_done:
                    self._hang_up()  # or the thread would hold up the error, and the exit, until the timeout
                raise

    def _hang_up(self) -> None:
        """End every wait of this process on the group. gloo's only means to that is a timeout."""
        for peer in set(range(self.size)) - {self.rank}:
            with contextlib.suppress(RuntimeError):
                self.receive(peer, from_bytes(b"\0"), _UNANSWERED_TAG).wait(timedelta(milliseconds=1))

    def drain(self, tag: int, peers: Mapping[int, int]) -> None:
        def drain_one(peer: int) -> None:
            sink = [(peer, torch.empty(peers[peer], dtype=torch.uint8, device="cpu"))]
            transfer = self.ledger.retired.pop((tag, peer), None) or self._transfer(self, tag, [], sink)
            while transfer.wait().get(peer, GOODBYE) != GOODBYE:
                transfer = self._transfer(self, tag, [], sink)

        # All at once: one peer may be unable to go on until another's message has been taken.
        with ThreadPoolExecutor(max(len(peers), 1)) as pool:
            list(pool.map(drain_one, peers))

    def all_gather(self, data: bytes) -> dict[int, bytes]:
        # Point to point, because a failed collective would not say which rank is missing.
        own = from_bytes(data)
        inbox = {peer: torch.empty_like(own) for peer in range(self.size) if peer != self.rank}
        transfer = self.post(ROLL_CALL_TAG, [(peer, own) for peer in inbox], list(inbox.items()))
        # Ctrl-C does not end a wait inside gloo, and nodes that are stuck on each other usually have one
        # here.
        with self.meanwhile(transfer.wait):
            pass
        return {rank: to_bytes(inbox.get(rank, own)) for rank in range(self.size)}
