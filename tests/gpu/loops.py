"""Runs that any device, and any kind of network, should take alike."""

import functools
import warnings

import torch

import torchgt
from tests.gpu.devices import lag
from tests.support.loops import METHODS, build, noise
from tests.support.stepping import take_step
from torchgt.compression import Cast, Compact, Quantize, RandomK, TopK

SHAPES = (70, 65), (65,), (3, 2, 5)


def loco(inner=torch.optim.AdamW, inner_options=(), **options):
    def make(params, comm):
        return torchgt.GTLoCo(inner(params, 0.02, **dict(inner_options)), 3, comm=comm, **options)

    return make


def tracked(method, **options):
    return functools.partial(build, method, **options)


OPTIMIZERS = {
    "GTLoCo": loco(max_grad_norm=5.0),
    "GTLoCo, fused": loco(inner_options={"fused": True}, bits=8),
    "GTLoCo, offloaded": loco(offload=True, delay=3),
    "GTLoCo, unrounded": loco(torch.optim.SGD, {"momentum": 0.5}, bits=None, delay=0),
    **{method: tracked(method) for method in METHODS},
    "GTAdamW, clipped": tracked("GTAdamW", max_grad_norm=5.0),
    "GTAdamW, Compact": tracked("GTAdamW", compressor=Compact(), max_grad_norm=5.0),
    "GTAdamW, signs": tracked("GTAdamW", compressor=Compact(1)),
    "GTSGD, Compact": tracked("GTSGD", compressor=Compact(3)),
    "GTSGD, Quantize": tracked("GTSGD", compressor=Quantize(4)),
    "GTSGD, Cast": tracked("GTSGD", compressor=Cast(torch.bfloat16)),
    "GTSGD, TopK": tracked("GTSGD", compressor=TopK(0.25)),
    "GTSGD, RandomK": tracked("GTSGD", compressor=RandomK(0.25)),
    "GTSGD, local steps": tracked("GTSGD", local_steps=2),
    "GTSGD, two exchanges": tracked("GTSGD", adapt_then_combine=True),
}


class Run:
    """Each node pulls toward targets of its own. Node 1's gradient is not finite at step 5."""

    def __init__(self, comm, name, device, dtype=torch.float64):
        def rows(make):
            values = torch.stack([make(node) for node in comm.nodes])
            return (values if comm.stacked else values[0]).to(device, dtype)

        self.params = torch.nn.ParameterList(rows(lambda _, s=s: noise(0, *s)) for s in SHAPES)
        self._targets = [rows(lambda node, s=s: noise(1 + node, *s)) for s in SHAPES]
        self._spoiler = rows(lambda node: torch.tensor([torch.nan if node == 1 else 1.0]))
        self.optimizer, self._device = OPTIMIZERS[name](self.params, comm=comm), device

    def step(self, k):
        def backward():
            lag(self._device)
            for param, target in zip(self.params, self._targets, strict=True):
                param.grad = param.detach() - target
            if k == 5:
                self.params[1].grad *= self._spoiler

        take_step(self.optimizer, backward, k)

    def train(self, steps=range(12)):
        for k in steps:
            self.step(k)
        lead = int(self.optimizer.comm.stacked)
        return torch.cat([param.detach().flatten(lead) for param in self.params], dim=lead).cpu()


def simulated(name, devices, dtype=torch.float64):
    """The parameters of nodes on a path, each on its own one of `devices`."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        path = torchgt.topology.path(len(devices))
        return torch.stack(torchgt.simulate(lambda c: Run(c, name, devices[c.node], dtype).train(), path))
