"""What is known of a meeting under way, and what the owner of the fragments does for it."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from ...protocol._connection import Connection, Outgoing
from ...protocol._messages import Letter

_STALE = 4  # rounds by which a fragment must be older than its partner's to be trusted half as much


@dataclasses.dataclass(eq=False)
class Meeting:
    """Each list has this end's item, and then the other's once that has come.

    Attributes:
        letters: Those that carry the cards.
        closing: The caller's last letter. The meeting counts, at both ends, exactly if that arrives.
        moves: False once the fragment has gone on without it. The correction must learn from it all the same.
        notes: Whatever the owner of the fragments wants back.
    """

    link: Connection
    fragment: int
    seed: int
    generation: int
    is_caller: bool
    letters: list[Letter] = dataclasses.field(default_factory=list)
    cards: list[np.ndarray] = dataclasses.field(default_factory=list)
    codes: list[np.ndarray] = dataclasses.field(default_factory=list)
    closing: Outgoing | None = None
    moves: bool = True
    notes: Any = None

    @property
    def lead(self) -> int:
        """How much more work has gone into this end's fragment."""
        return self.letters[0].work - self.letters[1].work

    @property
    def trust(self) -> float:
        """Nearly 1, unless one end has been away. That end then takes the other's values, and none learns."""
        return 1 / (1 + (self.lead / (_STALE * max(1, *(each.steps for each in self.letters)))) ** 2)


class Fragments(Protocol):
    count: int

    @property
    def distance(self) -> float | None: ...

    def sizes(self, fragment: int) -> tuple[int, int, int]:
        """The bytes of its card, of its code and of its correction."""

    def end_round(self, fragment: int, steps: int, slowness: float) -> None: ...
    def card(self, meeting: Meeting) -> np.ndarray: ...
    def is_sound(self, fragment: int, card: np.ndarray) -> bool: ...
    def code(self, meeting: Meeting) -> np.ndarray: ...
    def finish(self, meeting: Meeting, learns: bool) -> None: ...

    def restart(self) -> None:
        """Set the correction to zero."""

    def bequeath(self, fragment: int) -> np.ndarray:
        """Take out its correction, for another node to `inherit`."""

    def inherit(self, fragment: int, data: np.ndarray) -> bool:
        """False if it is not finite."""
