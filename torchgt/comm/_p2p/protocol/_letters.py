"""The letters by which two nodes meet over one fragment, from their arrival until a step reads them."""

import collections

import numpy as np

from ._connection import Connection
from ._messages import Letter, Malformed

MOST_FRAGMENTS = 32
_UNREAD = 8 * MOST_FRAGMENTS  # from one neighbor, which no correct one comes near


class Letters:
    """Attributes:
    partners: The processes with which this one has traded some of its correction, in this generation.
    """

    def __init__(self) -> None:
        self._inbox: list[tuple[Connection, Letter, np.ndarray]] = []
        self._counts: collections.Counter[Connection] = collections.Counter()
        self.partners: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._inbox)

    def deliver(self, link: Connection, letter: Letter, data: np.ndarray) -> None:
        self._counts[link] += 1
        if self._counts[link] > _UNREAD:
            raise Malformed("more letters than were asked for")
        self._inbox.append((link, letter, data))

    def take(self) -> list[tuple[Connection, Letter, np.ndarray]]:
        """In the order of their arrival. Those of a link that has closed since are among them."""
        letters, self._inbox = self._inbox, []
        self._counts.clear()
        return letters

    def clear(self) -> bool:
        """Returns whether some of the corrections' sum is lost with this."""
        is_loss = any(letter.is_binding for _, letter, _ in self.take()) or bool(self.partners)
        self.partners.clear()
        return is_loss
