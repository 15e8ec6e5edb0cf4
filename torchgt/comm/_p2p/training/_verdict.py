"""Telling a node that has broken from a change that all nodes make.

Each node's card has a few levels, such as its highest learning rate. A node that finds one of its own far
above the others' may only be ahead of them. So it waits until they have taken the same step, and looks again.
"""

from collections.abc import Mapping

from ..._errors import Disagreement
from ..protocol._messages import Card, printable
from ._joining._handover import Handover
from ._member import Member
from ._progress import Progress


class Verdicts:
    """Attributes:
    number: That of this node's last step: in the loop the network's, and otherwise its own count.
    """

    def __init__(self, member: Member, progress: Progress, handover: Handover) -> None:
        self._member, self._roster, self._progress, self._handover = member, member.roster, progress, handover
        self.number = 0

    @property
    def is_left_out(self) -> bool:
        return bool(self._roster.own.flaw)

    def show(self, levels: Mapping[str, float]) -> None:
        with self._member.driver.turn():
            self._roster.publish(levels=tuple((printable(name), each) for name, each in levels.items()))

    def note_step(self) -> None:
        """This node has taken a step. Those that are waiting for that must hear of it."""
        roster = self._roster
        self.number = self._under_way()
        if roster.own.step < min(roster.asked, self.number):
            with self._member.driver.turn():
                roster.publish(step=self.number)

    def _under_way(self) -> int:
        """The number that the step now under way will have brought this node to."""
        return self.number + 1 if self._progress.total is None else self._progress.position

    def stands_out(self, name: str, bound: float, of_all: bool = False) -> float | None:
        """The level of most others, or `of_all` the highest, if that stays below `bound`."""
        member, roster, number = self._member, self._roster, self._under_way()

        def others() -> list[tuple[Card, float]]:
            cards = (card for card in roster.of(roster.fellows) if card.id != roster.id and not card.flaw)
            return [(card, level) for card in cards if (level := dict(card.levels).get(name)) is not None]

        def usual(found: list[tuple[Card, float]]) -> float:
            levels = sorted(level for _, level in found)
            return levels[-1 if of_all else len(levels) // 2] if levels else bound

        def has_passed(card: Card) -> bool:
            return (
                card.step >= number or bool(card.call) or card.idle or card.spot[0] > self._progress.spot[0]
            )

        def is_clear() -> bool:
            found = others()
            low = sum(level < bound and has_passed(card) for card, level in found)
            return usual(found) >= bound or low > len(found) // 2

        with member.turn(fresh=True):
            if usual(others()) >= bound:
                return None
            roster.publish(doubt=number)
            resting, member.peer.resting = member.peer.resting, True
            try:
                level = usual(others()) if member.wait(is_clear) else bound
            finally:
                member.peer.resting = resting
        return level if level < bound else None

    def leave_out(self, reason: str) -> None:
        """Until it has copied a neighbor's state, this node sends nothing, and no mean covers it."""
        self._roster.warn("is left out until it has caught up afresh: %s", reason)
        with self._member.turn():
            self._roster.publish(flaw=printable(reason))
        self._handover.is_outdated = True

    def stop(self, reason: str, advice: str) -> None:
        member, roster = self._member, self._roster
        with member.turn():
            if len(others := [card.node for card in roster.present() if card.id != roster.id]) == 1:
                advice += f". With two nodes, the fault may lie with {roster.name(*others)} as well"
            roster.publish(flaw=printable(reason))
            member.peer.fail(Disagreement(f"{reason}. {advice}. When it is started again, it catches up"))
        member.check()
