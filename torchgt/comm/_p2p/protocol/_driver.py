"""What the protocol needs from the world around it: connections, a clock, and a way to wait."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

HANDSHAKE_FAILED = "it ended the handshake, so it has another secret or release, or is no torchgt node"
KEY_REFUSED = (
    "it ended the handshake, so its members file lacks this site's key, or it has another key itself"
)


class Listener(Protocol):
    """What a driver calls, from one thread at a time. Where all share a secret, every key is empty."""

    def knows(self, key: str) -> bool: ...

    def received(self, handle: Hashable, frame: bytes | memoryview, host: str, key: str) -> None:
        """The handshake has proved that the sender holds the private key of this public one."""

    def closed(self, handle: Hashable, cause: str) -> None: ...
    def resolved(self, name: str, addresses: Sequence[str]) -> None: ...
    def flush(self) -> None: ...
    def fail(self, error: Exception) -> None: ...


class Driver(Protocol):
    """A connection delivers its frames in order and without gaps, until it closes.

    Attributes:
        port: That on which this node listens, or None.
        steady: Held while the model is changed, or copied for another node.
    """

    port: int | None
    steady: AbstractContextManager[Any]

    def start(self, listener: Listener) -> None: ...
    def stop(self) -> None: ...

    def now(self) -> float:
        """Seconds that never run backwards."""

    def date(self) -> float:
        """Seconds on a clock that other machines roughly share."""

    def is_one_host(self, address: str) -> bool:
        """False for a name, which DNS may turn into several."""

    def dial(self, address: str, key: str) -> Hashable:
        """Only the holder of this key can answer."""

    def send(self, handle: Hashable, frame: bytes) -> bool:
        """Never blocks. False means that the connection is lost."""

    def hang_up(self, handle: Hashable) -> None: ...

    def turn(self, fresh: bool = False, idle: bool = False) -> AbstractContextManager[None]:
        """Have the listener to oneself, with all that has arrived if `fresh`. Unless `idle`, flush it."""

    def wait(self, until: Callable[[], Any], seconds: float) -> bool:
        """Within a turn, let the protocol run until the condition holds. False if it did not in time."""

    def aside(self, job: Callable[[], None]) -> None:
        """Run `job` soon, outside any turn, without holding up the protocol."""

    def compute(self) -> None:
        """A step is about to be taken. In simulation, this is where its time passes."""
