"""What nodes say to each other, and the parser that stands between a node and what it receives.

A frame is four bytes of length, a header of that length, and a payload of raw bytes. The header is a JSON
list: the name of one of the classes below, and then its fields in order.
"""

import dataclasses
import functools
import json
import math
import re
import typing
from collections.abc import Callable, Iterator
from typing import Any

from . import _addresses

PROTOCOL = 5
"""Raise it with any change here. `Hello`'s first field and `Refusal` must stay, to tell a node of that."""

CHUNK = 2**18
LONGEST_FRAME = 2 * CHUNK
LONGEST_TEXT = 2000
_LONGEST_CARD = 2**16
_ID = re.compile("[0-9a-f]{16}")

Spot = tuple[int, int, int]
"""A point in the program that all nodes run: loops finished, a tag within the loop, and collectives made."""

NEVER: Spot = -1, 0, 0
AWAY: Spot = 2**60, 0, 0
"""The `since` of a node for which no collective should wait."""

VISIT, LINK, LAST_RESORT = range(3)

Ticks = tuple[tuple[int, int], ...]
"""For each of a node's schedulers, how often it has been stepped, and at which of the loop's numbers last."""


class Malformed(Exception):
    """A frame that no correct node would have sent."""


class OtherProtocol(Malformed):
    """A greeting from another version of torchgt, which is the argument."""


@dataclasses.dataclass(frozen=True)
class Hello:
    """Attributes:
    id: It ends with the node's number, so that no card can give the process another.
    run: The name that the user gave it.
    call: Counts the caller's calls, and so names the connection.
    need: How much the caller wants a link, and not only to trade cards: `VISIT`, `LINK` or `LAST_RESORT`.
    """

    protocol: int
    id: str
    node: int
    num_nodes: int
    topology: str
    clock: float
    dialed: str
    call: int = 0
    need: int = LINK
    run: str = ""


@dataclasses.dataclass(frozen=True)
class Welcome:
    """`skew` is how far the caller's clock is ahead, and `seen` is the host that it called from."""

    id: str
    node: int
    skew: float
    seen: str
    links: bool


@dataclasses.dataclass(frozen=True)
class Refusal:
    reason: str


@dataclasses.dataclass(frozen=True)
class Exclusion:
    """Some site's list of members lacks the receiver. Unlike a refusal, that may soon change."""

    reason: str


@dataclasses.dataclass(frozen=True)
class Goodbye:
    pass


@dataclasses.dataclass(frozen=True)
class Inquiry:
    """In place of a `Hello`, it asks for the cards and a `Survey`, and claims no place."""

    protocol: int


@dataclasses.dataclass(frozen=True)
class Survey:
    """The name of the sender's run, and the ids of the processes that it counts as present."""

    run: str
    present: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Status:
    """What only neighbors need to know. It is also the heartbeat.

    Attributes:
        received, used: The frames that have come over this link, and the updates among them that are used up.
        synced: Every card that the sender knows has been sent.
        free: A bit for each fragment over which the sender would meet now, or -1 if it holds no meetings.
        generation: How often the corrections have started again from zero.
        front: The furthest that any node of `run` has come: a step, its loop, and whether it has been begun.
        ticks: Those of the node that first came to `front`.
        resting: The sender is in a collective or past its loop, so nobody should wait for its updates.
    """

    received: int
    used: int
    synced: bool
    free: int
    work: int
    generation: int
    run: str
    front: Spot
    ticks: Ticks
    resting: bool


