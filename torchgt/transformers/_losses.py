"""The training loss for the log."""

import math
from typing import Any

import torch
from torch import Tensor


class Losses:
    """The weighted mean over all nodes' steps that had a loss, which a batch with no labels has not.

    Trainer counts such a step as zero, or as a share of those before it, and ends with one process's loss.
    """

    def __init__(self, trainer: Any, weight: float | None) -> None:
        self._trainer, self._weight = trainer, weight or 1.0
        self._recent = torch.zeros(2, device=trainer.args.device)  # the sum, and the steps that it covers
        self._sum = self._steps = 0.0

    def add(self, loss: Tensor, num_labels: Any) -> None:
        """One batch's share of a step's loss. `num_labels` is the whole step's, if Trainer counts them."""
        loss = loss.detach().float().to(self._recent.device).reshape(())
        counts = loss.isfinite() | (not self._trainer.args.logging_nan_inf_filter)
        if num_labels is not None:
            counts &= torch.as_tensor(num_labels, device=loss.device).sum() > 0
        share = counts / self._trainer.current_gradient_accumulation_steps
        self._recent += torch.stack([loss.where(counts, 0), share])

    def since_last_time(self) -> float:
        total, steps = (
            self._trainer.accelerator.gather(self._recent * self._weight).view(-1, 2).sum(dim=0).tolist()
        )
        self._recent.zero_()
        self._sum, self._steps = self._sum + total, self._steps + steps
        return total / steps if steps else math.nan

    def of_the_run(self) -> float:
        self.since_last_time()
        return self._sum / self._steps if self._steps else math.nan
