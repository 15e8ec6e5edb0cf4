"""The three letters of a meeting, and handing on a correction.

The caller sends its card. The other end answers with its own card and its code, and the caller closes with
its code. That last letter decides: the meeting counts at both ends if it arrives, and at neither if not. The
caller learns which from an acknowledgment, or if the link is lost, from a receipt on the other's card.
"""

import collections
import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...protocol._connection import Connection, Outgoing
from ...protocol._messages import ANSWER, AWAY, BEQUEST, CALL, CANCEL, CLOSE, REFUSE, Card, Letter
from .._training import Training
from ._load import Load
from ._partners import Watch
from ._records import Fragments, Meeting
from ._schedule import Schedule

_DOUBT = 3  # silences, after which a receipt is no longer waited for
_BEQUESTS_AT_ONCE = 3


class Pairs:
    """All of it runs in the training thread, which holds the network's lock only to take and post letters."""

    def __init__(self, training: Training, fragments: Fragments, period: int) -> None:
        self._training, self._fragments, self._member = training, fragments, training.member
        self._peer, self._roster, self._mail = (peer := training.member.peer), peer.roster, peer.mail
        self.schedule = Schedule(fragments.count, period, peer.work, peer.draws)
        each = (sum(fragments.sizes(fragment)[:2]) for fragment in range(fragments.count))
        self._load, self._watch = Load(self._roster, self.schedule, sum(each)), Watch(peer)
        self._meetings: dict[tuple[Connection, int], Meeting] = {}
        self._neighbors: dict[Connection, Card] = {}  # those that hold meetings
        self._backlogs: dict[Connection, int] = {}
        self._generation = self._session = 0
        self._is_torn = self._is_leaving = False
        self._unsent = set[int]()  # fragments that have some of the correction, when leaving

    @property
    def distance(self) -> float | None:
        return self._fragments.distance

    def join(self, description: Mapping[str, Any], summary: str, longest: int) -> None:
        self._training.announce(self, description, summary, longest)
        self._generation, self._session = self._mail.generation, self._roster.own.session

    def check(self) -> None:
        """Before a step changes anything."""
        self._training.check_channel(self)
        with self._member.turn():
            self._training.begin_step()

    def advance(self) -> None:
        """After a step."""
        schedule, roster = self.schedule, self._roster
        with self._member.turn(fresh=True):
            schedule.tick(self._training.slowness(), len(roster.fellows))
            if self._watch.misses_one(schedule.clock, schedule.round_steps):
                self._restart()
        self._read_letters()
        self._call()
        self._load.note_step(self._backlogs.values(), self._member.driver.now())
        busy, loads = self._busy(), collections.Counter(link for link, _ in self._meetings)
        free = sum(1 << i for i in range(self._fragments.count) if i not in busy and schedule.is_free(i, 1))
        with self._member.driver.turn():
            self._peer.work = max([self._peer.work, *(turn.work for turn in schedule.turns)])
            for link in self._peer.links.values():
                link.free = free if self._load.has_room(link, loads[link]) else 0

    def abandon(self) -> None:
        """The anchors are about to be overwritten."""
        for meeting in list(self._meetings.values()):
            self._release(meeting)
        for turn in self.schedule.turns:
            turn.is_unmet = False

    def _restart(self) -> None:
        """Within a turn."""
        self._mail.generation = max(self._mail.generation, self._generation + 1)

    @contextlib.contextmanager
    def _whole(self) -> Iterator[None]:
        """If the block is interrupted, as by Ctrl-C, this node's part of the sum cannot be trusted."""
        was_torn, self._is_torn = self._is_torn, True
        if was_torn:
            with self._member.driver.turn():
                self._restart()
        yield
        self._is_torn = False

    def _busy(self) -> set[int]:
        return {meeting.fragment for meeting in self._meetings.values() if meeting.moves}

    def _read_letters(self) -> None:
        roster, mail = self._roster, self._mail
        with self._whole():
            with self._member.driver.turn(idle=True):
                letters, generation = mail.letters.take(), mail.generation
                self._neighbors = {
                    link: card for link, card in mail.neighbors() if self._takes_part(link, card)
                }
                self._backlogs = {link: link.backlog() for link in self._neighbors}
                fates = {
                    each: self._fate(each, roster.cards.get(each.link.peer))
                    for each in self._meetings.values()
                }
                if generation != self._generation:
                    mail.letters.partners.clear()
            if generation != self._generation:
                self._generation = generation
                self._fragments.restart()
            for meeting in [each for each in fates if each.closing and fates[each]]:
                self._finish(meeting)
            for link, letter, data in letters:
                self._read(link, letter, data)
            for meeting in [each for each in self._meetings.values() if each in fates]:
                if fates[meeting] is False:
                    self._forget(meeting)
                elif meeting.link not in self._neighbors:
                    self._release(meeting)

    def _takes_part(self, link: Connection, card: Card) -> bool:
        is_willing = link.status is not None and link.status.free >= 0 and not link.status.resting
        return is_willing and card.layout == self._roster.own.layout and not card.idle

    def _fate(self, meeting: Meeting, card: Card | None) -> bool | None:
        """Within a turn: whether it counts, or None if that is still open."""
        link = meeting.link
        if meeting.closing is None:
            return False if link.is_closed or (card and card.session != meeting.letters[0].session) else None
        if (fate := link.has_arrived(meeting.closing, card)) is not None or not link.is_closed:
            return fate
        if meeting.generation != self._generation:
            return False
        # While the other end is away it cannot tell, and the watch on partners settles the matter.
        if link.peer not in self._roster.fellows:
            link.heard = self._member.driver.now()
        elif self._member.driver.now() - link.heard > _DOUBT * self._peer.settings.silence:
            self._restart()
        return None

    def _read(self, link: Connection, letter: Letter, data: np.ndarray) -> None:
        fragment, stage = letter.fragment, letter.stage
        card, code, correction = (
            self._fragments.sizes(fragment) if 0 <= fragment < self._fragments.count else (0, 0, 0)
        )
        sizes = {CALL: card, REFUSE: 0, ANSWER: card + code, CANCEL: 0, CLOSE: code, BEQUEST: correction}
        meeting = self._meetings.get((link, letter.seed))
        if not card or len(data) != sizes.get(stage) or (meeting and meeting.fragment != fragment):
            with self._member.driver.turn():
                self._restart()
                self._peer.expel(link, "a letter that does not fit the model")
        elif stage in (CALL, ANSWER) and not self._fragments.is_sound(fragment, data[:card]):
            self._post(link, self._letter(link, REFUSE if stage == CALL else CANCEL, fragment, letter.seed))
            self._forget(meeting)
        elif stage == BEQUEST:
            self._inherit(link, letter, data)
        elif meeting is None:
            if stage == CALL:
                self._answer(link, letter, data)
        elif stage == ANSWER and meeting.is_caller and not meeting.closing:
            self._close(meeting, letter, data[:card], data[card:])
        elif stage == CLOSE and not meeting.is_caller:
            meeting.codes.append(data)
            self._finish(meeting)
        elif stage in (REFUSE, CANCEL) and not meeting.closing:
            self._forget(meeting)

    def _call(self) -> None:
        schedule, busy = self.schedule, self._busy()
        loads = collections.Counter(link for link, _ in self._meetings)
        for fragment in (each for each in schedule.wanted() if each not in busy):
            offers = {link: max(link.status.free, 0) for link in self._neighbors if link.status}
            links = {
                link.peer: link
                for link, offer in offers.items()
                if offer >> fragment & 1 and self._load.has_room(link, loads[link])
            }
            if link := links.get(schedule.choose(fragment, list(links), len(self._neighbors))):
                meeting = self._open(link, fragment, self._peer.draws.getrandbits(60), self._generation, CALL)
                self._post(link, meeting.letters[0], *meeting.cards, first=True)
                loads[link] += 1
            elif not self._neighbors:
                self._end_round(fragment)
                schedule.move_on(fragment)

    def _end_round(self, fragment: int) -> None:
        if self.schedule.end_round(fragment):
            self._fragments.end_round(fragment, self.schedule.turns[fragment].steps, self.schedule.slowness)

    def _open(self, link: Connection, fragment: int, seed: int, generation: int, stage: int) -> Meeting:
        self._end_round(fragment)
        turn, (card, code, _) = self.schedule.turns[fragment], self._fragments.sizes(fragment)
        meeting = Meeting(link, fragment, seed, generation, stage == CALL)
        meeting.cards.append(self._fragments.card(meeting))
        size, steps = card + code * (stage == ANSWER), turn.steps * len(self._roster.fellows)
        meeting.letters.append(self._letter(link, stage, fragment, seed, size, work=turn.work, steps=steps))
        self._meetings[link, seed] = meeting
        return meeting

    def _answer(self, link: Connection, call: Letter, card: np.ndarray) -> None:
        fragment = call.fragment
        own = next(
            (each for each in self._meetings.values() if each.fragment == fragment and each.moves), None
        )
        # Of two nodes that call each other, the one with the lower id goes on, and refuses the other's call.
        if own and own.link is link and own.is_caller and not own.closing and link.peer < self._roster.id:
            self._release(own)
            own = None
        if own or self._is_leaving or link.is_closed or not self.schedule.is_free(fragment):
            self._post(link, self._letter(link, REFUSE, fragment, call.seed), first=True)
            return
        meeting = self._open(link, fragment, call.seed, call.generation, ANSWER)
        meeting.letters.append(call)
        meeting.cards.append(card)
        meeting.codes.append(self._fragments.code(meeting))
        link.needs_receipt = True
        self._post(link, meeting.letters[0], meeting.cards[0], meeting.codes[0])

    def _close(self, meeting: Meeting, answer: Letter, card: np.ndarray, code: np.ndarray) -> None:
        link = meeting.link
        meeting.letters.append(answer)
        meeting.cards.append(card)
        meeting.codes = [self._fragments.code(meeting), code]
        about = {"session": meeting.letters[0].session, "generation": meeting.generation}
        letter = self._letter(link, CLOSE, meeting.fragment, meeting.seed, len(code), **about)
        self._note_partners(meeting.generation, link.peer)
        meeting.closing = self._post(link, letter, meeting.codes[0])

    def _finish(self, meeting: Meeting) -> None:
        link, fragment, schedule = meeting.link, meeting.fragment, self.schedule
        self._note_partners(meeting.generation, link.peer)
        self._fragments.finish(meeting, meeting.generation == self._generation)
        self._unsent.add(fragment)
        under_way = sum(each is link for each, _ in self._meetings)
        self._load.note_meeting(link, under_way, self._backlogs)
        del self._meetings[link, meeting.seed]
        if meeting.moves:
            schedule.note_partner(fragment, link.peer, self._roster.own.links)
            schedule.catch_up(fragment, meeting.lead, meeting.trust)
            schedule.move_on(fragment)

    def _forget(self, meeting: Meeting | None) -> None:
        if meeting and self._meetings.pop((meeting.link, meeting.seed), None) and meeting.moves:
            self.schedule.retry(meeting.fragment)

    def _release(self, meeting: Meeting) -> None:
        """Let its fragment go on without it. Only a caller that has yet to close can call it off."""
        if meeting.is_caller and not meeting.closing:
            self._post(meeting.link, self._letter(meeting.link, CANCEL, meeting.fragment, meeting.seed))
            self._forget(meeting)
        meeting.moves = False

    def _note_partners(self, generation: int, *keys: str) -> None:
        if generation == self._generation:
            with self._member.driver.turn(idle=True):
                self._mail.letters.partners.update(set(keys) - {self._roster.id})

    def _letter(
        self, link: Connection, stage: int, fragment: int, seed: int, size: int = 0, **more: Any
    ) -> Letter:
        card = self._roster.cards.get(link.peer)
        more = {"session": card.session if card else -1, "generation": self._generation, **more}
        return Letter(size, stage=stage, fragment=fragment, seed=seed, **more)

    def _post(self, link: Connection, letter: Letter, *buffers: np.ndarray, first: bool = False) -> Outgoing:
        with self._member.driver.turn():
            return link.post(letter, buffers, first)

    def _inherit(self, link: Connection, letter: Letter, data: np.ndarray) -> None:
        self._note_partners(letter.generation, link.peer, *letter.partners)
        if letter.generation == self._generation:
            self._unsent.add(letter.fragment)
            if not self._fragments.inherit(letter.fragment, data):
                with self._member.driver.turn():
                    self._restart()

    def leave(self) -> None:
        """Hand the correction to a neighbor, and go. If that fails, the others restart theirs."""
        member, roster, mail = self._member, self._roster, self._mail
        # With one other node, its correction should be zero in any case.
        if (
            self._is_torn
            or not mail.letters.partners
            or len(roster.fellows) < 3
            or roster.own.session != self._session
        ):
            return
        self._is_leaving, self._unsent = True, set(range(self._fragments.count))
        with member.turn():
            roster.publish(since=AWAY)
            for link in self._peer.links.values():
                link.free = -1
            heirs = [(link, card) for link, card in mail.neighbors() if self._may_inherit(link)]
        if heirs:
            self.abandon()
            self._bequeath(max(heirs, key=lambda each: each[1].pace)[0])

    def _may_inherit(self, link: Connection) -> bool:
        """It may be waiting at a meeting, but must not be at the end of its loop or past it."""
        card, status = self._roster.cards.get(link.peer), link.status
        if link.is_closed or not (card and status) or card.idle or card.layout != self._roster.own.layout:
            return False
        is_ending = card.spot[0] < self._peer.front[1]
        return status.free >= 0 and not is_ending and (card.spot[1] > 0 or not status.resting)

    def _bequeath(self, heir: Connection) -> None:
        member, mail, generation = self._member, self._mail, self._generation
        deadline, sent = member.driver.now() + member.timeout, list[Outgoing]()
        while member.driver.now() < deadline and mail.generation == generation and self._may_inherit(heir):
            self._training.note_activity()
            self._read_letters()
            sent[:] = [each for each in sent if not heir.has_arrived(each, None)]
            if self._unsent and len(sent) < _BEQUESTS_AT_ONCE:
                data = self._fragments.bequeath(fragment := self._unsent.pop())
                partners = tuple(sorted(mail.letters.partners))
                sent.append(
                    self._post(
                        heir, self._letter(heir, BEQUEST, fragment, 0, len(data), partners=partners), data
                    )
                )
                continue
            with member.turn(fresh=True):
                if not (sent or mail.letters or any(each.closing for each in self._meetings.values())):
                    self._roster.publish(heir=heir.peer)
                    return self._peer.leave()
                member.wait(lambda: mail.letters or (sent and heir.has_arrived(sent[0], None)), 0.05)
