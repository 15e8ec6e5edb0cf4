"""`GTLoCo`, and the `torch.optim` contract around other optimizers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils import _owners
from ..._utils._arguments import as_number
from ..._utils._internals import not_compiled
from ..._utils._sharding import local
from ...comm._communicator import Communicator, network_of
from ...comm._default import expect_model_of, resolve
from .. import _frameworks
from .._base import Closure, Facts, NetworkOptimizer, note_start, parameters_of
from .._clipping import Limit
from .._guards._settings import TrainingSession
from .._interface._layout import Layout, signature, trainable
from .._interface._local import is_local, shared, stamp, stamp_afresh
from .._options import node_weights
from .._state_dict import reading
from . import _inner, _saved
from ._meeting import Settings
from ._run import Local, Memory, Run


class GTLoCo(NetworkOptimizer):
    """Local steps of any optimizer, with a meeting of two nodes every `sync_every` steps.

    Each node trains by itself, with a correction added to its gradient that makes up for its own data. The
    model is cut into fragments whose rounds end in turn. A fragment then takes an outer step with momentum,
    as in DiLoCo, and moves to its mean with one partner's. The correction learns from that move, so it costs
    no bytes, and the run comes to rest at the optimum of all nodes' data.

    Its `param_groups` and `state` are the inner optimizer's, so build a scheduler on either. Call `step` on
    this one only. A step may leave the corrected gradient in `.grad`.

    Args:
        optimizer: A `torch.optim.Optimizer`, or a list of them with separate parameters. Its state is never
            sent. With stacked nodes, it must treat each number by itself, as SGD and Adam do.
        sync_every: The steps in a round. A node sends about `bits / sync_every` bits per parameter and step.
        comm: As for `GTSGD`. Partners follow the links of an undirected topology. On a directed one, such as
            the default, any two nodes may meet.
        outer_lr, outer_momentum: Of the outer step. With 1 and 0, one node takes the inner optimizer's steps.
        tracking: With False there is no correction, and different data bias the result.
        bits: For each number that is sent, from 2 to 8. None sends the numbers unrounded.
        delay: The steps for which a meeting's messages may travel, at most `sync_every`. By default up to 3.
            On an open network, a meeting is applied when it arrives.
        max_grad_norm: Clips the corrected gradient. A call of torch's `clip_grad_norm_` does the same.
        node_weight: How much this node's loss counts. When stacked, one number, or one for each node held.
        offload: Keep two of the three extra copies of the model in host memory.
        same_start: As for `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> def train(comm):  # each node pulls toward its own number
        ...     x = torch.zeros(1, requires_grad=True)
        ...     optimizer = torchgt.GTLoCo(torch.optim.SGD([x], lr=0.1), sync_every=5, comm=comm)
        ...     for _ in range(800):
        ...         optimizer.zero_grad()
        ...         ((x - comm.node) ** 2 / 2).sum().backward()
        ...         optimizer.step()
        ...     return round(x.item(), 3)
        >>> torchgt.simulate(train, torchgt.topology.complete(4))
        [1.5, 1.5, 1.5, 1.5]
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer],
        sync_every: int = 30,
        *,
        comm: Communicator | None = None,
        outer_lr: float = 0.8,
        outer_momentum: float = 0.6,
        tracking: bool = True,
        bits: int | None = 4,
        delay: int | None = None,
        max_grad_norm: float | None = None,
        node_weight: float | Sequence[float] = 1.0,
        offload: bool = False,
        same_start: bool = True,
    ) -> None:
        comm = resolve(comm)
        optimizers = _inner.checked(optimizer, comm.stacked)
        self._settings = Settings.checked(sync_every, outer_lr, outer_momentum, tracking, bits, delay)
        if max_grad_norm is not None:
            max_grad_norm = (
                None
                if max_grad_norm == math.inf
                else as_number("max_grad_norm", max_grad_norm, positive=True)
            )
        self._local = Local(max_grad_norm, node_weights(node_weight, comm), bool(offload), bool(same_start))
        self._set_up(optimizers, comm)

    def _set_up(self, optimizers: list[torch.optim.Optimizer], comm: Communicator) -> None:
        self._inner: list[torch.optim.Optimizer] = []  # so that torch's constructor leaves their groups alone
        super().__init__([{"params": []}], {})
        self._inner = optimizers
        self._move_to(comm)
        expect_model_of(self._layout(trainable(self.param_groups), Memory()).size)
        self._enroll()

    def _move_to(self, comm: Communicator) -> None:
        network = network_of(comm)
        if network.conditions is not None:
            raise ValueError(
                "in lockstep, GTLoCo needs every meeting to reach both of its nodes, so it cannot run under "
                "faults or with on_failure='continue'. Use an open network, from torchgt.connect"
            )
        network.after_meetings(self._announce_changes)
        self._session = TrainingSession(
            network, _saved.NAME, 1, ", ".join(type(each).__name__ for each in self._inner)
        )
        self._run: Run | None = None
        self._signature: list[Any] = []
        self._attach(comm)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The inner optimizer's. They are looked up at each use, as loading a state replaces them."""
        lists = [each.param_groups for each in self._inner]
        return lists[0] if len(lists) == 1 else [group for each in lists for group in each]

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        for each in self._inner:
            count = len(groups if each is self._inner[-1] else each.param_groups)
            each.param_groups, groups = groups[:count], groups[count:]

    @property
    def state(self) -> Any:
        """The inner optimizer's."""
        return self._inner[0].state if len(self._inner) == 1 else _inner.States(self._inner)

    @state.setter
    def state(self, entries: Any) -> None:
        entries = dict(entries)
        for each in self._inner:
            each.state.clear()
        if entries:
            self.state.update(entries)

    @property
    def defaults(self) -> dict[str, Any]:
        """The inner optimizer's."""
        each = [optimizer.defaults for optimizer in self._inner]
        return each[0] if len(each) == 1 else {key: value for one in each for key, value in one.items()}

    @defaults.setter
    def defaults(self, values: dict[str, Any]) -> None:
        for each in self._inner:
            each.defaults = dict(values)

    def __getattr__(self, name: str) -> Any:
        """A schedule-free optimizer's `train` and `eval`, which frameworks look for."""
        inner = vars(self).get("_inner", ()) if name in ("train", "eval") else ()
        if not (methods := [getattr(each, name) for each in inner if hasattr(each, name)]):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return functools.partial(_call_all, methods)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the inner optimizer. Every node must do so at the same step."""
        if len(self._inner) > 1:
            raise ValueError(
                "this GTLoCo has several optimizers; add the group to the one that should step it"
            )
        for each in self._inner:
            if self._run is not None:
                self._session.network.check_may_change("parameters were added")
            each.add_param_group(param_group)
            stamp_afresh()
            try:
                self._layout(trainable(self.param_groups), Memory())
            except (TypeError, ValueError):
                each.param_groups.pop()
                raise
            self._watch_clipping(each.param_groups[-1]["params"])

    def zero_grad(self, set_to_none: bool = True) -> None:
        for each in self._inner:
            each.zero_grad(set_to_none)

    def step(self, closure: Closure | None = None) -> Any:
        """Take the inner optimizer's step, and go on with the meetings. Returns any closure's loss."""
        return self._unwrapped()._step(closure)  # noqa: SLF001

    @not_compiled
    def _step(self, closure: Closure | None) -> Any:
        _frameworks.before_step(self)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad(), self._session.network.stepping():
            run, calls, size = self._current_run(), self._clip_calls, self._local.max_grad_norm
            if not self._session.outliers.check(self.param_groups):
                return loss
            calls.undo()
            limits = calls.limits if size is None else [Limit(size), *calls.limits]
            scaling = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
            inner_step = functools.partial(_inner.step, self._inner)
            run.step(inner_step, limits, scaling, list(filter(is_local, parameters_of(self))))
            calls.limits.clear()
        return loss

    def _layout(self, params: list[Tensor], memory: Memory) -> Layout:
        if not self._comm.stacked:
            _owners.refuse_stacked(params)
        if len(set(params)) < len(params):
            raise ValueError(
                "GTLoCo's optimizer lists a parameter twice, and would step it twice; list it once"
            )
        cohorts = {param: int(param not in memory.params) for param in params}
        return Layout(self.param_groups, cohorts, self._session.network)

    def _memory(self) -> Memory:
        """A parameter that has been resized starts afresh."""
        memory = self._run.memory() if self._run else Memory()
        if resized := [p for p, entry in memory.params.items() if entry["anchor"].shape != local(p).shape]:
            memory.params, memory.rounds = (
                {p: e for p, e in memory.params.items() if p not in set(resized)},
                None,
            )
        return memory

    def _current_run(self) -> Run:
        self._join_late_group()
        if self._run is None or self._signature != signature(self.param_groups):
            memory, active = self._memory(), trainable(self.param_groups)
            if list(map(id, memory.params)) != list(map(id, active)):
                if self._run is not None and self._signature:
                    self._session.network.check_may_change("parameters were frozen, unfrozen or resized")
                kept = set(active)
                memory.rounds, memory.frozen = (
                    None,
                    [p for p in shared([*memory.frozen, *memory.params]) if p not in kept],
                )
            self._install(self._build(active, memory))
            self._session.outliers.follow(active)
        assert self._run is not None
        return self._run

    def _announce_changes(self) -> None:
        """Other nodes must know of a new layout before this one goes on, whenever its next step is."""
        if (before := self._run) is not None and (run := self._current_run()) is not before:
            with torch.no_grad():
                run.join()

    def _take_over(
        self, groups: Sequence[dict[str, Any]], steps: int, active: list[Tensor]
    ) -> Callable[[], None]:
        """Get ready to go on from a neighbor's parameters and settings. The inner state stays this node's."""
        pairs = list(zip(self.param_groups, groups, strict=True))
        run = self._build(active, Memory(steps, values=self._memory().values))

        def install() -> None:
            for own, given in pairs:
                own.update(given)
            self._install(run)
            note_start(self)

        return install

    @torch.inference_mode(False)
    @torch.no_grad()
    def _build(self, params: list[Tensor], memory: Memory) -> Run:
        return Run(self._settings, self._local, self._layout(params, memory), self._session, memory)

    def _install(self, run: Run | None) -> None:
        self._run = run
        self._signature = signature(self.param_groups, run.layout.cohorts.__contains__) if run else []
        self._watch_clipping(parameters_of(self))

    def _has_begun(self) -> bool:
        return self._run is not None

    def _facts(self) -> Facts:
        options, local = dataclasses.asdict(self._settings), self._local
        return Facts(_saved.NAME, options, local.max_grad_norm, False, None, local.weights)

    def _steps(self) -> int:
        return self._run.steps if self._run else 0

    def _note_move(self) -> None:
        if self._run:
            self._run.moved = True

    def _encode(self) -> dict[str, Any]:
        return _saved.encode(self._memory(), self._inner, self._settings, self.comm)

    def _decode(self, saved: dict[str, Any]) -> Callable[[], None]:
        with reading(saved):
            memory, load_inner = _saved.decode(saved, self._inner, self._settings, self.comm)
            run = self._build(list(memory.params), memory) if memory.steps else None

        def install() -> None:
            load_inner()  # which replaces the groups, so the next step builds on those
            self._install(run)
            self._signature = []
            note_start(self)

        return install

    def __getstate__(self) -> dict[str, Any]:
        parts = self._settings, self._local, self._inner, self.comm
        return {"parts": parts, "saved": self._encode(), "local": list(filter(is_local, parameters_of(self)))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings, self._local, optimizers, comm = state["parts"]
        stamp(state["local"])
        self._set_up(optimizers, comm)
        self.load_state_dict(state["saved"])

    def __repr__(self) -> str:
        settings = {"comm": self.comm, **dataclasses.asdict(self._settings)}
        lines = [*(f"{name}: {value}" for name, value in settings.items()), *map(repr, self._inner)]
        return "\n".join([f"{type(self).__name__} (", *lines, ")"])


def _call_all(methods: Sequence[Callable[[], object]]) -> None:
    for method in methods:
        method()
