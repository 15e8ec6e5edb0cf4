"""The results of earlier collectives, for nodes that reach one after the others have passed it."""

from collections.abc import Hashable

import numpy as np

from .._connection import Connection
from .._messages import Part, Recall, Recalled, Spot
from .._roster import Roster
from ._meetings import Share

_LARGEST, _ROOM, _OVERHEAD = 2**20, 2**22, 2**11  # in bytes: of one result, of a shelf, and of any entry


class _Shelf(dict[Spot, Share]):
    used = 0


class Archive:
    """Small results are kept under their keys. Of a mean model, only the newest is, and it serves any key.

    Attributes:
        answers: What each neighbor that has been asked has said. With no members, it has no such result.
    """

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.answers: dict[Connection, Share] = {}
        self.clear()

    def clear(self) -> None:
        self._inside, self._outside = _Shelf(), _Shelf()
        self._newest: dict[str, Share] = {}
        self._occasion: Hashable = None
        self._asked: Spot | None = None

    def keep(self, key: Spot, result: Share, in_loop: bool) -> None:
        """Every newcomer needs the first results outside the loop. Inside it, the last ones are needed."""
        shelf, size = self._inside if in_loop else self._outside, len(result.data) + _OVERHEAD
        if len(result.data) > _LARGEST or key in shelf or (not in_loop and shelf.used + size > _ROOM):
            return
        shelf[key], shelf.used = result, shelf.used + size
        while shelf.used > _ROOM:
            shelf.used -= len(shelf.pop(next(iter(shelf))).data) + _OVERHEAD

    def keep_newest(self, occasion: Hashable, result: Share) -> None:
        """A mean model takes several collectives, which have one `occasion`."""
        if occasion != self._occasion:
            self._occasion, self._newest = occasion, {}
        self._newest[result.call] = result

    def ask(self, link: Connection, key: Spot, call: str) -> None:
        self._asked, self.answers = key, {}
        link.post(Recall(0, self._roster.own.run, key, call, ()), [])

    def deliver(self, link: Connection, part: Part, data: np.ndarray) -> None:
        run, key = self._roster.own.run, part.spot
        if type(part) is Recalled:
            if part.run == run and key == self._asked:
                self.answers[link] = Share(part.call, frozenset(part.members), data)
            return
        found = self._newest.get(part.call) or self._inside.get(key) or self._outside.get(key)
        if not (found and found.call == part.call and part.run == run):
            found = Share(part.call, frozenset(), np.empty(0, np.uint8))
        header = Recalled(len(found.data), part.run, key, part.call, tuple(sorted(found.members)))
        if header not in link.under_way():
            link.post(header, [found.data])
