"""Run one user's loop twice, with a torchgt optimizer and with a reference, and compare the two.

Every step here takes a node's whole gradient, which SAGA and SAG (with one component), SVRG and SARAH then
leave as it is, and which AVRG delays by a step. The weights are doubly stochastic, so push-sum's mass stays
at 1. One reference thus serves all: torch's own optimizer on one node, and ``Plain`` on several.
"""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchgt
from tests.support.modes import launch_one
from tests.support.oracles.clipping import Clip
from tests.support.stepping import take_step


def gossip(plain, state, m, group):
    return m


def tracking(plain, state, m, group):
    d, state["m"] = state["mixed d"] + m - state.get("m", 0), m
    return d


def mixed_momentum(plain, state, m, group):
    """``Plain`` clips this, and then takes it into the momentum, which is what it sends."""
    state["e"] = state["mixed d"] - state.get("d", 0)
    state["c"] = state.get("c", 0) + 0.1 * state["e"]
    state["u"] = state.get("d", 0) + 0.5 * state["e"]
    return m + state["c"]


def frost(plain, state, m, group):
    weights, node = torch.as_tensor(plain.comm.topology.matrix()), plain.comm.node
    return tracking(plain, state, m / (len(weights) * weights.matrix_power(plain.steps)[node, node]), group)


def corrected(plain, state, m, group):
    """``Plain`` gathers the correction c, once it has mixed."""
    c, lr = state.get("c", 0), float(group["lr"])
    state["gathers"] = lr > 1e-20
    if state["gathers"]:
        c, state["lr"] = c * min(1, 2 * state.get("lr", lr) / lr), lr
    state["c"] = c
    return m + c


class Lossless(torchgt.compression.Compressor):
    """For QDGD, as no reference could follow random rounding through changes of layout and precision."""

    unbiased = True

    def compress(self, values, generator):
        return (values.clone(),)

    def decompress(self, parts, size, generator):
        return parts[0]


class Method(NamedTuple):
    """What the tests must know of an optimizer, beyond what its class shows."""

    options: dict  # for its constructor; those that are also torch's go to the reference too
    rule: Callable  # its direction d in ``Plain``
    vectors: int  # how many it sends to a neighbor in a step
    numbers: int = 0  # how many it sends beside the vectors, on three nodes
    blocking: bool = False  # whether it always steps first, and mixes the result
    gossip_share: float = 1  # how much of a round of mixing it applies to the parameters
    calls_closure: bool = False  # whether its step makes its own backward passes
    delays: bool = False  # whether it steps along the last step's gradient
    least_dtype: torch.dtype = torch.float32  # of its state
    fixed: bool = False  # whether it refuses a schedule
    symmetric: bool = False  # whether it needs symmetric weights too
    refuses: tuple = ()  # options in its signature, which `build` and `reference` then leave out


SGD, ADAM = {"lr": 0.02, "momentum": 0.5}, {"lr": 0.02, "amsgrad": True}
INDEXED = SGD | {"num_components": 1}

_CORRECTED = Method(SGD, corrected, 1, fixed=True, symmetric=True, refuses=("max_grad_norm",))
_EXTRA = _CORRECTED._replace(refuses=("max_grad_norm", "adapt_then_combine"))
_DIFFUSION = _CORRECTED._replace(blocking=True, gossip_share=0.5)

# Every optimizer has a row, which puts it through the tests of the contract, of real models, of precision,
# of gradients that are not finite, and of GPUs.
METHODS = {
    "DSGD": Method(SGD, gossip, 1),
    "GTSGD": Method(SGD, tracking, 2),
    "GTSAGA": Method(INDEXED, tracking, 2),
    "GTSVRG": Method(SGD, tracking, 2, calls_closure=True),
    "GTAdam": Method(ADAM, tracking, 2),
    "GTAdamW": Method(ADAM | {"weight_decay": 0.01}, mixed_momentum, 2, refuses=("local_steps",)),
    "GTSAG": Method(INDEXED, tracking, 2),
    "GTSARAH": Method(SGD, tracking, 2, calls_closure=True),
    "EXTRA": _EXTRA,
    "DSA": _EXTRA._replace(options=INDEXED),
    "ExactDiffusion": _DIFFUSION,
    "DiffusionAVRG": _DIFFUSION._replace(options=INDEXED, calls_closure=True, delays=True),
    "QDGD": Method(SGD | {"compressor": Lossless(gamma=0.75)}, gossip, 1, gossip_share=0.75),
    "AB": Method(SGD, tracking, 2),
    "SGP": Method(SGD, gossip, 1, numbers=1, blocking=True),
    "ADDOPT": Method(SGD, tracking, 2, numbers=1),
    "DEXTRA": _EXTRA._replace(numbers=1, least_dtype=torch.float64),  # it would warn of the directed weights
    "FROST": Method(SGD, frost, 2, numbers=3, fixed=True),
}

