"""Taking a run's state from a neighbor."""

from collections.abc import Mapping
from typing import Any

import torch

from .._models._collectives import broadcast
from .._utils import _trees
from .._utils._sharding import local
from ..comm import Communicator
from ..comm._communicator import network_of
from ..comm._p2p.training._joining._handover import Handover
from ..comm._p2p.training._open_network import OpenNetwork
from ..optim._base import all_optimizers, note_start
from ._entries import flatten, refuse_state_dicts, shards_in
from ._keeper import Keeper, optimizers_on


def catch_up(state: Mapping[str, Any], comm: Communicator) -> int:
    """Give this node of an open network the model that the others are training. It replaces `broadcast`.

    Call it once on every node, after any `load_checkpoint` and before the loop. The node copies the models,
    the optimizer's moments and settings, and the schedulers from the neighbor that has taken the most steps,
    which goes on training. It is not sent tensors that it has already, the state of `GTLoCo`'s inner
    optimizer, what `keep_local` has marked, or anything else in `state`, such as a loader's position. If no
    node is training yet, all take the newest checkpoint that any has loaded, or else the initial model of the
    node with the lowest number.

    The node keeps `state`: it gives it to later arrivals, and when it skips steps, it steps its schedulers as
    often as the other nodes did. If it started afresh, and meets an older run before its own has been saved,
    it takes that run's state between two steps.

    Args:
        state: As for `save_checkpoint`, with the same names on every node.
        comm: From `connect`.

    Returns:
        The network's step, which is 0 in a new run.

    Raises:
        CommunicationError: If the run has another model, method or order of parameters, if this node has
            loaded a checkpoint of another run and neither may be replaced, or if no node can give its state.
            Nothing has changed then, on any node.
        FloatingPointError: If the loaded checkpoint, or the model that would begin the run, is not finite.
    """
    return catch_up_with(state, comm, {})


def catch_up_with(state: Mapping[str, Any], comm: Communicator, settings: Mapping[str, Any]) -> int:
    """A node whose `settings` differ from the run's is refused."""
    if not isinstance(comm, Communicator) or not isinstance(network := network_of(comm), OpenNetwork):
        raise TypeError(
            f"catch_up takes the communicator from torchgt.connect, got {type(comm).__name__}. Nodes that "
            "start together use torchgt.broadcast, or torchgt.load_checkpoint"
        )
    refuse_state_dicts(state := flatten(state))
    shared = Keeper(state, comm, is_given=True, settings=settings)
    if not (shared.modules or shared.tensors or shared.optimizers):
        raise ValueError("state holds no model and no torchgt optimizer; pass them, as {'model': model, ...}")
    for name, optimizer in shared.optimizers.items():
        if optimizer.comm is not comm:
            raise ValueError(f"{name!r} uses another communicator; build it with comm=comm")
    for name, scheduler in shared.schedulers.items():
        try:
            _trees.pack(scheduler.state_dict())
        except TypeError as error:
            raise TypeError(f"the state of {name!r} cannot go to another node: {error}") from None
    before = network.handover.keeper
    network.handover.catch_up(shared)
    if shards := shards_in(state):
        network.progress.greatest = lambda own: shards[0].max(torch.tensor(own, device="cpu")).tolist()
        network.progress.agree()
    if isinstance(before, Keeper):  # the nodes are in one run already, and may go on to another model
        known = {local(each).data_ptr() for each in before.all_weights()}
        if fresh := [each for each in shared.all_weights() if local(each).data_ptr() not in known]:
            broadcast(fresh, comm)
    for optimizer in optimizers_on(comm):
        note_start(optimizer)
    return network.progress.position


def _keepers_for(handover: Handover) -> list[Keeper]:
    networks = ((each, network_of(each.comm)) for each in all_optimizers())
    return [
        Keeper({"optimizer": optimizer}, optimizer.comm, is_given=False)
        for optimizer, network in networks
        if isinstance(network, OpenNetwork) and network.handover is handover
    ]


Handover.keepers_for = _keepers_for
