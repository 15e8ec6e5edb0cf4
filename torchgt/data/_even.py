"""Giving every node the same number of batches."""

import contextlib
import enum
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, Generic, TypeVar, cast

import torch
from torch.utils.data import DataLoader

from .._utils._arguments import name_nodes
from .._utils._random_state import get_random_state, set_random_state
from ..comm import Communicator
from ..comm._communicator import network_of
from ..comm._default import resolve
from . import _place

Batch = TypeVar("Batch")

_END: Any = object()


class _Status(enum.IntEnum):
    """What a process may report in place of a length."""

    EMPTY = 0
    UNSIZED = -1
    NOT_ITERABLE = -2
    ITERATOR = -3
    SEVERAL = -4
    FRESH = -5  # it has a batch from its first round
    REPEAT = -6
    SPENT = -7
    FAILED = -8


_FAULTS = {
    _Status.EMPTY: (ValueError, "is empty; every node needs a batch (check its shard, and drop_last)"),
    _Status.NOT_ITERABLE: (TypeError, "is not iterable; pass a DataLoader or a list of batches"),
    _Status.ITERATOR: (TypeError, "is an iterator, which cannot start again; pass the DataLoader, or a list"),
    _Status.SEVERAL: (TypeError, "is a list of loaders; pass one, or use torchgt.data.StackedLoader"),
    _Status.SPENT: (ValueError, "gave nothing when started again; its __iter__ must begin afresh each time"),
    _Status.FAILED: (RuntimeError, "raised an exception; see that node's error"),
}


def even_batches(loader: Iterable[Batch], comm: Communicator | None = None) -> Iterable[Batch]:
    """Repeat `loader` until it is as long as the longest node's. Call it on every node.

    Every node then takes the same number of steps, and no batch is dropped. Loop over the result as often as
    you like. If all the loaders have `len()`, so has the result, and only this call communicates. Otherwise
    the nodes take a vote at every batch, which is a collective too. With a stacked communicator, pass this
    process's loader of stacked batches.

    The result has `state_dict` and `load_state_dict`, so a checkpoint can resume in the middle of a pass. A
    loader that has no such methods of its own is then read again up to that batch.

    Example:
        >>> import torchgt
        >>> loaders = ["abcde", "xy"]
        >>> def worker(comm):
        ...     return "".join(even_batches(loaders[comm.node], comm))
        >>> torchgt.simulate(worker, torchgt.topology.ring(2))
        ['abcde', 'xyxyx']
    """
    comm = resolve(comm)
    lengths = _poll(comm, lambda: _length(loader))
    _refuse(comm, lengths)
    if _Status.UNSIZED in lengths.values():
        return _Voted(loader, comm)
    return _Counted(loader, max(lengths.values()), comm)


