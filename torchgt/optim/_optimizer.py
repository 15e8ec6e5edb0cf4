"""The `torch.optim` contract, once for all methods."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._utils import _owners
from .._utils._arguments import as_integer, check_choice
from .._utils._internals import not_compiled
from ..comm._communicator import Communicator, network_of
from ..comm._default import expect_model_of, resolve
from ..comm._exchange._options import Exchange
from . import _compatibility, _frameworks
from ._base import Closure, Facts, NetworkOptimizer, note_start, parameters_of
from ._engine._engine import Engine
from ._engine._local_step import LocalStep
from ._estimators._components import Components
from ._guards._finite import POLICIES
from ._guards._settings import TrainingSession
from ._interface import Estimator, Rule, Step
from ._interface._layout import Layout, signature, trainable, trains_locally
from ._interface._local import is_local, stamp, stamp_afresh
from ._interface._traits import traits_of
from ._method import Method
from ._options import Options, node_weights, with_defaults
from ._state_dict import State, decode, encode
from ._state_views import StateViews
from ._transforms import Transform


class DecentralizedOptimizer(NetworkOptimizer):
    """Runs a `Method` on parameter groups.

    State is flat and belongs to an `Engine`, and `self.state` holds views of it. Whenever the trainable
    parameters change, the state is carried over into a new engine.
    """

    def __init__(
        self,
        name: str,
        estimator: Estimator,
        rule: Rule,
        transform: type[Transform],
        params: ParamsT,
        values: tuple[Any, ...],
        options: Options,
        direct: bool = False,
    ) -> None:
        """`values` are those of the transform's options, in their order, apart from `maximize`."""
        given = with_defaults(name, options)
        if given["differentiable"] or given["capturable"]:
            raise ValueError(
                f"{name} cannot be differentiable or capturable, as its step waits for other processes; "
                "leave both options out"
            )
        check_choice("nonfinite", given["nonfinite"], POLICIES)
        comm = resolve(given["comm"])
        method = Method(
            name,
            estimator,
            rule,
            transform(given["max_grad_norm"]),
            Exchange(given["compressor"], given["gossip_rounds"], given["chebyshev"], direct),
            bool(given["overlap"]),
            given["nonfinite"],
            as_integer("local_steps", given["local_steps"], 1),
            bool(given["same_start"]),
            # As in torch, a choice of `foreach` turns off the default for `fused`.
            None if given["fused"] is given["foreach"] is None else bool(given["fused"]),
            node_weights(given["node_weight"], comm),
        )
        own = dict(zip((name for name in transform.options if name != "maximize"), values, strict=True))
        method.transform.check(defaults := {option: (given | own)[option] for option in transform.options})
        _compatibility.check(method, comm)
        self._method = method
        self._attach(comm)
        self._is_built = False
        super().__init__(params, defaults)
        self._is_built = True
        self._check_layout(layout := self._layout(State(), trainable(self.param_groups)))
        self._current_local_step()
        expect_model_of(layout.size)
        self._enroll()

    def _attach(self, comm: Communicator) -> None:
        method = self._method
        self._session = TrainingSession(network_of(comm), method.name, method.local_steps)
        traits = traits_of(method.estimator)
        components = None if traits.num_components is None else Components(traits.num_components, comm)
        self._table = components if traits.table else None
        self._engine: Engine | None = None
        self._signature: list[Any] = []
        self._local: tuple[list[Any], LocalStep | None] = [], None
        self._views = StateViews()
        self._index: Any = None
        self._session.network.after_meetings(self._announce_changes)
        super()._attach(comm)

    def _has_begun(self) -> bool:
        return self._engine is not None

    def _move_to(self, comm: Communicator) -> None:
        _compatibility.check(self._method, comm)
        kept = self._views, self._index
        self._attach(comm)
        self._views, self._index = kept

    def _facts(self) -> Facts:
        method, herald = self._method, self._session if self._session.transport.checked else None
        limit, options = method.transform.max_grad_norm, method.options(network_of(self.comm))
        return Facts(method.name, options, limit, method.estimator.calls_closure, herald, method.weights)

    def _steps(self) -> int:
        return self._engine.steps if self._engine else 0

    def _trackers(self) -> list[Tensor]:
        views = self._engine.store.views().values() if self._engine else ()
        return [each["tracker"] for each in views if "tracker" in each]

    def _note_move(self) -> None:
        if self._engine:
            self._engine.note_move()

    @property
    def state(self) -> Any:
        """Each parameter's state. As in torch, the next step uses whatever you change or assign."""
        return self._views.hand_out()

    @state.setter
    def state(self, entries: Any) -> None:
        self._views.replace(entries)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, which start from zero state. Every node must do so at the same step."""
        if self._engine is not None:
            self._session.network.check_may_change("parameters were added")
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        self._method.transform.check(group)
        # A tied weight that is listed twice is still one parameter.
        keep = sorted({id(param): i for i, param in reversed(list(enumerate(group["params"])))}.values())
        for key in {"params", "param_names"} & group.keys():
            group[key] = [group[key][i] for i in keep]
        if not self.comm.stacked:
            _owners.refuse_stacked(group["params"])
        self.param_groups.append(group)
        if self._is_built:  # the constructor checks all its groups at once
            stamp_afresh()
            try:
                self._current_local_step()
                self._layout(State(), trainable(self.param_groups))
            except (TypeError, ValueError):
                self.param_groups.pop()
                raise
        self._watch_clipping(group["params"])

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step together with the neighbors. Returns the closure's loss, if there is a closure."""
        return self._step(closure)

    @not_compiled
    def _step(self, closure: Closure | None, index: Any = None) -> Any:
        _frameworks.before_step(self)
        loss = None
        if closure is not None and not self._method.estimator.calls_closure:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), self._session.network.stepping():
            engine, local, outliers = (
                self._current_engine(),
                self._current_local_step(),
                self._session.outliers,
            )
            if not outliers.check(self.param_groups):
                return loss
            scaling = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
            if local:
                self._clip_calls.undo()
                own = local.prepare(engine.steps, self._views.entries, self._clip_calls.limits, scaling)
            result = engine.step(closure, self._index if index is None else index, *scaling)
            outliers.note_stride()
            if local:
                local.commit(own, self._views.entries)
        self._index = None
        self._views.refresh()
        return result if self._method.estimator.calls_closure else loss

    @not_compiled
    def _run(self, count: int, index: Any = None) -> int:
        """Take up to `count` steps in one compiled call. Returns how many, which may be none."""
        with torch.no_grad():
            taken = 0 if self._session.network.is_open else self._current_engine().run(count, index)
        self._views.refresh()
        return taken

    def _between_steps(self, action: str, closure: Callable[..., Any] | None) -> Any:
        """Call one of the estimator's own methods, such as `snapshot`."""
        self = self._unwrapped()
        if not hasattr(self._method.estimator, action):
            raise TypeError(f"{self._method.name} has no {action}(): its estimator does not use one")
        with torch.no_grad(), self._session.network.stepping(counts=False):
            engine = self._current_engine()
            if action == "snapshot":
                engine.start_together()
            try:
                return getattr(engine.estimator, action)(Step(engine, closure))
            finally:
                self._views.refresh()

    def _layout(self, state: State, params: list[Tensor], groups: Any = None) -> Layout:
        dtype = traits_of(self._method.rule).dtype
        return Layout(groups or self.param_groups, state.cohorts(params), self._session.network, dtype)

    def _check_layout(self, layout: Layout) -> None:
        if layout.shards:
            _compatibility.check_sharded(self._method, self._session.network)
        if self._table is not None:
            _compatibility.check_table(self._table, layout)

    def _current_engine(self) -> Engine:
        self._join_late_group()
        if self._engine is None or self._signature != signature(self.param_groups):
            active, before = trainable(self.param_groups), self._engine.layout.params if self._engine else []
            if self._engine and (set(active) != set(before) or any(map(self._views.is_resized, active))):
                self._session.network.check_may_change("parameters were frozen, unfrozen or resized")
            state = self._export(set(active))
            state.pending = state.pending.moved_on(before, active)
            self._install(self._build(state, active))
            self._session.outliers.follow(active)
        self._views.take_edits()
        assert self._engine is not None
        return self._engine

    def _current_local_step(self) -> LocalStep | None:
        if (found := signature(self.param_groups, trains_locally)) != self._local[0]:
            params, method = list(filter(trains_locally, parameters_of(self))), self._method
            if params and type(method.estimator) is not Estimator:
                raise ValueError(
                    f"{method.name} cannot train a module that keep_local has marked, as its estimate covers "
                    "only shared parameters. Give that module to an optimizer of torch's, or use GTSGD"
                )
            with torch.inference_mode(False):
                self._local = (
                    found,
                    LocalStep(method, self.param_groups, params, self._session) if params else None,
                )
        return self._local[1]

    def _export(self, params: set[Tensor]) -> State:
        """With the user's edits to the state of `params`. One that has been resized starts afresh."""
        self._views.take_edits(params)
        state = State.of(self._engine)
        state.params = {p: entry for p, entry in state.params.items() if not self._views.is_resized(p)}
        return state

    def _encode(self) -> dict[str, Any]:
        state = self._export({param for group in self.param_groups for param in group["params"]})
        state.own = self._views.own()
        return encode(state, self.param_groups, self._method, self.comm)

    def _announce_changes(self) -> None:
        """Other nodes must know of a new layout before this one goes on, whenever its next step is."""
        if (before := self._engine) is not None and (engine := self._current_engine()) is not before:
            with torch.no_grad():
                engine.join()

    @torch.inference_mode(False)
    @torch.no_grad()
    def _build(self, state: State, params: list[Tensor], groups: Any = None) -> Engine:
        self._check_layout(layout := self._layout(state, params, groups))
        engine = Engine(
            self._method, layout, self.comm, self._session, state.steps, state.pending, self._clip_calls
        )
        state.copy_into(engine)
        return engine

    def _install(self, engine: Engine | None, own: dict[Any, Any] | None = None) -> None:
        self._engine = engine
        self._views.show(engine, own)
        self._watch_clipping(parameters_of(self))
        self._signature = signature(self.param_groups, engine.layout.cohorts.__contains__) if engine else []

    def _decode(self, saved: dict[str, Any]) -> Callable[[], None]:
        """torch's own load would cast the state to the parameters' dtype."""
        state, groups = decode(saved, self.param_groups, self._method, self.comm)
        return self._prepare_state(state, list(state.params), groups)

    def _prepare_state(self, state: State, params: list[Tensor], groups: Any) -> Callable[[], None]:
        is_new = not (params or state.steps or state.values)  # saved before the first step
        engine = None if is_new else self._build(state, params, groups)

        def install() -> None:
            self.param_groups = groups
            self._index = None
            self._install(engine, state.own)
            note_start(self)

        return install

    def __getstate__(self) -> dict[str, Any]:
        saved = self._encode()
        ours = {"method": self._method, "comm": self.comm, "saved": saved, "index": self._index}
        ours["local"] = list(filter(is_local, parameters_of(self)))
        return {"defaults": self.defaults, "state": {}, "param_groups": self.param_groups, "_ours": ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ours = state["_ours"]
        super().__setstate__({key: value for key, value in state.items() if key not in ("_ours", "state")})
        self._method, self._is_built = ours["method"], True
        stamp(ours["local"])
        self._attach(ours["comm"])
        self.load_state_dict(ours["saved"])
        self._index = ours["index"]
        self._enroll()

    def __repr__(self) -> str:
        method = self._method
        settings = {"comm": self.comm, "overlap": method.overlap, **method.options(self._session.network)}
        head, _, groups = super().__repr__().partition("\n")
        return "\n".join([head, *(f"{name}: {value}" for name, value in settings.items()), groups])


class IndexedOptimizer(DecentralizedOptimizer):
    """The calls of a method that keeps a table with a row for each component of its data."""

    def step(self, closure: Closure | None = None, *, index: Any = None) -> Any:
        """Take one step, with `.grad` as the gradient of component `index`.

        Args:
            index: An integer; when stacked, an integer tensor with an entry for each node. Keep it on the
                CPU, as checking its range would make the host wait for a GPU.
        """
        return self._step(closure, index)

    @property
    def table_bytes(self) -> int:
        """The memory that the table takes in this process, or will take from the first step on."""
        layout = self._layout(State(), trainable(self.param_groups))
        return self._table.total * layout.size * layout.dtype.itemsize if self._table else 0

    def set_index(self, index: Any) -> None:
        """Name the next step's component, for frameworks that call `step()` themselves."""
        self = self._unwrapped()
        if self._table is not None:
            self._table.checked(index)
        self._index = index.clone() if isinstance(index, Tensor) else index

    def initialize(self, closure: Callable[[Any], Any]) -> None:
        """Fill the table at the present parameters. `closure(j)` leaves component j's gradient in `.grad`.

        It does not communicate. Without it the table starts at zero, which is still unbiased.
        """
        self._between_steps("initialize", closure)


class AnchoredOptimizer(DecentralizedOptimizer):
    """The calls of a method that corrects each gradient by a second one, taken at another point."""

    def snapshot(self, closure: Closure) -> Any:
        """Start an outer loop. `closure()` leaves the full local gradient in `.grad`; its result is returned.

        Every node must take its snapshots at the same steps.
        """
        return self._between_steps("snapshot", closure)


def engine_of(optimizer: DecentralizedOptimizer) -> Engine | None:
    return optimizer._engine  # noqa: SLF001


def method_of(optimizer: DecentralizedOptimizer) -> Method:
    return optimizer._method  # noqa: SLF001


def prepare_state(
    optimizer: DecentralizedOptimizer, state: State, params: list[Tensor], groups: Any
) -> Callable[[], None]:
    return optimizer._prepare_state(state, params, groups)  # noqa: SLF001
