"""Running and tuning a method, in the same way for every task."""

import argparse
import math
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from _harness import local_methods, measuring, tuning
from _harness.local_methods import ALL_REDUCE, LADDERS, METHODS, Settings

Result = dict[str, Any]
"""Its "cost" is what tuning lowers, and "bits" is what a node sent for each parameter and step."""


def build(name: str, settings: Settings, params: Any, comm: Any, **options: Any) -> torch.optim.Optimizer:
    method = METHODS[name]
    return method.build(params, comm, **settings, **method.equal_bytes(comm.num_nodes, settings), **options)


def simulate(
    run: Callable[..., Any], name: str, settings: Settings, **options: Any
) -> tuple[Any, float | None]:
    """Return the end of `run(methods, lr=...)`, and the bits that a node sent for each parameter and step."""
    built: list[Any] = []

    def method(params: Any, lr: float, comm: Any) -> Any:
        built[:] = [build(name, settings, params, comm, **options)]
        return built[0]

    pooled = partial(torch.optim.AdamW, fused=True, **options)
    end = run({name: pooled if name == ALL_REDUCE else method}, lr=settings["lr"], progress=False).runs.iloc[
        0
    ]
    if not (built and (sent := local_methods.bytes_sent(built[0]))) or end["diverged"]:
        return end, None
    return end, 8 * sent / sum(param[0].numel() for param in built[0].param_groups[0]["params"]) / end["step"]


@dataclass
class Trials:
    """Attributes:
    train: Takes the task, a method's name and its settings.
    tried: Every run's cost, for the report.
    """

    args: argparse.Namespace
    train: Callable[[Any, str, Settings], Result]
    tried: dict[str, float] = field(default_factory=dict)

    def run(self, task: Any, name: str, settings: Settings) -> Result:
        key = f"{task}, {name}, {dict(sorted(settings.items()))}"
        result = measuring.piece(self.args, key, partial(self.train, task, name, settings))
        if key not in self.tried:
            self.tried[key] = result["cost"]
            print(f"{key}: {result['cost']:.3f}", file=sys.stderr)
        return result | {"settings": settings}

    def best(self, task: Any, name: str, start: Settings, free: Collection[str]) -> Settings:
        """Settings that no change of a `free` one improves."""

        def cost(settings: Settings, to_beat: float) -> float:
            value = self.run(task, name, settings)["cost"]
            return value if math.isfinite(value) else math.inf

        ladders = {each: LADDERS[each] for each in start if each in free}
        return tuning.descend(cost, start, ladders) if self.args.tune else start
