"""A framework's training loop on an open network, whose sites meet only to evaluate, to save and to end."""

from collections.abc import Callable, Iterator
from typing import Any

from ..comm import Communicator
from ..comm._communicator import alone, network_of
from ..comm._p2p.training._length import agree_on_length
from ..comm._p2p.training._open_network import OpenNetwork

MEAN_MODEL = "average_state_dict"
"""The call under which a site that comes late is still given the newest mean."""


class Loop:
    """Number n is the step after n others.

    Attributes:
        number: That of the step that this site takes next or has just taken, or None outside the loop.
    """

    def __init__(self, comm: Communicator) -> None:
        network = network_of(comm)
        assert isinstance(network, OpenNetwork)
        self._comm, self._network, self._alone = comm, network, alone()
        self._numbers: Iterator[int] = iter(())
        self.number: int | None = None
        self.total = 0

    def agree_on_epoch(self, steps: int) -> int:
        return agree_on_length(self._network.member, steps)

    def begin(self, total: int, next_meeting: Callable[[int], int]) -> None:
        """Sites meet in the last step, and in the first from any number on that `next_meeting` gives."""
        self.total = total
        self._numbers = self._network.progress.steps(total, lambda n: max(min(next_meeting(n), total - 1), n))

    def advance(self) -> int | None:
        self.number = next(self._numbers, None)
        return self.number

    @property
    def is_meeting(self) -> bool:
        return self.number is not None and self._network.progress.may_meet

    def company(self) -> Communicator:
        """The nodes that a collective would reach now: all at a meeting, and otherwise this one alone."""
        return self._comm if self.is_meeting else self._alone

    def gather(self, value: Any, call: str) -> list[Any]:
        return list(network_of(self.company()).gather(value, call).values())

    def finish(self) -> None:
        """The run is over for all sites, even if early. One that arrives now gets the model, and no steps."""
        self._network.progress.position = max(self.total, self._network.progress.position)
        self.advance()

    def leave(self) -> None:
        getattr(self._numbers, "close", tuple)()
        self.number = None
