"""What every entrant trains, and counting its steps on stacked nodes."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from _harness import fortunes, stacked_gpt
from _harness.local_methods import Settings
from _harness.recipes import gpt

from _race.entrants import DDP, ENTRANTS
from torchgt.experiments import Clock

Mark = dict[str, float]
"""At a "step", the mean model's "loss". Real hosts add the last one's "seconds", and their mean totals."""


@dataclass(frozen=True)
class Task:
    """Each host reads a language of its own, and the validation loss is over them all.

    Attributes:
        every: The steps from one mark to the next. The learning rate rises until the first.
    """

    folder: Path
    hosts: int
    size: gpt.Size
    tokens: int
    every: int

    def corpora(self) -> list[fortunes.Corpus]:
        return fortunes.load(self.folder, self.hosts)

    def step(self, optimizer: torch.optim.Optimizer, lr: float, number: int) -> None:
        optimizer.param_groups[0]["lr"] = lr * min(number / self.every, 1)
        optimizer.step()

    def simulate(
        self, name: str, settings: Settings, steps: float, target: float = 0, clock: Clock | None = None
    ) -> list[Mark]:
        """The marks up to the first that meets the target, or that is past so many steps."""
        build = partial(torch.optim.AdamW, fused=True) if name == DDP else ENTRANTS[name].build
        marks = math.ceil(steps / self.every)
        results = stacked_gpt.Languages(self.corpora(), self.size, self.tokens).run(
            {name: partial(build, **settings, **stacked_gpt.ADAMW)},
            steps=marks * self.every,
            points=marks,
            schedule=lambda step: min((step + 1) / self.every, 1),
            target=target,
            clock=clock,
            progress=False,
        )
        return results.curves[["step", "loss", *["seconds"] * bool(clock)]][1:].to_dict("records")


def finish(marks: list[Mark], target: float) -> Mark | None:
    """Where the line between the last two marks crosses the target, if it does."""
    if not marks or not marks[-1]["loss"] <= target:
        return None
    if len(marks) == 1:
        return marks[0]
    before, after = marks[-2:]
    share = (before["loss"] - target) / (before["loss"] - after["loss"])
    return {name: value + share * (after[name] - value) for name, value in before.items()}
