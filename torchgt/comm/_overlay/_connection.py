"""One connection to another node: parcels in chunks, and a window that bounds what is under way."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ._messages import CHUNK, Card, Chunk, Goodbye, Malformed, Parcel, Reply, Status, Update, encode

BEAT_SECONDS = 0.25
WINDOW = 48  # frames that the other end has yet to acknowledge: 12 MB, or 100 ms at 1 Gbit/s
_ACKNOWLEDGE_EVERY = WINDOW // 4


@dataclasses.dataclass(eq=False)
class _Outgoing:
    header: Parcel
    buffers: collections.deque[memoryview]
    begun: bool = False

    def next_frame(self) -> bytes:
        pieces, room = [], CHUNK
        while self.buffers and room:
            pieces.append((buffer := self.buffers.popleft())[:room])
            if len(buffer) > room:
                self.buffers.appendleft(buffer[room:])
            room -= len(pieces[-1])
        header, self.begun = Chunk() if self.begun else self.header, True
        return encode(header, *pieces)


class Connection:
    """Attributes:
    address: The address that was dialed, or None if the other end called.
    peer: The other process's id, once greetings have been exchanged.
    skew: How far its clock is ahead of this one's.
    heard, advanced: When the last frame came, and when a parcel last got further in either direction.
    cards: The ids of the cards that it has yet to be sent.
    inbox, posted, used: The updates that wait for a step, the count of those sent, and of those used up.
    carried: Whether any share of a tracker has crossed it.
    request, reply, reply_limit: Of a handover. The limit is 0 unless a reply is awaited.
    """

    def __init__(self, handle: Hashable, address: str | None, now: float) -> None:
        self.handle, self.address = handle, address
        self.peer, self.skew, self.is_closed = "", 0.0, False
        self.opened = self.heard = self.advanced = self._spoke = now
        self.status: Status | None = None
        self.synced = False
        self.cards: dict[str, None] = {}
        self.inbox: list[tuple[Update, np.ndarray]] = []
        self.posted = self.used = 0
        self.carried = False
        self.request: np.ndarray | None = None
        self.reply: tuple[Reply, np.ndarray] | None = None
        self.reply_limit = 0
        self._sent = self._received = self._reported = 0
        self._told: tuple[Any, ...] = ()
        self._owes_word = False
        self._outbox: collections.deque[_Outgoing] = collections.deque()
        self._unconfirmed: collections.deque[tuple[int, Parcel]] = collections.deque()
        self._incoming: tuple[Parcel, np.ndarray | None] | None = None
        self._filled = 0

    def post(self, header: Parcel, buffers: Sequence[np.ndarray]) -> None:
        """Queue a parcel. Nothing may write to its buffers from now on."""
        self._outbox.append(_Outgoing(header, collections.deque(each.data for each in buffers)))

    def withdraw(self, kind: type) -> None:
        """Forget the parcels of this kind that have not been begun."""
        kept = (each for each in self._outbox if each.begun or type(each.header) is not kind)
        self._outbox = collections.deque(kept)

    def under_way(self) -> list[Parcel]:
        """The parcels that are not known to have arrived."""
        return [header for _, header in self._unconfirmed] + [each.header for each in self._outbox]

    def is_busy(self) -> bool:
        """Whether it carries, or is about to carry, something that a node waits for."""
        awaited = self.request is not None or self.reply_limit
        return bool(awaited or any(type(header) is not Update for header in self.under_way()))

    def frames(
        self, cards: Mapping[str, Card], work: int, news: tuple[Any, ...], now: float
    ) -> Iterator[bytes]:
        """What may be sent now. Cards go first, so that no later message is read in an outdated light."""
        while self.cards and self._room():
            del self.cards[key := next(iter(self.cards))]
            if key in cards:
                yield self._count(encode(cards[key]))
        told = self.used, not self.cards, news
        # An acknowledgment does not wait for room, or two full windows would wait for each other.
        owed = self._owes_word or self._received - self._reported >= _ACKNOWLEDGE_EVERY
        if owed or now - self._spoke >= BEAT_SECONDS or (told != self._told and self._room()):
            self._told, self._reported, self._spoke, self._owes_word = told, self._received, now, False
            yield self._count(encode(Status(self._received, self.used, not self.cards, work, *news)))
        while self._outbox and self._room():
            yield self._count(self._outbox[0].next_frame())
            self.advanced = now
            if not self._outbox[0].buffers:
                self._unconfirmed.append((self._sent, self._outbox.popleft().header))

    def last_frames(self, card: Card, work: int, news: tuple[Any, ...]) -> list[bytes]:
        """Those of a node that leaves. They count, as the other end may acknowledge them before it goes."""
        status = Status(self._received, self.used, True, work, *news)
        return [self._count(encode(message)) for message in (status, card, Goodbye())]

    def note(self, message: Any, now: float) -> None:
        """Count a frame that has come since the greetings."""
        self._received += 1
        self.heard = now
        if type(message) is Status:
            if message.received > self._sent or message.used > self.posted:
                raise Malformed("an acknowledgment of more than was sent")
            self.status, self.synced = message, self.synced or message.synced
            while self._unconfirmed and self._unconfirmed[0][0] <= message.received:
                self._unconfirmed.popleft()

    def begin(self, header: Parcel, limit: int) -> None:
        """Start to receive a parcel. One above the limit is passed over, and takes no memory."""
        if self._incoming is not None or header.size < 0:
            raise Malformed("a parcel inside another")
        self._incoming = header, np.empty(header.size, np.uint8) if header.size <= limit else None
        self._filled = 0

    def fill(self, payload: memoryview) -> tuple[Parcel, np.ndarray | None] | None:
        """The parcel, once this payload has completed it."""
        if self._incoming is None or self._filled + len(payload) > self._incoming[0].size:
            raise Malformed("more bytes than were announced")
        (header, data), end = self._incoming, self._filled + len(payload)
        if data is not None:
            data.data[self._filled : end] = payload
        self._filled, self.advanced = end, self.heard
        if end < header.size:
            return None
        self._incoming, self._owes_word = None, True
        return header, data

    def release(self) -> None:
        self.is_closed, self._incoming, self.request = True, None, None
        for each in (self.inbox, self._outbox, self._unconfirmed):
            each.clear()

    def _room(self) -> bool:
        return self._sent - (self.status.received if self.status else 0) < WINDOW

    def _count(self, frame: bytes) -> bytes:
        self._sent += 1
        return frame