@dataclasses.dataclass(frozen=True)
class Card:
    """One process's account of itself, which spreads to all. Only that process makes new versions.

    Attributes:
        term: 0 until it holds its place, and then more than that of any earlier holder.
        rivals: The processes whose claim to its place it refuses.
        run, born: Which model it trains, if it has caught up, and when by its own clock that run began.
        live, saved: When the run last began or was resumed, and whether any of its nodes has saved it.
        offer: In `catch_up`, how good a start it could give the others. Otherwise -1.
        since, spot, call: It takes part in collectives from `since` on, has reached `spot`, and may be
            waiting there in `call`.
        held: It can hand out the results of the collectives from the first spot up to the second.
        gave_up: The last collective in which it waited for others in vain.
        dismissed: The processes that it refuses to train with, each with the reason.
        layout, changed, session: What its updates hold, where that last changed, and a number that changes
            whenever it forgets what was sent to it.
        idle: It has trained, but has taken no step for unusually long.
        moving: It rises while a long transfer that others may be waiting for gets further.
        receipts: For some links that it has lost, their names and how many frames had come over them.
        heir: The process to which it handed its correction before it left.
        proposal, decision: What it would like the run's length to be, and what that is. See `_length`.
        key, file, refused: Its public key, a digest of its members file, and the processes which that lacks.
        weight: Its `node_weight`, or 0 before it has one.
        step, rate, delay: Its last step; and in bits per second and seconds, the best of its links.
        levels, doubt: What others compare themselves with, and the last step at which it did. See `_verdict`.
        flaw: Why it is left out, or has had to leave.
    """

    id: str
    node: int
    started: float
    version: int = 0
    term: int = 0
    left: bool = False
    addresses: tuple[str, ...] = ()
    links: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()
    run: str = ""
    born: float = 0.0
    live: float = 0.0
    saved: bool = False
    offer: int = -1
    begun: bool = False
    since: Spot = (0, 0, 0)
    spot: Spot = (0, 0, 0)
    call: str = ""
    held: tuple[Spot, Spot] = (NEVER, NEVER)
    gave_up: Spot = NEVER
    dismissed: tuple[tuple[str, str], ...] = ()
    layout: str = ""
    changed: Spot = NEVER
    session: int = 0
    pace: float = 0.0
    idle: bool = False
    moving: int = 0
    receipts: tuple[tuple[str, int], ...] = ()
    heir: str = ""
    proposal: int = -1
    decision: int = -1
    key: str = ""
    file: str = ""
    refused: tuple[str, ...] = ()
    weight: float = 0.0
    step: int = 0
    rate: float = 0.0
    delay: float = 0.0
    levels: tuple[tuple[str, float], ...] = ()
    doubt: int = -1
    flaw: str = ""

    @functools.cached_property
    def line(self) -> bytes:
        return encode(self)[4:] + b"\n"

    def refuses(self, node: int, key: str) -> bool:
        return bool(self.term) and identity(node, key) in self.refused


def identity(node: int, key: str) -> str:
    return f"{node} {key}"


@dataclasses.dataclass(frozen=True)
class Cards:
    """Its payload has a `Card` on each line."""


@dataclasses.dataclass(frozen=True)
class Chunk:
    """More of the parcel that was last begun."""


@dataclasses.dataclass(frozen=True)
class Parcel:
    """The header of `size` bytes, which begin in its frame and go on in chunks."""

    size: int


@dataclasses.dataclass(frozen=True)
class Update(Parcel):
    """Parameters, which are `whole` or a compressed change, and then a share of the tracker if `tracked`.

    `settings` are checksums that should be equal on all nodes at the same `step`.
    """

    session: int
    generation: int
    work: int
    number: int
    whole: bool
    tracked: bool
    step: int
    settings: tuple[int, ...]


CALL, REFUSE, ANSWER, CANCEL, CLOSE, BEQUEST = range(6)


@dataclasses.dataclass(frozen=True)
class Letter(Parcel):
    """One `stage` of a meeting over a fragment, which `seed` names.

    Attributes:
        work, steps: How much has gone into the sender's fragment, and the length of its last round.
        partners: In a `BEQUEST`, those of the sender.
    """

    session: int
    stage: int
    fragment: int
    seed: int
    generation: int
    work: int = 0
    steps: int = 0
    partners: tuple[str, ...] = ()

    @property
    def is_binding(self) -> bool:
        """Whether the sender changes its correction once this has arrived."""
        return self.stage in (CLOSE, BEQUEST)


@dataclasses.dataclass(frozen=True)
class Part(Parcel):
    """What `members` bring to a collective. With no members, it only asks for the result."""

    run: str
    spot: Spot
    call: str
    members: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Result(Part):
    pass


@dataclasses.dataclass(frozen=True)
class Recall(Part):
    """Asks for the result of a collective that is over. `spot` is its key in the archive."""


@dataclasses.dataclass(frozen=True)
class Recalled(Part):
    """With no members, the sender does not have that result."""


@dataclasses.dataclass(frozen=True)
class Request(Parcel):
    """Asks for the state of the run, and describes the model that is to take it."""


