"""The `torch.optim` contract, once for all methods."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._utils import _owners
from .._utils._arguments import as_integer, check_choice
from .._utils._internals import HandlesLossScaling, not_compiled, optimizer_hooks
from ..comm._channels._exchange import Exchange
from ..comm._communicator import Communicator, network_of
from ..comm._default import expect_model_of, is_outgrown, resolve
from . import _compatibility, _frameworks
from ._clipping import Limit
from ._engine._engine import Engine
from ._estimators._components import Components
from ._guards._finite import POLICIES
from ._guards._session import TrainingSession
from ._interface import Estimator, Rule, Step
from ._interface._layout import Layout, check_parameter, is_trainable, trainable
from ._interface._sharded import shards_of_parameters
from ._interface._traits import traits_of
from ._method import Method
from ._shown import ShownState
from ._state_dict import State, decode, encode
from ._torch_clipping import ClipCalls
from ._transforms import Transform

Closure = Callable[[], Any]

_optimizers: "weakref.WeakSet[DecentralizedOptimizer]" = weakref.WeakSet()


class DecentralizedOptimizer(HandlesLossScaling, torch.optim.Optimizer):
    """Runs a `Method` on parameter groups.

    State is flat and belongs to an `Engine`, and `self.state` holds views of it. Whenever the trainable
    parameters change, the state is carried over into a new engine. It handles loss scaling itself, as
    `GradScaler` would otherwise skip `step()` on an overflowing node alone, and its neighbors would wait.
    """

    def __init__(
        self,
        name: str,
        estimator: Estimator,
        rule: Rule,
        transform: type[Transform],
        given: Mapping[str, Any],
    ) -> None:
        """`given` has a subclass's arguments by name. Each spells them out, for help() and editors."""
        if given["differentiable"] or given["capturable"]:
            raise ValueError(
                f"{name} cannot be differentiable or capturable, as its step waits for other processes; "
                "leave both options out"
            )
        check_choice("nonfinite", given["nonfinite"], POLICIES)
        method = Method(
            name,
            estimator,
            rule,
            transform(given["max_grad_norm"]),
            Exchange(
                given["compressor"], given["gossip_rounds"], given["chebyshev"], given.get("direct", False)
            ),
            bool(given["overlap"]),
            given["nonfinite"],
            as_integer("local_steps", given["local_steps"], 1),
            bool(given["same_start"]),
        )
        method.transform.check(defaults := {option: given[option] for option in transform.options})
        _compatibility.check(method, comm := resolve(given["comm"]))
        self._attach(method, comm)
        super().__init__(given["params"], defaults)
        self._check_layout(layout := self._layout(State(), trainable(self.param_groups)))
        expect_model_of(layout.size)
        _optimizers.add(self)

    def _attach(self, method: Method, comm: Communicator) -> None:
        self._method, self._comm = method, comm
        self._session = TrainingSession(network_of(comm), method.name, method.local_steps)
        traits = traits_of(method.estimator)
        components = None if traits.num_components is None else Components(traits.num_components, comm)
        self._table = components if traits.table else None
        self._engine: Engine | None = None
        self._signature: list[Any] = []
        self._shown = ShownState()
        self._index: Any = None
        self._clip_calls = ClipCalls()
        # Lightning's wrapper inherits our methods and forwards only reads. Those that assign start here.
        self._unwrapped: Any = weakref.ref(self)
        self._session.network.after_meetings(self._announce_changes)
        _frameworks.adapt(self)

    @property
    def comm(self) -> Communicator:
        self._join_late_group()
        return self._comm

    def _join_late_group(self) -> None:
        """One that was built before `init_process_group` trains with that group, if it has yet to begin."""
        if is_outgrown(self._comm) and (self := self._unwrapped())._engine is None:  # noqa: SLF001
            _compatibility.check(self._method, comm := resolve(None))
            kept = self._shown, self._index
            self._attach(self._method, comm)
            self._shown, self._index = kept

    @property
    def state(self) -> Any:
        """Each parameter's state. As in torch, the next step uses whatever you change or assign."""
        return self._shown.hand_out()

    @state.setter
    def state(self, entries: Any) -> None:
        self._shown.replace(entries)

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
        first = sum(len(each["params"]) for each in self.param_groups)
        for number, param in enumerate(group["params"], first):
            if is_trainable(param):
                check_parameter(param, f"parameter {number}", self._session.network)
        params = enumerate(param for each in (*self.param_groups, group) for param in each["params"])
        shards_of_parameters(
            self._session.network, {f"parameter {i}": p for i, p in params if p.requires_grad}
        )
        self.param_groups.append(group)
        self._watch_clipping(group["params"])

    def _watch_clipping(self, params: Iterable[Tensor]) -> None:
        if self.comm.num_nodes > 1:
            self._clip_calls.watch(params)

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
            engine = self._current_engine()
            scaling = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
            result = engine.step(closure, self._index if index is None else index, *scaling)
        self._index = None
        self._shown.refresh()
        return result if self._method.estimator.calls_closure else loss

    @not_compiled
    def _run(self, count: int, index: Any = None) -> int:
        """Take up to `count` steps in one compiled call. Returns how many, which may be none."""
        with torch.no_grad():
            taken = 0 if self._session.network.is_open else self._current_engine().run(count, index)
        self._shown.refresh()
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
                self._shown.refresh()

    def _layout(self, state: State, params: list[Tensor], groups: Any = None) -> Layout:
        dtype = traits_of(self._method.rule).dtype
        return Layout(groups or self.param_groups, state.cohorts(params), self._session.network, dtype)

    def _check_layout(self, layout: Layout) -> None:
        if layout.shards:
            _compatibility.check_sharded(self._method, self._session.network)
        if self._table is not None:
            _compatibility.check_table(self._table, layout)

    def _describe_params(self, active: Callable[[Tensor], bool]) -> list[Any]:
        return [
            (id(group), id(p), p.dtype, p.device, p.shape)
            for group in self.param_groups
            for p in group["params"]
            if active(p)
        ]

    def _current_engine(self) -> Engine:
        self._join_late_group()
        if self._engine is None or self._signature != self._describe_params(is_trainable):
            active, before = trainable(self.param_groups), self._engine.layout.params if self._engine else []
            if self._engine and (set(active) != set(before) or any(map(self._shown.is_resized, active))):
                self._session.network.check_may_change("parameters were frozen, unfrozen or resized")
            state = self._export(set(active))
            state.pending = state.pending.moved_on(before, active)
            self._install(self._build(state, active))
        self._shown.take_edits()
        assert self._engine is not None
        return self._engine

    def _export(self, params: set[Tensor]) -> State:
        """With the user's edits to the state of `params`. One that has been resized starts afresh."""
        self._shown.take_edits(params)
        state = State.of(self._engine)
        state.params = {p: entry for p, entry in state.params.items() if not self._shown.is_resized(p)}
        return state

    def _encode(self) -> dict[str, Any]:
        state = self._export({param for group in self.param_groups for param in group["params"]})
        state.own = self._shown.own()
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
        self._shown.show(engine, own)
        self._watch_clipping(param for group in self.param_groups for param in group["params"])
        self._signature = self._describe_params(engine.layout.cohorts.__contains__) if engine else []

    @not_compiled
    def state_dict(self) -> dict[str, Any]:
        """A copy of this node's state. It never communicates, and is no use to another node."""
        for before in optimizer_hooks(self, "state_dict_pre"):
            before(self)
        saved = self._encode()
        for hook in optimizer_hooks(self, "state_dict_post"):
            saved = hook(self, saved) or saved
        return saved

    @not_compiled
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this node's own state, whole or not at all. Every node must load the same step's."""
        self._prepare_load(state_dict)()

    def _prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        """Do all of a load that can fail, and return the rest. torch's own would cast the state to bf16."""
        self = self._unwrapped()
        saved = saved.copy() if isinstance(saved, dict) else saved
        for hook in optimizer_hooks(self, "load_state_dict_pre"):
            saved = hook(self, saved) or saved
        state, groups = decode(saved, self.param_groups, self._method, self.comm)
        install = self._prepare_state(state, list(state.params), groups)

        def commit() -> None:
            install()
            for after in optimizer_hooks(self, "load_state_dict_post"):
                after(self)

        return commit

    def _prepare_state(self, state: State, params: list[Tensor], groups: Any) -> Callable[[], None]:
        is_new = not (params or state.steps or state.values)  # saved before the first step
        engine = None if is_new else self._build(state, params, groups)

        def install() -> None:
            self.param_groups = groups
            self._index = None
            self._install(engine, state.own)

        return install

    def __getstate__(self) -> dict[str, Any]:
        saved = self._encode()
        ours = {"method": self._method, "comm": self.comm, "saved": saved, "index": self._index}
        return {"defaults": self.defaults, "state": {}, "param_groups": self.param_groups, "_ours": ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ours = state["_ours"]
        super().__setstate__({key: value for key, value in state.items() if key not in ("_ours", "state")})
        self._attach(ours["method"], ours["comm"])
        self.load_state_dict(ours["saved"])
        self._index = ours["index"]
        _optimizers.add(self)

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


def steps_of(optimizer: DecentralizedOptimizer) -> int:
    return engine.steps if (engine := engine_of(optimizer)) else 0


def method_of(optimizer: DecentralizedOptimizer) -> Method:
    return optimizer._method  # noqa: SLF001


def limit_next_step(optimizer: DecentralizedOptimizer, size: float, order: float | None = 2.0) -> None:
    """Clip the next step by a norm of this order, or by value, whether or not `.grad` is still scaled."""
    optimizer._clip_calls.add(Limit(size, order))  # noqa: SLF001


def prepare_load(optimizer: DecentralizedOptimizer, saved: dict[str, Any]) -> Callable[[], None]:
    return optimizer._prepare_load(saved)  # noqa: SLF001


def prepare_state(
    optimizer: DecentralizedOptimizer, state: State, params: list[Tensor], groups: Any
) -> Callable[[], None]:
    return optimizer._prepare_state(state, params, groups)  # noqa: SLF001


def announce_move(tensors: Iterable[Tensor]) -> None:
    """Tell the optimizers of these tensors that torchgt has overwritten them on every node."""
    ids = set(map(id, tensors))
    for optimizer in list(_optimizers):
        params = (param for group in optimizer.param_groups for param in group["params"])
        if (engine := engine_of(optimizer)) and not ids.isdisjoint(map(id, params)):
            engine.moved = True
