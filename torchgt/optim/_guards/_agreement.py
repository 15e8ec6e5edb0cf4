"""Nodes compare their layouts and options, before the first message of each layout."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from .._interface._layout import Layout, Segment
from ._ddp import warn_of_ddp
from ._settings import TrainingSession
from ._start import Start


def describe(method: str, options: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    return {"method": method, "option": options, **layout.describe()}


def summarize(description: Mapping[str, Any], layout: Layout) -> str:
    """Return a description in a few words, for the errors of an open network."""
    shown = "".join(
        f", {name}={value}" for name, value in description["option"].items() if value is not False
    )
    return f"{layout.size:,} numbers in {len(layout.params)} tensors ({description['method']}{shown})"


def agree(
    session: TrainingSession,
    layout: Layout,
    description: Mapping[str, Any],
    just_frozen: int,
    fresh: list[Segment],
    unsent: list[Segment],
    same_start: bool,
    max_grad_norm: float | None,
) -> Callable[[], bool]:
    """Open the session of nodes in lockstep. The shards of a node must also clip alike.

    Returns what settles their start, and says whether they then agree in the `fresh` and `unsent` segments.
    """
    network, start = session.network, Start(session.network, layout, same_start, fresh, unsent)
    if network.ranks and len(network.ranks) > 1:
        warn_of_ddp(layout.params, network.ranks)
    options = {**description["option"], "same_start": same_start}
    whole = {**description, "option": options, "number of parameters just frozen": just_frozen}
    same = session.open(whole, layout.device, start.digest)
    session.outliers.compare_first_rates()
    if layout.shards:
        place = {"node's number": network.nodes[0], "topology": network.weights.digest, "step": session.step}
        options = options | {"max_grad_norm": max_grad_norm}
        layout.shards.require_equal({**place, "method": description["method"], "options": options})
    return functools.partial(start.settle, same, session.step == 0)


def may_overlap(session: TrainingSession) -> bool:
    """A collective: whether every node may leave a transfer in flight during its passes."""
    transport = session.transport
    return transport.checked or not any(session.network.gather(transport.has_company(), "step").values())