# Those that also go through the slow tests of the transports, which all optimizers share.
REPRESENTATIVES = ("DSGD", "GTSGD", "GTSAGA", "GTSVRG", "GTAdamW", "GTSARAH", "ADDOPT", "EXTRA")


def takes(method, argument):
    named = argument in inspect.signature(getattr(torchgt, method)).parameters
    return named and argument not in METHODS[method].refuses


def accepted(method, **options):
    """Those of ``options`` that this optimizer has."""
    return {name: value for name, value in options.items() if takes(method, name)}


def is_indexed(method):
    return hasattr(getattr(torchgt, method), "set_index")


def calls_closure(method):
    return METHODS[method].calls_closure


def methods_where(condition):
    return pytest.mark.parametrize("method", list(filter(condition, METHODS)))


def across_methods(name, cases):
    """For what all methods share: every case under SGD and under Adam, and one case in each method."""
    pairs = [*itertools.product(["GTSGD", "GTAdamW"], cases), *zip(METHODS, itertools.cycle(cases))]
    return pytest.mark.parametrize(("method", name), [p for i, p in enumerate(pairs) if p not in pairs[:i]])


every_method = methods_where(None)
representatives = methods_where(REPRESENTATIVES.__contains__)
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
    if comm.num_nodes > 1 or "max_grad_norm" in options or METHODS[method].rule is mixed_momentum:
        optimizer = Plain(method, params, comm, **options)
    else:
        optimizer = kind(params, **options)
    if METHODS[method].delays:
        optimizer.register_step_pre_hook(_swap_in_last_gradient)
        optimizer.register_step_post_hook(_swap_back)
    return optimizer


def _trainable(optimizer):
    return [(p, group) for group in optimizer.param_groups for p in group["params"] if p.requires_grad]


def _swap_in_last_gradient(optimizer, *_):
    """AVRG with one component. It takes the present gradient at first, and when the parameters change."""
    params = [p for p, _ in _trainable(optimizer)]
    known = {p for p, state in optimizer.state.items() if "last gradient" in state} == set(params)
    optimizer.own_gradients = {p: p.grad for p in params}
    for p in params:
        state = optimizer.state[p]
        last = state.get("last gradient", torch.zeros_like(p))
        present = torch.zeros_like(p) if p.grad is None else p.grad.to_dense().clone()
        state["last gradient"] = last if getattr(optimizer, "skip_next", False) else present
        p.grad = last.to(p.dtype) if known else present.clone()


def _swap_back(optimizer, *_):
    for p, gradient in optimizer.own_gradients.items():
        p.grad = gradient


