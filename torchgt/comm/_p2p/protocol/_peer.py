"""One node's side of the protocol: greetings, its claim to its place, and the frames that come and go."""

import dataclasses
import itertools
import math
import random
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np
import torch

from ...._utils._memory import memory_of
from ..._errors import CommunicationError, Disagreement
from . import _addresses, _messages
from ._admission import Admission
from ._collectives._archive import Archive
from ._collectives._meetings import Meetings
from ._connection import BEAT_SECONDS, FEW, Connection
from ._dialer import Dialer
from ._driver import HANDSHAKE_FAILED, KEY_REFUSED, Driver
from ._mail import Mail
from ._messages import (
    LAST_RESORT,
    LINK,
    Card,
    Cards,
    Chunk,
    Exclusion,
    Goodbye,
    Hello,
    Inquiry,
    Letter,
    Malformed,
    OtherProtocol,
    Parcel,
    Part,
    Recall,
    Recalled,
    Refusal,
    Reply,
    Request,
    Spot,
    Status,
    Survey,
    Ticks,
    Update,
    Welcome,
    cards_in,
    decode,
    encode,
)
from ._register import Register
from ._roster import Roster, seniority

_REVIEW_SECONDS = 0.1
_CONTESTED_SILENCE = 3.0  # in which a holder must be heard from, once another claims its place
_SAME_CLOCK = 15.0  # a greeting can be this long under way, so a smaller skew cannot be measured
_BACKLOG_SECONDS = 1.0  # after a pause, in which what is heard may have been said long ago
_LONGEST_REQUEST = 2**24
_MOST_ADDRESSES, _MOST_RECEIPTS, _CARDS_AT_ONCE = 4, 16, 7


@dataclasses.dataclass(frozen=True)
class Settings:
    """Attributes:
    allowed, topology: The places that this one may be linked to, or None for any; and a digest of all such.
    addresses: Where others can call this node, as far as it knows. With `advertised`, it learns no more.
    silence: The seconds after which a neighbor that says nothing is dropped.
    register, key: Gives the register as it is now; and this node's public key, if that lists any.
    """

    node: int
    num_nodes: int
    allowed: Collection[int] | None
    topology: str
    seeds: Sequence[str]
    addresses: tuple[str, ...]
    advertised: bool
    silence: float
    register: Callable[[], Register]
    key: str


