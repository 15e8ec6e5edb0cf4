"""What training needs of a problem once its samples have been dealt out."""

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from ...comm import Communicator
from ...data._random import ORDER, private_random

_DRAWS_AT_ONCE = 256  # steps


class Nodes(abc.ABC):
    """Every node's model and samples, in one run.

    A node's samples are cut once into batches, of which the last may be short. Those are the components of a
    method that keeps a table, and so all methods can see the same batches in the same order.

    Attributes:
        model: Its parameters have a row for each node.
        sizes, counts: Each node's number of samples, and of batches.
    """

    with_replacement = False

    def __init__(self, model: nn.Module, sizes: Any, batch_size: int) -> None:
        self.model, self.sizes, self.batch_size = model, np.asarray(sizes), batch_size
        self.counts = -(-self.sizes // batch_size)
        self.params: list[Tensor] = [param for param in model.parameters() if param.requires_grad]

    def lengths(self, index: np.ndarray) -> np.ndarray:
        """The number of samples in the batch that `index` names for each node."""
        return np.minimum(self.sizes - index * self.batch_size, self.batch_size)

    def weights(self, index: np.ndarray) -> np.ndarray:
        """The factors for those batches' mean losses, by which every sample of the network counts equally."""
        return self.lengths(index) * self.counts / self.sizes.mean()

    def order(self, seed: int, with_replacement: bool) -> Iterator[np.ndarray]:
        """Yield the batches of the next steps without end, as `[steps, nodes]`."""
        random = private_random(ORDER, seed)
        left = [np.empty(0, np.int64) for _ in self.counts]
        while with_replacement:
            yield (random.random_sample((_DRAWS_AT_ONCE, len(left))) * self.counts).astype(np.int64)
        while True:
            for node, count in enumerate(self.counts):
                passes = max(-((len(left[node]) - _DRAWS_AT_ONCE) // count), 0)
                keys = random.random_sample((passes, count))
                keys[:, -1] += bool(self.sizes[node] % self.batch_size)  # a short batch ends its pass
                left[node] = np.append(left[node], keys.argsort(axis=1))
            yield np.stack([each[:_DRAWS_AT_ONCE] for each in left], axis=1)
            left = [each[_DRAWS_AT_ONCE:] for each in left]

    @abc.abstractmethod
    def backward(self, index: np.ndarray) -> Any:
        """Set `.grad` to the weighted gradient of one batch on each node, and return any loss."""

    def backward_all(self) -> None:
        """Set `.grad` to each node's mean over its batches."""
        totals = [param.new_zeros(param.shape) for param in self.params]
        for batch in range(self.counts.max()):
            self.backward(np.minimum(batch, self.counts - 1))
            for total, param in zip(totals, self.params, strict=True):
                if param.grad is not None:
                    total.addcmul_(param.grad, by_node((batch < self.counts) / self.counts, param))
        for total, param in zip(totals, self.params, strict=True):
            param.grad = total

    @abc.abstractmethod
    def measure(self, comm: Communicator) -> dict[str, float]:
        """Return the mean model's "loss" on all training data, and whatever else there is to record."""


def by_node(values: np.ndarray, like: Tensor) -> Tensor:
    """A number for each node, shaped to multiply a stacked tensor."""
    return like.new_tensor(values).view(-1, *[1] * (like.ndim - 1))