class Plain(torch.optim.Optimizer):
    """The documented recursion, a parameter at a time, with nothing of torchgt's but ``comm``."""

    def __init__(self, method, params, comm, max_grad_norm=None, overlap=True, **options):
        self.method, self.comm, self.overlap = METHODS[method], comm, overlap
        decays = {gossip: 0.98, corrected: 0.98, mixed_momentum: options.get("betas", [0.9])[0]}
        self.clip = Clip(max_grad_norm, decays.get(self.method.rule) if comm.num_nodes > 1 else None)
        self.skip_next, self.steps, self.uses = False, 0, torch.zeros(0, 0)
        self.use_lasts = is_indexed(method) or calls_closure(method)
        adam = {"betas": (0.9, 0.999)} if takes(method, "betas") else {}
        super().__init__(params, {"weight_decay": 0, **adam, **options})

    @torch.no_grad()
    def step(self):
        skip, self.skip_next = self.skip_next, False
        active = _trainable(self)
        for p in [p for p in self.state if p not in {p for p, _ in active}]:
            p.copy_(self.comm.average(p))
            del self.state[p]
        if not self.method.blocking:
            self._exchange({p: self._message(p) for p, _ in active})
        self._count_uses(active)
        gradients = {p: (0 * p if skip or p.grad is None else p.grad.to_dense()).double() for p, _ in active}
        clips_first = self.method.rule is corrected
        first = self._clip(gradients.values(), skip) if clips_first else 1
        for p, group in active:
            m = gradients[p] if skip else self._momentum(p, group, first * gradients[p])
            self.state[p]["d"] = self.method.rule(self, self.state[p], m, group)
        scale = 1 if clips_first else self._clip([self.state[p]["d"] for p, _ in active], skip)
        stepped = {}
        for p, group in active:
            d = scale * self.state[p]["d"]
            if self.method.rule is mixed_momentum:
                d = self._adamw(p, group, d, skip)
            elif "betas" in group:
                d = 0 if skip else self._adam(self.state[p], group, d)
            stepped[p] = self._unrounded(p) - group["lr"] * d
        if self.method.blocking:
            self._exchange({p: torch.stack([x, 0 * x]) for p, x in stepped.items()})
        for p, x in stepped.items():
            state = self.state[p]
            p.copy_(state.setdefault("master", x).copy_(x + self.method.gossip_share * state["pull"]))
            state["sent"] = self._unrounded(p).clone()
            if state.get("gathers"):
                state["c"] = state["c"] - state["pull"] / (2 * state["lr"])
        self.steps += 1

    def _unrounded(self, p):
        master = self.state[p].get("master", p.double()) if p.itemsize == 2 else p.double()
        return torch.where(master.to(p.dtype) == p, master, p.double())

    def _count_uses(self, active):
        """Each parameter decays once for each step in which this node has heard that some node used it."""
        if len(self.uses) != len(active):
            self.uses, self.decayed = torch.zeros(len(active), 0), [0] * len(active)
        comm, heard = self.comm, self.uses
        if heard.numel() and any(group["weight_decay"] for _, group in active):
            everyone = comm.average(torch.eye(comm.num_nodes)[comm.node, :, None, None] * heard)
            heard = everyone[torch.as_tensor(comm.topology.matrix())[comm.node] > 0].any(dim=0).float()
        own = getattr(self, "own_gradients", {p: p.grad for p, _ in active})
        for i, (p, group) in enumerate(active):
            known = (self.uses if self.method.blocking else heard)[i].sum()
            decays = own[p] is not None or bool(known > (0 if self.use_lasts else self.decayed[i]))
            self.state[p]["decay"] = group["weight_decay"] * decays * self._unrounded(p)
            self.decayed[i] += decays
        self.uses = torch.cat([heard, torch.tensor([own[p] is not None for p, _ in active])[:, None]], dim=1)

    def _clip(self, direction, skip):
        norm = float(sum(each.square().sum() for each in direction) ** 0.5)
        factor = float(self.clip.factor(norm))
        if not skip:
            self.clip.learn(norm)
        return factor

    def _exchange(self, messages):
        """Each message holds a parameter and its direction."""
        if not messages:
            return
        mixtures = self.comm.mix(torch.cat([message.flatten() for message in messages.values()]))
        mixtures = mixtures.split([message.numel() for message in messages.values()])
        for (p, message), mixture in zip(messages.items(), mixtures, strict=True):
            mixed, d = mixture.view_as(message)
            self.state[p].update({"pull": mixed - message[0], "mixed d": d})

    def _message(self, p):
        state, x = self.state[p], self._unrounded(p)
        return torch.stack([state.get("sent", x) if self.overlap else x, state.get("d", 0 * x)])

    def _momentum(self, p, group, gradient):
        state = self.state[p]
        m = gradient if self.method.rule is mixed_momentum else gradient + state["decay"]
        if group.get("momentum"):
            m = state["buffer"] = group["momentum"] * state.get("buffer", 0) + m
        return m

    def _adamw(self, p, group, corrected, skip):
        state, (beta1, beta2) = self.state[p], group["betas"]
        state["d"] = state["u"] if skip else beta1 * state["u"] + (1 - beta1) * corrected
        if skip:
            return 0
        t = state["t"] = state.get("t", 0) + 1
        mean = float(self.clip.shrinkage) * state["d"] / (1 - beta1**t)
        state["square"] = beta2 * state.get("square", 0) + (1 - beta2) * mean**2 / (1 - beta1)
        state["most"] = torch.maximum(state.get("most", 0 * mean), state["square"])
        return mean / ((state["most"] / (1 - beta2**t)).sqrt() + 1e-8) + state["decay"]

    def _adam(self, state, group, d):
        beta1, beta2 = group["betas"]
        t = state["t"] = state.get("t", 0) + 1
        state["mean"] = beta1 * state.get("mean", 0) + (1 - beta1) * d
        state["square"] = beta2 * state.get("square", 0) + (1 - beta2) * d**2
        state["most"] = torch.maximum(state.get("most", 0 * d), state["square"])
        return state["mean"] / (1 - beta1**t) / ((state["most"] / (1 - beta2**t)).sqrt() + 1e-8)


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


def train(optimizer, backward, stop=6, first=0, **options):
    for k in range(first, stop):
        take_step(optimizer, backward, k, **options)


def flat(model):
    return torch.cat([param.detach().double().flatten() for param in model.parameters()])


def run(loop, method, nodes, factory=build):
    """``loop(node, make)`` on each node, where ``make(params, **options)`` builds the optimizer."""
    return launch_one("simulate", network(nodes, method), _run_loop, loop, method, factory)


def _run_loop(comm, loop, method, factory):
    return loop(comm.node, functools.partial(factory, method, comm=comm))


def assert_close(actual, expected, tolerance=1e-11):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def assert_follows_reference(loop, method, nodes, tolerance=1e-11):
    assert_close(run(loop, method, nodes), run(loop, method, nodes, reference), tolerance)
