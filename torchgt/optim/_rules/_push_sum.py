"""Running a rule on a directed graph, by learning the graph's imbalance."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ...topology import Topology
from ...topology._directed import column_stochastic, for_push_sum
from .._interface import Step, Workspace
from .._interface._bases import Rule, check_complete
from .._interface._traits import Traits, traits_of
from .._interface._workspace import send_with
from ._tracking import DIRECTED

HAS_MASS = {
    "compressor": "compression is known to be exact only with no mass to divide by. Use GTSGD on an "
    "undirected graph or on the default topology"
}


class PushSum(Rule):
    """Runs `rule` on column-stochastic weights B, which keep the network's sum but pile it up unevenly.

    A mass that starts at 1 is mixed likewise. The rule works on x = mass * z, and the module holds z.
    """

    def __init__(self, rule: Rule) -> None:
        if not isinstance(rule, Rule):
            raise TypeError(f"PushSum takes a rule, such as Tracking(); got {rule!r}")
        check_complete(rule)
        if "push_sum" in (inner := traits_of(rule)).refuses:
            raise ValueError(f"{inner.name} {inner.refuses['push_sum']}")
        self.rule = rule

    def declare(self) -> Traits:
        inner = traits_of(self.rule)
        added = inner.under_push_sum or inner
        refuses = {**inner.refuses, **added.refuses, **HAS_MASS, **DIRECTED}
        return replace(
            added, name=f"PushSum({inner.name})", options=inner.options, supports=(), refuses=refuses
        )

    def check(self, topology: Topology, name: str) -> None:
        for_push_sum(topology, name)

    def setup(self, work: Workspace) -> None:
        work.topology = column_stochastic(work.topology)
        self.rule = copy.copy(self.rule)
        self.rule.setup(work)
        blocking = "parameters" in work.streams and work.streams["parameters"].blocking
        ones = torch.ones(len(work.nodes), 1, device=work.device)
        self.mass = work.stream("mass", blocking=blocking, initial=ones)
        if blocking:
            send_with(self.mass, work.streams["parameters"])
        work.before_sending(lambda x: x.mul_(self.mass.sent))

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        result = self.rule.update(step, x.mul_(self.mass.sent), gradient)  # type: ignore[func-returns-value]
        self.mass.mix_into(self.mass.sent)
        x.div_(self.mass.sent)
        return result  # which the engine refuses, if there is one
