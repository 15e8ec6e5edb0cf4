"""Plain gossip."""

from torch import Tensor

from ...topology._topology import Topology, mixing_of
from .._interface import Rule, Step, Traits, Workspace
from .._interface._workspace import expect_equal_rates


class Gossip(Rule):
    """x = W x - lr g, or with `adapt_then_combine`, x = W (x - lr g). Biased where the nodes' data differ."""

    def __init__(self, adapt_then_combine: bool = False) -> None:
        self.adapt_then_combine = bool(adapt_then_combine)

    def declare(self) -> Traits:
        options = {"adapt_then_combine": self.adapt_then_combine}
        return Traits(options=options, supports={"local_steps", "faults", "blocks", "fused", "open_network"})

    def check(self, topology: Topology, name: str) -> None:
        mixing_of(topology).require_doubly_stochastic(name, ", or on a DiGraph, GTSGD or SGP")

    def setup(self, work: Workspace) -> None:
        self.parameters = work.stream("parameters", blocking=self.adapt_then_combine)
        if type(self).update is Gossip.update:  # a subclass may correct the gradient
            expect_equal_rates(work)

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        step.descend(x, gradient)
        if step.ends_round:
            if self.adapt_then_combine:
                step.exchange()
            self.parameters.mix_into(x)