@dataclasses.dataclass(frozen=True)
class Reply(Parcel):
    """The bytes from `start` on of the sender's state, as it was in the `copy` of that number.

    With a `flaw`, that state is not finite, and another node's may do.
    """

    refusal: str
    flaw: str
    run: str
    born: float
    live: float
    position: int
    work: int
    changed: Spot
    copy: int
    start: int


def _reader(kind: Any) -> Callable[[Any], Any]:
    """A function that turns JSON into a value of this type, or raises."""
    if items := typing.get_args(kind):
        readers = [_reader(item) for item in items if item is not ...]

        def read_tuple(value: Any) -> tuple[Any, ...]:
            if type(value) is not list or (... not in items and len(value) != len(items)):
                raise Malformed("a list of the wrong length")
            return tuple(readers[i % len(readers)](item) for i, item in enumerate(value))

        return read_tuple
    accepts: Callable[[Any], bool] = {
        bool: lambda value: True,
        int: lambda value: -1 <= value < 2**62,
        float: math.isfinite,
        str: lambda value: len(value) <= LONGEST_TEXT and value.isprintable(),  # it may end up in a log
    }[kind]

    def read(value: Any) -> Any:
        if type(value) is not kind or not accepts(value):
            raise Malformed(f"a field that is no valid {kind.__name__}")
        return value

    return read


KINDS: tuple[Any, ...] = (
    *(Hello, Welcome, Refusal, Exclusion, Goodbye, Inquiry, Survey, Status, Card, Cards, Chunk),
    *(Update, Letter, Part, Result, Recall, Recalled, Request, Reply),
)
_NAMES = {kind: [field.name for field in dataclasses.fields(kind)] for kind in KINDS}
_READERS = {kind.__name__: (kind, [_reader(f.type) for f in dataclasses.fields(kind)]) for kind in KINDS}
_to_json = json.JSONEncoder(separators=(",", ":")).encode


def printable(text: str) -> str:
    """`text` as a field that the parser accepts."""
    return "".join(each if each.isprintable() else " " for each in text[:LONGEST_TEXT])


def encode(message: Any, *payload: Any) -> bytes:
    kind = type(message)
    header = _to_json([kind.__name__, *(getattr(message, name) for name in _NAMES[kind])]).encode()
    return b"".join([len(header).to_bytes(4, "little"), header, *payload])


def decode(frame: bytes | memoryview) -> tuple[Any, memoryview]:
    """The message and its payload. Whatever the bytes are, this raises nothing but `Malformed`."""
    view = memoryview(frame)
    end = 4 + int.from_bytes(view[:4], "little")
    if not end <= len(view) <= LONGEST_FRAME:
        raise Malformed("a frame of the wrong length")
    try:
        header = json.loads(str(view[4:end], "utf-8"))
    except (ValueError, RecursionError):
        raise Malformed("a header that is not JSON") from None
    if type(header) is not list or not header or type(header[0]) is not str or header[0] not in _READERS:
        raise Malformed("an unknown kind of message")
    (kind, readers), values = _READERS[header[0]], header[1:]
    if kind in (Hello, Inquiry) and values and (protocol := readers[0](values[0])) != PROTOCOL:
        raise OtherProtocol(protocol)
    if len(values) != len(readers):
        raise Malformed("the wrong number of fields")
    return kind(*[read(value) for read, value in zip(readers, values, strict=True)]), view[end:]


def new_id(node: int, bits: int) -> str:
    return f"{bits >> 12:013x}{node:03x}"


def node_of(key: str) -> int:
    """The place of the process that has this id, or -1 if it is no id."""
    return int(key[-3:], 16) if _ID.fullmatch(key) else -1


def cards_in(payload: memoryview) -> Iterator[Card]:
    return map(_card, bytes(payload).splitlines())


@functools.lru_cache(4096)  # each neighbor passes on the same ones
def _card(line: bytes) -> Card:
    card, _ = decode(len(line).to_bytes(4, "little") + line)
    if type(card) is not Card or len(line) > _LONGEST_CARD:
        raise Malformed("something other than a card")
    if not (card.node == node_of(card.id) and all(map(_addresses.is_valid, card.addresses))):
        raise Malformed("a card with another node's number, or an impossible address")
    if min(card.weight, card.pace, card.rate, card.delay) < 0:
        raise Malformed("a card with a negative weight or pace")
    return card
