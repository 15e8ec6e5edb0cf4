"""The two halves of a method."""

from typing import Any

from torch import Tensor

from ...topology._topology import Topology, mixing_of
from ._step import Step
from ._traits import Traits
from ._workspace import Workspace


class _Part:
    def declare(self) -> Traits:
        """Say what this part supports and needs."""
        return Traits()

    def setup(self, work: Workspace) -> None:
        """Ask `work` for state, and in a rule for streams."""


class Estimator(_Part):
    """Estimates a node's own gradient. This base class takes `.grad` as it is, as SGD does.

    The optimizer works on a copy, and makes a new one whenever parameters are frozen, added or loaded. So the
    constructor only stores options, and all state comes from the `Workspace` in `setup`.
    """

    calls_closure = False
    """Whether `evaluate` calls the closure. Otherwise the optimizer calls it once, before anything else."""

    def evaluate(self, step: Step) -> Any:
        """Check the step's arguments and make any passes through the closure. Returns the loss."""
        return step.evaluate() if self.calls_closure else None

    def estimate(self, step: Step, out: Tensor) -> None:
        """Write the estimate into `out`. Change no state yet: the step may still fail."""
        step.read_gradient(out)

    def commit(self, step: Step) -> None:
        """Update the state, now that the step has succeeded. The parameters have not moved yet."""


class Rule(_Part):
    """Combines a node's gradient with what its neighbors send, and moves its parameters.

    As with an `Estimator`, the constructor only stores options, and state comes from `setup`.
    """

    def check(self, topology: Topology, name: str) -> None:
        """Raise `ValueError` if the method called `name` would miss the optimum on these weights."""
        mixing_of(topology).require_doubly_stochastic(name)

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        """Turn the flat parameters `x` into the next ones, in place. Leave `gradient` as it is."""
        raise NotImplementedError


def check_complete(rule: Rule) -> None:
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be an instance of torchgt.compose.Rule, got {rule!r}")
    for name, arguments in (("setup", "work"), ("update", "step, x, gradient")):
        if getattr(type(rule), name) is getattr(Rule, name):
            raise TypeError(f"the rule {type(rule).__name__} must define {name}(self, {arguments})")
