"""Whom a step sends an update to, and how much each update that arrives counts."""

import abc
import dataclasses
import weakref
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ....._utils._memory import Buffers
from ...._exchange._channel import Channel, Lane
from ...._protocol._notes import Notes
from ...protocol._connection import Connection
from ...protocol._messages import Card, Update
from .._training import Training
from ._settings import SettingsWatch

_SHARE = 0.5  # of the tracker that an update carries, and of the way to its parameters that a reader goes
_CREDIT = 2  # shares that a node may send on a link beyond the updates that it has had back
_STALE = 4  # steps by which parameters must be older than a node's own to count half as much
_IN_STEP = 32


@dataclasses.dataclass
class Books:
    """What a channel remembers of one link.

    Attributes:
        session: The neighbor's session, in which it has been sent `told`.
        told, heard: What the codec keeps of the updates that have gone each way.
        is_spoiled: The link has carried values that are not finite, and nothing from it is used any more.
    """

    session: int = -1
    told: Tensor | None = None
    heard: Tensor | None = None
    credit: int = _CREDIT
    turn: int = 0
    in_step: bool = False
    is_spoiled: bool = False


class Recipient(NamedTuple):
    """A neighbor that is to get an update, with this `share` of the tracker, which may be none."""

    link: Connection
    card: Card
    share: float


class Verdict(NamedTuple):
    """What an update counts for.

    Attributes:
        weight: The share of the way to its parameters that this node goes.
        is_recent: About as much work has gone into them as into this node's own.
        has_share: Its share of the tracker counts.
    """

    weight: float
    is_recent: bool
    has_share: bool


