"""A model and its data, apart from any network."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Subset

from ... import data
from ..._models import _batched
from ..._models._collectives import consensus_error
from ..._models._mean_model import mean_model
from ..._models._stacked import StackedModule
from ..._utils._arguments import as_integer
from ..._utils._internals import pytree
from ...comm import Communicator
from ...data._samples import Reader, size_of, unwrap
from ._linear import LinearData, LinearNodes
from ._nodes import Nodes, by_node

Split = str | tuple[str, float]

_EVALUATED_AT_ONCE = 512  # samples


class Problem:
    """Any module with a data set. See `linear` for logistic regression.

    Runs record the mean model's `loss` on all of `train`, and the nodes' `consensus_error`. A classifier adds
    `accuracy`, from 0 to 1, and `test` adds `test_loss` and `test_accuracy`.

    Args:
        make_model: Returns a new module. It is called after seeding, so all methods start alike.
        train: A data set with `len()` and indexing. A sample is the model's input followed by its target.
        loss: Takes a batch's outputs and targets, and returns their mean loss.
        test: A data set that is only evaluated.
        batch_size: The samples that each node takes in a step.
        labels: What a split by label goes by, for each training sample. By default it is the target.
        device: Where to compute.

    Attributes:
        optimum: Of a linear problem, the weights followed by any intercept. Otherwise it is None.
    """

    optimum: Tensor | None = None

    def __init__(
        self,
        make_model: Callable[[], nn.Module],
        train: Any,
        loss: Callable[[Any, Tensor], Tensor],
        *,
        test: Any = None,
        batch_size: int = 32,
        labels: Any = None,
        device: torch.device | str = "cpu",
    ) -> None:
        if isinstance(make_model, nn.Module) or not callable(make_model):
            raise TypeError(
                "make_model must be a function that returns a new module, such as lambda: nn.Linear(5, 2); "
                f"got a {type(make_model).__name__}"
            )
        if not callable(loss):
            raise TypeError(f"loss must be a function of the outputs and the targets, got {loss!r}")
        for name, dataset in {"train": train, **({} if test is None else {"test": test})}.items():
            size_of(dataset, name)
            if not isinstance(sample := dataset[0], tuple | list) or len(sample) < 2:
                raise TypeError(f"a sample of {name} must be (input, target), got a {type(sample).__name__}")
        self._make_model, self._train, self._loss, self._test = make_model, train, loss, test
        self._batch_size, self._labels = as_integer("batch_size", batch_size, 1), labels
        self._device = torch.device(device)

    @staticmethod
    def linear(
        features: Any,
        labels: Any,
        *,
        l2: float = 0.0,
        intercept: bool = True,
        test: tuple[Any, Any] | None = None,
        batch_size: int = 1,
        device: torch.device | str = "cpu",
    ) -> "Problem":
        """Logistic regression for two classes, in float64 and from zero. It finds the optimum at once.

        Runs also record the `residual`, which is the nodes' mean squared distance from the optimum.

        Args:
            features: `[samples, features]`, dense or sparse. They are used as they are given.
            labels: One of two values for each sample. The larger is the positive class.
            l2: `loss` includes `l2 / 2` times the squared norm of the weights.
            intercept: Whether to fit one. It is not penalized.
            test: Features and labels that are only evaluated.
            batch_size: The samples that each node takes in a step. With as many as a node has, or more, its
                gradients are exact.
        """
        samples = LinearData(features, labels, l2, bool(intercept), test)
        return _Linear(samples, as_integer("batch_size", batch_size, 1), torch.device(device))

    def _deal(self, num_nodes: int, split: Split, seed: int) -> Nodes:
        if self._labels is None and split not in ("iid", "ordered"):
            source, _ = unwrap(self._train)
            if not (hasattr(source, "targets") or len(getattr(source, "tensors", ())) == 2):
                self._labels = [np.asarray(self._train[i][-1]).tolist() for i in range(len(self._train))]
        shards = _shards(self._train, self._labels, num_nodes, split, seed)
        if not isinstance(model := self._make_model(), nn.Module):
            raise TypeError(f"make_model must return a torch.nn.Module, but returned {model!r}")
        models = StackedModule(model, num_nodes).to(self._device)
        datasets = {"": self._train, **({} if self._test is None else {"test_": self._test})}
        return ModuleNodes(models, shards, self._loss, self._batch_size, datasets)


class _Linear(Problem):
    def __init__(self, samples: LinearData, batch_size: int, device: torch.device) -> None:
        self._samples, self._batch_size, self._device = samples, batch_size, device
        self.optimum = samples.optimum

    def _deal(self, num_nodes: int, split: Split, seed: int) -> Nodes:
        targets = self._samples.targets
        shards = _shards(range(len(targets)), targets, num_nodes, split, seed)
        return LinearNodes(self._samples, [each.indices for each in shards], self._batch_size, self._device)


def _shards(dataset: Any, labels: Any, num_nodes: int, split: Split, seed: int) -> list[Subset[Any]]:
    by, alpha = (split, None) if isinstance(split, str) else split
    if by == "ordered" and len(dataset) >= num_nodes:
        return [Subset(dataset, each.tolist()) for each in np.array_split(np.arange(len(dataset)), num_nodes)]
    by, labels = ("iid", None) if by in ("iid", "ordered") else (by, labels)
    return data.split(dataset, num_nodes, by, alpha=alpha, labels=labels, seed=seed)  # type: ignore[arg-type]


class ModuleNodes(Nodes):
    """Args:
    datasets: Those to evaluate, by the prefix of their columns.
    """

    model: StackedModule

    def __init__(
        self,
        models: StackedModule,
        shards: Sequence[Any],
        loss: Any,
        batch_size: int,
        datasets: dict[str, Any],
    ) -> None:
        sizes = list(map(len, shards))
        super().__init__(models, sizes, min(batch_size, max(sizes)))
        self._reader, self._loss, self._datasets = Reader(shards, None), loss, datasets

    def _on_device(self, batch: Any) -> list[Any]:
        device = self.params[0].device
        move = operator.methodcaller("to", device)
        return [
            each.to(device) if isinstance(each, Tensor) else pytree.tree_map_only(Tensor, move, each)
            for each in batch
        ]

    def backward(self, index: np.ndarray) -> Tensor:
        # A short batch is filled up for the forward pass. Its loss leaves those samples out.
        rows = (index[:, None] * self.batch_size + np.arange(self.batch_size)) % self.sizes[:, None]
        *inputs, targets = self._on_device(self._reader.read_stacked(list(rows)))
        for param in self.params:
            param.grad = None
        outputs, lengths, weights = self.model(*inputs), self.lengths(index), self.weights(index)
        if lengths.min() == self.batch_size:
            loss = self.model.loss(self._loss, outputs, targets)
        else:
            groups = ((np.flatnonzero(lengths == length), length) for length in np.unique(lengths))
            loss = torch.stack([self._loss_of(*group, outputs, targets) for group in groups]).sum()
        is_even = weights.min() == weights.max()
        loss.backward(loss.new_full(loss.shape, weights[0] if is_even else 1))
        for param in () if is_even else self.params:
            if param.grad is not None:
                param.grad = param.grad * by_node(weights, param)
        return loss

    def _loss_of(self, nodes: np.ndarray, length: int, *arguments: Any) -> Tensor:
        """The sum of some nodes' losses, on the first samples of their batches."""
        leaves, structure = pytree.tree_flatten(arguments)
        chosen = torch.from_numpy(nodes).to(leaves[0].device)
        leaves = [leaf.index_select(0, chosen)[:, :length] for leaf in leaves]
        are_tensors = all(isinstance(each, Tensor) for each in arguments)
        if are_tensors and (total := _batched.summed_loss(self._loss, *leaves)) is not None:
            return total
        rows = zip(*(leaf.unbind() for leaf in leaves), strict=True)
        return torch.stack([self._loss(*pytree.tree_unflatten(row, structure)) for row in rows]).sum()

    @torch.no_grad()
    def measure(self, comm: Communicator) -> dict[str, float]:
        values, model = dict[str, float](), mean_model(self.model, comm)
        for prefix, dataset in self._datasets.items():
            values |= {prefix + name: value for name, value in self._evaluate(model, dataset).items()}
        return values | {"consensus_error": consensus_error(self.model, comm)}

    def _evaluate(self, model: nn.Module, dataset: Any) -> dict[str, float]:
        reader, loss, right = Reader([dataset], None), 0.0, 0.0
        for start in range(0, size := len(dataset), _EVALUATED_AT_ONCE):
            rows = np.arange(start, min(start + _EVALUATED_AT_ONCE, size))
            *inputs, targets = self._on_device(reader.read([rows]))
            loss += float(self._loss(outputs := model(*inputs), targets)) * len(rows)
            right += (
                int((outputs.argmax(dim=1) == targets).sum()) if _classifies(outputs, targets) else math.nan
            )
        return {"loss": loss / size} | ({} if math.isnan(right) else {"accuracy": right / size})


def _classifies(outputs: Any, targets: Any) -> bool:
    are_tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    return are_tensors and (outputs.ndim, targets.ndim) == (2, 1) and not targets.is_floating_point()
