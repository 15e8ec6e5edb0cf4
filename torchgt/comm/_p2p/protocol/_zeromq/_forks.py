"""Keeping a node's TCP sockets out of forked children, such as a `DataLoader`'s workers.

A child that outlived its killed parent would hold the port, and keep the links from closing. ZeroMQ does not
say which descriptors it has, so the child knows them by their addresses.
"""

import contextlib
import os
import socket
import stat
import weakref

from .. import _addresses

_all: "weakref.WeakSet[Ends]" = weakref.WeakSet()


class Ends:
    """Attributes:
    own, others: The numeric hosts and ports on which a node listens, and those that it has called.
    """

    def __init__(self) -> None:
        self.own: set[tuple[str, int]] = set()
        self.others: set[tuple[str, int]] = set()
        _all.add(self)

    def clear(self) -> None:
        _all.discard(self)

    def has(self, connection: socket.socket) -> bool:
        host, port = _plain(connection.getsockname())
        if any(port == own and (host == each or _addresses.is_wildcard(each)) for each, own in self.own):
            return True
        with contextlib.suppress(OSError):  # it is not connected
            return _plain(connection.getpeername()) in self.others
        return False


def _plain(address: tuple[str, int]) -> tuple[str, int]:
    return str(_addresses.numeric(address[0])), address[1]


def _is_ours(descriptor: int) -> bool:
    if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        return False
    with socket.socket(fileno=os.dup(descriptor)) as each:
        return each.family in (socket.AF_INET, socket.AF_INET6) and any(ends.has(each) for ends in _all)


def _let_go() -> None:
    """The numbers stay taken, as the child's copy of ZeroMQ may yet close them."""
    if _all:
        timeout = socket.getdefaulttimeout()
        socket.setdefaulttimeout(None)  # or looking at a socket would make it non-blocking for the parent too
        with open(os.devnull, "rb") as nothing:
            for descriptor in map(int, os.listdir("/dev/fd")):
                with contextlib.suppress(OSError):  # one was that of the listing itself
                    if _is_ours(descriptor):
                        os.dup2(nothing.fileno(), descriptor, inheritable=False)
        socket.setdefaulttimeout(timeout)
        _all.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
