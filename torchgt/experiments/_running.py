"""Making the runs that a sweep asks for: from the folder, here, or through an executor."""

import contextlib
import dataclasses
import functools
import multiprocessing
import os
import pickle
import time
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import torch

from .._utils._arguments import as_text
from ._folder import Folder
from ._methods import Method
from ._problems._problem import Problem
from ._training import Outcome, Setting, check, train

Plan = Generator[list[Setting], list[Outcome], None]
"""It asks for runs that may be made together, and is sent their outcomes."""


class Cell(NamedTuple):
    """The names of one row of the table."""

    method: str
    topology: str
    split: str

    def __str__(self) -> str:
        return as_text(f"{self.method} ({self.topology}, {self.split})")


@dataclasses.dataclass
class _Job:
    cell: Cell
    setting: Setting
    name: str
    outcome: Outcome | None
    future: Any = None


class Runner:
    def __init__(
        self, problem: Problem, methods: Mapping[str, Method], folder: Folder, executor: Any
    ) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
        self._problem, self._methods, self._folder, self._executor = problem, methods, folder, executor
        self._asked: dict[Cell, list[_Job]] = {}

    def finish(self, plans: Mapping[Cell, Plan], progress: bool) -> None:
        from tqdm.auto import tqdm

        self._plans = plans
        for cell in plans:
            self._ask(cell, None)
        for cell, jobs in self._asked.items():  # so that a refusal does not come hours into the sweep
            with _naming(cell):
                check(self._problem, self._methods[cell.method], jobs[-1].setting)
        if not self._asked:
            return
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"
        with self._folder.in_use(), tqdm(total=len(plans), bar_format=layout, disable=not progress) as bar:
            try:
                for made, job in enumerate(self._making()):
                    rate = "" if job.setting.lr is None else f" at lr {job.setting.lr:g}"
                    bar.n = len(plans) - len(self._asked)
                    bar.set_postfix_str(f"run {made + 1}: {job.cell}{rate}")
                bar.n = bar.total
            finally:
                for job in self._unfinished():
                    if job.future is not None:
                        job.future.cancel()

    def _ask(self, cell: Cell, outcomes: Any) -> None:
        """Go on with a cell's plan, as far as the folder has its runs."""
        self._asked.pop(cell, None)
        with contextlib.suppress(StopIteration):
            while True:
                jobs = [self._job(cell, setting) for setting in self._plans[cell].send(outcomes)]
                if None in (outcomes := [job.outcome for job in jobs]):
                    self._asked[cell] = jobs
                    return

    def _job(self, cell: Cell, setting: Setting) -> _Job:
        name = self._folder.name((None, cell.method), dataclasses.replace(setting, schedule=None))
        return _Job(cell, setting, name, self._folder.read(name))

    def _unfinished(self) -> list[_Job]:
        return [job for cell in self._plans for job in self._asked.get(cell, ()) if job.outcome is None]

    def _making(self) -> Iterator[_Job]:
        """Yield each job as it starts here, or as it comes back from the executor."""
        while jobs := self._unfinished():
            if self._executor is None:
                yield (job := jobs[0])
                with _naming(job.cell):
                    self._keep(job, train(self._problem, self._methods[job.cell.method], job.setting))
                continue
            for job in jobs:
                if job.future is None:
                    rest = _pickled((self._methods[job.cell.method], job.setting))
                    job.future = self._executor.submit(
                        _train_elsewhere, self._pickled_problem, rest, os.getpid()
                    )
            # Asking each in turn suits every executor, also those whose futures are not the standard ones.
            if not (done := [job for job in jobs if job.future.done()]):
                time.sleep(0.01)
            for job in done:
                with _naming(job.cell):
                    self._keep(job, job.future.result())
                yield job

    @functools.cached_property
    def _pickled_problem(self) -> bytes:
        return _pickled(self._problem)

    def _keep(self, job: _Job, outcome: Outcome) -> None:
        self._folder.write(job.name, outcome)
        job.outcome = outcome
        if None not in (outcomes := [each.outcome for each in self._asked[job.cell]]):
            self._ask(job.cell, outcomes)


@contextlib.contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This happened in {cell}.")
        raise


def _pickled(value: Any) -> bytes:
    """Unlike an executor's own pickler, this one takes lambdas, and classes from a notebook."""
    import cloudpickle

    return cloudpickle.dumps(value)


def _train_elsewhere(problem: bytes, rest: bytes, asking_process: int) -> Outcome:
    if os.getpid() != asking_process and multiprocessing.parent_process():
        torch.set_num_threads(1)  # the pool shares the cores, and a forked process's other threads are gone
    return train(pickle.loads(problem), *pickle.loads(rest))
