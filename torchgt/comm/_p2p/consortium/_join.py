"""Joining the run that a members file describes."""

import os
from datetime import timedelta

from ...._utils._arguments import as_integer
from ..protocol import _addresses
from ..protocol._register import Entry, Register
from ..training._connect import enter
from ..training._open_communicator import TIMEOUT, OpenCommunicator, Terms
from . import _key_files
from ._members import MembersFile


def join(
    members: str | os.PathLike[str],
    key: str | os.PathLike[str],
    *,
    listen: str | None = None,
    min_nodes: int = 1,
    timeout: timedelta = TIMEOUT,
) -> OpenCommunicator:
    """Join an open network whose members are listed in a file, each with a key of its own.

    It returns what `connect` returns. The key decides this node's number, and on a link no member can pose as
    another. The node watches the file: a member that is removed from it is dropped within seconds, and one
    that is added may join. If the file stops making sense, that is logged, and the last good one holds.

    Args:
        members: The path of this site's copy of the members file.
        key: The path of this site's private key, from `torchgt keygen`.
        listen: The address on which to accept other nodes. By default it is the port of this member's
            `address` in the file, on all of the machine's addresses, or on loopback alone for a loopback one.
        min_nodes, timeout: As for `connect`.

    Raises:
        ValueError: If the file has a mistake, with the member and the field, or does not list this key.
        CommunicationError: If the other sites do not admit this one, or as for `connect`.
    """
    from ..protocol._zeromq._keys import Keys  # ZeroMQ is loaded only by those who use it
    from ..protocol._zeromq._sockets import Sockets

    file, private = MembersFile(members), _key_files.read_private(key)
    register, own = file.register, identify(file.register, private, members, key)
    terms = Terms(max(2, 1 + max(register.members)), None, timeout)  # others may be added to a file of one
    for name, count in ("min_nodes", as_integer("min_nodes", min_nodes, 1)), ("quorum", register.quorum):
        if count > len(register.members):
            raise ValueError(f"{name} is {count}, but {members} lists only {len(register.members)} member(s)")
    seeds = [entry.address for entry in register.members.values() if entry.address]
    if not seeds and len(register.members) > 1:
        raise ValueError(f"no member in {members} has an address, so they could never meet; give one to some")
    local = _where_to_listen(own) if listen is None else _addresses.split(listen, "listen")
    driver, addresses = Sockets(local, Keys(private, private)), (own.address,) * bool(own.address)
    return enter(terms, own.node, driver, seeds, addresses, True, min_nodes, file.read, own.key)


def identify(register: Register, private: bytes, members: object, key: object) -> Entry:
    from ..protocol._zeromq._keys import public_of

    if (own := register.holder_of(public := public_of(private))) is None:
        raise ValueError(
            f"{members} lists no member with the key in {key}. To take part, have every site add a member "
            f'with key = "{_key_files.shown(public)}"'
        )
    return own


def _where_to_listen(own: Entry) -> tuple[str, int] | None:
    if not own.address:
        return None
    host, port = _addresses.split(own.address)
    if _addresses.is_loopback(host):
        return host, port
    return "::" if any(":" in each for each in _addresses.resolve(host)) else "0.0.0.0", port