class Peer:
    """Attributes:
    links: The connections to neighbors, by their ids. Others are calls, or visits that only trade cards.
    front, ticks, work, resting: What this node's `Status` says.
    on_request: Called when a neighbor asks for the state of the run.
    bytes_sent: The payload of all parcels.
    failure: Why this node has left the network, if it had to.
    """

    def __init__(self, driver: Driver, settings: Settings, draws: random.Random) -> None:
        self.driver, self.settings, self.draws = driver, settings, draws
        name = _messages.new_id(settings.node, draws.getrandbits(64))
        own = Card(name, settings.node, driver.date(), addresses=settings.addresses, key=settings.key)
        self.roster = Roster(own, settings.num_nodes, settings.register())
        self.admission = Admission(self.roster, settings.register)
        self.connections: dict[Hashable, Connection] = {}
        self.links: dict[str, Connection] = {}
        is_own = {seed: seed in settings.addresses for seed in settings.seeds}
        # A name of this node's may stand for others too.
        seeds = [seed for seed in is_own if not (is_own[seed] and driver.is_one_host(seed))]
        self.dialer = Dialer(self.roster, seeds, settings.allowed, draws)
        self.mail, self.meetings = Mail(self.roster, self.links), Meetings(self.roster, self.links)
        self.archive = Archive(self.roster)
        self.front: Spot = 0, 0, 0
        self.ticks: Ticks = ()
        self.work, self.resting = 0, False
        self.on_request: Callable[[], None] = lambda: None
        self.on_review: list[Callable[[float], None]] = []
        self.failure: Exception | None = None
        self.may_be_alone = not settings.seeds or any(is_own.values())
        self.introduced = False
        self.bytes_sent = 0
        self._calls = itertools.count()
        self._next_review = 0.0
        self._in_company = math.inf  # when this process was last awake, if it had fellows then
        self._longest_part = int(min(memory_of(torch.device("cpu")), 2**40)) // 4

    def knows(self, key: str) -> bool:
        return self.admission.knows(key)

    def received(self, handle: Hashable, frame: bytes | memoryview, host: str, key: str) -> None:
        connection, now = self.connections.get(handle), self.driver.now()
        try:
            message, payload = decode(frame)
            if connection is None:
                self._answer(handle, message, host, key, now)
            elif key != connection.key:  # a caller can choose its handle, and so take one that has just gone
                raise Malformed("frames under another member's key")
            elif type(message) is Exclusion:
                self._hear_exclusion(connection, message.reason)
            elif type(message) is Goodbye:
                self._drop(connection, "it said goodbye")
            elif not connection.peer:
                self._hear_answer(connection, message)
            else:
                connection.note(message, now)
                self._hear(connection, message, payload, now)
        except Malformed as error:
            if connection is not None:
                self.expel(connection, str(error))
            elif isinstance(error, OtherProtocol):
                self._refuse(handle, "speaks protocol version", _messages.PROTOCOL, error.args[0])

    def closed(self, handle: Hashable, cause: str) -> None:
        if connection := self.connections.get(handle):
            self._drop(connection, cause, is_shut=cause in (HANDSHAKE_FAILED, KEY_REFUSED))

    def resolved(self, name: str, addresses: Sequence[str]) -> None:
        self.dialer.note_addresses(name, addresses)
        self._next_review = 0.0

    def expel(self, connection: Connection, fault: str) -> None:
        who = (
            f"{self.roster.name(connection.node)}, which"
            if connection.peer and connection.key
            else "a node that"
        )
        self.roster.warn("hung up on %s sent %s", who, fault)
        self._drop(connection, f"it sent {fault}")

    def dismiss(self, key: str, reason: str) -> None:
        """Have another process leave the network, with this as its error."""
        roster = self.roster
        dismissed = {other: text for other, text in roster.own.dismissed if other in roster.reachable}
        if key not in dismissed and (card := roster.cards.get(key)):
            roster.warn("%s must leave, as %s", roster.name(card.node), reason)
            roster.publish(dismissed=(*dismissed.items(), (key, _messages.printable(reason))))

    def reach(self, front: Spot, ticks: Ticks) -> None:
        if front > self.front:
            self.front, self.ticks = front, ticks

    def fail(self, error: Exception) -> None:
        self.failure = self.failure or error
        self.leave()

    def leave(self) -> None:
        """Tell the neighbors. Each connection stays until its other end has answered."""
        if self.roster.own.left:
            return
        self._give_receipts(*self.links.values())
        self.roster.publish(left=True, links=())
        for connection in list(self.connections.values()):
            if connection.peer:
                for frame in connection.last_frames(self.roster.own, self.work, self._news()):
                    self.driver.send(connection.handle, frame)
            else:
                self._drop(connection, "this node has left")

    def flush(self) -> None:
        """Act on all that has happened, and send what there is room for."""
        roster, now, count = self.roster, self.driver.now(), -1
        self._notice_pause(now)
        while count != len(self.connections) and not roster.own.left:  # a send may find a link lost
            if (roster.review(now) and len(roster.cards) <= FEW) or now >= self._next_review:
                self._next_review = now + _REVIEW_SECONDS
                self._review(now)
                roster.review(now)
                if roster.own.left:
                    return
            self.meetings.advance(now)
            count, cards, news = len(self.connections), roster.news, self._news()
            roster.news = {}
            for connection in [each for each in self.connections.values() if each.peer]:
                if cards:
                    connection.cards.update((key, None) for key in cards if cards[key] != connection.peer)
                frames = connection.frames(roster.id, roster.cards, self.work, news, now)
                if not all(self.driver.send(connection.handle, frame) for frame in frames):
                    self._drop(connection, "it closed the connection")
                self.bytes_sent, connection.payload = self.bytes_sent + connection.payload, 0
        self._in_company = now if len(roster.fellows) > 1 else math.inf

    def _notice_pause(self, now: float) -> None:
        roster = self.roster
        if now - self._in_company > self.settings.silence - BEAT_SECONDS:
            roster.woke = now
        elif (woke := roster.woke) is not None and any(
            (link.opened >= woke and link.status) or link.heard > woke + _BACKLOG_SECONDS
            for link, _ in self.mail.neighbors()
        ):
            roster.woke = None

    def _news(self) -> tuple[int, str, Spot, Ticks, bool]:
        return self.mail.generation, self.roster.own.run, self.front, self.ticks, self.resting

    def _answer(self, handle: Hashable, hello: Any, host: str, key: str, now: float) -> None:
        settings, own, run = self.settings, self.roster.own, self.roster.register.run
        if type(hello) is Inquiry and self.knows(key) and not own.left:
            self._report(handle)
        elif type(hello) is not Hello or own.left or len(self.connections) > 2 * settings.num_nodes + 16:
            if type(hello) is not Goodbye:
                self.driver.send(handle, encode(Goodbye()))
        elif hello.id == own.id:
            self.may_be_alone |= self.dialer.note_own(hello.dialed)
            self.driver.send(handle, encode(Goodbye()))
        elif reason := self.admission.objection(hello.node, key):
            self.driver.send(handle, encode(Exclusion(_messages.printable(reason))))
        elif hello.run != run:
            self._refuse(handle, "is in the run", repr(run), f"in {hello.run!r}")
        elif hello.num_nodes != settings.num_nodes:
            self._refuse(handle, "has num_nodes", settings.num_nodes, hello.num_nodes)
        elif hello.topology != settings.topology:
            self._refuse(handle, "has the topology", settings.topology, hello.topology)
        elif self._is_of(hello, key):
            skew = hello.clock - self.driver.date()
            skew = 0.0 if abs(skew) < _SAME_CLOCK else skew
            links = hello.need == LAST_RESORT or (hello.need == LINK and self.dialer.has_room_for(hello.id))
            if self.driver.send(handle, encode(Welcome(own.id, own.node, skew, host, links))):
                connection = Connection(handle, None, key, f"{hello.id}-{hello.call}", now)
                self.connections[handle] = connection
                self._learn_address(hello.dialed)
                self._greeted(connection, hello.id, hello.node, skew, links)

    def _report(self, handle: Hashable) -> None:
        roster = self.roster
        cards = roster.current()
        for start in range(0, len(cards), _CARDS_AT_ONCE):
            self.driver.send(
                handle, encode(Cards(), *(card.line for card in cards[start : start + _CARDS_AT_ONCE]))
            )
        self.driver.send(
            handle, encode(Survey(roster.register.run, tuple(card.id for card in roster.present())))
        )

    def _refuse(self, handle: Hashable, what: str, own: object, theirs: object) -> None:
        reason = f"it {what} {own}, and this node {theirs}"
        self.driver.send(handle, encode(Refusal(_messages.printable(reason))))

    def _hear_answer(self, call: Connection, answer: Any) -> None:
        if type(answer) is Refusal:
            self._drop(call, answer.reason, is_shut=True)
            if not (self.roster.own.term or self.introduced or self.settings.key):  # there, all are seeds
                advice = "Give every node the same release of torchgt, run, num_nodes and topology"
                self.fail(Disagreement(f"the node at {call.address} refused: {answer.reason}. {advice}"))
        elif type(answer) is Welcome and answer.id != self.roster.id and self._is_of(answer, call.key):
            if reason := self.admission.objection(answer.node, call.key):
                return self._exclude(call, reason)
            if self.driver.port is not None:
                self._learn_address(_addresses.join(answer.seen, self.driver.port))
            call.peer, call.heard = answer.id, self.driver.now()
            self.dialer.ended(call, call.heard, "")
            self._greeted(call, answer.id, answer.node, -answer.skew, answer.links)
        else:
            raise Malformed("something other than a greeting")

    def _is_of(self, greeting: Hello | Welcome, key: str) -> bool:
        """Whether the process claims the place that its key gives it."""
        is_place = 0 <= greeting.node < self.settings.num_nodes
        is_own = greeting.node == _messages.node_of(greeting.id)
        return is_place and is_own and self.roster.register.admits(greeting.node, key)

    def _hear_exclusion(self, connection: Connection, reason: str) -> None:
        was_link = self.links.get(connection.peer) is connection
        self._drop(connection, reason, is_shut=True)
        if was_link and not self.links and self.roster.own.term:
            self.fail(CommunicationError(f"{reason}. To take part, have every site add it"))

    def _learn_address(self, address: str) -> None:
        known = self.roster.own.addresses
        if not self.settings.advertised and address not in known and _addresses.is_valid(address):
            newest = [address, *known][:_MOST_ADDRESSES]
            newest.sort(key=lambda each: _addresses.is_loopback(_addresses.split(each)[0]))
            self.roster.publish(addresses=tuple(newest))

    def _greeted(self, connection: Connection, peer: str, node: int, skew: float, links: bool) -> None:
        connection.peer, connection.node, connection.skew = peer, node, skew
        connection.cards = dict.fromkeys(card.id for card in self.roster.current())
        if not (links and self.dialer.allows(node)):
            return
        if old := self.links.get(peer):
            # Two nodes may call each other at once. Both then keep the call of the lower id.
            keeps_old = (
                (old.address is not None) == (self.roster.id < peer) != (connection.address is not None)
            )
            self._drop(connection if keeps_old else old, "there is another link")
            if keeps_old:
                return
        self.links[peer] = connection
        self.roster.publish(links=tuple(sorted(self.links)))

    def _hear(self, connection: Connection, message: Any, payload: memoryview, now: float) -> None:
        if type(message) is Status:
            self.mail.generation = max(self.mail.generation, message.generation)
            if message.run == self.roster.own.run:
                self.reach(message.front, message.ticks)
            if message.synced and not self.roster.own.term:
                self.introduced, self._next_review = True, now
        elif type(message) is Cards:
            for card in cards_in(payload):
                if not 0 <= card.node < self.settings.num_nodes:
                    raise Malformed("an impossible node number")
                if card.id == connection.peer and card.key != connection.key:
                    raise Malformed("a card with another member's key")
                self.roster.learn(card, connection.peer, now)
                if card.dismissed and (reason := dict(card.dismissed).get(self.roster.id)):
                    self.fail(Disagreement(reason))
        elif isinstance(message, Parcel | Chunk) and self.links.get(connection.peer) is connection:
            if isinstance(message, Parcel):
                limits = {Request: _LONGEST_REQUEST, Reply: connection.reply_limit}
                limits |= dict.fromkeys([Update, Letter], self.mail.limit)
                connection.begin(message, limits.get(type(message), self._longest_part))
            if parcel := connection.fill(payload):
                self._deliver(connection, parcel.header, parcel.data)
        else:
            raise Malformed(f"a {type(message).__name__} out of turn")

    def _deliver(self, link: Connection, header: Parcel, data: np.ndarray | None) -> None:
        if isinstance(header, Update):
            self.mail.deliver(link, header, data)
        elif isinstance(header, Letter):
            self.mail.deliver_letter(link, header, data)
        elif data is None:
            raise Malformed("a parcel that is too large")
        elif isinstance(header, Recall | Recalled):
            self.archive.deliver(link, header, data)
        elif isinstance(header, Part):
            self.meetings.deliver(link, header, data)
        elif isinstance(header, Reply):
            link.reply, link.reply_limit = (header, data), 0
        elif any(type(each) is Reply for each in link.under_way()) or link.request is not None:
            raise Malformed("a request before the last was answered")
        else:
            link.request = data
            self.on_request()

    def _drop(self, connection: Connection, cause: str, is_shut: bool = False) -> None:
        if self.connections.pop(connection.handle, None) is None:
            return
        if connection.peer:
            self.driver.send(connection.handle, encode(Goodbye()))
        elif self.dialer.ended(connection, self.driver.now(), cause, is_shut) and is_shut:
            self.roster.warn("cannot link to %s: %s", self.describe(connection.address or ""), cause)
        self.driver.hang_up(connection.handle)
        connection.release()
        self._next_review = 0.0
        if self.links.get(connection.peer) is connection:
            del self.links[connection.peer]
            self.mail.link_lost(connection)
            if not self.roster.own.left:
                self._give_receipts(connection)
                self.roster.publish(links=tuple(sorted(self.links)))

    def describe(self, address: str) -> str:
        register = self.roster.register
        entry = register.holder_of(register.key_at(address))
        return f"{self.roster.name(entry.node)} at {address}" if entry else address

    def _give_receipts(self, *links: Connection) -> None:
        """The card reaches the other end by any route, and tells it which of its letters came."""
        new = [(link.name, link.received) for link in links if link.needs_receipt]
        self.roster.publish(receipts=(*self.roster.own.receipts[-_MOST_RECEIPTS:], *new))

    def _review(self, now: float) -> None:
        roster, settings = self.roster, self.settings
        if settings.key:
            self._review_members(now)
            if roster.own.left:
                return
        for connection in list(self.connections.values()):
            card = roster.cards.get(connection.peer)
            contested = card is not None and card.node in roster.contested
            if now - connection.heard > min(settings.silence, _CONTESTED_SILENCE if contested else np.inf):
                self._drop(connection, "it did not answer")
            elif (
                connection.address
                and connection.synced
                and self.links.get(connection.peer) is not connection
                and not connection.cards
            ):
                self._drop(connection, "the visit is over")
        roster.review(now)
        run = roster.register.run
        for target, address in list(self.dialer.calls(now)):
            key, own, number = roster.register.key_at(address), roster.own, next(self._calls)
            handle = self.driver.dial(address, key)
            target.need = self.dialer.need(target)
            self.connections[handle] = target.call = Connection(
                handle, address, key, f"{own.id}-{number}", now
            )
            about = own.id, own.node, settings.num_nodes, settings.topology, self.driver.date(), address
            self.driver.send(handle, encode(Hello(_messages.PROTOCOL, *about, number, target.need, run)))
        if (surplus := self.dialer.surplus(now)) and not self.links[surplus.id].is_busy():
            self._drop(self.links[surplus.id], "it has links to spare")
        self._claim(now)
        roster.forget(now)
        for each in self.on_review:
            each(now)

    def _review_members(self, now: float) -> None:
        roster = self.roster
        self.admission.review(now)
        if not roster.register.admits(roster.own.node, roster.own.key):
            return self.fail(CommunicationError("it has been removed from its members file"))
        self.dialer.follow_register()
        for each in list(self.connections.values()):
            if each.peer and (reason := self.admission.objection(each.node, each.key)):
                self._exclude(each, reason)

    def _exclude(self, connection: Connection, reason: str) -> None:
        self.driver.send(connection.handle, encode(Exclusion(_messages.printable(reason))))
        self._drop(connection, reason)

    def is_kept_out(self) -> bool:
        """A member that others refuse must not train by itself, nor one with an outdated list join them."""
        is_shut = not self.introduced and any(seed.is_shut for seed in self.dialer.seeds.values())
        return bool(self.settings.key and (is_shut or self.admission.strangers()))

    def _claim(self, now: float) -> None:
        """Take the place once no rival is in sight. A senior rival that is alive says so on its card."""
        roster, own = self.roster, self.roster.own
        if own.term and not own.rivals and own.node not in roster.contested:
            return
        claims = [card for card in roster.cards.values() if card.node == own.node and card is not own]
        rivals = [card for card in claims if card.id in roster.reachable]
        roster.publish(rivals=tuple(card.id for card in rivals if seniority(card) < seniority(own)))
        if any(own.id in card.rivals and seniority(card) > seniority(own) for card in rivals):
            problem = "has been taken by another process" if own.term else "is held by a process that answers"
            advice = "Give each process a number of its own, or stop the other one first"
            self.fail(CommunicationError(f"the place of {roster.name(own.node)} {problem}. {advice}"))
        elif not (own.term or rivals or self.is_kept_out()) and (self.introduced or self.may_be_alone):
            linked = [key in roster.reachable and link.synced for key, link in self.links.items()]
            visiting = any(each.peer and not each.synced for each in self.connections.values())
            if any(linked) or not (linked or visiting or self.dialer.is_exploring(now)):
                roster.publish(term=1 + max((card.term for card in claims), default=0))
