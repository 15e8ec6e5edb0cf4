"""Mixing among nodes that step at their own pace: the parameters are pulled, and the tracker is pushed."""

import dataclasses
import weakref
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....compression import Compressor
from ..._exchange._plain import Channel, Lane
from ..._protocol._network import Network
from ..._protocol._notes import Notes
from ..protocol._connection import Connection
from ..protocol._messages import Card, Update
from ._codes import Code, compressors_for, is_finite
from ._settings import SettingsWatch
from ._training import Training

SHARE = 0.5  # of the tracker that an update carries, and of the way to its parameters that a reader goes
_CREDIT = 2  # shares that a node may send on a link beyond the updates that it has had back
_STALE = 4  # steps by which parameters must be older than a node's own to count half as much
_IN_STEP = 32


@dataclasses.dataclass
class _Books:
    """What a channel remembers of one link.

    Attributes:
        session: The neighbor's, in which it has been sent `told`.
        told, heard: Each end's parameters as the other knows them, where that must be kept.
        is_spoiled: It has carried values that are not finite, and nothing from it is used any more.
    """

    session: int = -1
    told: Tensor | None = None
    heard: Tensor | None = None
    credit: int = _CREDIT
    turn: int = 0
    in_step: bool = False
    is_spoiled: bool = False


