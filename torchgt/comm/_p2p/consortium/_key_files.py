"""Keys as people handle them. No message here may show a private one.

ZeroMQ's private and public keys look alike, and their alphabet troubles shells. Ours say which they are, and
end in a checksum, so that a key that was copied wrongly is not mistaken for another member's.
"""

import base64
import os
import re
import zlib
from pathlib import Path

PUBLIC, PRIVATE = "torchgt-public-", "TORCHGT-PRIVATE-KEY-"
_NOTICE = "# The private key of one member. Keep this file on its machine, and show it to nobody."
_BODY = "[A-Za-z0-9_-]{48}"
_LONGEST_FILE = 2**12


def _written(prefix: str, key: bytes) -> str:
    from zmq.utils import z85

    raw = z85.decode(key)
    return prefix + base64.urlsafe_b64encode(raw + zlib.crc32(raw).to_bytes(4)).decode()


def _read(body: str) -> bytes | None:
    """In Z85, or None if the checksum is wrong."""
    from zmq.utils import z85

    data = base64.urlsafe_b64decode(body)
    return z85.encode(data[:32]) if zlib.crc32(data[:32]).to_bytes(4) == data[32:] else None


def shown(public: str) -> str:
    return _written(PUBLIC, public.encode())


def parse_public(text: str) -> str:
    """Raises a ValueError that goes on from the words "its key"."""
    if PRIVATE.lower() in text.lower():
        raise ValueError(
            "is a private key, which must never leave its site. Make a new one with `torchgt keygen`, and "
            "put here the public key that it prints"
        )
    if not (match := re.fullmatch(f"{PUBLIC}({_BODY})", text.strip())) or not (key := _read(match[1])):
        fault = "is cut short or mistyped" if PUBLIC in text else f"does not begin with {PUBLIC!r}"
        raise ValueError(f"{fault}. Copy the whole last line that `torchgt keygen` printed")
    return key.decode()


def generate(path: str | os.PathLike[str]) -> str:
    """Write a new private key, and return its public key."""
    import zmq

    public, private = zmq.curve_keypair()
    text = f"{_NOTICE}\n# Its public key is {shown(public.decode())}\n{_written(PRIVATE, private)}\n"
    try:
        descriptor = os.open(Path(path).expanduser(), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise FileExistsError(
            f"{path} exists, and a key is never written over. Choose another name"
        ) from None
    with open(descriptor, "w") as file:
        file.write(text)
    return shown(public.decode())


def read_private(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"key must be the path of a key file, got {type(path).__name__}")
    if PRIVATE in str(path) or str(path).startswith(PUBLIC):
        raise ValueError("key must be the path of the file that `torchgt keygen` wrote, and not a key itself")
    try:
        with Path(path).expanduser().open("rb") as file:
            mode, data = os.fstat(file.fileno()).st_mode, file.read(_LONGEST_FILE)
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no key file {path}. Make one with `torchgt keygen`") from None
    if not (match := re.search(f"{PRIVATE}({_BODY})".encode(), data)) or not (
        key := _read(match[1].decode())
    ):
        what = (
            "only a public key"
            if PUBLIC.encode() in data and PRIVATE.encode() not in data
            else "no whole key"
        )
        raise ValueError(f"{path} holds {what}. Pass the file that `torchgt keygen` wrote")
    if os.name == "posix" and mode & 0o077:
        raise PermissionError(
            f"other users can read or change the private key in {path}. Run `chmod 600` on it, or if they "
            "may have seen it, make a new key"
        )
    return key
