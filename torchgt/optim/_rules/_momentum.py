"""Gossip of the momentum, with a correction that makes it exact."""

import torch
from torch import Tensor

from ...topology._topology import mixing_of
from .._interface import Step, Traits, Workspace
from .._interface._workspace import allow_haste
from ._gossip import Gossip
from ._tracking import Tracking

GAIN = 0.1
MIXING = 0.5
SIGNS_GAIN = 0.015  # for each unit of mixing


class MomentumTracking(Tracking):
    """With e = (W - I) u: c += GAIN e, and u = beta (u + MIXING e) + (1 - beta) (g + c), the direction.

    `Tracking` gives c all of (W - I) d, so its tracker holds this step's noise less the last step's. Here c
    moves slowly, and u is close to the momentum that all-reduce would have. Any gain above zero is exact.

    Momentum is what damps oscillation along sharp directions of the loss, and mixing it away leaves the
    nodes' disagreement undamped. Mixing by half raises the largest stable step by about a third.

    With `signs`, u arrives as its signs, which understate it, and the parameters are seldom mixed. The
    momenta must then keep the nodes together, so they are mixed as hard as cannot overshoot: until some node
    keeps none of its own. The gain is lower, as signs are noisy.
    """

    def __init__(self, adapt_then_combine: bool, signs: bool) -> None:
        super().__init__(adapt_then_combine)
        self.signs = signs

    def declare(self) -> Traits:
        return Traits(
            options=super().declare().options, supports={"faults", "blocks", "fused", "open_network"}
        )

    def setup(self, work: Workspace) -> None:
        super().setup(work)
        self._gain, self._mixing = GAIN, MIXING
        if self.signs:
            least_kept = min(weights.diagonal().min() for weights in mixing_of(work.topology).entries)
            self._mixing = 1 / max(1 - float(least_kept), 0.5)
            self._gain = SIGNS_GAIN * self._mixing
        allow_haste(self.tracker, MIXING / GAIN)
        self.corrected = work.scratch()
        work.lend(lambda: self.corrected)

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        momentum = self.tracker.sent
        self.tracker.mix_into(self.correction, self._gain)
        self.tracker.mix_into(momentum, self._mixing, repay=False)
        # The correction learns from what gets through, so here the limit gives way to a lasting gradient.
        corrected = step.clip(torch.add(gradient, self.correction, out=self.corrected))
        if step.skipped is not None:
            torch.where(step.skipped, momentum, corrected, out=corrected)
        for segment in step.segments:
            segment.of(momentum).lerp_(segment.of(corrected), 1 - float(segment.options["betas"][0]))
        Gossip.update(self, step, x, momentum)
