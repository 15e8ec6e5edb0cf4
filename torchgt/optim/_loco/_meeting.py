"""The arithmetic of one fragment's round. It knows nothing of steps, peers or bytes.

Vectors are `[rows, blocks, block]`, with zeros after the fragment's end.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._utils._arguments import as_integer, as_number

GAIN = 0.25  # the share of a move that the correction learns
FEED = 0.25  # and that the outer momentum does
_CAUTION, _SLACK = 0.5, 2
_MOST_MOMENTUM = 0.9


@dataclasses.dataclass(frozen=True)
class Settings:
    """What all nodes must agree on, and a checkpoint must match."""

    sync_every: int
    outer_lr: float
    outer_momentum: float
    tracking: bool
    bits: int | None
    delay: int

    @classmethod
    def checked(cls, sync_every: Any, rate: Any, momentum: Any, tracking: Any, bits: Any, delay: Any) -> Self:
        sync_every = as_integer("sync_every", sync_every, 1)
        rate, momentum = as_number("outer_lr", rate, positive=True), as_number("outer_momentum", momentum)
        if momentum >= 1:
            raise ValueError(f"outer_momentum must be below 1, got {momentum}")
        if bits is not None and (bits := as_integer("bits", bits, 2)) > 8:
            raise ValueError(f"bits must be from 2 to 8, or None to send numbers unrounded; got {bits}")
        delay = min(3, sync_every // 2) if delay is None else as_integer("delay", delay, 0)
        if delay > sync_every:
            raise ValueError(f"delay must be at most sync_every, which is {sync_every}; got {delay}")
        return cls(sync_every, rate, momentum, bool(tracking), bits, delay)


class Outer(NamedTuple):
    """What a node keeps between rounds."""

    anchor: Tensor
    outer_momentum: Tensor
    correction: Tensor


class Report(NamedTuple):
    """What a node tells its partner of the round that has ended, for each block.

    Attributes:
        gradient, travel: The norms of the round's mean corrected gradient, and of the parameters' change.
    """

    weight: Tensor
    gradient: Tensor
    travel: Tensor


def end_round(settings: Settings, y: Tensor, travel: Tensor, anchor: Tensor, momentum: Tensor) -> None:
    """Nesterov's step on a node's own `travel`, which has taken it to `y`. It writes the last two."""
    rate, decay = settings.outer_lr, settings.outer_momentum
    torch.add(travel, momentum, alpha=decay, out=momentum)
    torch.add(y, travel, alpha=rate - 1, out=anchor).add_(momentum, alpha=rate * decay)


def momentum_when_slower(settings: Settings, slowness: float) -> float:
    """For a node that takes so many times fewer steps in a round.

    Its momentum remembers as many of its own steps as another node's does, and so carries it about as far in
    a round. Otherwise the corrections would hold all nodes back to the harmonic mean of their speeds.
    """
    return max(settings.outer_momentum, min(settings.outer_momentum ** (1 / slowness), _MOST_MOMENTUM))


def reported(
    gradient: Tensor, travel: Tensor, gradient_change: Tensor, travel_change: Tensor
) -> list[Tensor]:
    """The two norms of a `Report`.

    Part of the gradient may only be holding the inner optimizer's weight decay in balance. That part neither
    changes nor causes travel, so the changes from round to round bound the ratio of the two.
    """
    return [torch.fmin(gradient, _SLACK * travel * (gradient_change / travel_change)), travel]


def meet(
    settings: Settings, own: Report, theirs: Report, distance: Tensor, weight: Tensor, lateness: float
) -> Outer:
    """What each part of the state gains from a meeting, as a multiple of the partner's anchor less this one.

    The node moves to the pair's weighted mean, and learns from that move what its own data pulls it away by.
    Both ends use one factor on opposite gaps, so the weighted sum of the corrections stays zero.

    Args:
        distance: The norm of that gap in each block.
        weight: This node's now. A run may have resumed with another since its report.
        lateness: The share of the next round that has passed when the move is made.
    """
    # A move that comes near the next round's end overshoots along steep directions, unless it is damped.
    rate, damping = settings.outer_lr, 1 - 0.75 * lateness**4
    share = damping * theirs.weight / (own.weight + theirs.weight)
    as_travel = (1 - settings.outer_momentum) / rate  # the steady travel that makes an outer step of 1
    # Gradient over travel turns a distance back into a gradient, whatever the inner optimizer is. Where the
    # nodes travel much less than they are apart, as at a rate of zero, that ratio means little, and fades.
    gradient, travel = own.gradient + theirs.gradient, own.travel + theirs.travel
    apart = distance * (_CAUTION * as_travel / 2)
    ratio = (gradient / (travel + apart * (apart / travel))).nan_to_num_(0, 0, 0) * (own.weight / weight)
    return Outer(share, share * (FEED / rate), share * ratio * (-GAIN * as_travel * settings.tracking))
