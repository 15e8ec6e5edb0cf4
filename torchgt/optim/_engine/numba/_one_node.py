"""A tile of one node's large model, whose mixing and rule are one compiled loop where they are plain."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...._utils._compiling import repays_compiling, with_threads
from ....comm._exchange._channel import Channel
from ....comm._exchange._plain import PlainChannel
from ..._interface import Step
from ..._method import Method
from ..._rules import Gossip, Tracking
from ..._transforms import Momentum
from .._tile import CutTile


class LoopTile(CutTile):
    """torch's operations would pass over the tile nine times, and take twice as long."""

    _channel: PlainChannel

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arrays: dict[Hashable, tuple[Any, ...]] = {}

    @staticmethod
    def suits(method: Method, channel: Channel) -> bool:
        lane = channel.lanes[0]
        is_plain = type(method.rule) in (Gossip, Tracking) and type(method.transform) is Momentum
        is_balanced = (
            all(each.weights is lane.weights for each in channel.lanes) and lane.weights.doubly_stochastic
        )
        return is_plain and is_balanced and isinstance(channel, PlainChannel) and repays_compiling(lane.sent)

    def _update(self, step: Step, x: Tensor, gradient: Tensor, sends: bool) -> None:
        from ._kernels import update_one_node

        if (variant := self._channel.variant()) is not None and variant not in self._arrays:
            weights, ghosts, firsts = self._channel.heard(self._part)
            state = [each[0].numpy() for each in self._state[::-1]] or [weights[:0]] * 2
            self._arrays[variant] = (
                weights,
                ghosts,
                firsts[0],
                firsts[-1],
                *state,
                self._model.sent[0].numpy(),
            )
        if variant is None or self.transform.clipper.limits or not len((fixed := self._arrays[variant])[0]):
            return super()._update(step, x, gradient, sends)
        (segment,), gradient, number = self.segments, self._unscaled(step, gradient), fixed[0].dtype.type
        if segment.options["dampening"] or self.transform.overwrites_gradient(step, segment):
            gradient, momenta = self.transform.prepare(step, x, gradient), []
        else:  # all that `prepare` would do is to add the gradient to any momentum
            momenta = self.transform.changed_by_prepare(segment)
        arrays = x.numpy()[0], gradient.numpy()[0], momenta[0].numpy()[0] if momenta else fixed[0][:0], *fixed
        rates = number(segment.lr), number(float(segment.options["momentum"]) if momenta else 0)
        self._total.numpy()[0] = with_threads(x.numel(), update_one_node, arrays, *rates)
        torch.autograd.graph.increment_version(x)
