"""Three published methods that treat each neighbor by itself, written against `torchgt.compose`.

Each class is complete, and can be copied. Run as a script, it compares them on a tree of label-sorted nodes:

    python recipes/link_rules.py
"""

from functools import partial
from pathlib import Path

import networkx as nx
import torch
from torch import Tensor

import torchgt
from torchgt import experiments
from torchgt.compose import Optimizer, Rule, Step, Traits, Workspace


class ADMM(Rule):
    """Decentralized ADMM, in which one gradient step stands in for each node's exact minimization.

    Each link has a dual variable u at each end, here times lr, and a penalty c = `penalty` w_ij:

        x_i = (x_i - lr g_i + sum_j u_ij) / (1 + sum_j c_ij),    u_ij = (u_ij + 2 c_ij x_j - u_ji) / 2
    """

    def __init__(self, penalty: float = 1.0) -> None:
        self.penalty = penalty

    def declare(self) -> Traits:
        return Traits(options={"penalty": self.penalty}, refuses={"asymmetric": "use symmetric weights"})

    def setup(self, work: Workspace) -> None:
        self.links, self.message = work.links, work.link_stream("message")
        self.dual = work.vector("dual", rows=len(work.links))

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        links, c = self.links, self.penalty * self.links.weight
        if step.number == 0:  # or the penalty would first pull the parameters toward zero
            self.dual.copy_(c * links.spread(x))
        step.descend(x, gradient)
        x.add_(links.sum(self.dual)).div_(1 + links.sum(c))
        self.message.sent.copy_(2 * c * links.spread(x) - self.dual)
        step.exchange()
        self.dual.lerp_(self.message.received, 0.5)


class RelaySum(Rule):
    """RelaySGD (Vogels and others, 2021): every model reaches every node undiluted, one link in each step.

    A node sends each neighbor its own model, plus the sums that it last got from its other neighbors.
    """

    def check(self, topology: torchgt.Topology, name: str) -> None:
        if not nx.is_tree(topology.graph().to_undirected()):
            raise ValueError(f"{name} needs a tree, or it counts nodes twice. Use a spanning tree")

    def setup(self, work: Workspace) -> None:
        self.links = work.links
        self.total, self.count = work.link_stream("total"), work.link_stream("count", width=1)

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        links = self.links
        step.descend(x, gradient)
        for stream, own in ((self.total, x), (self.count, 1)):
            stream.sent.copy_(links.spread(own + links.sum(stream.received)) - stream.received)
        step.exchange()
        x.add_(links.sum(self.total.received)).div_(1 + links.sum(self.count.received))


class ClippedGossip(Rule):
    """Gossip in which no neighbor counts as further away than `radius` (He, Karimireddy and Jaggi, 2022).

    x_i = y_i + sum_j w_ij clip(y_j - y_i),    where y = x - lr g
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = radius

    def declare(self) -> Traits:
        return Traits(options={"radius": self.radius})

    def setup(self, work: Workspace) -> None:
        self.links, self.model = work.links, work.link_stream("model")

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        step.descend(x, gradient)
        self.model.sent.copy_(self.links.spread(x))
        step.exchange()
        gaps = self.model.received - self.model.sent
        scale = (self.radius / gaps.norm(dim=1, keepdim=True)).clamp(max=1)
        x.add_(self.links.sum(self.links.weight * scale * gaps))


def main() -> None:
    torch.manual_seed(0)
    features = torch.randn(1500, 20)
    labels = features[:, 0] + torch.randn(1500) > 0
    rules = ADMM(), RelaySum(), ClippedGossip()
    results = experiments.run(
        experiments.Problem.linear(features, labels, l2=0.01, batch_size=100),
        {"GTSGD": torchgt.GTSGD} | {type(rule).__name__: partial(Optimizer, rule=rule) for rule in rules},
        topologies={"binary tree": nx.balanced_tree(2, 3)},
        splits=["label"],
        steps=300,
        folder=(folder := Path("runs/link_rules")),
    )
    results.plot(x="bytes").savefig(folder / "link_rules.png")
    print(f"{results.table()}\n\nThe figure is in {folder}")


if __name__ == "__main__":
    main()
