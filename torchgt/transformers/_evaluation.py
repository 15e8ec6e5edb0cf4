"""Evaluating on each node's own data, and combining the metrics."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from accelerate import Accelerator, DistributedType, PartialState
from accelerate.data_loader import prepare_data_loader
from torch.utils.data import DataLoader

from .._models._metrics import mean_metrics
from ..comm import Communicator
from ._overrides import swapped, unsupported


@contextlib.contextmanager
def alone(accelerator: Accelerator) -> Iterator[None]:
    """Trainer gathers after every batch, which would hang nodes that have different numbers of them."""
    single = {"distributed_type": DistributedType.NO}
    with swapped(PartialState(), **single), swapped(accelerator.state, **single):
        if len(accelerator.gather(torch.zeros(1, device=accelerator.device))) > 1:
            raise unsupported("Accelerate would gather the predictions of all nodes")
        yield


def whole(loader: Any, device: torch.device) -> Any:
    """Accelerate's loader over all of `loader`. It marks the last batch, whose loss counts for less."""
    if not isinstance(loader, DataLoader):
        return loader
    return prepare_data_loader(
        loader, device, num_processes=1, process_index=0, put_on_device=True, dispatch_batches=False
    )


class Reports:
    """Averages what an evaluation returns and logs, whoever added it. All then pick the same best model.

    A subclass may log on one node alone, so a log cannot wait for the others. It is held until they meet.

    Attributes:
        company: Gives the nodes that evaluate together now.
        samples: How many this node has evaluated so far, by which its metrics count unless it has a `weight`.
        loops: How many evaluation loops it has run.
    """

    def __init__(
        self, company: Callable[[], Communicator], in_training: Callable[[], bool], weight: float | None
    ) -> None:
        self.company, self.in_training, self._weight = company, in_training, weight
        self.samples = self.loops = 0
        self._begun: list[tuple[int, int]] = []  # both counts, at the start of each call that is running
        self._held: list[tuple[dict[str, Any], dict[str, Any], Callable[[dict[str, Any]], None]]] = []

    def run(self, evaluate: Callable[[], Any]) -> Any:
        self._begun.append((self.samples, self.loops))
        try:
            result = evaluate()
            metrics = getattr(result, "metrics", result)
            self.settle(metrics if isinstance(metrics, dict) else {})
            return result
        finally:
            self._begun.pop()

    def are_shared(self) -> bool:
        """Whether all nodes are evaluating. After training, one may run a subclass's own code alone."""
        return bool(self._begun) and (self.in_training() or self.loops > self._begun[-1][1])

    def log(self, logs: dict[str, Any], write: Callable[[dict[str, Any]], None]) -> None:
        if self.are_shared():
            self._held.append((logs, dict(logs), write))
        else:
            write(logs)

    def settle(self, metrics: dict[str, Any]) -> None:
        """Average `metrics` in place, and write the logs that were held."""
        if not self.are_shared():
            return
        held, self._held = self._held, []
        seen: collections.Counter[str] = collections.Counter()
        places = {f"0 {name}": (metrics, name) for name in metrics}
        for _, logs, _ in held:
            seen.update(logs.keys())
            places |= {f"{seen[name]} {name}": (logs, name) for name in logs}
        own = {key: source[name] for key, (source, name) in places.items()}
        weights = dict.fromkeys(own, self.samples - self._begun[-1][0])
        for key, mean in mean_metrics(own, self.company(), "evaluate", weights, self._weight).items():
            if key in places or key.startswith("0 "):
                source, name = places.get(key, (metrics, key[2:]))
                source[name] = mean
        with swapped(self, _begun=[]):
            for given, logs, write in held:
                write(logs)
                given.update({name: logs[name] for name in logs if name not in given})  # such as the epoch
