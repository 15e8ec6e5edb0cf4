"""Which run a node trains, and giving a run's state to those that lack it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar

from ...._errors import CommunicationError, Disagreement
from ...protocol._connection import Connection
from ...protocol._mail import is_responsive
from ...protocol._messages import NEVER, Card, Spot
from .._member import Member
from .._progress import Progress
from .._quorum import wait_for_quorum
from ._copies import Download, Keeper, Uploads
from ._runs import Run, intrusion

_TRIES = 4  # at least, as a pause at either end breaks off a copy too
_CALL_IT = "Call torchgt.catch_up({'model': model, 'optimizer': optimizer}, comm) before the loop"


class Handover:
    """A run is named after the process that began it. `Run` says which of two goes on when they meet.

    Attributes:
        keepers_for: Set by the layer that knows optimizers. It gives a keeper for each one on this network.
        saved: The name and birth of the run whose checkpoint has been loaded, if any.
        is_outdated: This node must copy a neighbor: it is left out, or missed a change of what is trained.
    """

    keepers_for: ClassVar[Callable[["Handover"], Sequence[Keeper]]]

    def __init__(self, member: Member, progress: Progress) -> None:
        self._member, self._progress, self._peer, self._roster = member, progress, member.peer, member.roster
        self.keeper: Keeper | None = None
        self.saved: tuple[str, float] | None = None
        self.is_outdated = False
        self._flawed: dict[str, str] = {}  # by their ids, what was not finite in some donors' states
        self._uploads = Uploads(member, progress)
        progress.before_loop, progress.before_step = self.ensure_start, self.get_ready
        progress.at_rest, self._peer.on_request = self.serve, self._asked

    def ensure_start(self) -> None:
        """A program that trains without calling `catch_up` gets the call for its optimizer."""
        if self._roster.own.run or self._peer.settings.num_nodes == 1:
            return
        if len(keepers := Handover.keepers_for(self)) == 1 and self._progress.total is None:
            self.catch_up(keepers[0])
        elif keepers:
            raise Disagreement(
                f"the model of {self._member.name} may differ from the other nodes'. {_CALL_IT}"
            )

    def note_save(self) -> None:
        """From now on, no other run may replace this one."""
        with self._member.driver.turn():
            if self._roster.own.run:
                self._roster.publish(saved=True)

    def catch_up(self, keeper: Keeper) -> None:
        member, roster = self._member, self._roster
        if self._progress.total is not None:
            raise RuntimeError("catch_up() belongs before the loop over comm.steps(), not inside it")
        before = self.keeper
        self.keeper = self._progress.schedules.schedulers = keeper
        try:
            if not roster.own.run:
                # A newcomer's tensors may be uninitialized. They will do unless they are to begin the run.
                if (flaw := keeper.flaw()) and self.saved:
                    raise FloatingPointError(
                        f"in the checkpoint that {member.name} has loaded, {flaw}. Load an earlier one, "
                        "or none, to take the other nodes' state"
                    )
                with member.turn():
                    roster.publish(offer=0 if flaw else 1 + 2 * self._progress.position + bool(self.saved))
                wait_for_quorum(member, lambda: None)
                self._find_start(flaw)
        except BaseException:
            self.keeper = self._progress.schedules.schedulers = before
            raise
        finally:
            with member.driver.turn():
                roster.publish(offer=-1)

        def all_have_it() -> bool:
            cards = roster.of(roster.reachable)
            return all(card.offer < 0 for card in cards) or any(card.begun and card.run for card in cards)

        with member.turn():  # so that in a new run, nobody starts before the others have its start
            member.wait(all_have_it, progress=member.transfers)
        self.follow()

    def _find_start(self, flaw: str) -> None:
        member, roster, driver = self._member, self._roster, self._member.driver
        patience, lost = driver.now() + member.timeout, ""
        failed: dict[str, list[float]] = {}  # when each donor's copies broke off
        self._flawed.clear()

        def can_decide() -> bool:
            if self._donors():
                return True
            trained = [card for card in roster.present() if card.run and card.id not in self._flawed]
            if trained or not roster.is_settled(driver.now()):
                return False
            # The node with the best start begins the run, once all have said what they have.
            cards = [each for each in roster.present() if each.offer >= 0 or not each.begun]
            if driver.now() < patience and any(card.offer < 0 for card in cards):
                return False
            return bool(lost) or max(cards, key=lambda card: (card.offer, -card.node)).id == roster.id

        while True:
            with member.turn(fresh=True):
                if not member.wait(can_decide, 2 * member.timeout, member.transfers):
                    raise CommunicationError(
                        f"{member.name} found no neighbor to catch up from. Have every node call "
                        "catch_up, and check that this one can be linked to a node that is training"
                    )
                donors = self._donors()
                if self.saved:
                    own = Run(*self.saved, live=driver.date(), saved=True)
                    donors = [each for each in donors if each[1].run == own.run] or donors
                    for link, card in donors:
                        if card.run != own.run and not Run.of(card, link.skew).yields_to(own):
                            raise intrusion(member.name, self._roster.name(card.node))
                if not donors and lost:
                    raise CommunicationError(
                        f"{lost}, and no other node has it. Start again when one is back"
                    )
                if not donors and flaw:
                    raise FloatingPointError(
                        f"{member.name} cannot begin a run, as {flaw}. Check its initial values"
                    )
                if not (donors and self._is_behind(*donors[0])):
                    name, born = self.saved or (roster.id, driver.date())
                    run = Run(name, born, driver.date(), bool(self.saved))
                    if donors and donors[0][1].run == name:
                        run = dataclasses.replace(run, live=Run.of(donors[0][1], donors[0][0].skew).live)
                    return self._take_up(
                        run, self._progress.position, donors[0][0] if donors else None, NEVER
                    )
            link, card = donors[0]
            donor = roster.name(card.node)
            if self._copy_from(link, card):
                return
            (times := failed.setdefault(card.id, [])).append(driver.now())
            if len(times) >= _TRIES and times[-1] - times[0] >= member.timeout:
                raise CommunicationError(
                    f"{member.name} has tried for over {member.timeout:g} s to copy the run's state "
                    f"from {self._roster.name(card.node)}, but the link keeps failing. Check that link, or "
                    "raise timeout"
                )
            lost = f"{self._roster.name(card.node)} went away while {member.name} was copying the run's state"
            if card.id in self._flawed:
                lost = f"the run's state is not finite on {donor}, where {self._flawed[card.id]}"

    def _donors(self) -> list[tuple[Connection, Card]]:
        """The neighbors that have a run: of the oldest first, and among those, who is furthest on."""
        now, cards, ranked = self._member.driver.now(), self._roster.cards, []
        for link in self._peer.links.values():
            if (
                (card := cards.get(link.peer))
                and card.run
                and not (card.flaw or card.id in self._flawed)
                and (status := link.status)
                and status.run == card.run
            ):
                further = [-each for each in (*card.changed, status.front[0], status.work)]
                ranked.append(
                    ((card.born - link.skew, card.run), not is_responsive(link, now), further, link)
                )
        oldest = min((each[0] for each in ranked), default=(0, ""))[1]
        ranked.sort(key=lambda each: (each[0][1] != oldest, *each[1:3]))
        return [(link, cards[link.peer]) for *_, link in ranked]

    def _is_behind(self, link: Connection, card: Card) -> bool:
        own, position = self._roster.own, self._progress.position
        if own.run == card.run:
            return self.is_outdated and (bool(own.flaw) or card.changed > own.changed)
        if own.run:
            return Run.of(own).yields_to(Run.of(card, link.skew))
        if not self.saved:
            return True
        if self.saved[0] != card.run:
            return False
        number, _, begun = link.status.front if link.status else NEVER
        return number + begun > position or not position

    def get_ready(self) -> None:
        """Between steps. Once the loop is ending, nodes that have finished it may have left."""
        self.follow()
        if not self._progress.is_ending:
            wait_for_quorum(self._member, self._follow_and_serve)

    def _follow_and_serve(self) -> None:
        self.follow()
        self.serve()

    def follow(self) -> None:
        """Go over to an older run, if a neighbor has one and this run has saved nothing."""
        member, own = self._member, self._roster.own
        with member.driver.turn(idle=True):
            strangers = any(card.run not in ("", own.run) for card in self._roster.of(self._peer.links))
            donors = self._donors() if strangers or self.is_outdated else []
        if not donors:
            return
        if not self._is_behind(*donors[0]):
            for link, card in donors:
                if Run.of(own).intrudes_on(Run.of(card, link.skew)):
                    with member.turn():
                        self._peer.fail(intrusion(member.name, self._roster.name(card.node)))
                    member.check()
            return
        link, card = donors[0]
        if self.keeper is None:
            raise Disagreement(
                f"{self._roster.name(card.node)} is training a model that {member.name} does not have yet. "
                f"{_CALL_IT}"
            )
        with member.turn():  # the donor may be in a meeting, where it must not wait for this node
            self._roster.publish(since=(self._progress.spot[0] + 1, 0, 0))
        if not self._copy_from(link, card):
            with member.turn():
                self._roster.publish(since=own.since)
        elif own.run != card.run:
            text = "met a run that began before its own, and has taken that run's state from %s"
            self._roster.warn(text, self._roster.name(card.node))

    def _copy_from(self, link: Connection, card: Card) -> bool:
        """False if that node went away, or its state is not finite."""
        member, keeper, driver = self._member, self.keeper, self._member.driver
        assert keeper is not None
        download = Download(member, link, card.node, keeper)
        if (reply := download.run()) is None:
            return False
        link = download.link
        header, data = reply
        if header.refusal or not header.run:
            raise Disagreement(
                f"{member.name} cannot join the run of {self._roster.name(card.node)}: {header.refusal}"
            )
        if header.flaw:
            self._flawed[card.id] = header.flaw
            return False
        with driver.steady:
            keeper.restore(data)
            with member.turn(fresh=True):
                self._peer.work = header.work
                saved = bool(self.saved and self.saved[0] == header.run)
                run = Run(header.run, header.born - link.skew, header.live - link.skew, saved)
                self._take_up(run, header.position, link, header.changed)
        self._roster.info(
            "caught up from %s, at step %d", self._roster.name(card.node), self._progress.position
        )
        return True

    def _take_up(self, run: Run, position: int, link: Connection | None, changed: Spot) -> None:
        roster, status = self._roster, link.status if link else None
        self.is_outdated = False
        self._flawed.clear()
        self._peer.mail.reset(0)
        self._peer.meetings.clear()
        if run.run != roster.own.run:
            self._peer.archive.clear()
        saved = run.saved or any(card.saved and card.run == run.run for card in roster.cards.values())
        roster.publish(
            **dataclasses.asdict(run) | {"saved": saved}, offer=-1, layout="", changed=changed, flaw=""
        )
        front = (status.front, status.ticks) if status and status.run == run.run else ((0, 0, 0), ())
        self._progress.join_at(position, *front)

    def _asked(self) -> None:
        """Inside the loop, the training thread answers between steps. Outside, it may be doing anything."""
        if self._progress.total is None:
            self._member.driver.aside(lambda: self.serve(lambda: self._progress.total is None))

    def serve(self, may: Callable[[], bool] = lambda: True) -> None:
        self._uploads.serve(self.keeper, may)
