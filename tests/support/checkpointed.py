"""A small training run in which every kind of state matters, for the tests of checkpoints."""

import random

import numpy as np
import torch
from torch import nn

import torchgt
from tests.support.training import Case, Trainer

METHODS = {
    "DSGD": {"momentum": 0.5},
    "GTSGD": {"momentum": 0.5},
    "GTSAGA": {},
    "GTSVRG": {"anchor": "average"},
    "GTAdam": {},
    "GTAdamW": {},
}


class Stateful:
    """A problem with dropout, BatchNorm, a scaler, a loader in mid-pass, `mix`, and six random generators.

    It has no oracle and serves one trainer, so it is its own share.
    """

    counts = 4

    def __init__(self, width, scaled):
        self.width, self.scaled = width, scaled

    def for_nodes(self, num_nodes):
        return self

    def share(self, comm, dtype):
        self.comm, node, width = comm, comm.node, self.width
        torch.manual_seed(0)
        np.random.seed(node)
        random.seed(node)
        layers = nn.Linear(3, width), nn.BatchNorm1d(width), nn.Dropout(0.2), nn.Linear(width, 1)
        self.model = nn.Sequential(*layers).to(dtype)
        torch.manual_seed(node)
        self.data = (torch.randn(16, 3) + node).to(dtype)
        generators = torch.Generator().manual_seed(node), np.random.default_rng(node), random.Random(node)
        self.state = {
            "scaler": torch.amp.GradScaler("cpu", 4.0, growth_interval=3, enabled=self.scaled),
            "loader": torchgt.data.ComponentLoader(self.data, 4, node=node),
            "generators": list(generators),
            "target": torch.tensor(float(node)),
        }
        return self

    def components(self, first):
        target, (ours, numpys, pythons) = self.state["target"], self.state["generators"]
        while True:
            for index, batch in self.state["loader"]:
                self.batch = batch
                noise = torch.rand((), generator=ours) + numpys.random() + pythons.random()
                target.copy_(self.comm.mix(target) + noise + np.random.randn() + random.random() - 2)
                yield index

    def backward(self, component=None):
        outputs = self.model(self.data if component is None else self.batch).float()
        self.state["scaler"].scale((outputs - self.state["target"]).square().mean()).backward()


def stateful(comm, method="GTSGD", dtype=torch.float32, width=4, scaled=False, **options):
    """A `Trainer` on that problem, with a scheduler."""
    loop = {"dtype": dtype, "initialize": False, "inner_steps": 3, "style": "set_index"}
    case = Case(
        method, METHODS[method] | options, comm.topology, 0.02, problem=Stateful(width, scaled), **loop
    )
    trainer = Trainer(case, comm)
    trainer.state["scheduler"] = torch.optim.lr_scheduler.MultiStepLR(trainer.optimizer, [2, 7], 0.5)
    trainer.state |= trainer.share.state
    return trainer


def bits(trainer):
    """All that the run remembers, in a form that compares with ==."""
    state, (ours, numpys, pythons) = trainer.state, trainer.state["generators"]
    parts = {name: each.state_dict() for name, each in state.items() if hasattr(each, "state_dict")}
    generators = [ours.get_state(), numpys.bit_generator.state, pythons.getstate()]
    shared = [torch.get_rng_state(), np.random.get_state(), random.getstate()]
    return plain({**parts, "target": state["target"], "random": [generators, shared]})


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return (str(value.dtype), value.tolist()) if hasattr(value, "tolist") else value


def outcome(action, *args, **kwargs):
    """The exception that a call raises, as text, or None. Every node's can then be looked at."""
    try:
        action(*args, **kwargs)
    except Exception as error:
        return f"{'ValueError' if isinstance(error, ValueError) else type(error).__name__}: {error}"
    return None
