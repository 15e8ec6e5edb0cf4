"""Parameters that leave the run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils._sharding import local
from ...comm._collectives import average
from ...comm._errors import CommunicationError
from ...comm._protocol._network import Network


def average_frozen(network: Network, params: Sequence[Tensor]) -> None:
    """Gossip no longer brings these together, so the nodes would differ in them for good."""
    if network.weights.num_nodes > 1:
        held = {f"frozen parameter {i}": local(param) for i, param in enumerate(params)}
        try:
            means = average(network, held, "step")
        except CommunicationError as error:
            if not network.is_open:  # nodes in lockstep have just compared their parameters
                raise
            raise type(error)(
                f"{error}. This step averages the parameters that were just frozen, so freeze or add "
                "parameters on all nodes at the same step"
            ) from None
        for name, mean in means.items():
            held[name].copy_(mean)
        torch.clear_autocast_cache()
