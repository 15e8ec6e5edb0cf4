"""The secret that admits a node. No message here may show it."""

import contextlib
import math
import os
import secrets
import string
import tempfile
from pathlib import Path

from ...protocol import _addresses

_SHORTEST = 32
_FEWEST_BITS = 64
_MAKE_ONE = 'Make one with: python -c "import secrets; print(secrets.token_urlsafe(32))"'
_SET_ONE = f"Set the environment variable TORCHGT_SECRET to the same value on every node. {_MAKE_ONE}"
_ROWS = f"{string.ascii_lowercase} 01234567890 qwertyuiop asdfghjkl zxcvbnm".encode()


def choose(secret: str | bytes | None, hosts: list[str]) -> bytes:
    """The one that was given, or the environment's, or if all `hosts` are on loopback, the user's own."""
    if secret is None and not (secret := os.environ.get("TORCHGT_SECRET")):
        if exposed := [host for host in hosts if not _addresses.is_loopback(host)]:
            raise ValueError(
                f"{exposed[0]} is not a loopback address, so a secret is needed to keep strangers out. "
                f"{_SET_ONE}"
            )
        return _of_this_user()
    if not isinstance(secret, str | bytes):
        raise TypeError(f"secret must be a string, got {type(secret).__name__}")
    if len(secret) < _SHORTEST:
        raise ValueError(f"the secret must have at least {_SHORTEST} characters. {_MAKE_ONE}")
    data = secret if isinstance(secret, bytes) else secret.encode(errors="surrogateescape")
    if _bits(data) < _FEWEST_BITS:
        raise ValueError(
            "the secret is not random: much of it repeats itself, or follows the alphabet or the keyboard. "
            f"Whoever sees one handshake could guess it. {_MAKE_ONE}"
        )
    return data


def _bits(secret: bytes) -> float:
    """A generous estimate of its entropy, in which a character that continues a pattern counts for none."""
    text, fresh = secret.lower(), 2
    for end in range(3, len(text) + 1):
        a, b, c = last = text[end - 3 : end]
        is_run = c - b == b - a and abs(c - b) <= 1
        fresh += not (is_run or last in text[: end - 1] or last in _ROWS or last[::-1] in _ROWS)
    return fresh * math.log2(len(set(secret)))


def _of_this_user() -> bytes:
    """From a file that only this user can read, which the first call makes."""
    path = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "torchgt", "secret")
    try:
        if not (path := path.expanduser()).exists():
            _create(path)
        with path.open("rb") as file:
            about, secret = os.fstat(file.fileno()), file.read().strip()
    except (OSError, RuntimeError) as error:  # the latter if the user has no home
        raise ValueError(f"cannot keep this user's secret in {path} ({error}). {_SET_ONE}") from error
    if os.name == "posix" and (about.st_uid != os.geteuid() or about.st_mode & 0o077):
        raise ValueError(
            f"other users may know the secret in {path}, as the file is not private to this one. Delete it, "
            "and a new one will be made; or set the environment variable TORCHGT_SECRET"
        )
    if len(secret) < _SHORTEST or _bits(secret) < _FEWEST_BITS:
        raise ValueError(f"{path} holds no random secret. Delete it, and a new one will be made")
    return secret


def _create(path: Path) -> None:
    """Nodes may start at once. A link appears whole, and only the first one does."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:  # readable by its owner alone
        print(secrets.token_urlsafe(32), file=draft, flush=True)
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
