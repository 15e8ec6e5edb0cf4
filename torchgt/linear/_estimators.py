"""Closed-form estimators. A table needs only each sample's slopes: a scalar, or one for each class."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils._arguments import as_integer
from .._utils._compiling import with_threads
from .._utils._devices import upload
from ..optim._engine.numba._all_nodes import CompiledTile, Runner
from ..optim._estimators._components import Components
from ..optim._estimators._table import REFRESH_EPOCHS
from ..optim._interface import Segment, Step, Traits, Workspace
from ._arrays import LINKS, Data
from ._models import LinearModel, check_model, problem_of, rows_of, sizes_of

_DRAWS_AT_ONCE = 2**16
_NUMBERS_IN_A_CALL = 2**26  # of the coefficients, over all its steps. Ctrl-C is not heard until it returns


class Sampled(Runner):
    """The gradient of one sample at each node: SGD."""

    compiles = True
    """Whether `_kernels.py` has this estimator."""
    writes = False
    """Whether each step writes to a table."""
    takes_count_from_group = False
    """Whether the model's `mean_count` follows the parameter group's."""

    def __init__(self, model: LinearModel, seed: int) -> None:
        check_model(model)
        self.model, self.seed = model, as_integer("seed", seed, 0)

    def declare(self) -> Traits:
        return Traits(options={"labels": labels} if (labels := problem_of(self.model).labels) else {})

    def setup(self, work: Workspace) -> None:
        if not work.size:
            raise ValueError("the model's coefficients are frozen, so there is nothing to fit")
        self.problem, self.shape = problem_of(self.model), rows_of(self.model).shape
        self.components, self.num_nodes = Components(self.model.counts, work), work.topology.num_nodes
        # A sample is a row and its slopes are a column, so that their product broadcasts to a gradient.
        self.targets = self.problem.targets.flatten(0, 1)[:, :, None]
        self.sample = self.targets.new_empty(len(work.nodes), 1, self.shape[2])
        self.first_rows = np.arange(len(work.nodes)) * self.components.most
        self.values = work.values
        work.values["seed"] = self.seed
        self.share = self.problem.shares[:, :1].contiguous()
        self._block, self._dtype, self._mean_count = -1, work.dtype, 0.0
        self._data: Data | None = None

    def evaluate(self, step: Step) -> None:
        self.rows = upload(torch.from_numpy(self._rows(step, 1)[0]), self.targets.device)
        if self.takes_count_from_group:
            self.model.mean_count = step.segments[0].options["mean_count"]
        if self._mean_count != self.model.mean_count:
            self._mean_count, sizes = self.model.mean_count, sizes_of(self.model)
            self.sizes: Tensor | float = (
                sizes[0]
                if len(set(sizes)) == 1
                else torch.tensor(sizes, dtype=self._dtype, device=self.targets.device)[:, None, None]
            )

    def _rows(self, step: Step, count: int) -> np.ndarray:
        """The samples of up to `count` steps. With a `count` above 1, an index has a row for each step.

        A draw is a function of the seed, the step and the node, so every way to run draws alike.
        """
        if step.index is not None:
            return self.first_rows + (
                step.index[:count] if count > 1 else self.components.checked(step.index)[None]
            )
        steps, nodes = max(1, _DRAWS_AT_ONCE // self.num_nodes), self.components.nodes
        block, position = divmod(step.number, steps)
        if block != self._block:
            uniform = np.random.default_rng([self.values["seed"], block]).random((steps, self.num_nodes))
            index = (uniform[:, nodes.start : nodes.stop] * self.components.counts).astype(np.int64)
            self._draws, self._block = self.first_rows + index, block
        return self._draws[position : position + count]

    def run(self, step: Step, count: int, tile: CompiledTile) -> int:
        """Take up to `count` steps in a compiled loop. Returns how many, and leaves the rest to torch."""
        (segment,), x, gradient = step.segments, self.model.coefficients, tile.gradient
        is_plain = not any(segment.options.get(name) for name in ("momentum", "weight_decay", "maximize"))
        if not (
            self.compiles
            and self.problem.link
            and is_plain
            and x.is_contiguous()
            and x.dtype == gradient.dtype
        ):
            return 0
        from ._kernels import run

        draws = self._rows(step, count)[: 1 + _NUMBERS_IN_A_CALL // x.numel()]
        draws = np.ascontiguousarray(draws[: self._before_steps(step)])
        self._data = self._data or self._as_arrays()
        flats = x.detach().numpy().reshape(gradient.shape), gradient.numpy()
        arguments = self._data, draws, *tile.arguments, step.number, *flats, tile.rates(segment)
        if taken := with_threads(x.numel(), run, *arguments):
            torch.autograd.graph.increment_version(x)
            self._after_step(step.number + taken)
        return taken

    def _before_steps(self, step: Step) -> int | None:
        """Do what this step needs first. Returns how many may follow before this or `_after_step` is due."""
        return None

    def _after_step(self, steps: int) -> None:
        """`steps` have now been taken."""

    def _as_arrays(self) -> Data:
        problem, shares = self.problem, self.share.numpy().reshape(-1)
        loss = self.targets.numpy()[..., 0], problem.penalty.numpy(), LINKS.index(problem.link)
        nothing = np.empty((0, 0), shares.dtype)
        factors = shares, np.ones_like(shares), np.array(sizes_of(self.model), shares.dtype)
        return Data(*problem.features.arrays(), *loss, nothing, nothing, *factors, self.writes)

    def estimate(self, step: Step, out: Tensor) -> None:
        x = rows_of(self.model)
        out = out.view(self.shape)
        self._loss_gradient(x, out)
        if self.model.l2:
            out.addcmul_(x, self.problem.penalty)
        self.weigh(out)

    def weigh(self, gradient: Tensor) -> None:
        """Count each node by its number of samples. The table stays that of the node's own mean loss."""
        if isinstance(self.sizes, Tensor) or self.sizes != 1:
            gradient.mul_(self.sizes)

    def _loss_gradient(self, x: Tensor, out: Tensor) -> None:
        torch.mul(self._slopes(x), self.sample, out=out)

    def _slopes(self, x: Tensor) -> Tensor:
        """Of this step's samples, whose features are left in `self.sample`."""
        self.problem.features.gather(self.rows, self.sample)
        scores = torch.bmm(x, self.sample.mT)
        return self.problem.mean(scores, 1) - self.targets.index_select(0, self.rows)

    def _all_slopes(self, x: Tensor) -> Tensor:
        return self.problem.mean(self.problem.features.scores(x), 2) - self.problem.targets

    def _gradient_of(self, slopes: Tensor) -> Tensor:
        """Each node's mean over its samples of slopes times features."""
        return self.problem.features.weighted_sum(slopes * self.problem.shares)


