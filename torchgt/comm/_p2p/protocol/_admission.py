"""Which processes a node links to, when each site has its own copy of the list of members.

All nodes must agree on who is present, or their averages would never end. So a node names on its card the
processes that its own list lacks, and the others shut those out too.
"""

from collections.abc import Callable

from ._messages import Card, identity
from ._register import Register
from ._roster import Roster

_READ_SECONDS = 0.5
_DIFFERING_SECONDS = 3.0  # in which an edit that is made at all sites at once reaches them all


class Admission:
    """Args:
    read: Gives the register as it is now.
    """

    def __init__(self, roster: Roster, read: Callable[[], Register]) -> None:
        self._roster, self._read = roster, read
        self._next_read = 0.0
        self._differing: dict[tuple[int, str, str], float] = {}

    def knows(self, key: str) -> bool:
        """A member may call just after it has been added, so an unknown key has the list read again."""
        roster = self._roster
        if roster.register.members and not roster.register.holder_of(key):
            roster.enter(self._read())
        return not roster.register.members or roster.register.holder_of(key) is not None

    def objection(self, node: int, key: str) -> str:
        """Why that process may have no link, if it may not."""
        roster = self._roster
        if not roster.register.members:
            return ""
        objectors = [card.node for card in roster.of(roster.reachable) if card.refuses(node, key)]
        objectors = [each for each in objectors if each != roster.own.node]
        if not roster.register.admits(node, key):
            objectors.append(roster.own.node)
        return f"the members file of {roster.name(*sorted(objectors))} does not list it" if objectors else ""

    def strangers(self) -> list[Card]:
        """Those that hold places in the network, and that this node's list lacks."""
        roster = self._roster
        cards = roster.of(roster.reachable) if roster.register.members else ()
        return [card for card in cards if card.term and not roster.register.admits(card.node, card.key)]

    def review(self, now: float) -> None:
        roster = self._roster
        if now >= self._next_read:
            self._next_read = now + _READ_SECONDS
            roster.enter(self._read())
        for card in roster.of(roster.reachable):
            self.knows(card.key)
        unlisted = {
            identity(card.node, card.key)
            for card in roster.current()
            if not roster.register.admits(card.node, card.key)
        }
        roster.publish(file=roster.register.digest, refused=tuple(sorted(unlisted)))
        self._compare_files(now)

    def _compare_files(self, now: float) -> None:
        roster, own = self._roster, self._roster.own.file
        found = [(card.node, card.file, own) for card in roster.present() if card.file != own]
        self._differing = {each: self._differing.get(each, now) for each in found}
        if due := [each for each, since in self._differing.items() if now - since > _DIFFERING_SECONDS]:
            self._differing |= dict.fromkeys(due, float("inf"))
            roster.warn(
                "its members file differs from that of %s. Give every site the same run, quorum and members",
                roster.name(*sorted(node for node, *_ in due)),
            )
