"""A run of exchanges whose layout all nodes have agreed on, and the way to end one safely."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NoReturn, Protocol

import torch

from .._errors import CommunicationError, Disagreement
from .._transports._base import GOODBYE, Lengths, Messages, Transfer, Transport, from_bytes
from ._network import Network
from ._notes import Notes
from ._roll_call import DIVERGED, REFUSED, Advice

_SECONDS_TO_TELL = 20  # the other nodes may be waiting for this one in a collective of the user's own


@dataclasses.dataclass
class Line:
    """One series of exchanges in a session, under a tag of its own.

    Attributes:
        listeners, speakers: The ranks that this one may send to, and hear from.
    """

    tag: int
    listeners: Lengths = dataclasses.field(default_factory=dict)
    speakers: Lengths = dataclasses.field(default_factory=dict)
    last: Transfer = dataclasses.field(default_factory=Transfer)


class Tally(Protocol):
    """A few integers for each process. Unlike `Notes` they stay on the device, and so travel on NCCL too."""

    sent: torch.Tensor

    def hear(self, theirs: torch.Tensor) -> None: ...


class Session:
    """One user's conversation with its neighbors.

    `open` is collective, and so is needed again only when the layout of the messages changes. The hard case
    is a node that reopens alone, with a new layout: it would wait in the roll call while its
    neighbors wait for its next message. So it first says goodbye in place of that message, and drops
    whatever they still send. Each neighbor that reads the goodbye does the same and joins the roll call,
    where all learn what differs.

    Attributes:
        step: The owner's count of steps taken, which roll calls compare and errors quote.
        notes: What its messages say of this node.
        tally: What the messages of the wires that are made from now on carry beside their payload.
    """

    # Words for errors, which an owner replaces by its own.
    opening, reopening, checksum = "a first step", "", "checksum"
    mismatch = "Make the same calls on every node"
    advice: Advice = MappingProxyType({})

    def __init__(self, network: Network) -> None:
        self.network = network
        self.step, self.notes = 0, Notes()
        self.tally: Tally | None = None
        self.is_active = False
        self.transport = Transport()
        self._description: Mapping[str, Any] = {}
        self._lines: list[Line] = []

    def open(self, description: Mapping[str, Any], device: torch.device, remark: bytes = b"") -> bool:
        """Agree on `description` with every node. Return whether all gave the same `remark` too."""
        transport = self.network.transport(device)
        transport.device_for(device)
        with self.leaving():
            self._description = description
            same = self._roll_call(self.opening, remark)
        self.transport, self.is_active = transport, True
        if transport.size > 1:
            self.network.sessions.append(self)
        return same

    def add_line(self, listeners: Lengths, speakers: Lengths) -> Line:
        """All nodes add the same lines in the same order, just after `open`."""
        self._lines.append(Line(self.transport.new_tag(), listeners, speakers))
        self.transport.expect(self._lines[-1].tag, listeners, speakers)
        return self._lines[-1]

    def post(self, line: Line, sends: Messages, receives: Messages) -> None:
        """Start an exchange. The one before it on this line must have been waited for."""
        with self._posting():
            line.last = self.transport.post(line.tag, sends, receives)

    def post_ahead(self, line: Line, sends: Messages, receives: Messages) -> None:
        with self._posting():
            self.transport.post_ahead(line.tag, sends, receives)

    @contextlib.contextmanager
    def _posting(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not isinstance(error, CommunicationError):
                self.network.give_up(f"the exchange for step {self.step}", error)
            raise

    def wait(self, line: Line) -> dict[int, bytes]:
        """Finish the line's last exchange, and return its stamps."""
        with self.network.talking(f"the exchange for step {self.step}"):
            return line.last.wait()

    def wait_for_all(self) -> None:
        for line in self._lines:
            self.wait(line)

    def compare_notes(self, all_notes: list[list[int]]) -> None:
        """Every rank's history and settings, where a roll call has found that they differ."""

    def interrupted(self, other_checksum: bool = False) -> NoReturn:
        """A neighbor sent something other than this round's message: find out why, together.

        With `other_checksum`, it differed only in its checksum. Nodes further off will be steps ahead by
        the time they hear of it, and must not take that for the cause.
        """
        with self.leaving():
            self._roll_call("step", b"", other_checksum)
        raise Disagreement(f"the nodes' messages for step {self.step} do not match. {self.mismatch}")

    def stop_all(self, error: FloatingPointError | Disagreement) -> NoReturn:
        """Raise, after telling the other nodes why, unless they can do without this one or cannot be told."""
        is_own = isinstance(error, FloatingPointError)
        self.network.note_failure(str(error))
        if self.is_active and self.transport.checked and not (is_own and self.network.conditions):
            impatient = self.network.control.impatient(_SECONDS_TO_TELL)
            with contextlib.suppress(CommunicationError), impatient, self.leaving():
                self.network.roll_call("step", {DIVERGED if is_own else REFUSED: str(error)})
        raise error

    @contextlib.contextmanager
    def leaving(self) -> Iterator[None]:
        """End the session around a roll call.

        The roll call cannot wait for the neighbors' goodbyes: one that is in `average` would never say one,
        as it is waiting for this node's part in that very roll call.
        """
        if not self.is_active:
            yield
            return
        lines, self._lines, self.is_active = self._lines, [], False
        if self in self.network.sessions:
            self.network.sessions.remove(self)
        transport, during = self.transport, f"the exchange for step {self.step}"
        with self.network.talking(during):
            goodbyes = [self._say_goodbye(line) for line in lines]
            heard = [line.last.wait() for line in lines]
        with contextlib.ExitStack() as draining:
            for line, stamps in zip(lines, heard, strict=True):
                staying = {
                    peer: max(sizes) for peer, sizes in line.speakers.items() if stamps.get(peer) != GOODBYE
                }
                drain = functools.partial(transport.drain, line.tag, staying)
                draining.enter_context(transport.meanwhile(drain))
            yield
            with self.network.talking(during):
                draining.close()
                for goodbye in goodbyes:
                    goodbye.wait()
            for line in lines:
                transport.expect(line.tag, {}, {})

    def _say_goodbye(self, line: Line) -> Transfer:
        if not self.transport.checked:
            return Transfer()
        self.transport.retire(line.tag)
        word = from_bytes(GOODBYE)
        return self.transport.post(line.tag, [(peer, word) for peer in sorted(line.listeners)], [])

    def _roll_call(self, call: str, remark: bytes, other_checksum: bool = False) -> bool:
        check = "unlike a neighbor's" if other_checksum else "like the neighbors'"
        description = {**self._description, "step": self.step, self.checksum: check}
        during = f"the checks before step {self.step}{self.reopening * (self.step > 0)}"
        return self.network.roll_call(call, description, remark, during, self.advice)
