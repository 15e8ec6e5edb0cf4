"""Every method on every topology, split and seed."""

import dataclasses
import importlib.util
import itertools
import math
import os
import statistics
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from .._utils._arguments import as_integer, as_number
from .._utils._warn import warn
from . import _arguments
from ._clock import Clock, Timeline
from ._folder import Folder
from ._methods import Method, fixed_rate, takes_rate
from ._problems._problem import Problem, Split
from ._reports._results import Results
from ._running import Cell, Plan, Runner
from ._search import search_rate
from ._training import Outcome, Setting

_SEARCH_SEED = 2**31 - 1
_EXTRA = "pandas", "matplotlib", "tqdm", "cloudpickle"

Schedule = Callable[[int], float]


def run(
    problem: Problem,
    methods: Mapping[str, Method],
    *,
    num_nodes: int | None = None,
    topologies: Any = ("ring",),
    splits: Sequence[Split] = ("iid",),
    seeds: int | Iterable[int] = 1,
    steps: int | None = None,
    epochs: float | None = None,
    lr: float | Mapping[str, float] | None = None,
    search_from: float | Mapping[str, float] | None = None,
    schedule: Schedule | Mapping[str, Schedule] | None = None,
    points: int | None = None,
    target: float | None = None,
    clock: Clock | None = None,
    folder: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Results:
    """Train every method on every topology, split and seed, and return the curves.

    For one seed, all methods have the same first model, the same split and the same batches in the same
    order. Every sample counts equally in the loss, however unequal the split is. A run that diverges is
    recorded as that, and the others go on.

    Args:
        methods: By name, anything that is called as `method(params, lr=..., comm=...)`. It is also given
            `num_components`, `buffers` and `seed` if it takes them. Tables are filled and snapshots are taken
            for it, once an epoch. One of torch's own optimizers stands for all-reduce, `GTLoCo` gets SGD
            inside, and a solver of `torchgt.linear` gets the model.
        num_nodes: The size of the topologies that are given by name.
        topologies: Names, graphs or `Topology` objects, in a list or in a dictionary that names them.
        splits: "iid", "label" or `("dirichlet", alpha)` as in `torchgt.data.split`, or "ordered", which cuts
            the samples in the order that they have.
        seeds: How many, or which.
        steps: The length of a run, unless `epochs` gives it.
        epochs: The length of a run in passes over the data. Every gradient counts toward it.
        lr: A rate for all methods, or rates for some by name. Any other is searched for each topology and
            split, on a seed of its own, until the best lies inside the range tried.
        search_from: Where the search begins, for all methods or by name. It saves only time.
        schedule: From the number of steps taken, the factor for the rate; for all methods or by name.
        points: How often a run is evaluated after its start: by default 20 times, or 100 if it is linear.
        target: A run stops once its residual, or without one its loss, is this low.
        clock: The machines and links that `seconds` is modelled for.
        folder: Where to keep finished runs. A later call makes only those that are missing or have changed.
        executor: Makes the runs, several at a time. By default they are made here, one by one.
        progress: Whether to show a progress bar.

    Example:
        >>> import torch, torchgt
        >>> features, labels = torch.randn(80, 3), torch.arange(80) % 2
        >>> problem = Problem.linear(features, labels, l2=0.1)
        >>> methods = {"DSGD": torchgt.DSGD, "GT-SAGA": torchgt.GTSAGA}
        >>> results = run(problem, methods, num_nodes=4, steps=1000, lr=0.05, progress=False)
        >>> (results.runs.residual < 1e-10).tolist()
        [False, True]
    """
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise ImportError(f'experiments need {", ".join(missing)}: pip install "torchgt[experiments]"')
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an experiments.Problem, got {type(problem).__name__}")
    if not isinstance(clock, Clock | None):
        raise TypeError(f"clock must be an experiments.Clock, got {clock!r}")
    if (steps is None) == (epochs is None):
        raise ValueError("give the length of a run by either steps or epochs")
    is_linear, methods = problem.optimum is not None, _arguments.named_methods(methods)
    graphs, deals = _arguments.named_topologies(topologies, num_nodes), _arguments.named_splits(splits)
    Timeline(clock, min(graph.num_nodes for graph in graphs.values()))  # which checks the slow nodes
    rates = _arguments.rates_by_method("lr", lr, methods)
    starts = _arguments.rates_by_method("search_from", search_from, methods)
    schedules, chosen = _arguments.by_method("schedule", schedule, methods), _arguments.listed_seeds(seeds)
    if not all(each is None or callable(each) for each in schedules.values()):
        raise TypeError(f"a schedule must be a function from the step to the rate's factor, got {schedule!r}")
    length = (
        None if steps is None else as_integer("steps", steps, 1),
        None if epochs is None else as_number("epochs", epochs, positive=True),
        (100 if is_linear else 20) if points is None else as_integer("points", points, 1),
        None if target is None else as_number("target", target),
    )

    finals: dict[Cell, list[dict[str, Any]]] = {}
    trials: dict[Cell, list[dict[str, Any]]] = {}

    def plan(cell: Cell) -> Plan:
        name, method = cell.method, methods[cell.method]
        rate = (fixed_rate(method) or rates[name]) if takes_rate(method) else None
        setting = Setting(graphs[cell.topology], deals[cell.split], 0, rate, *length, schedules[name], clock)
        if rate is None and takes_rate(method):
            start = starts[name] or (0.1 if is_linear else 0.03)
            rate = yield from _search(cell, setting, start, is_linear, trials[cell])
        outcomes = yield [dataclasses.replace(setting, seed=seed, lr=rate) for seed in chosen]
        finals[cell] = [
            {"seed": seed, "lr": rate, **each} for seed, each in zip(chosen, outcomes, strict=True)
        ]

    for topology, split, name in itertools.product(graphs, deals, methods):
        finals[cell := Cell(name, topology, split)], trials[cell] = [], []
    inputs = {None: problem} | {name: (methods[name], schedules[name]) for name in methods}
    runner = Runner(problem, methods, Folder(folder, inputs), executor)
    runner.finish({cell: plan(cell) for cell in finals}, progress)
    return Results(_rows(finals), _rows(trials))


def _rows(runs: Mapping[Cell, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    return [cell._asdict() | each for cell in runs for each in runs[cell]]


def _search(
    cell: Cell, setting: Setting, start: float, is_linear: bool, trials: list[dict[str, Any]]
) -> Generator[list[Setting], list[Outcome], float]:
    # A module's trials are judged by their end alone, which spares them most evaluations.
    points = setting.points if is_linear or setting.target is not None else 1
    setting = dataclasses.replace(setting, seed=_SEARCH_SEED, points=points, clock=None)
    rate = next(rates := search_rate(start))
    while True:
        (outcome,) = yield [dataclasses.replace(setting, lr=rate)]
        trials.append({"seed": _SEARCH_SEED, "lr": rate, **outcome})
        try:
            rate = rates.send(_cost(outcome, setting))
        except StopIteration as end:
            best, is_inside = end.value
            if not is_inside:
                warn(f"{cell} has no best lr inside the range tried, which ends at {best:g}. Pass its lr")
            return best


def _cost(outcome: Outcome, setting: Setting) -> float:
    points, unit = outcome["points"], "step" if setting.steps else "epochs"
    if outcome["diverged"]:
        return math.inf
    budget = setting.steps or setting.epochs or 0
    if "residual" not in points[0]:
        has_arrived = setting.target is not None and points[-1]["loss"] <= setting.target
        return setting.target - budget / points[-1][unit] if has_arrived else points[-1]["loss"]
    logs = [math.log(max(each["residual"], 1e-300) / max(points[0]["residual"], 1e-300)) for each in points]
    # Near rounding, the last residual says nothing. The pace to get there does, as it does with a target.
    enough = max(setting.target or 0, 1e-22 * points[0]["residual"])
    for point, log in zip(points[1:], logs[1:], strict=True):
        if point["residual"] <= enough and point[unit]:
            return log * budget / point[unit]
    return statistics.fmean(logs[-math.ceil(len(logs) / 10) :])
