"""A run of exchanges whose layout all nodes have agreed on, and the way to end one safely."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import torch

from .._errors import Disagreement
from .._transports._base import GOODBYE, Messages, Transfer, Transport, from_bytes
from ._network import Network


class Session:
    """One user's conversation with its neighbours, under a tag of its own.

    `open` is collective, and so is needed again only when the layout of the messages changes. The hard case
    is a node that reopens alone, with a new layout: it would wait in the roll call while its
    neighbours wait for its next message. So it first says goodbye in place of that message, and drops
    whatever they still send. Each neighbour that reads the goodbye does the same and joins the roll call,
    where all learn what differs.

    Attributes:
        step: The owner's count of steps taken, which roll calls compare and errors quote.
    """

    # Words for errors, which an owner replaces by its own.
    opening, reopening, checksum = "a first step", "", "checksum"
    mismatch = "Make the same calls on every node"

    def __init__(self, network: Network) -> None:
        self.network = network
        self.step = 0
        self.tag: int | None = None
        self.transport = Transport()
        self._description: Mapping[str, Any] = {}
        self._listeners: set[int] = set()
        self._speakers: set[int] = set()
        self._longest = 0
        self._last = Transfer()

    def open(self, description: Mapping[str, Any], device: torch.device, remark: bytes = b"") -> bool:
        """Agree on `description` with every node. Return whether all gave the same `remark` too."""
        transport = self.network.transport(device)
        transport.device_for(device)
        with self.leaving():
            self._description = description
            same = self._roll_call(self.opening, remark)
        self.transport, self.tag = transport, transport.new_tag()
        if transport.size > 1:
            self.network.sessions.append(self)
        return same

    def expect(self, listeners: set[int], speakers: set[int], num_bytes: int) -> None:
        """Note ranks that this one may send to and hear from, and how long a message may be."""
        self._listeners |= listeners
        self._speakers |= speakers
        self._longest = max(self._longest, num_bytes)

    def post(self, sends: Messages, receives: Messages) -> None:
        """Start an exchange. The one before it must have been waited for."""
        assert self.tag is not None
        self._last = self.transport.post(self.tag, sends, receives)

    def wait(self) -> dict[int, bytes]:
        """Finish the last exchange, and return its stamps."""
        with self.network.talking(f"the exchange for step {self.step}"):
            return self._last.wait()

    def interrupted(self, other_checksum: bool = False) -> NoReturn:
        """A neighbour sent something other than this round's message: find out why, together.

        With `other_checksum`, it differed only in its checksum. Nodes further off will be steps ahead by
        the time they hear of it, and must not take that for the cause.
        """
        with self.leaving():
            self._roll_call("step", b"", other_checksum)
        raise Disagreement(f"the nodes' messages for step {self.step} do not match. {self.mismatch}")

    @contextlib.contextmanager
    def leaving(self) -> Iterator[None]:
        """End the session around a roll call.

        The roll call cannot wait for the neighbours' goodbyes: one that is in `average` would never say one,
        as it is waiting for this node's part in that very roll call.
        """
        if self.tag is None:
            yield
            return
        tag, last, self.tag, self._last = self.tag, self._last, None, Transfer()
        listeners, speakers, self._listeners, self._speakers = self._listeners, self._speakers, set(), set()
        if self in self.network.sessions:
            self.network.sessions.remove(self)
        transport, during = self.transport, f"the exchange for step {self.step}"
        with self.network.talking(during):
            goodbye = Transfer()
            if transport.checked:
                word = from_bytes(GOODBYE)
                goodbye = transport.post(tag, [(peer, word) for peer in sorted(listeners)], [])
            stamps = last.wait()
        staying = [peer for peer in sorted(speakers) if stamps.get(peer) != GOODBYE]
        with contextlib.ExitStack() as draining:
            draining.enter_context(transport.meanwhile(lambda: transport.drain(tag, staying, self._longest)))
            yield
            with self.network.talking(during):
                draining.close()
                goodbye.wait()

    def _roll_call(self, call: str, remark: bytes, other_checksum: bool = False) -> bool:
        check = "unlike a neighbour's" if other_checksum else "like the neighbours'"
        description = {**self._description, "step": self.step, self.checksum: check}
        during = f"the checks before step {self.step}{self.reopening * (self.step > 0)}"
        return self.network.roll_call(call, description, remark, during)
