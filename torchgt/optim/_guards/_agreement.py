"""Nodes in lockstep compare their layouts and options, before the first message of each layout."""

from collections.abc import Mapping
from typing import Any

from .._interface._layout import Layout
from ._ddp import warn_of_ddp
from ._settings import TrainingSession


def open_session(
    session: TrainingSession,
    layout: Layout,
    description: Mapping[str, Any],
    remark: bytes,
    max_grad_norm: float | None,
) -> bool:
    """Returns whether all gave the same `remark`. The shards of a node must also clip alike."""
    network = session.network
    if network.ranks and len(network.ranks) > 1:
        warn_of_ddp(layout.params, network.ranks)
    same = session.open(description, layout.device, remark)
    if layout.shards:
        place = {"node's number": network.nodes[0], "topology": network.weights.digest, "step": session.step}
        options = {**description["option"], "max_grad_norm": max_grad_norm}
        layout.shards.require_equal({**place, "method": description["method"], "options": options})
    return same


def may_overlap(session: TrainingSession) -> bool:
    """A collective: whether every node may leave a transfer in flight during its passes."""
    transport = session.transport
    return transport.checked or not any(session.network.gather(transport.has_company(), "step").values())
