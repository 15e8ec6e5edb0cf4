"""The flat state of one engine."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._devices import copies_later
from ..._utils._memory import Buffers
from ...comm._exchange._channel import Lane
from ._count import Count
from ._layout import Layout, Segment


class Store:
    """What the parts of a method have asked a `Workspace` for.

    Attributes:
        tables: The vectors whose rows are not the nodes held here.
        optional: For each vector or count that is made when first needed, what makes it.
        rate_matters: Learning rates that differ between nodes move the point that they converge to.
        early, late: The lanes that travel between steps, and those that travel inside one.
        initial: The first value of each lane that is no flat tensor.
        lent: A flat tensor that may hold the gradient between an exchange and the rule's update.
        model: The lane that carries the parameters, if any does.
        is_cut, is_fused: Whether a step works on a tile at a time, and whether by compiled programs.
        awaited: The names of the late lanes that this step has yet to exchange.
        by_link: The names of the late lanes that have a row for each link.
        leaders: For a late lane that travels in another's message, that one's name.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values: dict[str, Any] = {}
        self.vectors: dict[str, Tensor] = {}
        self.tables: set[str] = set()
        self.counts: dict[str, Count] = {}
        self.optional: dict[str, Callable[[str], object]] = {}
        self.early: list[Lane] = []
        self.late: list[Lane] = []
        self.initial: dict[str, Tensor] = {}
        self.lent: Callable[[], Tensor] | None = None
        self.before_sending: list[Callable[[Tensor], object]] = []
        self.rates: Callable[[Sequence[Segment]], Sequence[float]] | None = None
        self.awaited: set[str] = set()
        self.by_link: set[str] = set()
        self.leaders: dict[str, str] = {}
        self.complete = self.rate_matters = self.is_cut = self.is_fused = False
        self.model: Lane | None = None
        self.buffers = Buffers(layout.rows, layout.dtype, layout.device)
        self._steady: dict[Hashable, Tensor] = {}

    def zeros(self, rows: int | None = None) -> Tensor:
        return self.buffers.zeros(self.layout.size, rows)

    def steady(self, name: Hashable, value: Tensor | None) -> Any:
        """Return a small tensor's values. For a fused step they lie in the same memory each time."""
        if value is None or not self.is_fused:
            return value
        if (key := (name, value.shape, value.dtype)) not in self._steady:
            with torch.inference_mode(False):
                self._steady[key] = torch.empty(value.shape, dtype=value.dtype, device=self.layout.device)
        return self._steady[key].copy_(value, non_blocking=copies_later(self.layout.device))

    def adopt(self, tensors: Mapping[str, Tensor]) -> None:
        """Add these to `values`, and fill them from a saved state unless the layout has changed since."""
        for name, tensor in tensors.items():
            if (saved := self.values.get(name)) is not None and saved.shape == tensor.shape:
                tensor.copy_(saved)
            self.values[name] = tensor

    def vector(self, name: str, rows: int | None = None) -> Tensor:
        if name not in self.vectors:
            self.vectors[name] = self.zeros(rows)
        return self.vectors[name]

    def count(self, name: str) -> Count:
        if name not in self.counts:
            self.counts[name] = Count(self.layout)
        return self.counts[name]

    def claim(self, name: str) -> None:
        if self.complete:
            raise ValueError(f"{name!r} is asked for too late to be checkpointed; ask for it in setup(work)")
        if name in {*self.vectors, *self.optional, *(lane.name for lane in self.early + self.late), "cohort"}:
            raise ValueError(f"there is already a stream or vector named {name!r}; choose another name")

    def finish_setup(self) -> None:
        """Once the lanes have their buffers, those become state."""
        self.complete = True
        for lane in self.early + self.late:
            if lane.received is not None:
                both = {lane.name: lane.sent, f"{lane.name}_received": lane.received}
                (self.values if lane.name in self.initial else self.vectors).update(both)
                self.tables.update(both)
            elif lane.name in self.initial:
                self.values[lane.name] = lane.sent.copy_(self.initial[lane.name])
            elif not lane.is_model:
                self.vectors[lane.name] = lane.sent

    def views(self) -> dict[Tensor, dict[str, Tensor]]:
        views: dict[Tensor, dict[str, Tensor]] = {param: {} for param in self.layout.params}
        for name, flat in self.vectors.items():
            pieces = self.layout.split(flat, (len(flat),) if name in self.tables else None)
            for entry, piece in zip(views.values(), pieces, strict=True):
                entry[name] = piece
        for name, count in self.counts.items():
            for number, entry in enumerate(views.values()):
                entry[name] = count.values[:, number : number + 1]
        return views

    @contextlib.contextmanager
    def undoing(self, spare: dict[str, Tensor] | None, skip: set[str]) -> Iterator[None]:
        """Given `spare` memory, put all state but `skip` back if the block raises."""
        if spare is None:
            yield
            return
        names = [name for name in self.vectors if name not in skip]
        for name in names:
            if name not in spare:
                spare[name] = torch.empty_like(self.vectors[name])
            spare[name].copy_(self.vectors[name])
        small = [self.values, *(segment.state for segment in self.layout.segments)]
        copies = [
            {k: v.clone() if isinstance(v, Tensor) else copy.copy(v) for k, v in s.items()} for s in small
        ]
        counts = dict(self.counts)  # which change only once nothing can fail
        try:
            yield
        except BaseException:
            self.counts = counts
            for name in self.vectors.keys() - skip:
                if name in names:
                    self.vectors[name].copy_(spare[name])
                else:
                    del self.vectors[name]
            for state, saved in zip(small, copies, strict=True):
                for key in state.keys() - saved.keys():
                    del state[key]
                assign(state, saved, self.layout.device)
            raise


def assign(state: dict[str, Any], saved: dict[str, Any], device: torch.device) -> None:
    """Update `state`, writing into its tensors where it has them, as others may hold views of those."""
    for key, value in saved.items():
        if not isinstance(value, Tensor):
            state[key] = value
        elif isinstance(state.get(key), Tensor):
            if state[key].shape != value.shape:
                raise ValueError(
                    f"the saved {key!r} has shape {tuple(value.shape)}, but this optimizer's has "
                    f"{tuple(state[key].shape)}; load it with the model, topology and options that saved it"
                )
            state[key].copy_(value.to(state[key].dtype))
        else:
            state[key] = value.to(device, copy=True)
