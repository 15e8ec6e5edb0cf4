"""Quadratics that differ from node to node, trained by GTLoCo in any way to run."""

import io

import torch
from torch import nn

import torchgt
from tests.support.loops import noise


def problem(nodes, size):
    """Each node's curvatures and targets."""
    return 0.5 + noise(1, nodes, size).sigmoid(), 3 * noise(2, nodes, size)


def sgd(params):
    return torch.optim.SGD(params, 0.1)


class Node:
    """The nodes that ``comm`` holds. The parameters are cut in two, so that a fragment spans both."""

    def __init__(self, comm, size=6, inner=sgd, sync_every=4, dtype=torch.float64, **options):
        self.comm, held = comm, list(comm.nodes) if comm.stacked else comm.node
        self.curvatures, self.targets = (each[held] for each in problem(comm.num_nodes, size))
        self.sizes = [size // 3, size - size // 3]
        self.params = [
            nn.Parameter(each.clone())
            for each in torch.zeros_like(self.targets, dtype=dtype).split(self.sizes, -1)
        ]
        if "node_weight" in options:
            options["node_weight"] = torch.tensor(options["node_weight"])[held]
        self.build = lambda: torchgt.GTLoCo(inner(self.params), sync_every, comm=comm, **options)
        self.optimizer = self.build()

    def point(self):
        return torch.cat(self.params, dim=-1).detach().double()

    def backward(self):
        gradients = (self.curvatures * (self.point() - self.targets)).split(self.sizes, -1)
        for param, gradient in zip(self.params, gradients, strict=True):
            param.grad = gradient.to(param.dtype).contiguous() if param.requires_grad else None

    def train(self, steps, before_step=lambda k: None):
        for k in range(steps):
            self.backward()
            before_step(k)
            self.optimizer.step()
        return self.point()

    def resume(self):
        """Go on in a new optimizer."""
        torch.save(self.optimizer.state_dict(), file := io.BytesIO())
        self.optimizer = self.build()
        self.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def trained(comm, steps, options, resumes=False):
    node = Node(comm, **options)
    return node.train(steps, lambda k: resumes and node.resume()).view(len(comm.nodes), -1)


def optimum(nodes, size=6, weights=None):
    curvatures, targets = problem(nodes, size)
    curvatures = curvatures * torch.tensor(weights or [1] * nodes)[:, None]
    return (curvatures * targets).sum(dim=0) / curvatures.sum(dim=0)


def stacked(nodes, topology=None, **options):
    return Node(
        torchgt.MatrixCommunicator(topology or torchgt.topology.one_peer_exponential(nodes)), **options
    )
