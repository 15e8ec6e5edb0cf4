"""The step of the parameters that stay on their node: the method's transform, with no rule."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._clipping import Limit
from .._guards._finite import FiniteGuard
from .._guards._settings import TrainingSession
from .._interface import Step
from .._interface._layout import MASTER, Layout
from .._interface._store import Store
from .._method import Method


class LocalStep:
    """Its state is what `optimizer.state` holds for these parameters, so it is saved as a user's own is."""

    def __init__(
        self,
        method: Method,
        groups: Sequence[Mapping[str, Any]],
        params: list[Tensor],
        session: TrainingSession,
    ) -> None:
        self.layout = layout = Layout(groups, dict.fromkeys(params, 0), session.network, of_local=True)
        self._store = store = Store(layout)
        store.buffers.width = layout.size
        layout.master = store.vector(MASTER) if layout.halves else None
        self.transform = method.transform.on_one_node()
        self.transform.setup(store)
        self.transform.set_up_clipping(has_neighbors=False, takes_nonlinear=False)
        self._guard = FiniteGuard(method.nonfinite, store, session, is_local=True)
        self._x, self._gradient = store.zeros(), store.zeros()
        self._views: dict[Tensor, dict[str, Tensor]] = {}
        self._size = -1
        self.steps, self.local_steps, self.estimator = 0, 1, None  # what a `Step` reads

    def prepare(
        self, number: int, state: MutableMapping[Any, Any], limits: Sequence[Limit], scaling: tuple[Any, Any]
    ) -> Step:
        """Do all that can fail, before the shared parameters step."""
        self._take_up(state)
        self.steps, layout = number, self.layout
        step = Step(self, None, None, *scaling)  # type: ignore[arg-type]
        norms = torch.linalg.vector_norm(step.read_gradient(self._gradient), dim=1, keepdim=True)
        step.skipped = self._guard.inspect(norms, number, scaling[1])
        never = torch.zeros((), dtype=torch.bool, device=layout.device)
        step.idle = [
            (at, never) for at, each in zip(layout.columns, layout.params, strict=True) if each.grad is None
        ]
        self.transform.begin(limits)
        return step

    def commit(self, step: Step, state: MutableMapping[Any, Any]) -> None:
        x, transform = step.read_parameters(self._x), self.transform
        transform.descend(step, x, transform.prepare(step, x, self._gradient))
        transform.finish(step)
        self.layout.write_parameters(x)
        self._guard.commit()
        if self._find_views():
            for param, views in self._views.items():
                state.setdefault(param, {}).update(views)
        self._guard.warn()

    def _find_views(self) -> bool:
        store, before = self._store, self._size
        self._size = len(store.vectors) + len(store.counts)
        if self._size != before:
            with torch.inference_mode(False):
                self._views = {p: views | self._views.get(p, {}) for p, views in store.views().items()}
        return self._size != before

    def _take_up(self, state: MutableMapping[Any, Any]) -> None:
        """Whatever has been loaded, assigned or deleted there."""
        store, entries = self._store, [state.setdefault(param, {}) for param in self.layout.params]
        for name, make in store.optional.items():
            if any(entry.get(name) is not None for entry in entries):
                make(name)
        self._find_views()
        changes = [
            (entry, name, view, torch.as_tensor(0 if entry.get(name) is None else entry[name]))
            for entry, views in zip(entries, self._views.values(), strict=True)
            for name, view in views.items()
            if entry.get(name) is not view
        ]
        for _, name, view, value in changes:
            if value.shape != view.shape and value.numel() != 1:
                raise ValueError(
                    f"the {name!r} in a local parameter's state has shape {tuple(value.shape)}, but must "
                    f"have {tuple(view.shape)}. To reset it, delete it"
                )
        for entry, name, view, value in changes:
            entry[name] = view.copy_(value if value.shape == view.shape else value.reshape(()))
        for count in store.counts.values() if changes else ():
            count.find_runs()
