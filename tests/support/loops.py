"""Run one user's loop twice, with a torchgt optimizer and with a reference, and compare the two.

Every step here takes a node's whole gradient, on which GTSAGA (with one component) and GTSVRG reduce to
GTSGD. So one reference serves them all: torch's own optimizer on one node, and ``Plain`` on several.
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchgt


def gossip(state, m, group):
    return m


def tracking(state, m, group):
    return state["mixed d"] + m - state.get("m", 0)


def extra(state, m, group):
    c, lr = state.get("c", 0), float(group["lr"])
    if lr > 1e-20:
        c, state["lr"] = c * min(1, 2 * state.get("lr", lr) / lr), lr
        state["c"] = c - state["pull"] / (2 * lr)
    return m + c


class Method(NamedTuple):
    """What the tests must know of an optimizer, beyond what its class shows."""

    options: dict  # for its constructor; those that are also torch's go to the reference too
    rule: Callable | None  # its direction d in ``Plain``. None skips the comparisons on several nodes
    vectors: int  # how many it sends to a neighbour in a step
    symmetric: bool = False  # whether it needs weights that are symmetric and fixed
    numbers: int = 0  # how many it sends beside the vectors
    refuses: tuple = ()  # options in its signature, which `build` and `reference` then leave out


SGD, ADAM = {"lr": 0.02, "momentum": 0.5}, {"lr": 0.02, "amsgrad": True}

# A row here puts an optimizer through the tests of the contract, of real models, of precision, of GPUs and
# DDP, and of failures. Those test the shared step, so the last three stand for the rest of family.py's.
METHODS = {
    "DSGD": Method(SGD, gossip, 1),
    "GTSGD": Method(SGD, tracking, 2),
    "GTSAGA": Method(SGD | {"num_components": 1}, tracking, 2),
    "GTSVRG": Method(SGD, tracking, 2),
    "GTAdam": Method(ADAM, tracking, 2),
    "GTSARAH": Method(SGD, tracking, 2),
    "ADDOPT": Method(SGD, tracking, 2, numbers=1),
    "EXTRA": Method(SGD, extra, 1, symmetric=True, refuses=("max_grad_norm", "adapt_then_combine")),
}


def takes(method, argument):
    named = argument in inspect.signature(getattr(torchgt, method)).parameters
    return named and argument not in METHODS[method].refuses


def accepted(method, **options):
    """Those of ``options`` that this optimizer has."""
    return {name: value for name, value in options.items() if takes(method, name)}


def is_indexed(method):
    return hasattr(getattr(torchgt, method), "set_index")


def calls_closure(method):
    return build(method, mlp().parameters())._method.estimator.calls_closure


def methods_where(condition):
    return pytest.mark.parametrize("method", list(filter(condition, METHODS)))


every_method = methods_where(None)
alone_and_together = pytest.mark.parametrize("nodes", [1, 3])


def network(nodes, method="GTSGD"):
    if nodes != 3:
        return torchgt.topology.ring(nodes)
    weights = torch.tensor([[0.75, 0.25, 0], [0, 0.75, 0.25], [0.25, 0, 0.75]])  # far from the exact mean
    return torchgt.Topology.from_matrix((weights + weights.T) / 2 if METHODS[method].symmetric else weights)


def unrefused(method, options):
    return {name: value for name, value in options.items() if name not in METHODS[method].refuses}


def build(method, params, **options):
    return getattr(torchgt, method)(params, **METHODS[method].options | unrefused(method, options))


def reference(method, params, comm, **options):
    kind = torch.optim.Adam if takes(method, "betas") else torch.optim.SGD
    known, options = inspect.signature(kind).parameters, unrefused(method, options)
    options = {name: value for name, value in METHODS[method].options.items() if name in known} | options
    if comm.num_nodes > 1 or "max_grad_norm" in options:
        return Plain(method, params, comm, **options)
    return kind(params, **options)


class Plain(torch.optim.Optimizer):
    """The documented recursion, a parameter at a time, with nothing of torchgt's but ``comm.mix``."""

    def __init__(self, method, params, comm, max_grad_norm=None, overlap=True, **options):
        self.rule = METHODS[method].rule if comm.num_nodes > 1 else gossip
        if self.rule is None:
            pytest.skip(f"{method} has no plain rule to be compared with")
        self.comm, self.max_grad_norm, self.overlap = comm, max_grad_norm, overlap
        self.skip_next = False
        adam = {"betas": (0.9, 0.999)} if takes(method, "betas") else {}
        super().__init__(params, {"weight_decay": 0, **adam, **options})

    @torch.no_grad()
    def step(self):
        skip, self.skip_next = self.skip_next, False
        active = [(p, group) for group in self.param_groups for p in group["params"] if p.requires_grad]
        for p in set(self.state) - {p for p, _ in active}:
            del self.state[p]
        messages = [self._message(p) for p, _ in active]
        mixtures = self.comm.mix(torch.cat([message.flatten() for message in messages]))
        mixtures = mixtures.split([message.numel() for message in messages])
        for (p, group), message, mixture in zip(active, messages, mixtures, strict=True):
            state, zero = self.state[p], torch.zeros_like(p, dtype=torch.float64)
            sent, (mixed, d) = message[0], mixture.view_as(message)
            m = zero if skip else self._momentum(p, group, zero if p.grad is None else p.grad.to_dense())
            state.update({"pull": mixed - sent, "mixed d": d})
            state.update(d=self.rule(state, m, group), m=m)
        norm = sum(self.state[p]["d"].square().sum() for p, _ in active) ** 0.5
        scale = 1 if self.max_grad_norm is None else min(1, self.max_grad_norm / (norm + 1e-6))
        for p, group in active:
            state = self.state[p]
            d = scale * state["d"]
            if "betas" in group:
                d = 0 if skip else self._adam(state, group, d)
            p.copy_(p.double() + state["pull"] - group["lr"] * d)
            state["sent"] = p.double().clone()

    def _message(self, p):
        state, x = self.state[p], p.double()
        return torch.stack([state.get("sent", x) if self.overlap else x, state.get("d", 0 * x)])

    def _momentum(self, p, group, gradient):
        m, state = gradient.double() + group["weight_decay"] * p.double(), self.state[p]
        if group.get("momentum"):
            m = state["buffer"] = group["momentum"] * state.get("buffer", 0) + m
        return m

    def _adam(self, state, group, d):
        beta1, beta2 = group["betas"]
        t = state["t"] = state.get("t", 0) + 1
        state["mean"] = beta1 * state.get("mean", 0) + (1 - beta1) * d
        state["square"] = beta2 * state.get("square", 0) + (1 - beta2) * d**2
        state["most"] = torch.maximum(state.get("most", 0 * d), state["square"])
        return state["mean"] / (1 - beta1**t) / ((state["most"] / (1 - beta2**t)).sqrt() + 1e-8)


