"""A small training run in which every kind of state matters, for the tests of checkpoints."""

import random

import numpy as np
import torch
from torch import nn

import torchgt

METHODS = {
    "DSGD": {"momentum": 0.5},
    "GTSGD": {"momentum": 0.5},
    "GTSAGA": {"num_components": 4},
    "GTSVRG": {"anchor": "average"},
    "GTAdam": {},
}


class Run:
    """Dropout, BatchNorm, a scheduler, a loader in mid-pass, `mix`, and six random generators."""

    def __init__(self, comm, method="GTSGD", dtype=torch.float32, width=4, scaled=False, **options):
        self.comm, node = comm, comm.node
        torch.manual_seed(0)
        np.random.seed(node)
        random.seed(node)
        layers = nn.Linear(3, width), nn.BatchNorm1d(width), nn.Dropout(0.2), nn.Linear(width, 1)
        self.model = nn.Sequential(*layers).to(dtype)
        torch.manual_seed(node)
        options = {**METHODS[method], **options}
        self.optimizer = getattr(torchgt, method)(self.model.parameters(), lr=0.02, comm=comm, **options)
        self.data = (torch.randn(16, 3) + node).to(dtype)
        self.state = {
            "model": self.model,
            "optimizer": self.optimizer,
            "scheduler": torch.optim.lr_scheduler.MultiStepLR(self.optimizer, [2, 7], 0.5),
            "scaler": torch.amp.GradScaler("cpu", 4.0, growth_interval=3, enabled=scaled),
            "loader": torchgt.data.ComponentLoader(self.data, 4, node=node),
            "generators": [
                torch.Generator().manual_seed(node),
                np.random.default_rng(node),
                random.Random(node),
            ],
            "target": torch.tensor(float(node)),
        }
        self.steps = 0

    def backward(self, x, target):
        self.state["scaler"].scale((self.model(x).float() - target).square().mean()).backward()

    def step(self, index, x):
        state, (ours, numpys, pythons) = self.state, self.state["generators"]
        noise = torch.rand((), generator=ours) + numpys.random() + pythons.random()
        state["target"].copy_(
            self.comm.mix(state["target"]) + noise + np.random.randn() + random.random() - 2
        )
        self.optimizer.zero_grad()
        if isinstance(self.optimizer, torchgt.GTSAGA):
            self.optimizer.set_index(index)
        if isinstance(self.optimizer, torchgt.GTSVRG):
            if self.steps % 3 == 0:
                self.optimizer.snapshot(lambda: self.backward(self.data, state["target"]))
            self.optimizer.step(lambda: self.backward(x, state["target"]))
        else:
            self.backward(x, state["target"])
            state["scaler"].step(self.optimizer)
            state["scaler"].update()
        state["scheduler"].step()
        self.steps += 1

    def train(self, stop, after_step=lambda: None):
        while self.steps < stop:
            for index, x in self.state["loader"]:
                self.step(index, x)
                after_step()
                if self.steps == stop:
                    break
        return self

    def save(self, folder, **options):
        torchgt.save_checkpoint(folder, {**self.state, "steps": self.steps}, **options)

    def train_and_save(self, stop, folder, at, **options):
        return self.train(stop, lambda: self.steps in at and self.save(folder, **options))

    def load(self, folder, **options):
        self.steps = torchgt.load_checkpoint(folder, {**self.state, "steps": 0}, **options)["steps"]
        return self

    def bits(self):
        """All that the run remembers, in a form that compares with ==."""
        ours, numpys, pythons = self.state["generators"]
        parts = {name: each.state_dict() for name, each in self.state.items() if hasattr(each, "state_dict")}
        generators = [ours.get_state(), numpys.bit_generator.state, pythons.getstate()]
        shared = [torch.get_rng_state(), np.random.get_state(), random.getstate()]
        return plain({**parts, "target": self.state["target"], "random": [generators, shared]})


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