class OpenChannel(Channel):
    """With a tracker, a step sends to one neighbor, and each update that arrives is used once:

        x += w (x_j - x),    and the tracker's change is the shares received less the shares sent

    A link carries as many shares one way as updates the other, so they do not pile up on a slow node. The
    weight w is a half for parameters as recent as the node's own, and less or more for older or newer ones.

    With no tracker, using each update once would give fast nodes' data more weight. So every step pulls
    toward the latest parameters of all neighbors, with Metropolis weights, and comes to rest at the same
    point as in lockstep.

    Attributes:
        distance: The squared distance to the last parameters received, if a monitor wants it.
    """

    in_parts = False

    def __init__(
        self,
        network: Network,
        training: Training,
        lanes: Sequence[Lane],
        dtype: torch.dtype,
        device: torch.device,
        compressor: Compressor | None,
    ) -> None:
        self.lanes, self.state = lanes, {}
        self._network, self._training, self._dtype, self._device = network, training, dtype, device
        self._member = training.member
        for lane in lanes:
            lane.sent = self._zeros(1, lane.size)
        self._x, self._tracker = lanes[0], lanes[1] if len(lanes) > 1 else None
        for_x, for_tracker = compressors_for(compressor, self._tracker is not None)
        like = self._x.sent
        self._whole, self._change = Code("parameters", like, None), Code("parameters", like, for_x)
        self._share = Code("tracker", like, for_tracker)
        self._pull = torch.zeros_like(like)  # and scratch, between a step's end and the next one's mixing
        self._push = torch.zeros_like(like) if self._tracker else like
        self._books: weakref.WeakKeyDictionary[Connection, _Books] = weakref.WeakKeyDictionary()
        self._generation: int | None = None
        self._turns, self._haste = 0, 1.0
        self._notes, self._mixed_at = Notes(), -1
        self._last: tuple[int, Any] = -1, (0, 0)  # the last step that was finished, and its settings
        self._settings = SettingsWatch(self._member)
        self.distance: float | None = None

    def join(self, description: Mapping[str, Any], summary: str, notes: Notes) -> None:
        self._notes = notes
        longest = max(self._whole.size, self._change.size) + self._share.size
        self._books.clear()
        self._generation = None
        self._training.announce(self, description, summary, longest)

    def leave(self) -> None:
        """The others restart their corrections when its links close."""

    def discard(self) -> None:
        """What has been sent stays on the books."""

    def start(self, round_: int, checksum: int = 0) -> None:
        member, peer = self._member, self._member.peer
        self._training.check_channel(self)
        if self._mixed_at >= 0:
            self._last, self._mixed_at = (self._mixed_at, self._notes.settings), -1
            self._settings.note(peer.roster.id, *self._last)
            if self._tracker:
                self._push.zero_()
        with member.driver.turn(idle=True):
            ready = sorted(peer.mail.ready(member.driver.now()), key=lambda each: self._of(each[0]).turn)
            chosen = ready[:1] if self._tracker else ready
            tracked = {link: self._generation is not None and self._of(link).credit > 0 for link, _ in chosen}
            for link in tracked:
                link.carried |= tracked[link]  # now, as the link may be lost before the update is posted
        for link, card in chosen:
            update, buffers = self._write(link, card, tracked[link])
            with member.driver.turn():
                if not link.is_closed:
                    link.posted += 1
                    link.post(update, buffers)

    def _write(self, link: Connection, card: Card, tracked: bool) -> tuple[Update, list[np.ndarray]]:
        books, x, number = self._of(link), self._x.sent, link.posted
        books.turn = self._turns = self._turns + 1
        if whole := books.told is None or books.session != card.session:
            books.session, books.told = card.session, None if self._change.is_exact else x.clone()
            buffers = [self._whole.write(x, number)]
        else:
            assert books.told is not None
            buffers = [self._change.write(torch.sub(x, books.told, out=self._pull), number, books.told)]
        if tracked and self._tracker:
            books.credit -= 1
            size = SHARE * self._share.gamma * self._hasten(card)
            share = torch.mul(self._tracker.sent, size, out=self._pull)
            buffers.append(self._share.write(share, number))
            if not self._share.is_exact:
                self._share.add_to(share.zero_(), buffers[-1], number)
            self._push.sub_(share)
        about = card.session, self._generation or 0, self._member.peer.work, number, whole, tracked
        return Update(sum(map(len, buffers)), *about, *self._last), buffers

    def finish(self) -> None:
        member, peer, tracker = self._member, self._member.peer, self._tracker
        self._training.check_channel(self)
        with member.turn(fresh=True):
            self._training.begin_step()
            self._training.keep_close()
            arrivals, neighbors = peer.mail.take(), peer.mail.neighbors()
            generation, count, degree = peer.mail.generation, len(peer.roster.fellows), len(peer.links)
        if tracker:
            # Nodes that have finished leave at once, which must not disturb a slower one's last steps.
            is_ending = self._generation is not None and self._training.progress.is_ending
            tracker.afresh = generation != self._generation and not is_ending
            if tracker.afresh:
                self._generation = generation
                self._push.zero_()
            tracker.change = self._push, 1.0
        progress = self._training.progress
        self._mixed_at = self._notes.round if progress.total is None else progress.position
        x = self._pull.copy_(self._x.sent)
        for link, update, data in arrivals:
            self._use(link, update, data, x, count)
        if not tracker:
            for link, card in neighbors:
                if (books := self._of(link)).in_step and books.heard is not None:
                    weight = self._change.gamma / (1 + max(degree, len(card.links)))
                    x.add_(books.heard - self._x.sent, alpha=weight)
        else:
            tracker.unrepaid, self._haste = (self._push, 1 / self._haste), 1.0
        self._x.change = x.sub_(self._x.sent), 1.0
        peer.work += count

    def restart(self, names: Collection[str], columns: slice) -> None:
        super().restart(names, columns)
        with self._member.driver.turn():
            self._member.peer.mail.restart()

    def _use(self, link: Connection, update: Update, data: np.ndarray, x: Tensor, count: int) -> None:
        books, peer = self._of(link), self._member.peer
        if books.is_spoiled:
            return
        code = self._whole if update.whole else self._change
        fits = len(data) == code.size + update.tracked * self._share.size
        if (
            not fits
            or not (update.whole or books.heard is not None)
            or (update.tracked and not self._tracker)
        ):
            with self._member.driver.turn():
                return peer.expel(link, "an update that does not fit the model")
        if update.whole:
            theirs = code.read(data[: code.size], x, update.number)
            books.heard = None if self._tracker and self._change.is_exact else theirs.clone()
        else:
            assert books.heard is not None
            theirs = books.heard
            code.add_to(theirs, data[: code.size], update.number)
        share = self._share.read(data[code.size :], x, update.number) if update.tracked else None
        for name, values in ("parameters", theirs), ("tracker", share):
            if values is not None and not is_finite(values):
                return self._reject(link, f"it sent values that are not finite (NaN or inf) in its {name}")
        self._settings.note(link.peer, update.step, update.settings)
        if self._training.measures:
            self.distance = torch.dist(theirs, self._x.sent).item() ** 2
        # Work counts the steps of all nodes, so a node that went on alone does not pass for the most recent.
        lag = (peer.work - update.work) / count
        books.in_step = books.in_step or abs(lag) <= _IN_STEP
        if self._tracker or not books.in_step:
            weight = SHARE / (1 + abs(lag) / _STALE)
            x.lerp_(theirs, code.gamma * (weight if lag >= 0 else 1 - weight))
        peer.work = max(peer.work, update.work)
        books.credit = min(books.credit + 1, _CREDIT)
        if share is not None and update.generation == self._generation:
            self._push.add_(share)
            self._hasten(peer.roster.cards.get(link.peer))

    def _hasten(self, other: Card | None) -> float:
        """A slow node's links carry fewer shares. Larger ones keep its correction from lagging."""
        assert self._tracker is not None
        haste = min(self._training.slowness(other), self._tracker.most_haste)
        self._haste = max(self._haste, haste)
        return haste

    def _reject(self, link: Connection, fault: str) -> None:
        """When that node leaves, the corrections restart, which makes up for the shares that were ignored."""
        self._books[link] = _Books(is_spoiled=True)
        advice = "Check its data and its lr. When it is started again, it catches up from the others"
        with self._member.driver.turn():
            self._member.peer.dismiss(link.peer, f"{fault}, which node {self._member.node} refused. {advice}")

    def _of(self, link: Connection) -> _Books:
        return self._books.get(link) or self._books.setdefault(link, _Books())
