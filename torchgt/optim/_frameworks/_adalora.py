"""PEFT's AdaLoRA, which prunes the ranks that its gradients show to matter least.

By their own gradients the nodes would keep different ranks, and their mean would have more than is saved.
"""

import functools
from typing import Any

from ...comm._collectives import average
from ...comm._communicator import network_of
from ._networked import optimizers


@functools.cache
def adapt(allocator: Any) -> None:
    prune = allocator.mask_to_budget

    @functools.wraps(prune)
    def prune_alike(self: Any, model: Any, *args: Any, **options: Any) -> Any:
        if (optimizer := _optimizer_of(model)) is not None:
            if (network := network_of(optimizer.comm)).is_open:
                raise ValueError(
                    "AdaLoRA cannot prune on an open network, whose nodes step at their own pace and would "
                    "keep different ranks; use LoRA"
                )
            for scores in (self.exp_avg_ipt, self.exp_avg_unc):
                scores.update(average(network, scores, "update_and_allocate"))
        return prune(self, model, *args, **options)

    allocator.mask_to_budget = prune_alike


def _optimizer_of(model: Any) -> Any:
    params = set(model.parameters())
    found = [
        each
        for each in list(optimizers)
        if any(param in params for group in each.param_groups for param in group["params"])
    ]
    return max(found, key=optimizers.__getitem__, default=None)
