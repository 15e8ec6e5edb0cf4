"""`optimizer.state`: views of an engine's flat state, and what a user does to them."""

from collections import defaultdict
from collections.abc import Collection, MutableMapping
from typing import Any

import torch
from torch import Tensor

from .._utils._fingerprint import fingerprint
from .._utils._internals import count_writes
from .._utils._memory import holds_values
from .._utils._sharding import local
from ._engine._engine import ROUND_START, Engine

_LARGEST_TABLE = 2**24  # numbers to fingerprint. In a larger one, any write counts as a change


class _View:
    """One tensor of one parameter's state.

    Attributes:
        shown: The same memory as `real`, but with its own count of writes, so that only the user's show.
    """

    def __init__(self, real: Tensor) -> None:
        self.real = real
        self.show_anew()

    def show_anew(self) -> None:
        self.shown, self.writes = self.real.data, 0

    def is_shown_by(self, value: Any) -> bool:
        """Assigning to `.data`, as code that moves state does, leaves the same object on other memory."""
        real = self.real
        return value is self.shown and (not holds_values(real) or value.data_ptr() == real.data_ptr())


class StateViews:
    """Until the user first asks for the state, a step spends nothing on it.

    From then on, each step looks for assignments and writes. A write that leaves equal values must change
    nothing, and one through `.data` is not counted. So each time the user asks, the state that a change would
    restart is fingerprinted too.
    """

    def __init__(self) -> None:
        self.entries: MutableMapping[Any, Any] = defaultdict(dict)
        self._engine: Engine | None = None
        self._views: dict[Tensor, dict[str, _View]] = {}
        self._shapes: dict[Tensor, torch.Size] = {}
        self._size = 0
        self._is_out = False
        self._prints: dict[_View, Tensor] = {}
        self._printed_at: int | None = None

    def hand_out(self) -> MutableMapping[Any, Any]:
        self._is_out = True
        if (engine := self._engine) is not None and self._printed_at != (steps := engine.steps):
            if engine.session.is_active and not engine.session.transport.checked:
                # NCCL may be reading the tracker. This orders the stream, and does not block the host.
                engine.session.wait_for_all()
            watched = {*engine.restarts.shared, *engine.estimates, *engine.store.counts}
            watched -= {
                name for name in engine.estimates if engine.store.vectors[name].numel() > _LARGEST_TABLE
            }
            views = (view for each in self._views.values() for name, view in each.items() if name in watched)
            unwritten = (view for view in views if count_writes(view.shown) == view.writes)
            self._prints = {view: fingerprint(view.real) for view in unwritten if holds_values(view.real)}
            self._printed_at = steps
        return self.entries

    def replace(self, entries: MutableMapping[Any, Any]) -> None:
        self.entries, self._is_out = entries, self._is_out or bool(entries) or self._engine is not None

    def own(self) -> dict[Any, Any]:
        """What the user has put there, and the method does not use."""
        found = {}
        for key, entry in self.entries.items():
            if key not in self._views:
                found[key] = entry
            elif rest := {name: value for name, value in entry.items() if name not in self._views[key]}:
                found[key] = rest
        return found

    def is_resized(self, param: Tensor) -> bool:
        return param in self._shapes and param.shape != self._shapes[param]

    def show(self, engine: Engine | None, own: dict[Any, Any] | None = None) -> None:
        """Show another engine's state. What the user has added stays, unless `own` replaces it."""
        for param, views in self._views.items():
            entry = self.entries.get(param, {})
            ours = {name for name, view in views.items() if view.is_shown_by(entry.get(name))}
            if self._engine and self.is_resized(param) and (views.keys() & entry.keys()) - ours:
                ours -= self._engine.store.counts.keys()  # they go with the moments that the user has resized
            for name in ours:
                del entry[name]
            if not entry:
                self.entries.pop(param, None)
        if own is not None:
            self.entries.clear()
            self.entries.update(own)
            self._is_out = self._is_out or bool(own)
        self._engine, self._size, self._printed_at = engine, 0, None
        self._views = {param: {} for param in engine.layout.params} if engine else {}
        self._shapes = {param: param.shape for param in self._views}
        self.refresh()

    def refresh(self) -> None:
        """After the engine has worked on the state, and may have made more."""
        self._printed_at = None
        if self._engine is not None:
            store = self._engine.store
            if self._size != (size := 1 + len(store.vectors) + len(store.counts)):
                self._size = size
                self._add_views(self._engine)

    @torch.inference_mode(False)
    def _add_views(self, engine: Engine) -> None:
        for param, tensors in engine.store.views().items():
            entry, views = self.entries.setdefault(param, {}), self._views[param]
            for name, real in tensors.items():
                if name not in views and name != ROUND_START:
                    views[name] = _View(real)
                    entry.setdefault(name, views[name].shown)

    def take_edits(self, params: Collection[Tensor] | None = None) -> None:
        """Have the engine take up all that was done to the state of `params`, or raise and take none."""
        if not self._is_out or (engine := self._engine) is None:
            return
        written: dict[Tensor, set[str]] = {}
        assigned: dict[Tensor, dict[str, Any]] = {}
        prints = self._prints if self._printed_at == engine.steps else {}
        for param, views in self._views.items():
            if (params is not None and param not in params) or self.is_resized(param):
                continue
            if not isinstance(entry := self.entries.get(param, {}), MutableMapping):
                raise TypeError(
                    f"a parameter's state must be a dict, got {type(entry).__name__}; assign {{}}"
                )
            given = {
                name: entry.get(name) for name, view in views.items() if not view.is_shown_by(entry.get(name))
            }
            given |= {
                n: entry[n] for n in engine.store.optional if n not in views and entry.get(n) is not None
            }
            if given:
                assigned[param] = given
            if names := {name for name, view in views.items() if _was_written(view, prints.get(view))}:
                written[param] = names
        if written or assigned:
            with torch.inference_mode(False), torch.no_grad():
                self._take(engine, written, assigned)
            self._printed_at = None

    def _take(
        self, engine: Engine, changed: dict[Tensor, set[str]], assigned: dict[Tensor, dict[str, Any]]
    ) -> None:
        store, shared = engine.store, engine.restarts.shared
        cleared = {p for p, given in assigned.items() if self._views[p] and not self._keeps_any(p)}
        for given in assigned.values():
            engine.transform.complete(given)
        values = self._checked(engine, assigned)
        for name in {name for _, name in values} & store.optional.keys():
            store.optional[name](name)
        self._add_views(engine)

        for (param, name), value in values.items():
            view = self._views[param][name]
            value = torch.zeros((), device="cpu") if value is None else value
            value = value.to(view.real.dtype).to(view.real.device).expand_as(view.real)
            if not (holds_values(value) and torch.equal(value, view.real)):
                changed.setdefault(param, set()).add(name)
                if name not in shared:
                    view.real.copy_(value)
            view.show_anew()
            self.entries.setdefault(param, {})[name] = view.shown
        for param, names in changed.items():
            for view in map(self._views[param].__getitem__, names):
                view.writes = count_writes(view.shown)

        if engine.tiles.fuser:
            engine.tiles.fuser.forget()
        names = set().union(*changed.values())
        for segment in store.layout.segments if store.rates is None else ():  # or neighbors compare its state
            if cleared.issuperset(segment.params):
                for key in segment.state.keys() - {"primed"}:
                    del segment.state[key]
        for name in names & store.counts.keys():
            store.counts[name].find_runs()
        if names & engine.estimates and hasattr(engine.estimator, "after_edit"):
            engine.estimator.after_edit(store.layout.segments)
        engine.restarts.restart([param for param, each in changed.items() if not each.isdisjoint(shared)])

    def _keeps_any(self, param: Tensor) -> bool:
        return not self._views[param].keys().isdisjoint(self.entries.get(param, ()))

    def _checked(
        self, engine: Engine, assigned: dict[Tensor, dict[str, Any]]
    ) -> dict[tuple[Tensor, str], Tensor | None]:
        """Each value as a tensor of the right shape, or None for one that was deleted."""
        store, layout = engine.store, engine.layout
        flats = [*store.vectors.values(), *(count.values for count in store.counts.values())]
        memory = {flat.untyped_storage().data_ptr() for flat in flats if holds_values(flat)}
        labels, values = dict(zip(layout.params, layout.names, strict=True)), {}
        for param, given in assigned.items():
            for name, value in given.items():
                if value is not None:
                    view, label = (
                        self._views[param].get(name),
                        f"the {name!r} assigned to {labels[param]}'s state",
                    )
                    if name in store.counts or store.optional.get(name) == store.count:
                        value = _as_tensor(value, label, (layout.rows, 1), or_one=True)
                    else:
                        value = _as_tensor(value, label, (view.real if view else local(param)).shape)
                    if holds_values(value) and value.untyped_storage().data_ptr() in memory:
                        value = value.clone()  # it was moved from another entry, which may be written first
                values[param, name] = value
        return values


def _was_written(view: _View, before: Tensor | None) -> bool:
    if before is None:
        return count_writes(view.shown) != view.writes
    if torch.equal(fingerprint(view.real), before):
        view.writes = count_writes(view.shown)
        return False
    return True


def _as_tensor(value: Any, label: str, shape: Any, or_one: bool = False) -> Tensor:
    try:
        tensor = torch.as_tensor(local(value)).detach().to_dense()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{label} must be a tensor, got {type(value).__name__}") from None
    if tensor.shape != tuple(shape) and not (or_one and tensor.numel() == 1):
        raise ValueError(
            f"{label} has shape {tuple(tensor.shape)}, but must have {tuple(shape)}. To reset it, delete it"
        )
    return tensor.reshape(()) if tensor.shape != tuple(shape) else tensor