class Full(Sampled):
    """The gradient of all of a node's samples."""

    compiles = False  # its time goes to matrix products

    def _loss_gradient(self, x: Tensor, out: Tensor) -> None:
        out.copy_(self._gradient_of(self._all_slopes(x)))


class Remembered(Sampled):
    """g = (slopes - table[j]) features + the table's mean gradient."""

    def setup(self, work: Workspace) -> None:
        super().setup(work)
        work.values["table"] = self.targets.new_zeros(self.targets.shape[:2])
        self.table = work.values["table"][:, :, None]
        self.mean = work.vector("table_mean").view(self.shape)

    def _loss_gradient(self, x: Tensor, out: Tensor) -> None:
        self.fresh = self._slopes(x)
        self.change = self.fresh - self.table.index_select(0, self.rows)
        torch.addcmul(self.mean, self._weighted_change(), self.sample, out=out)

    def _as_arrays(self) -> Data:
        return (
            super()
            ._as_arrays()
            ._replace(table=self.values["table"].numpy(), means=self.mean.flatten(1).numpy())
        )

    def _weighted_change(self) -> Tensor:
        return self.change

    def initialize(self, step: Step) -> None:
        self.table.copy_(self._all_slopes(rows_of(self.model)).reshape_as(self.table))
        self._refresh()

    def after_edit(self, segments: Sequence[Segment]) -> None:
        self._refresh()

    def _refresh(self) -> None:
        self.mean.copy_(self._gradient_of(self.table.view_as(self.problem.targets)))


class SAGA(Remembered):
    """Each step writes its sample's slopes to the table."""

    writes = True

    def commit(self, step: Step) -> None:
        if step.skipped is not None:
            skipped = step.skipped[:, :, None]
            self.fresh = torch.where(skipped, self.table[self.rows], self.fresh)
            self.change = self.change.masked_fill(skipped, 0)
        self.table.index_copy_(0, self.rows, self.fresh)
        self.mean.addcmul_(self.change * self.share, self.sample)
        self._after_step(step.number + 1)

    def _before_steps(self, step: Step) -> int:
        return -step.number % (period := REFRESH_EPOCHS * self.components.most) or period

    def _after_step(self, steps: int) -> None:
        if steps % (REFRESH_EPOCHS * self.components.most) == 0:
            self._refresh()


class SAG(SAGA):
    """g = the table's mean gradient, once this step's slopes are in it."""

    def _weighted_change(self) -> Tensor:
        return self.change * self.share

    def _as_arrays(self) -> Data:
        return (data := super()._as_arrays())._replace(weights=data.shares)


class SVRG(Remembered):
    """The table is filled every `inner_steps`. It stands for the snapshot, and saves the second pass."""

    def __init__(self, model: LinearModel, seed: int, inner_steps: int) -> None:
        super().__init__(model, seed)
        self.inner_steps = inner_steps

    def evaluate(self, step: Step) -> None:
        super().evaluate(step)
        self._before_steps(step)

    def _before_steps(self, step: Step) -> int:
        if step.number % self.inner_steps == 0:
            self.initialize(step)
        return self.inner_steps - step.number % self.inner_steps