class _Evened(Generic[Batch]):
    """A loader's passes, with a place in them that can be saved."""

    def __init__(self, loader: Any, steps: int | None) -> None:
        self._loader, self._steps = loader, steps
        self._resumes = hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")

    @property
    def _owner(self) -> Any:
        return self._loader if self._resumes and hasattr(self._loader, "__weakref__") else self

    def state_dict(self) -> dict[str, Any]:
        """The place between passes or within one, with the loader's own state if it has any."""
        own = {"loader": self._loader.state_dict()} if self._resumes else {}
        own = own or {"generators": _get_generators(self._loader)}
        return {"steps": self._steps, **own, **_place.saved_place(self._owner)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go back to a saved place. If that was within a pass, the next loop finishes that pass."""
        if ("loader" in state) != self._resumes:
            raise ValueError("this state is from another kind of loader; build the loader as it was")
        if "even_batches" in state and state["steps"] != self._steps:
            raise ValueError(
                f"this state is from within a pass of {state['steps']} batches, but a pass now has "
                f"{self._steps}; build every node's loader as it was"
            )
        if self._resumes:
            self._loader.load_state_dict(state["loader"])
        else:
            _set_generators(self._loader, state["generators"])
        _place.load_place(self._owner, state)

    @contextlib.contextmanager
    def _pass(self) -> Iterator["_Rounds"]:
        place = _place.begin(self._owner)
        try:
            yield _Rounds(self._loader, place, self._resumes)
        finally:
            _place.end(self._owner, place)


def owner_of(value: Any) -> Any:
    """Under which object the place of `value` is kept."""
    return value._owner if isinstance(value, _Evened) else value  # noqa: SLF001


class _Counted(_Evened[Batch]):
    """A loader that is started again until it has given a known number of batches."""

    def __init__(self, loader: Any, steps: int, comm: Communicator) -> None:
        super().__init__(loader, steps)
        self._where = name_nodes(comm.nodes)

    def __len__(self) -> int:
        return cast(int, self._steps)

    def __iter__(self) -> Iterator[Batch]:
        with self._pass() as rounds:
            for _ in range(rounds.place.taken, len(self)):
                if (status := rounds.advance()) in _FAULTS:
                    raise _error(status, self._where)
                yield rounds.batch
            if rounds.has_more_in_the_first():
                raise ValueError(
                    f"the loader of {self._where} has more than the {self._steps} batches agreed on; the "
                    "rest would be dropped. Correct its len(), or call even_batches again when that changes"
                )


class _Voted(_Evened[Batch]):
    """A loader that is started again for as long as any node has a batch that it has not yet seen."""

    def __init__(self, loader: Any, comm: Communicator) -> None:
        super().__init__(loader, None)
        self._comm = comm

    def __iter__(self) -> Iterator[Batch]:
        with self._pass() as rounds:
            while True:
                # Fetch first and vote second, so that all nodes hear of a loader that fails to start again.
                votes = _poll(self._comm, rounds.advance)
                if set(votes.values()) <= {_Status.REPEAT, _Status.SPENT}:
                    return
                _refuse(self._comm, votes)
                yield rounds.batch


class _Rounds:
    """A loader's batches, round after round. Unlike `itertools.cycle` it stores none, and so reshuffles."""

    def __init__(self, loader: Any, place: _place.Place, resumes: bool) -> None:
        self.batch, self.place = _END, place
        self._loader, self._resumes = loader, resumes
        self._batches: Iterator[Any] | None = None

    def advance(self) -> _Status:
        place = self.place
        self.batch = next(self._current(), _END)
        if self.batch is _END:
            place.rounds, place.drawn = place.rounds + 1, 0
            if not self._resumes:
                place.random = {"global": get_random_state(), "own": _get_generators(self._loader)}
            self._batches = iter(self._loader)
            self.batch = next(self._batches, _END)
        if self.batch is _END:
            return _Status.EMPTY if place.rounds == 1 else _Status.SPENT
        place.taken, place.drawn = place.taken + 1, place.drawn + 1
        return _Status.FRESH if place.rounds == 1 else _Status.REPEAT

    def has_more_in_the_first(self) -> bool:
        """Whether the first round goes on, once the pass is over."""
        # After a load at the last batch, the loader must still use up the place that it has been given.
        asks = self.place.rounds == 1 or (self._resumes and self._batches is None)
        return asks and next(self._current(), _END) is not _END and self.place.rounds == 1

    def _current(self) -> Iterator[Any]:
        if self._batches is None and self.place.rounds:
            self._batches = iter(self._loader) if self._resumes else self._replay()
        return iter(()) if self._batches is None else self._batches

    def _replay(self) -> Iterator[Any]:
        """The round that was saved, in the order that it had, less the batches that it had given."""
        now = get_random_state()
        try:
            set_random_state(self.place.random["global"])
            _set_generators(self._loader, self.place.random["own"])
            batches = iter(self._loader)
            for _ in range(self.place.drawn):
                next(batches, None)
        finally:
            set_random_state(now)
        return batches


def _generators(loader: Any) -> list[torch.Generator]:
    """Those that a `DataLoader` may shuffle with."""
    samplers = (getattr(each, "sampler", None) for each in (loader, getattr(loader, "batch_sampler", None)))
    found = (getattr(each, "generator", None) for each in (loader, *samplers))
    return [each for each in found if isinstance(each, torch.Generator)]


def _get_generators(loader: Any) -> list[torch.Tensor]:
    return [each.get_state() for each in _generators(loader)]


def _set_generators(loader: Any, states: list[torch.Tensor]) -> None:
    for generator, state in zip(_generators(loader), states, strict=False):
        generator.set_state(state)


def _length(loader: Any) -> int:
    if isinstance(loader, Iterator):
        return _Status.ITERATOR
    if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
        return _Status.NOT_ITERABLE
    if isinstance(loader, list | tuple) and loader and isinstance(loader[0], DataLoader):
        return _Status.SEVERAL
    try:
        return len(cast(Sized, loader))
    except (TypeError, NotImplementedError):  # a DataLoader has __len__ even if its data set has none
        return _Status.UNSIZED


def _poll(comm: Communicator, answer: Callable[[], int]) -> dict[int, int]:
    """Each rank's `answer()`. A rank on which that raises still takes part, so that none is left waiting."""
    try:
        own = answer()
    except Exception:
        _gather(comm, _Status.FAILED)
        raise
    return _gather(comm, own)


def _gather(comm: Communicator, own: int) -> dict[int, int]:
    network_of(comm).roll_call("even_batches", {})
    return network_of(comm).gather(int(own), "even_batches")


def _refuse(comm: Communicator, reports: dict[int, int]) -> None:
    for status in _FAULTS:
        if ranks := sorted(rank for rank, report in reports.items() if report == status):
            raise _error(status, network_of(comm).name_ranks(ranks))


def _error(status: _Status, where: str) -> Exception:
    kind, message = _FAULTS[status]
    return kind(f"the loader of {where} {message}")
