"""Which checkpoints in a folder are this run's, and so may be removed.

A run is told by its parameters. From a start or a restart on, they are saved under one random name. A run
removes what it has saved, and what led up to the checkpoint that it resumed from. So it spares an unrelated
run, another that forked from the same checkpoint, and whatever its ancestor went on to save after the fork.
"""

import dataclasses
import itertools
import logging
import math
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._utils._internals import is_module_state_dict
from ..comm import Communicator
from ..optim._base import all_optimizers, steps_of
from ._entries import is_live
from ._files import Files

Ancestors = dict[str, dict[str, int]]
"""By a run's name: for each of its series that was resumed from, the number of that checkpoint."""


@dataclasses.dataclass
class Run:
    """What this process knows of a run.

    Attributes:
        order: Higher for the runs that this process met later.
        series: A label for each folder that it saves to. Unlike the path, it survives a move.
        told: The folders in which it has reported another run.
    """

    name: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    ancestors: Ancestors = dataclasses.field(default_factory=dict)
    order: int = dataclasses.field(default_factory=itertools.count().__next__)
    series: dict[Path, str] = dataclasses.field(default_factory=dict)
    told: set[Path] = dataclasses.field(default_factory=set)

    def mark(self, directory: Path) -> dict[str, Any]:
        """What a file in this folder says of its run, but for its number."""
        series = self.series.setdefault(directory.resolve(), uuid.uuid4().hex[:8])
        return {"name": self.name, "series": series, "ancestors": dict(self.ancestors)}

    def agree_on(self, mark: Mapping[str, Any]) -> None:
        """All files of a checkpoint have one mark, that of the first node."""
        self.name = mark["name"]
        self.inherit(mark["ancestors"])

    def inherit(self, ancestors: Ancestors) -> None:
        for name, forks in ancestors.items():
            own = self.ancestors.get(name, {})
            self.ancestors[name] = own | {key: max(last, own.get(key, 0)) for key, last in forks.items()}

    def owns(self, mark: Mapping[str, Any], complete: bool) -> bool:
        if mark["name"] == self.name:
            return True
        if not complete:  # a save that was cut off is resumed by nobody
            return not {self.name, *self.ancestors}.isdisjoint([mark["name"], *mark["ancestors"]])
        forks = self.ancestors.get(mark["name"])
        return forks is not None and mark["number"] <= forks.get(mark["series"], math.inf)


_runs = WeakIdKeyDictionary()  # by parameter
_of_plain_values = Run()  # nothing tells one state of plain values from another, so they are the process's


def run_of(state: Mapping[str, Any], comm: Communicator) -> Run:
    """The run that `state` is saved under."""
    params = parameters_in(state.values())
    if not any(param in _runs for param in params) and (sources := _copied_from(state, params, comm)):
        run = max(map(_bind, sources), key=lambda each: each.order)
        run.inherit(_of_plain_values.ancestors)  # a state dict is loaded as a plain value
        return run
    return _bind(params)


def resume(state: Mapping[str, Any], ancestors: Ancestors) -> None:
    _bind(parameters_in(state.values())).inherit(ancestors)


def _bind(params: list[Tensor]) -> Run:
    if not params:
        return _of_plain_values
    run = next((_runs[param] for param in params if param in _runs), None) or Run()
    for param in params:
        _runs.setdefault(param, run)
    return run


def _copied_from(state: Mapping[str, Any], params: list[Tensor], comm: Communicator) -> list[list[Tensor]]:
    """A copy, such as the mean model, is new at each save. These are the parameters that it may be of."""
    dicts = filter(is_module_state_dict, state.values())
    tensors = [*params, *(each for saved in dicts for each in saved.values() if torch.is_tensor(each))]
    trained = {optimizer: parameters_in([optimizer]) for optimizer in all_optimizers()}
    held = set(map(id, params))
    if any(isinstance(value, torch.optim.Optimizer) for value in state.values()) or any(
        id(param) in held for each in trained.values() for param in each
    ):
        return []

    def shapes(tensors: list[Tensor], stacked: bool = False) -> set[torch.Size]:
        return {each.shape[stacked:] for each in tensors if not nn.parameter.is_lazy(each)}

    alike = [
        optimizer
        for optimizer, own in trained.items()
        if steps_of(optimizer)
        and any(shapes(own, stacked) <= shapes(tensors) for stacked in (False, optimizer.comm.stacked))
    ]
    return [trained[each] for each in [each for each in alike if each.comm is comm] or alike]


def parameters_in(values: Iterable[Any]) -> list[Tensor]:
    found: list[Tensor] = []
    for value in values:
        if isinstance(value, nn.Module):
            found += value.parameters()
        elif isinstance(value, torch.optim.Optimizer):
            found += (param for group in value.param_groups for param in group["params"])
        elif isinstance(value, Tensor) and is_live(value):
            found.append(value)
    return found


def origin(contents: Mapping[str, Any]) -> dict[str, Any]:
    """What a file says of the run that saved it."""
    mark = _mark_in(contents)
    states = (entry["state"] for entry in contents["entries"].values() if entry["kind"] == "object")
    return {
        "id": contents["id"],
        "network": contents.get("network"),
        "ancestors": mark["ancestors"] | {mark["name"]: {mark["series"]: mark["number"]}},
        "marked": "run" in contents,
        "has optimizer": any(isinstance(each, Mapping) and "param_groups" in each for each in states),
    }


def _mark_in(contents: Mapping[str, Any]) -> Mapping[str, Any]:
    """The first releases wrote none, so each of their saves counts as a run."""
    return contents.get("run") or {"name": contents["id"], "series": "", "number": 0, "ancestors": {}}


def unmarked(files: Files, last: str) -> list[str]:
    """The saves with no mark, up to `last`. Their release took all in one folder for one run's."""
    names = [each["id"] for each in files.headers(files.survey()["begun"]).values() if not each["run"]]
    return names[: names.index(last)] if last in names else []


def sort_out(files: Files, run: Run, numbers: list[int]) -> dict[str, list[int]]:
    """Of these checkpoints, those whose file here is this run's, and those whose file is another's."""
    marks = {number: _mark_in(header) for number, header in files.headers(numbers).items()}
    complete = files.survey()["complete"]
    ours = [number for number, mark in marks.items() if run.owns(mark, number in complete)]
    return {"complete": complete, "ours": ours, "others": sorted(marks.keys() - ours)}


def report_others(files: Files, run: Run, others: list[int]) -> None:
    if others and files.directory not in run.told:
        run.told.add(files.directory)
        logging.getLogger("torchgt").warning(
            "%s also holds checkpoints that this run neither saved nor resumed from, and they will be kept. "
            "load_checkpoint takes the newest, which is now this run's. To resume the other run, load %s",
            files.directory,
            files.folder(others[-1]),
        )
