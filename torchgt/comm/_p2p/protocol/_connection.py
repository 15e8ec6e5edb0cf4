"""One connection to another node: parcels in chunks, and a window that bounds what is under way."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ._messages import (
    CHUNK,
    Card,
    Cards,
    Chunk,
    Goodbye,
    Letter,
    Malformed,
    Parcel,
    Reply,
    Status,
    Update,
    encode,
)
from ._window import Window

BEAT_SECONDS = 0.25
WINDOW = 48  # frames that the other end has yet to acknowledge
_ACKNOWLEDGE_EVERY = WINDOW // 4
FEW = 16  # cards, up to which each is passed on and acted on at once
_SECONDS_A_CARD = 0.001
_LONGEST_BACKLOG = 1024  # parcels. A node that asks for more without taking them is no correct one
_GROWTH = 16  # of a buffer whose size rests on the sender's word alone


@dataclasses.dataclass(eq=False)
class Outgoing:
    """A parcel on its way. Once it has all been sent, `last` is the number of its last frame."""

    header: Parcel
    buffers: collections.deque[memoryview]
    begun: bool = False
    last: int | None = None

    def next_frame(self, room: int) -> tuple[bytes, int]:
        """And the bytes of payload in it."""
        pieces = []
        while self.buffers and room:
            pieces.append((buffer := self.buffers.popleft())[:room])
            if len(buffer) > room:
                self.buffers.appendleft(buffer[room:])
            room -= len(pieces[-1])
        header, self.begun = Chunk() if self.begun else self.header, True
        return encode(header, *pieces), sum(map(len, pieces))


@dataclasses.dataclass
class Incoming:
    """A parcel that is `filled` so far. One that is being passed over has no `data`."""

    header: Parcel
    data: np.ndarray | None
    filled: int = 0


class Connection:
    """Attributes:
    address: The address that was dialed, or None if the other end called.
    peer, node: The other process's id and place, once greetings have been exchanged.
    key: The public key that the other end has proved to be its own.
    name: The same at both ends.
    skew: How far its clock is ahead of this one's.
    heard, advanced: When the last frame came, and when a parcel last got further in either direction.
    awaited: When a parcel that some node waits for last got further, or nearer to its turn.
    payload: The bytes of parcels that have been sent, and not yet counted elsewhere.
    cards: The ids of the cards that it has yet to be sent.
    inbox, posted, used: The updates that wait for a step, the count of those sent, and of those used up.
    carried: Whether any share of a tracker has crossed it.
    free, needs_receipt: What the next `Status` offers it, and whether a meeting on it may ever be in doubt.
    request, reply, reply_limit: Of a handover. The limit is 0 unless a reply is awaited.
    incoming: It outlasts the connection if it is a reply, which can then be resumed.
    """

    def __init__(self, handle: Hashable, address: str | None, key: str, name: str, now: float) -> None:
        self.handle, self.address, self.key, self.name = handle, address, key, name
        self.peer, self.node, self.skew, self.is_closed = "", -1, 0.0, False
        self.opened = self.heard = self.advanced = self._spoke = now
        self.awaited, self.payload = -math.inf, 0
        self.status: Status | None = None
        self.synced = False
        self.cards: dict[str, None] = {}
        self.inbox: list[tuple[Update, np.ndarray]] = []
        self.posted = self.used = 0
        self.carried = False
        self.free, self.needs_receipt = -1, False
        self.request: np.ndarray | None = None
        self.reply: tuple[Reply, np.ndarray] | None = None
        self.reply_limit = 0
        self.incoming: Incoming | None = None
        self._sent = self.received = self._reported = 0
        self._told: tuple[Any, ...] = ()
        self._owes_word, self._cards_due = False, now
        self._has_sent_all = False
        self.window = Window()
        self._outbox: collections.deque[Outgoing] = collections.deque()
        self._unconfirmed: collections.deque[tuple[int, Parcel]] = collections.deque()

    def post(self, header: Parcel, buffers: Sequence[np.ndarray], first: bool = False) -> Outgoing:
        """Queue a parcel, last or `first`. Nothing may write to its buffers from now on."""
        parcel, outbox = Outgoing(header, collections.deque(each.data for each in buffers)), self._outbox
        if not self.is_closed:
            outbox.insert(int(bool(outbox) and outbox[0].begun) if first else len(outbox), parcel)
        return parcel

    def withdraw(self, kind: type) -> None:
        """Forget the parcels of this kind that have not been begun."""
        kept = (each for each in self._outbox if each.begun or type(each.header) is not kind)
        self._outbox = collections.deque(kept)

    def under_way(self) -> list[Parcel]:
        """The parcels that are not known to have arrived."""
        return [header for _, header in self._unconfirmed] + [each.header for each in self._outbox]

    def backlog(self) -> int:
        """How many parcels have yet to be sent whole."""
        return len(self._outbox)

    def is_busy(self) -> bool:
        """Whether it carries, or is about to carry, something that a node waits for."""
        awaited = self.request is not None or self.reply_limit
        return bool(awaited or any(map(_is_awaited, self.under_way())))

    def frames(
        self, own: str, cards: Mapping[str, Card], work: int, news: tuple[Any, ...], now: float
    ) -> Iterator[bytes]:
        """What may be sent now. Cards go first, so that no later message is read in an outdated light."""
        # In a large network they are gathered for a moment, so that few versions of each need to travel.
        is_due = now >= self._cards_due or len(cards) <= FEW or own in self.cards or not self._has_sent_all
        is_due = is_due or any(_is_awaited(each.header) for each in self._outbox)
        while self.cards and self._room() and is_due:
            lines, room, self._cards_due = [], self.window.frame, now + len(cards) * _SECONDS_A_CARD
            while self.cards and room > 0:
                if card := cards.get(self.cards.popitem()[0]):
                    lines.append(card.line)
                    room -= len(card.line)
            yield self._count(encode(Cards(), *lines))
        self._has_sent_all |= not self.cards
        told = self.used, self._has_sent_all, self.free, news
        # An acknowledgment does not wait for room, or two full windows would wait for each other.
        owed = self._owes_word or self.received - self._reported >= _ACKNOWLEDGE_EVERY
        if owed or now - self._spoke >= BEAT_SECONDS or (told != self._told and self._room()):
            self._told, self._reported, self._spoke, self._owes_word = told, self.received, now, False
            yield self._count(encode(Status(self.received, *told[:3], work, *news)))
        while self._outbox and self._room() and (room := self.window.room()):
            frame, size = (parcel := self._outbox[0]).next_frame(room)
            self.window.note_sent(number := self._sent + 1, size, now)
            self._note_advance(parcel.header, now)
            self.payload += size
            if not parcel.buffers:
                parcel.last = number
                self._unconfirmed.append((number, self._outbox.popleft().header))
            yield self._count(frame)

    def last_frames(self, card: Card, work: int, news: tuple[Any, ...]) -> list[bytes]:
        """Those of a node that leaves. They count, as the other end may acknowledge them before it goes."""
        status = Status(self.received, self.used, True, -1, work, *news)
        return list(map(self._count, (encode(status), encode(Cards(), card.line), encode(Goodbye()))))

    def note(self, message: Any, now: float) -> None:
        """Count a frame that has come since the greetings."""
        self.received += 1
        self.heard = now
        if len(self._outbox) > _LONGEST_BACKLOG:
            raise Malformed("more requests than it took answers to")
        if type(message) is Status:
            if message.received > self._sent or message.used > self.posted:
                raise Malformed("an acknowledgment of more than was sent")
            self.status, self.synced = message, self.synced or message.synced
            self.window.note_received(message.received, now)
            while self._unconfirmed and self._unconfirmed[0][0] <= message.received:
                self._unconfirmed.popleft()

    def has_arrived(self, parcel: Outgoing, card: Card | None) -> bool | None:
        """None while that is unknown. After the link is lost, the other end's `card` comes to tell."""
        if parcel.last is None:
            return False if self.is_closed else None
        if self.status and self.status.received >= parcel.last:
            return True
        received = dict(card.receipts).get(self.name) if card else None
        return None if received is None else received >= parcel.last

    def begin(self, header: Parcel, limit: int) -> None:
        """Start to receive a parcel. One above the limit is passed over, and takes no memory."""
        if self.incoming is not None or header.size < 0:
            raise Malformed("a parcel inside another")
        # The model bounds all but a collective's parts. They get their memory as their bytes come.
        size = (
            header.size if isinstance(header, Update | Letter | Reply) else min(header.size, _GROWTH * CHUNK)
        )
        self.incoming = Incoming(header, np.empty(size, np.uint8) if header.size <= limit else None)

    def fill(self, payload: memoryview) -> Incoming | None:
        """The parcel, once this payload has completed it."""
        if (parcel := self.incoming) is None or parcel.filled + len(payload) > parcel.header.size:
            raise Malformed("more bytes than were announced")
        start, parcel.filled = parcel.filled, parcel.filled + len(payload)
        if parcel.data is not None:
            if parcel.filled > len(known := parcel.data):
                parcel.data = np.empty(min(parcel.header.size, _GROWTH * len(known)), np.uint8)
                parcel.data[:start] = known[:start]
            parcel.data.data[start : parcel.filled] = payload
        self._note_advance(parcel.header, self.heard)
        self._owes_word = True
        if parcel.filled < parcel.header.size:
            return None
        self.incoming = None
        return parcel

    def release(self) -> None:
        self.is_closed, self.request = True, None
        if not (self.incoming and type(self.incoming.header) is Reply):
            self.incoming = None
        for each in (self.inbox, self._outbox, self._unconfirmed):
            each.clear()

    def _note_advance(self, header: Parcel, now: float) -> None:
        """Any parcel may be what an awaited one, or its acknowledgment, is queued behind."""
        self.advanced = now
        if any(map(_is_awaited, (header, *self.under_way()))):
            self.awaited = now

    def _room(self) -> bool:
        return self._sent - (self.status.received if self.status else 0) < WINDOW

    def _count(self, frame: bytes) -> bytes:
        self._sent += 1
        return frame


def _is_awaited(header: Parcel) -> bool:
    return not isinstance(header, Update | Letter)
