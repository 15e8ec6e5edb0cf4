"""Gradient tracking, at every step or in rounds of local steps."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...topology._directed import column_stochastic, row_stochastic
from ...topology._topology import Topology, mixing_of
from .._interface import Step, Traits, Workspace
from .._interface._workspace import send_with
from ._gossip import Gossip

NOT_FASTEST: dict[Any, str] = {
    "fastest": "their negative eigenvalues make tracking diverge at all but tiny step sizes. Use "
    "weights='lazy_fastest', or ExactDiffusion"
}
DIRECTED = {"push_sum": "already runs on directed graphs; use it without PushSum"}


class Tracking(Gossip):
    """Gossip along a tracker d of the network's mean gradient: d_k = W d_{k-1} + g_k - g_{k-1}.

    It is kept as d = g + c, where the correction c gathers (W - I) d. The corrections then sum to zero
    whatever the gradients do, and their rounding error vanishes as the nodes agree. On a `DiGraph` it is
    `PushPull`.

    With `local_steps`, a round's mean g + c takes the tracker's place. With `adapt_then_combine` (K-GT) it is
    exchanged as the round ends. Otherwise it travels during the next round, which then ends as if the new c
    had been known throughout.
    """

    def declare(self) -> Traits:
        refuses: dict[Any, str] = {
            **NOT_FASTEST,
            ("local_steps", "unbalanced"): "it would settle at the wrong point. Use an undirected graph, or "
            "leave local_steps out",
        }
        if not self.adapt_then_combine:
            refuses["local_steps", "nonlinear"] = (
                "overlap corrects a round's steps afterwards, which needs them to be linear in the gradient. "
                "Pass adapt_then_combine=True"
            )
        return replace(super().declare(), refuses=refuses)

    def check(self, topology: Topology, name: str) -> None:
        if self._two_matrices(topology):
            mixing_of(row_stochastic(topology)).require_mixing(name)
            mixing_of(column_stochastic(topology)).require_mixing(name)
        else:
            advice = ", or a DiGraph, or AB, which takes such a matrix"
            mixing_of(topology).require_doubly_stochastic(name, advice)

    def setup(self, work: Workspace) -> None:
        pull = push = work.topology
        if self._two_matrices(work.topology):
            pull, push = row_stochastic(pull), column_stochastic(push)
        self._round, blocking = work.local_steps, self.adapt_then_combine
        self.parameters = work.stream("parameters", weights=pull, blocking=blocking)
        self.tracker = work.stream(
            "tracker", weights=push, blocking=blocking and self._round > 1, conserved=True
        )
        if self.tracker.blocking:
            send_with(self.tracker, self.parameters)
        self.correction = work.vector("correction")
        if self._round > 1:
            self._total, self._direction = work.vector("round_gradient"), work.scratch()
        if type(self).update is Tracking.update:  # a subclass may read the tracker before the gradient
            work.lend(lambda: self._direction if self._round > 1 else self.tracker.sent)

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        if self._round > 1:
            return self._update_locally(step, x, gradient)
        self.tracker.mix_into(self.correction)
        torch.add(gradient, self.correction, out=self.tracker.sent)
        super().update(step, x, self.tracker.sent)

    def _update_locally(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        self._total.add_(gradient, alpha=1 / self._round)
        step.descend(x, torch.add(gradient, self.correction, out=self._direction))
        for segment in step.segments:
            segment.state["round_lr"] = segment.state.get("round_lr", 0.0) + segment.lr
        if not step.ends_round:
            return
        spans = [segment.state.pop("round_lr") for segment in step.segments]
        if self.adapt_then_combine:
            torch.add(self._total, self.correction, out=self.tracker.sent)
            step.exchange()
            self.tracker.mix_into(self.correction)
        else:
            self.tracker.mix_into(self.correction)
            for segment, span in zip(step.segments, spans, strict=True):
                self.tracker.mix_into(x, -span, segment=segment)
            torch.add(self._total, self.correction, out=self.tracker.sent)
        self.parameters.mix_into(x)
        self._total.zero_()

    def _two_matrices(self, topology: Topology) -> bool:
        return mixing_of(topology).from_digraph


class PushPull(Tracking):
    """Tracking with two matrices: row-stochastic A for the parameters, column-stochastic B for the tracker.

    A brings the nodes to agree, and B keeps the trackers' sum. Neither needs the graph to be balanced.
    """

    def declare(self) -> Traits:
        return replace(
            super().declare(), supports={"faults", "blocks", "fused"}, refuses=NOT_FASTEST | DIRECTED
        )

    def _two_matrices(self, topology: Topology) -> bool:
        return True