def advance(optimizer, backward, k):
    """Take step k, in the way that this optimizer asks for. ``backward()`` adds to ``.grad``."""
    if hasattr(optimizer, "snapshot") and k % 4 == 0:
        optimizer.snapshot(backward)
    if hasattr(optimizer, "_method") and optimizer._method.estimator.calls_closure:
        return optimizer.step(backward)
    optimizer.zero_grad()
    loss = backward()
    if hasattr(optimizer, "set_index"):
        optimizer.set_index(0)
    optimizer.step()
    return loss


def noise(seed, *shape, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def seeded(model):
    """The same parameters on every node, whatever the global random state."""
    with torch.no_grad():
        for number, param in enumerate(model.parameters()):
            param.copy_(noise(100 + number, *param.shape) / 2)
    return model


def mlp(dtype=torch.float64):
    return seeded(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).to(dtype))


def batch(node, dtype=torch.float64):
    return noise(node, 8, 3, dtype=dtype) + node / 2, noise(50 + node, 8, 2, dtype=dtype) - node / 2


def backward_of(model, node, dtype=torch.float64, device="cpu"):
    inputs, targets = (tensor.to(device) for tensor in batch(node, dtype))

    def backward():
        loss = (model(inputs) - targets).square().mean()
        loss.backward()
        return loss

    return backward


def train(optimizer, backward, stop=6, first=0):
    for k in range(first, stop):
        advance(optimizer, backward, k)


def flat(model):
    return torch.cat([param.detach().double().flatten() for param in model.parameters()])


def run(loop, method, nodes, factory=build):
    """``loop(node, make)`` on each node, where ``make(params, **options)`` builds the optimizer."""
    return torchgt.simulate(
        lambda comm: loop(comm.node, functools.partial(factory, method, comm=comm)), network(nodes, method)
    )


def assert_close(actual, expected, tolerance=1e-11):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def assert_follows_reference(loop, method, nodes, tolerance=1e-11):
    assert_close(run(loop, method, nodes), run(loop, method, nodes, reference), tolerance)