class OpenChannel(Channel):
    """With a tracker, a step sends to one neighbor, and each update that arrives is used once:

        x += w (x_j - x),    and the tracker's change is the shares received less the shares sent

    A link carries as many shares one way as updates the other, so they do not pile up on a slow node. The
    weight w is a half for parameters as recent as the node's own, and less or more for older or newer ones.
    Subclasses turn the updates into bytes and back.

    Attributes:
        distance: The squared distance to the last parameters received, if a monitor wants it.
    """

    _longest: int

    def __init__(self, training: Training, lanes: Sequence[Lane], buffers: Buffers) -> None:
        super().__init__(lanes := sorted(lanes, key=lambda lane: not lane.is_model), buffers)
        self._training, self._member, self._peer = training, training.member, training.member.peer
        self._tracker = lanes[1] if len(lanes) > 1 else None
        for lane in lanes[bool(self.block) :]:
            lane.sent = buffers.zeros(lane.size)
        self._books: weakref.WeakKeyDictionary[Connection, Books] = weakref.WeakKeyDictionary()
        self._generation: int | None = None
        self._turns, self._haste, self._count = 0, 1.0, 1
        self._notes, self._mixed_at = Notes(), -1
        self._last: tuple[int, Any] = -1, (0, 0)  # the last step that was finished, and its settings
        self._settings = SettingsWatch(self._member)
        self.distance: float | None = None

    def announce(self, description: Mapping[str, Any], summary: str, notes: Notes) -> None:
        self._notes, self._generation = notes, None
        self._books.clear()
        self._training.announce(self, description, summary, self._longest)

    def leave(self) -> None:
        """The others restart their corrections when its links close."""

    def discard(self) -> None:
        """What has been sent stays on the books."""

    def restart(self, names: Collection[str], columns: slice) -> None:
        super().restart(names, columns)
        with self._member.driver.turn():
            self._peer.mail.restart()

    @abc.abstractmethod
    def _forget_shares(self) -> None:
        """The tracker's change starts again from zero."""

    @abc.abstractmethod
    def _read(self, link: Connection, update: Update, data: np.ndarray) -> None: ...

    def _choose(self) -> list[Recipient]:
        driver, peer = self._member.driver, self._peer
        self._training.check_channel(self)
        if self._mixed_at >= 0:
            self._last, self._mixed_at = (self._mixed_at, self._notes.settings), -1
            self._settings.note(peer.roster.id, *self._last)
            self._forget_shares()
        with driver.turn(idle=True):
            ready = sorted(peer.mail.ready(driver.now()), key=lambda each: self._of(each[0]).turn)
            chosen = []
            for link, card in ready[:1] if self._tracker else ready:
                tracked = self._generation is not None and self._of(link).credit > 0
                link.carried |= tracked  # now, as the link may be lost before the update is posted
                chosen.append(Recipient(link, card, _SHARE * self._hasten(card) if tracked else 0))
        return chosen

    def _post(self, recipient: Recipient, buffers: list[np.ndarray], whole: bool = False) -> None:
        (link, card, share), books = recipient, self._of(recipient.link)
        books.turn = self._turns = self._turns + 1
        books.credit -= bool(share)
        about = card.session, self._generation or 0, self._peer.work, link.posted, whole, bool(share)
        with self._member.driver.turn():
            if not link.is_closed:
                link.posted += 1
                link.post(Update(sum(map(len, buffers)), *about, *self._last), buffers)

    def _finish(self) -> None:
        peer, tracker, progress = self._peer, self._tracker, self._training.progress
        self._training.check_channel(self)
        with self._member.turn(fresh=True):
            self._training.begin_step()
            self._training.keep_close()
            arrivals, self._neighbors = peer.mail.take(), peer.mail.neighbors()
            generation, self._count, self._degree = (
                peer.mail.generation,
                len(peer.roster.fellows),
                len(peer.links),
            )
        if tracker:
            # Nodes that have finished leave at once, which must not disturb a slower one's last steps.
            is_ending = self._generation is not None and progress.is_ending
            tracker.afresh = generation != self._generation and not is_ending
            if tracker.afresh:
                self._generation = generation
                self._forget_shares()
        self._mixed_at = self._notes.round if progress.total is None else progress.position
        for link, update, data in arrivals:
            if not self._of(link).is_spoiled:
                self._read(link, update, data)
        self._slowed, self._haste = 1 / self._haste, 1.0
        peer.work += self._count

    def _accept(self, link: Connection, update: Update) -> Verdict:
        books = self._of(link)
        self._settings.note(link.peer, update.step, update.settings)
        # Work counts the steps of all nodes, so a node that went on alone does not pass for the most recent.
        lag = (self._peer.work - update.work) / self._count
        books.in_step, books.credit = books.in_step or abs(lag) <= _IN_STEP, min(books.credit + 1, _CREDIT)
        if has_share := update.tracked and update.generation == self._generation:
            self._hasten(self._peer.roster.cards.get(link.peer))
        weight = _SHARE / (1 + abs(lag) / _STALE)
        return Verdict(weight if lag >= 0 else 1 - weight, abs(lag) <= 2 * _STALE, has_share)

    def _hasten(self, other: Card | None) -> float:
        """A slow node's links carry fewer shares. Larger ones keep its correction from lagging."""
        assert self._tracker is not None
        haste = min(self._training.slowness(other), self._tracker.most_haste)
        self._haste = max(self._haste, haste)
        return haste

    def _expel(self, link: Connection) -> None:
        with self._member.driver.turn():
            self._peer.expel(link, "an update that does not fit the model")

    def _reject(self, link: Connection, in_tracker: bool) -> None:
        """When that node leaves, the corrections restart, which makes up for the shares that were ignored."""
        self._books[link] = Books(is_spoiled=True)
        lane = "tracker" if in_tracker else "parameters"
        reason = (
            f"it sent values that are not finite (NaN or inf) in its {lane}, which {self._member.name} "
            "refused. Check its data and its lr. When it is started again, it catches up from the others"
        )
        with self._member.driver.turn():
            self._peer.dismiss(link.peer, reason)

    def _of(self, link: Connection) -> Books:
        return self._books.get(link) or self._books.setdefault(link, Books())
