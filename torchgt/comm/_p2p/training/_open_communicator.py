"""The communicator of an open network."""

import random
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NoReturn

from ...._utils._arguments import as_integer, as_seconds
from ....topology import Topology, as_topology, complete
from ....topology._topology import mixing_of
from ..._communicator import Communicator
from ..protocol._driver import Driver
from ..protocol._peer import Peer, Settings
from ..protocol._register import Register
from ._member import Member
from ._open_network import OpenNetwork

TIMEOUT = timedelta(minutes=5)
MOST_NODES = 1000
_LEAST_SILENCE, _MOST_SILENCE = 1.0, 10.0


class Terms:
    """The arguments that all nodes share, checked before any socket is opened."""

    def __init__(self, num_nodes: int, topology: Any, timeout: timedelta) -> None:
        self.num_nodes, self.timeout = as_integer("num_nodes", num_nodes, 1), as_seconds("timeout", timeout)
        if self.num_nodes > MOST_NODES:
            raise ValueError(f"an open network has at most {MOST_NODES:,} places, got num_nodes={num_nodes}")
        self.graph = None if topology is None else as_topology(topology, self.num_nodes).graph()
        if self.graph is not None and self.graph.is_directed():
            raise ValueError(
                "the links of an open network are two-way, but this topology has one-way links. Leave it "
                "out, or pass an undirected one, such as topology.graph().to_undirected()"
            )
        self.topology = complete(self.num_nodes) if self.graph is None else Topology.from_graph(self.graph)
        mixing_of(self.topology).require_mixing("An open network")

    def check_node(self, name: str, node: int) -> int:
        if (node := as_integer(name, node, 0)) >= self.num_nodes:
            raise ValueError(f"{name} must be below num_nodes, which is {self.num_nodes}; got {node}")
        return node

    def member(
        self,
        node: int,
        driver: Driver,
        seeds: Sequence[str],
        addresses: tuple[str, ...],
        advertised: bool,
        draws: random.Random,
        register: Callable[[], Register],
        key: str = "",
    ) -> Member:
        """One that has begun to call its seeds. With a `key`, the register may come to list any place."""
        allowed = None if self.graph is None else set(self.graph[node])
        name = "none" if self.graph is None else mixing_of(self.topology).digest
        silence = min(max(self.timeout / 2, _LEAST_SILENCE), _MOST_SILENCE)
        places = MOST_NODES if key else self.num_nodes
        settings = Settings(node, places, allowed, name, seeds, addresses, advertised, silence, register, key)
        driver.start(peer := Peer(driver, settings, draws))
        return Member(peer, self.timeout)


class OpenCommunicator(Communicator):
    """What `connect` and `join` return: a node of a network whose members come, go and keep their own pace.

    `average` works over the nodes that are `present`: outside the loop, and at the steps where they meet.
    """

    def __init__(self, topology: Topology, member: Member) -> None:
        self._network: OpenNetwork = OpenNetwork(mixing_of(topology), member)
        self.topology, self.stacked, self.nodes = topology, False, self._network.nodes

    @property
    def covered(self) -> list[int]:
        """The nodes whose values are in the last mean that this node was given, of a model or of a tensor."""
        return list(self._network.covered)

    def steps(self, total: int, *, meet_every: int | None = None) -> Iterator[int]:
        """Count the network's steps up to `total`, in place of `range(total)`, so that all end together.

        Each number is this node's last plus one, or the highest that another node has begun. So a slow node
        skips numbers, and a scheduler that was given to `catch_up` is moved past them.

        Args:
            meet_every: Every node is given every multiple of this. At those steps you may call `average`,
                `average_state_dict` and `mean_model`, and freeze or add parameters.
        """
        total = as_integer("total", total, 0)
        every = None if meet_every is None else as_integer("meet_every", meet_every, 1)
        self._network.check_usable()
        return self._network.progress.steps(total, (lambda n: -(-n // every) * every) if every else None)

    def close(self) -> None:
        """Deliver what other nodes await from this one, and leave. The end of the program does it too."""
        self._network.close()

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a communicator of an open network cannot be pickled, nor an optimizer that uses one; save "
            "optimizer.state_dict(), or use torchgt.save_checkpoint"
        )
