"""What happens when two runs meet."""

import dataclasses

from ...._errors import Disagreement
from ...protocol._messages import Card


@dataclasses.dataclass(frozen=True)
class Run:
    """The fields of a card that describe its run, with times by this node's clock."""

    run: str
    born: float
    live: float
    saved: bool

    @classmethod
    def of(cls, card: Card, skew: float = 0.0) -> "Run":
        return cls(card.run, card.born - skew, card.live - skew, card.saved)

    def yields_to(self, other: "Run") -> bool:
        """A run that has saved nothing has nothing to lose, and goes over to an older one."""
        return not self.saved and (other.born, other.run) < (self.born, self.run)

    def intrudes_on(self, other: "Run") -> bool:
        """Whether neither may replace the other, and this one's nodes came later, so that they must go."""
        is_stalemate = self.run != other.run and not (self.yields_to(other) or other.yields_to(self))
        return is_stalemate and (other.live, other.run) < (self.live, self.run)


def intrusion(node: str, other: str) -> Disagreement:
    return Disagreement(
        f"{node} has checkpoints of one run, but {other} was already training another, and a run "
        "that has been saved is never replaced. To join the run that is training, start this node with a "
        "new, empty checkpoint folder. To go on with this node's run instead, stop the other nodes, and "
        "start them with that run's checkpoints or with empty folders"
    )
