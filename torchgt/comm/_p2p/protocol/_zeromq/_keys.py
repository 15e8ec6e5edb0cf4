"""A node's CURVE keys, which are 40 characters of Z85 each."""

import dataclasses
import functools
import hashlib

import zmq
from zmq.utils import z85


@dataclasses.dataclass(frozen=True, repr=False)
class Keys:
    """The private keys with which it listens and calls. A member has one key of its own for both."""

    listener: bytes
    caller: bytes

    @property
    def are_shared(self) -> bool:
        return self.listener != self.caller


@functools.lru_cache(maxsize=4)
def from_secret(secret: bytes) -> Keys:
    """One recorded handshake lets anyone test guesses, so each must cost time, and 64 MB of memory."""
    stretched = hashlib.scrypt(
        secret, salt=b"torchgt open network", n=2**16, r=8, p=2, maxmem=2**27, dklen=64
    )
    return Keys(z85.encode(stretched[:32]), z85.encode(stretched[32:]))


def public_of(private: bytes) -> str:
    return zmq.curve_public(private).decode()
