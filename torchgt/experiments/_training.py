"""One run: the loop that every method goes through, and the count of what it costs."""

import contextlib
import dataclasses
import functools
import math
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from .._utils._random_state import get_random_state, set_random_state
from ..comm import MatrixCommunicator
from ..comm._communicator import network_of
from ..linear import ADFS, _estimators
from ..linear._solver import ClosedForm
from ..optim._estimators import AVRG
from ..optim._optimizer import DecentralizedOptimizer, IndexedOptimizer, method_of
from ..topology import Topology
from ._clock import Clock, Timeline
from ._methods import AllReduce, Method, build, when_it_mixes
from ._problems._problem import Problem, Split

Outcome = dict[str, Any]
"""A run's "points", each with a value for every column, whether it "diverged", and when it "mixes"."""

_ONE_AT_A_TIME = threading.RLock()  # runs share the process's random state and its warning filters


@dataclasses.dataclass(frozen=True)
class Setting:
    """All that decides a run, beside the problem and the method. It lasts for `steps`, or else `epochs`."""

    topology: Topology
    split: Split
    seed: int
    lr: float | None
    steps: int | None
    epochs: float | None
    points: int
    target: float | None
    schedule: Callable[[int], float] | None
    clock: Clock | None


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with _ONE_AT_A_TIME, torch.enable_grad():
        before = get_random_state()
        torch.manual_seed(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        try:
            yield
        finally:
            set_random_state(before)


def check(problem: Problem, method: Method, setting: Setting) -> None:
    """Raise or warn as the method does when it is set up, without training."""
    with _seeded(setting.seed):
        if isinstance(optimizer := _Run(problem, method, setting).optimizer, DecentralizedOptimizer):
            optimizer._current_engine()  # noqa: SLF001


def train(problem: Problem, method: Method, setting: Setting) -> Outcome:
    # `check` has shown the warnings about the method, and the others are about a run that diverges.
    with _seeded(setting.seed), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        run, goal = _Run(problem, method, setting), "loss" if problem.optimum is None else "residual"
        points = [run.measure()]
        for part in range(1, setting.points + 1):
            try:
                if run.advance(part / setting.points):
                    points.append(run.measure())
            except FloatingPointError:
                points.append(dict.fromkeys(points[0], math.nan) | run.costs())
            if not (-math.inf if setting.target is None else setting.target) < points[-1][goal] < math.inf:
                break
        first, last = points[0][goal], points[-1][goal]
        # Where gradients are bounded, an unstable run only swings about. ADFS, with no rate, overshoots.
        is_worse = setting.lr is not None and last - first > abs(first)
        return {
            "points": points,
            "diverged": is_worse or not math.isfinite(last),
            "mixes": when_it_mixes(run.optimizer),
        }


class _Run:
    """Attributes:
    samples: The gradients of single samples that all nodes together have evaluated.
    """

    def __init__(self, problem: Problem, method: Method, setting: Setting) -> None:
        self.setting, self.comm = setting, MatrixCommunicator(setting.topology)
        self.timeline = Timeline(setting.clock, self.comm.num_nodes)
        self.nodes = nodes = problem._deal(self.comm.num_nodes, setting.split, setting.seed)  # noqa: SLF001
        self.optimizer = optimizer = build(method, nodes, self.comm, setting.lr, setting.seed)
        is_ours = isinstance(optimizer, DecentralizedOptimizer)
        self.estimator: Any = method_of(optimizer).estimator if is_ours else None
        self._order = nodes.order(
            setting.seed, nodes.with_replacement and not isinstance(self.estimator, AVRG)
        )
        self._drawn = np.empty((0, self.comm.num_nodes), np.int64)
        self._rates = [(group, float(group["lr"])) for group in getattr(optimizer, "param_groups", ())]
        self._total, self._epoch = int(nodes.sizes.sum()), round(nodes.counts.mean())
        self.step = self.samples = self._until = 0
        is_solver = isinstance(optimizer, ClosedForm | ADFS)
        self._loop = self._solve() if is_solver else self._differentiate()

    def costs(self) -> dict[str, float]:
        nodes = self.comm.num_nodes
        return {
            "step": self.step,
            "epochs": self.samples / self._total,
            "gradients": self.samples / nodes,
            "bytes": self.comm.bytes_sent / nodes + self.timeline.all_reduced,
            "seconds": math.nan if isinstance(self.optimizer, ADFS) else self.timeline.seconds,
        }

    def measure(self) -> dict[str, float]:
        with torch.random.fork_rng(devices=()):  # so that the number of points does not change the run
            return self.costs() | self.nodes.measure(self.comm)

    def advance(self, share: float) -> bool:
        """Train until this share of the run is done. Return whether there was anything to do."""
        setting, network = self.setting, network_of(self.comm)
        self._until = math.ceil(share * (setting.steps or (setting.epochs or 0) * self._total) - 1e-6)
        has_work, network.timeline = self._left() > 0, self.timeline
        while self._left() > 0:
            next(self._loop)
        network.timeline = None  # measuring is free
        return has_work

    def _left(self) -> int:
        return self._until - (self.step if self.setting.steps else self.samples)

    def _draw(self, most: int) -> np.ndarray:
        """Return the batches of up to this many steps, and set the rate for the first."""
        if schedule := self.setting.schedule:
            for group, rate in self._rates:
                group["lr"] = rate * schedule(self.step)
        self._drawn = self._drawn if len(self._drawn) else next(self._order)
        index, self._drawn = self._drawn[:most], self._drawn[most:]
        return index

    def _charge(self, samples: int, batches: Any) -> None:
        self.samples += samples
        self.timeline.compute(batches)

    def _backward(self, index: np.ndarray) -> Any:
        self._charge(int(self.nodes.lengths(index).sum()), 1)
        return self.nodes.backward(index)

    def _backward_all(self) -> None:
        self._charge(self._total, self.nodes.counts)
        self.nodes.backward_all()

    def _differentiate(self) -> Iterator[None]:
        optimizer, estimator = self.optimizer, self.estimator
        if hasattr(estimator, "initialize") and hasattr(optimizer, "initialize"):
            self._charge(self._total, self.nodes.counts)
            optimizer.initialize(lambda index: self.nodes.backward(np.asarray(index)))
            yield
        has_snapshots, takes_index = hasattr(estimator, "snapshot"), isinstance(optimizer, IndexedOptimizer)
        while True:
            if has_snapshots and self.step % self._epoch == 0:
                optimizer.snapshot(self._backward_all)
                yield
            (index,) = self._draw(1)
            options = {"index": index} if takes_index else {}
            if estimator is not None and estimator.calls_closure:
                optimizer.step(functools.partial(self._backward, index), **options)
            else:
                self._backward(index)
                optimizer.step(**options)
            if isinstance(optimizer, AllReduce):
                self.timeline.all_reduce(optimizer.size)
            self.step += 1
            yield

    def _solve(self) -> Iterator[None]:
        """A solver pays what its method costs in general, though it spares SVRG the second pass."""
        solver, estimator, counts = self.optimizer, self.estimator, self.nodes.counts
        if isinstance(estimator, _estimators.SAGA):
            self._charge(self._total, counts)
            solver.initialize()
            yield
        period = estimator.inner_steps if isinstance(estimator, _estimators.SVRG) else 0
        batches = (
            counts if isinstance(estimator, _estimators.Full) else np.full(len(counts), 1 + bool(period))
        )
        cost = int(batches.sum())
        while True:
            if period and self.step % period == 0:
                self._charge(self._total, counts)
                yield
            most = self._left() if self.setting.steps else -(-self._left() // cost)
            most = min(most, period - self.step % period) if period else most
            steps = len(index := self._draw(1 if self.setting.schedule or self.setting.clock else most))
            self._charge(steps * cost, steps * batches)
            solver.run(steps, **({} if estimator is None else {"index": index}))
            self.step += steps
            yield
