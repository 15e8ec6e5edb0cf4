"""What a communicator needs from the layer that moves bytes between processes."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

Messages = Sequence[tuple[int, Tensor]]
"""Pairs of a peer's rank and a contiguous tensor, with each peer at most once."""

Lengths = Mapping[int, set[int]]
"""For each peer, the numbers of bytes that a message may have."""

# Far above the tags that a user's own point-to-point calls are likely to have.
ROLL_CALL_TAG = 2**30
MIX_TAG = ROLL_CALL_TAG + 1
FIRST_SESSION_TAG = ROLL_CALL_TAG + 2

STAMP_BYTES = 48
GOODBYE = b"\xff" * STAMP_BYTES
FILLER = b"\xfe" * STAMP_BYTES  # answers a receive that was posted ahead for a message that will not come


def as_bytes(tensor: Tensor) -> Tensor:
    return tensor.view(-1).view(torch.uint8)


def from_bytes(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def to_bytes(tensor: Tensor) -> bytes:
    return bytes(tensor.cpu().numpy())


def stamp_of(message: Tensor) -> bytes:
    return to_bytes(as_bytes(message)[:STAMP_BYTES])


class Transfer:
    """Sends and receives that were posted together. Their tensors must not be touched until `wait`."""

    def wait(self) -> dict[int, bytes]:
        """Finish, or raise `Unreachable`. Calling it again gives the same outcome.

        A checked transport returns the first `STAMP_BYTES` of each message received, by sender.
        """
        return {}


class Transport:
    """Moves bytes between ranks. This base class is the case of one process, where nothing moves."""

    rank = 0
    size = 1
    checked = False
    """Whether the host sees messages arrive, tags are honored, and a message may be short."""
    looks_ahead = False
    """Whether a message waits for word that its receive is posted, so that `post_ahead` saves a trip."""
    warns = True
    """Whether this rank gives a warning that all ranks have reason for. Of threads, one is enough."""

    def device_for(self, device: torch.device) -> torch.device:
        """Where a tensor must be to travel."""
        return device

    def follow(self, devices: Iterable[torch.device]) -> None:
        """Send small messages from the first of these devices that this transport serves."""

    def has_company(self) -> bool:
        """Whether other traffic of this process may deadlock with a transfer that is left in flight."""
        return False

    def impatient(self, seconds: float) -> contextlib.AbstractContextManager[None]:
        """Within the block, wait no longer than this for another rank."""
        return contextlib.nullcontext()

    def new_tag(self) -> int:
        """A tag never used before. All ranks ask together, after a roll call, and get the same one."""
        return FIRST_SESSION_TAG

    def expect(self, tag: int, sends: Lengths, receives: Lengths) -> None:
        """Learn the lengths of the messages to and from each peer under `tag`."""

    def post(self, tag: int, sends: Messages, receives: Messages) -> Transfer:
        """Start a transfer without blocking. A peer's failure is left for its `wait`."""
        return Transfer()

    def post_ahead(self, tag: int, sends: Messages, receives: Messages) -> None:
        """Post the receives of the next transfer under `tag` now. `post` must be given the same peers."""

    def retire(self, tag: int) -> None:
        """No more will be received under `tag`, but by `drain`."""

    @contextlib.contextmanager
    def meanwhile(self, receive: Callable[[], object]) -> Iterator[None]:
        """Have `receive` done by the end of the block, which it must not hold up.

        Where no send waits for its receiver, it can simply come last.
        """
        yield
        receive()

    def drain(self, tag: int, peers: Mapping[int, int]) -> None:
        """Drop each peer's messages, of up to its number of bytes, until it has said `GOODBYE`."""

    def all_gather(self, data: bytes) -> dict[int, bytes]:
        """Every rank's `data`, which must be of one length."""
        return {self.rank: data}

    def all_reduce(self, tensor: Tensor) -> int | None:
        """Replace a contiguous tensor by its sum over the ranks. If ranks can drop out, count those in it."""

    def broadcast(self, tensor: Tensor, root: int) -> None:
        """Replace a contiguous tensor by that of `root`, the first rank that is still present."""

    def take_warnings(self) -> Sequence[str]:
        """What the user has yet to be told."""
        return ()

    def close(self) -> None:
        """Release whatever this transport alone holds."""

    def unfinished(self) -> str:
        """Names the transfers not yet waited for. Where it is equal on all ranks, `settle` cannot block."""
        return ""

    def settle(self) -> None:
        """Finish all that is posted, so that the transfers of dropped optimizers release their buffers."""

    def abandon(self) -> None:
        """Leave the unfinished transfers out of `settle` for good: some will never be answered."""
