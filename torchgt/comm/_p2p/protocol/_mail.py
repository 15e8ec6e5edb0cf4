"""The updates that steps send and use, and the count that keeps tracking exact when one is lost.

A step moves a share of its tracker to a neighbor, and takes the same amount off its own correction. So the
corrections, with the shares that are under way, sum to zero. When a link or a node goes, so do some terms of
that sum. Whoever notices starts a new generation, whose number spreads with every message. A node that hears
of it sets its correction to zero and ignores older shares, and the sum is zero again.
"""

from collections.abc import Mapping

import numpy as np

from ._connection import BEAT_SECONDS, Connection
from ._letters import Letters
from ._messages import Card, Letter, Malformed, Update
from ._roster import Roster

_UNUSED = 2  # updates that a neighbor may hold, or be about to, before its step takes them
_UNDER_WAY = 2  # updates that share this node's uplink. More would only arrive later
_QUIET_SECONDS = 4 * BEAT_SECONDS


def is_responsive(link: Connection, now: float) -> bool:
    return now - link.heard < _QUIET_SECONDS


class Mail:
    """Attributes:
    limit: The bytes of the longest update or letter that this node can use.
    """

    def __init__(self, roster: Roster, links: Mapping[str, Connection]) -> None:
        self._roster, self._links = roster, links
        self.generation = self.limit = 0
        self.letters = Letters()

    def restart(self) -> None:
        """This node's correction no longer stands for what it has sent and received."""
        self.generation += any(link.carried for link in self._links.values())

    def reset(self, limit: int) -> None:
        """Forget all updates, and have those that are under way ignored."""
        self.restart()
        self.take()
        self.generation += self.letters.clear()
        self.limit = limit
        for link in self._links.values():
            link.free = -1
        self._roster.publish(session=self._roster.own.session + 1)

    def link_lost(self, link: Connection) -> None:
        self.generation += link.carried

    def deliver(self, link: Connection, update: Update, data: np.ndarray | None) -> None:
        if len(link.inbox) >= _UNUSED:
            raise Malformed("more updates than were asked for")
        link.carried |= update.tracked
        self.generation = max(self.generation, update.generation)
        if data is not None and update.session == self._roster.own.session:
            link.inbox.append((update, data))
        else:
            link.used += 1
            self.generation += update.tracked and update.generation == self.generation

    def deliver_letter(self, link: Connection, letter: Letter, data: np.ndarray | None) -> None:
        self.generation = max(self.generation, letter.generation)
        if data is not None and letter.session == self._roster.own.session:
            self.letters.deliver(link, letter, data)
        else:
            self.generation += letter.is_binding and letter.generation == self.generation

    def take(self) -> list[tuple[Connection, Update, np.ndarray]]:
        """All that has arrived, the oldest first, and in order on each link."""
        arrivals = [(link, *each) for link in self._links.values() for each in link.inbox]
        newest = {link: update.work for link, update, _ in arrivals}
        for link in newest:
            link.used += len(link.inbox)
            link.inbox.clear()
        return sorted(arrivals, key=lambda each: newest[each[0]])

    def neighbors(self) -> list[tuple[Connection, Card]]:
        roster = self._roster
        return [(link, roster.cards[key]) for key, link in self._links.items() if key in roster.fellows]

    def ready(self, now: float) -> list[tuple[Connection, Card]]:
        """The links that could take an update, as many as the uplink has room for."""
        loads = {
            link: sum(type(each) is Update for each in link.under_way()) for link in self._links.values()
        }
        if sum(load for link, load in loads.items() if is_responsive(link, now)) >= _UNDER_WAY:
            return []
        layout = self._roster.own.layout
        found = [
            (link, card)
            for link, card in self.neighbors()
            if card.layout == layout
            and (status := link.status)
            and not status.resting
            and link.posted - status.used < _UNUSED
        ]
        least = min((loads[link] for link, _ in found), default=0)
        return [each for each in found if loads[each[0]] == least]

    def is_stuck(self, now: float) -> bool:
        """Whether a step could neither use nor send an update, though some neighbor is training.

        Nodes never wait for each other in a circle: one that cannot send has updates under way, and their
        arrival frees the node that they go to.
        """
        layouts = "", self._roster.own.layout
        awaited = any(
            card.layout in layouts and card.offer < 0 and not (link.status and link.status.resting)
            for link, card in self.neighbors()
        )
        return awaited and not any(link.inbox for link in self._links.values()) and not self.ready(now)
