"""The time that a simulated run would take on real machines and links."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._utils._arguments import as_integer, as_number


@dataclasses.dataclass(frozen=True)
class Clock:
    """The machines and links that the column `seconds` is modelled for.

    A node sends its messages one after another, and waits only for the messages that it needs. A message that
    is sent between steps travels while its node computes. All-reduce waits for every node, goes twice around
    a ring, and overlaps with nothing.

    Args:
        step_time: The seconds that a node computes for one batch. A method that takes two gradients in a step
            pays twice, and a snapshot pays for every batch of the node.
        bandwidth: The bits per second that each node can send, over all its links together.
        delay: The seconds that a message takes to arrive, one way, once it has been sent.
        slow: For some nodes, the factor by which their `step_time` is longer.
    """

    step_time: float
    bandwidth: float = math.inf
    delay: float = 0.0
    slow: Mapping[int, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        as_number("step_time", self.step_time)
        as_number("delay", self.delay)
        if self.bandwidth != math.inf:
            as_number("bandwidth", self.bandwidth, positive=True)
        if not isinstance(self.slow, Mapping):
            raise TypeError(f"slow must map nodes to factors, such as {{3: 4}}; got {self.slow!r}")
        for node, factor in self.slow.items():
            as_integer("each node in slow", node, 0)
            as_number("each factor in slow", factor, positive=True)


class Timeline:
    """Each node's time in one run. The network tells it of every message and every wait.

    Attributes:
        all_reduced: The bytes that a node would have sent for all-reduces, which cost a simulation none.
    """

    def __init__(self, clock: Clock | None, nodes: int) -> None:
        self.clock, self.all_reduced = clock, 0.0
        self._now, self._link_free = np.zeros(nodes), np.zeros(nodes)
        self._step_times = np.full(nodes, clock.step_time if clock else 0.0, dtype=float)
        for node, factor in clock.slow.items() if clock else ():
            if node >= nodes:
                raise ValueError(f"the clock's slow node {node} is not among the {nodes} nodes, from 0")
            self._step_times[node] *= factor
        self._links: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._in_flight: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def seconds(self) -> float:
        """When the last node has got as far as the simulation has."""
        return float(self._now.max()) if self.clock else math.nan

    def compute(self, batches: Any) -> None:
        if self.clock:
            self._now += batches * self._step_times

    def send(self, key: Hashable, senders: Any, size: int) -> None:
        """Node j sends `size` bytes to node i wherever the sparse matrix has an entry (i, j)."""
        if self.clock:
            if id(senders) not in self._links:  # the network keeps each matrix for the whole run
                targets, sources = senders.nonzero()
                self._links[id(senders)] = targets[targets != sources], sources[targets != sources]
            self._send(self.clock, key, *self._links[id(senders)], size)

    def swap(self, key: Hashable, partners: np.ndarray, size: int) -> None:
        if self.clock:
            paired = np.flatnonzero(partners != np.arange(len(partners)))
            self._send(self.clock, key, partners[paired], paired, size)

    def _send(self, clock: Clock, key: Hashable, targets: np.ndarray, sources: np.ndarray, size: int) -> None:
        busy = np.bincount(sources, minlength=len(self._now)) * (8 * size / clock.bandwidth)
        self._link_free = np.maximum(self._link_free, self._now) + busy
        self._in_flight[key] = targets, self._link_free[sources] + clock.delay

    def wait(self, key: Hashable) -> None:
        if key in self._in_flight:
            np.maximum.at(self._now, *self._in_flight.pop(key))

    def all_reduce(self, size: int) -> None:
        hops, part = 2 * (len(self._now) - 1), size / len(self._now)
        self.all_reduced += hops * part
        if clock := self.clock:
            began = max(self._now.max(), self._link_free.max())
            self._now[:] = began + hops * (clock.delay + 8 * part / clock.bandwidth)
