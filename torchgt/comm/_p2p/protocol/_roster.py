"""Who is present, from the cards that nodes have published."""

import collections
import dataclasses
import logging
import math
from collections.abc import Callable, Iterable
from typing import Any

from ...._utils._arguments import as_text, name_nodes
from ._messages import Card
from ._register import Register

log = logging.getLogger("torchgt")

SETTLING_SECONDS = 1.5  # for those who were cut off by another's death to find a new way in
_FORGET_SECONDS = 30.0


def seniority(card: Card) -> tuple[int, float, str]:
    """Of two processes that claim one place, the greater keeps it."""
    return card.term, -card.started, card.id


class Roster:
    """A link counts only if the cards of both its ends list it, so a dead node's own card cannot keep it in.

    Attributes:
        register: The one in force.
        reachable: The ids of the processes to which links lead, this one's among them.
        fellows: Those that hold their places and train the same run as this one, linked through such others.
        contested: The places that several of the reachable ones claim.
        news: The ids of the cards that have changed, each with the neighbor that knows already.
        revision: It rises whenever the links, the holders of places or their runs may have changed.
        reweighed: It rises whenever a weight has.
        most: The largest number of nodes that have been present at once, counting this one.
        asked: The latest step at which some process has wanted to compare itself with the others.
        woke: When this process came to after so long a pause that its fellows will have dropped it. It is
            None once it is in touch with one of them again.
    """

    def __init__(self, own: Card, num_nodes: int, register: Register) -> None:
        self.id, self.cards, self._capacity = own.id, {own.id: own}, 4 * num_nodes + 64
        self.reachable: dict[str, str] = {own.id: own.id}
        self.fellows = dict(self.reachable)
        self.contested: set[int] = set()
        self.news: dict[str, str] = {}
        self.most = self.revision = self.reweighed = 0
        self.woke: float | None = None
        self._learned: dict[str, float] = {}
        self._holders: dict[str, int] = {}
        self._outdated, self._last_loss, self._next_forgetting = True, -math.inf, 0.0
        self.asked = -1
        self._names: dict[int, str] = {}
        self.register = Register()
        self.enter(register)

    def enter(self, register: Register) -> None:
        """Put it in force. Members that it no longer lists keep their names, for the log."""
        if register is not self.register:
            self.register, self._outdated = register, True
            self._names |= {node: as_text(entry.name) for node, entry in register.members.items()}

    def name(self, *nodes: int) -> str:
        """Such as "nodes 1, 2", or with a members file, "south (node 1), west (node 2)"."""
        if not self._names:
            return name_nodes(nodes)
        return ", ".join(f"{self._names[n]} (node {n})" if n in self._names else f"node {n}" for n in nodes)

    def info(self, text: str, *values: object) -> None:
        log.info(f"%s: {text}", self.name(self.own.node), *values)

    def warn(self, text: str, *values: object) -> None:
        log.warning(f"%s: {text}", self.name(self.own.node), *values)

    @property
    def own(self) -> Card:
        return self.cards[self.id]

    def publish(self, **changes: Any) -> None:
        own = self.own
        if any(getattr(own, name) != value for name, value in changes.items()):
            self._put(dataclasses.replace(own, version=own.version + 1, **changes), "")

    def learn(self, card: Card, source: str, now: float) -> None:
        known = self.cards.get(card.id)
        if card.id == self.id or (known and known.version >= card.version):
            return
        if known or len(self.cards) < self._capacity:
            if card.left and card.id not in self._holders:
                self.review(now)  # or a short stay could pass unseen
            self._learned[card.id] = now
            self._put(card, source)
            self.asked = max(self.asked, card.doubt)
            if card.flaw and known and not known.flaw and card.id in self._holders:
                self.warn("%s is left out until it has caught up afresh: %s", self.name(card.node), card.flaw)
            if card.saved and card.run == self.own.run:
                self.publish(saved=True)

    def _put(self, card: Card, source: str) -> None:
        old = self.cards.get(card.id)
        self._outdated |= not old or (old.links, old.term, old.run) != (card.links, card.term, card.run)
        self.reweighed += card.weight != (old.weight if old else 0)
        self.cards[card.id], self.news[card.id] = card, source

    def review(self, now: float) -> bool:
        """Work out who is present, and log the difference. Returns whether anything may have changed."""
        if not self._outdated:
            return False
        self._outdated, own, routes, self.revision = False, self.own, self.reachable, self.revision + 1
        self.reachable = self.tree(self.id, lambda card: True)
        reached = self.of(self.reachable)
        self.fellows = (
            self.reachable if all(map(self._is_fellow, reached)) else self.tree(self.id, self._is_fellow)
        )
        claims = collections.Counter(card.node for card in reached)
        self.contested = {node for node, count in claims.items() if count > 1}
        holders = {card.id: card.node for card in reached if card.term}
        count = len({*holders.values(), own.node})
        for key, node in holders.items():
            if key not in self._holders and key != self.id:
                self.info("%s has joined; %d present", self.name(node), count)
        for key, node in self._holders.items():
            if key in holders or own.left:
                continue
            if not self.register.admits(node, self.cards[key].key):
                self.warn("%s is no longer in the members file; %d present", self.name(node), count)
            elif objector := next(
                (card for card in reached if card.refuses(node, self.cards[key].key)), None
            ):
                text = "%s is no longer in the members file of %s; %d present"
                self.warn(text, self.name(node), self.name(objector.node), count)
            elif self.cards[key].left:
                self.info("%s has left; %d present", self.name(node), count)
            else:
                self._last_loss = now
                if self._led_through_leaver(routes, key):
                    self.info("%s is out of reach for now; %d present", self.name(node), count)
                else:
                    self.warn("%s is lost (dead, frozen or cut off); %d present", self.name(node), count)
        self._holders, self.most = holders, max(self.most, count)
        return True

    def _led_through_leaver(self, routes: dict[str, str], key: str) -> bool:
        while key != self.id and not self.cards[key].left:
            key = routes[key]
        return key != self.id

    def _is_fellow(self, card: Card) -> bool:
        return bool(card.term) and card.run == self.own.run

    def tree(self, root: str, admits: Callable[[Card], bool], without: str = "") -> dict[str, str]:
        """Each process's parent on a shortest path to `root`, not counting its link to `without`."""
        parents, queue = {root: root}, [self.cards[root]]
        for card in queue:
            for key in card.links:
                if key in parents or (key == without and card.id == root):
                    continue
                if (other := self.cards.get(key)) and card.id in other.links and admits(other):
                    parents[key] = card.id
                    queue.append(other)
        return parents

    def of(self, ids: Iterable[str]) -> list[Card]:
        return [self.cards[key] for key in ids if key in self.cards]

    def present(self) -> list[Card]:
        """A node that has no run yet counts everyone; one that has counts only those that share it."""
        cards = self.of(self.fellows if self.own.run else self.reachable)
        return sorted((card for card in cards if card.term), key=lambda card: card.node)

    def is_settled(self, now: float) -> bool:
        return now - self._last_loss > SETTLING_SECONDS

    def current(self) -> list[Card]:
        """The cards of all that can be reached, and for each other place, that of its last holder."""
        reached, last = self.of(self.reachable), {}
        for card in sorted(self.cards.values(), key=lambda card: (card.term, card.started)):
            last[card.node] = card
        return reached + [card for card in last.values() if card.id not in self.reachable]

    def forget(self, now: float) -> None:
        """Drop the cards of earlier holders, but not at once: one may be a link's first news of a return."""
        if now < self._next_forgetting:
            return
        self._next_forgetting = now + _FORGET_SECONDS / 10
        for key in self.cards.keys() - {card.id for card in self.current()} - self._holders.keys():
            if now - self._learned[key] > _FORGET_SECONDS:
                del self.cards[key], self._learned[key]
