"""The communicator: a topology, the nodes held in this process, and a transport to the others."""

import contextlib
from typing import Any, Self

import torch
from torch import Tensor

from .._utils._arguments import name_nodes
from ..topology._named import complete
from ..topology._topology import Topology, mixing_of
from . import _collectives
from ._protocol._delivery import Conditions
from ._protocol._network import Network
from ._transports._base import Transport


class Communicator:
    """The base class of communicators, such as `DistributedCommunicator` and `MatrixCommunicator`.

    Several optimizers, `mix` and `average` may share one, in any order that is the same on every node.

    Attributes:
        topology: The graph and its mixing weights.
        nodes: The range of nodes held in this process.
        stacked: Whether the first dimension of each tensor is the node.
        bytes_sent: The payload of all finished exchanges, counted once for each link that leaves a node held
            here. Averages, broadcasts and `catch_up` count too, unless one process holds all the nodes.
        seconds_waited: The time for which this process has been blocked, waiting for others.
    """

    def __init__(
        self, topology: Topology, transport: Transport, stacked: bool, faults: Conditions | None = None
    ) -> None:
        self._network = Network(mixing_of(topology), transport, stacked, faults)
        self.topology, self.stacked, self.nodes = topology, stacked, self._network.nodes

    @property
    def bytes_sent(self) -> int:
        return self._network.bytes_sent

    @bytes_sent.setter
    def bytes_sent(self, value: int) -> None:
        self._network.bytes_sent = value

    @property
    def seconds_waited(self) -> float:
        return self._network.seconds_waited

    @seconds_waited.setter
    def seconds_waited(self, value: float) -> None:
        self._network.seconds_waited = value

    @property
    def num_nodes(self) -> int:
        return self.topology.num_nodes

    @property
    def node(self) -> int:
        """The number of the one node held in this process."""
        if len(self.nodes) != 1:
            raise ValueError(f"this process holds {len(self.nodes)} nodes, not one; use comm.nodes")
        return self.nodes[0]

    @property
    def present(self) -> list[int]:
        """The nodes that are still in the network, as far as this process knows. Averages cover these."""
        return self._network.present()

    @torch.no_grad()
    def mix(self, tensor: Tensor) -> Tensor:
        """One round of gossip: each node gets the weighted sum of its own and its neighbors' tensors.

        The k-th call uses entry k of a schedule. Repeated, it is average consensus.

        Example:
            >>> import torchgt
            >>> comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(4))
            >>> comm.mix(comm.mix(torch.tensor([0.0, 4.0, 8.0, 12.0])))
            tensor([6., 6., 6., 6.])
        """
        network = self._network
        result = _collectives.mix(
            network, _collectives.as_tensor(tensor, "mix"), network.weights, network.mixes
        )
        network.mixes += 1
        return result

    def average(self, tensor: Tensor | float) -> Tensor:
        """The exact mean over all nodes, for evaluation. A stacked tensor loses its node dimension.

        This is a collective: it waits for every node.
        """
        tensors = {"the tensor": _collectives.as_tensor(tensor, "average")}
        return _collectives.average(self._network, tensors, "average")["the tensor"]

    def wait(self) -> None:
        """Finish the exchanges in flight. The steps that they belong to still get their results."""
        for session in self._network.sessions:
            session.wait_for_all()

    def close(self) -> None:
        """Finish what is in flight, check that all nodes took the same steps, and refuse further use.

        Call it on every node or on none: nothing needs it before exit.
        """
        network = self._network
        try:
            if network.unusable is None:
                steps = network.steps_taken()
                with contextlib.ExitStack() as stack:
                    for session in network.sessions[::-1]:
                        stack.enter_context(session.leaving())
                    network.roll_call("close", {"steps taken": steps})
        finally:
            network.unusable = network.unusable or "it has been closed"
            network.cache.clear()
            network.control.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:
            self.close()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({name_nodes(self.nodes, 3)} of {self.num_nodes})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a copy of an optimizer is one more user of the same network

    def __reduce__(self) -> tuple[Any, ...]:
        if self._network.control.size > 1:
            raise TypeError(
                "a communicator that spans several workers cannot be pickled, nor an optimizer that uses "
                "one; save optimizer.state_dict() on each node, or use torchgt.save_checkpoint"
            )
        return Communicator, (self.topology, Transport(), self.stacked)


def alone() -> Communicator:
    """For work that one node of an open network does by itself."""
    return Communicator(complete(1), Transport(), stacked=False)


def network_of(comm: Communicator) -> Network:
    return comm._network  # noqa: SLF001
