"""What a channel needs to know of a network in which messages may not arrive."""

from typing import Protocol

import numpy as np

from ...topology._mixing import Mixing


class Conditions(Protocol):
    """Simulated faults, or the real ones that `on_failure="continue"` lives through.

    Attributes:
        repair: Whether conserved streams are kept edge by edge.
        lossy: Whether a message can be lost on a link that stays up, unknown to its sender.
    """

    repair: bool
    lossy: bool

    def delivery(
        self, step: int, training: bool, receivers: np.ndarray, senders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each link of an exchange just finished: whether its message came, and whether it is gone."""

    def present(self) -> list[int]:
        """The nodes that are still in the network."""


def require_symmetric(weights: Mixing, user: str) -> None:
    if not weights.symmetric:
        raise ValueError(
            f"{user} needs symmetric weights, as the two ends of a link must be able to undo the same "
            "amount. Use an undirected graph, such as 'ring' or 'torus'; the exponential graphs are directed"
        )
    weights.require_doubly_stochastic(user)
