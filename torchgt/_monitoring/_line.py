"""The line that a `Monitor` prints: numbers with a scale, which a person can judge at a glance."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._sharding import Shards, local, local_gradient
from ..comm._communicator import network_of
from ..comm._protocol._network import Network
from ..optim._base import NetworkOptimizer
from ..optim._interface._layout import trainable

_SAMPLED = 4096  # numbers of each tensor, so that no copy of a large model is kept or sent
_WORTH_A_NAME, _SLOW = 0.1, 1.25  # the share of time waited, and a node's busy time over the others' median


class Progress:
    """Remembers where the model was at the last line."""

    def __init__(self, optimizer: NetworkOptimizer, shards: Shards | None) -> None:
        self._shards = shards
        self._before = _sample(optimizer, trainable(optimizer.param_groups))[:, 0].mean(dim=0)

    def measure(
        self, optimizer: NetworkOptimizer, latest: Mapping[str, float], times: Mapping[int, Any]
    ) -> dict[str, float]:
        """In lockstep it is a collective. On an open network, this node stands for the mean."""
        comm, params = optimizer.comm, trainable(optimizer.param_groups)
        own, is_open, waited = _sample(optimizer, params), network_of(comm).is_open, comm.seconds_waited
        mean, gradient = own[0] if is_open else comm.average(own if comm.stacked else own[0])
        comm.seconds_waited = waited
        is_comparable = mean.shape == self._before.shape  # unless parameters were frozen or added
        moved = (mean - self._before).square().sum() if is_comparable else mean.new_tensor(math.nan)
        squares, self._before = torch.stack([moved, gradient.square().sum()]), mean
        moved, norm = (self._shards.sum(squares) if self._shards else squares).sqrt().tolist()
        apart = math.sqrt(latest.get("neighbor_distance" if is_open else "consensus_error", math.nan))
        spent, waited = np.concatenate(list(times.values())).sum(axis=0)
        values = {"moved": moved, "disagreement": apart / moved if moved else math.inf if apart else 0.0}
        has_gradient = any(param.grad is not None for param in params)
        return values | {"gradient_norm": norm if has_gradient else math.nan, "wait": float(waited / spent)}


@torch.no_grad()
def _sample(optimizer: NetworkOptimizer, params: list[Tensor]) -> Tensor:
    """Return some of the parameters and of `.grad`, as `[nodes, 2, numbers]`, scaled to keep their norms."""
    rows, scale = len(optimizer.comm.nodes), getattr(optimizer, "grad_scale", None)
    parts = [torch.zeros(rows, 2, 0, dtype=torch.float64, device="cpu")]
    for param in params:
        both = (each.to_dense() for each in (local(param), local_gradient(param)) if each is not None)
        pair = [each.reshape(rows, each.numel() // rows) for each in both]
        if (size := pair[0].shape[1]) > _SAMPLED:
            chosen = torch.from_numpy(np.random.default_rng(size).choice(size, _SAMPLED, replace=False))
            pair = [each[:, chosen.to(each.device)] for each in pair]
        pair = [each.cpu().double() * math.sqrt(max(size / _SAMPLED, 1)) for each in pair]
        parts.append(
            torch.stack([pair[0], pair[-1] * (len(pair) - 1) / float(1 if scale is None else scale)], 1)
        )
    return torch.cat(parts, dim=2)


def line(step: int, values: Mapping[str, float], network: Network, times: Mapping[int, Any]) -> str:
    shown = {
        "moved": "moved {:.2g}",
        "disagreement": "disagreement {:.2g} of that",
        "gradient_norm": "gradient {:.2g}",
    }
    parts = [text.format(values[name]) for name, text in shown.items() if not math.isnan(values[name])]
    parts.append(f"waiting {values['wait']:.0%}{_cause(values, network, times)}")
    if network.is_open:
        paces = {
            int(name.rpartition("_")[2]): pace
            for name, pace in values.items()
            if name.startswith("pace/") and pace
        }
        if paces and _SLOW * min(paces.values()) < max(paces.values()):
            share = min(paces.values()) / max(paces.values())
            parts.append(
                f"{network.name([min(paces, key=paces.__getitem__)])} is slowest at {share:.0%} of the top "
                "pace"
            )
    return f"step {step}: {', '.join(parts)}"


def _cause(values: Mapping[str, float], network: Network, times: Mapping[int, Any]) -> str:
    if values["wait"] < _WORTH_A_NAME or len(times) < 2:
        return ""
    busy = {rank: np.subtract(*np.sum(each, axis=0)) for rank, each in times.items()}
    slowest = max(busy, key=busy.__getitem__)
    is_slow = busy.pop(slowest) > _SLOW * np.median(list(busy.values()))
    if not network.ranks:  # simulated nodes take turns on the CPU
        return f" for {network.name_ranks([slowest]) if is_slow else 'other nodes'}"
    if values["link_wait"] > values["wait"] / 2:
        return " for the links"
    return f" for {network.name_ranks([slowest]) if is_slow else 'different nodes in turn'}"
