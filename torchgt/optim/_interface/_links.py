"""A node's links, for rules that treat each neighbor by itself."""

import numpy as np
import torch
from torch import Tensor

from ...comm._exchange._links import link_ends
from ...comm._protocol._network import Network


class Links:
    """The links of the nodes held here. Get it from `Workspace.links`.

    A tensor *by link* has a row for each neighbor of each node: first those of the first node, in the order
    of their numbers, and so on. `len(links)` is the number of rows.

    Attributes:
        node: For each link, the row of its node in a flat tensor.
        neighbor: For each link, the number of the node at its other end.
        weight: Each link's mixing weight, `[links, 1]`.
    """

    def __init__(self, network: Network, dtype: torch.dtype, device: torch.device) -> None:
        weights = network.weights
        if network.is_open or network.conditions is not None:
            raise ValueError(
                "a rule that uses work.links needs every message to arrive in lockstep, so it cannot take an "
                "open network, faults or on_failure='continue'"
            )
        if weights.period > 1 or (weights.links != weights.links.T).nnz:
            raise ValueError(
                "a rule that uses work.links needs links that are fixed and go both ways. Use an undirected "
                "graph, such as torchgt.topology.ring, and no schedule"
            )
        own = link_ends(weights)[network.nodes.start : network.nodes.stop]
        self._rows = own.shape[0]
        self.node = torch.tensor(np.repeat(np.arange(self._rows), np.diff(own.indptr)), device=device)
        self.neighbor = torch.tensor(own.indices, dtype=torch.int64, device=device)
        self.weight = torch.tensor(own.data, dtype=dtype, device=device)[:, None]

    def __len__(self) -> int:
        return len(self.node)

    def spread(self, by_node: Tensor) -> Tensor:
        """Return a tensor by link, in which each link has its node's row."""
        return by_node.index_select(0, self.node)

    def sum(self, by_link: Tensor) -> Tensor:
        """Return a tensor with a row for each node, which is the sum over its links."""
        return by_link.new_zeros(self._rows, *by_link.shape[1:]).index_add_(0, self.node, by_link)
