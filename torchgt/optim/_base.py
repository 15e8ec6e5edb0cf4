"""What all of torchgt's optimizers share, and all that the rest of the package may ask of one."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils._internals import HandlesLossScaling, not_compiled, optimizer_hooks
from ..comm._communicator import Communicator
from ..comm._default import is_outgrown, resolve
from . import _frameworks
from ._clipping import Limit
from ._guards._settings import TrainingSession
from ._interface._layout import trainable
from ._interface._local import shared, stamp_afresh
from ._torch_clipping import ClipCalls

Closure = Callable[[], Any]

_optimizers: "weakref.WeakSet[NetworkOptimizer]" = weakref.WeakSet()


class Facts(NamedTuple):
    """What an optimizer is, and where it stands.

    Attributes:
        options: What nodes must agree on, and a checkpoint must match.
        calls_closure: Whether its step makes its own backward passes.
        herald: The session whose messages carry notes to all nodes, if one does.
        weights: Its `node_weight`, for each node held.
    """

    name: str
    options: Mapping[str, Any]
    max_grad_norm: float | None
    calls_closure: bool
    herald: TrainingSession | None
    weights: tuple[float, ...]


class NetworkOptimizer(HandlesLossScaling, torch.optim.Optimizer):
    """An optimizer that steps together with other nodes'.

    It handles loss scaling itself, as `GradScaler` would otherwise skip `step()` on an overflowing node
    alone, and its neighbors would wait.
    """

    _session: TrainingSession

    def _attach(self, comm: Communicator) -> None:
        """Start afresh on this network."""
        stamp_afresh()
        self._comm, self._clip_calls = comm, ClipCalls()
        # Lightning's wrapper inherits our methods and forwards only reads. Those that assign start here.
        self._unwrapped: Any = weakref.ref(self)
        _frameworks.adapt(self)

    def _enroll(self) -> None:
        """Once it has its parameter groups."""
        _optimizers.add(self)
        self._watch_clipping(parameters_of(self))
        self._session.outliers.note_rates(self.param_groups)

    def _watch_clipping(self, params: Iterable[Tensor]) -> None:
        if self._comm.num_nodes > 1:
            self._clip_calls.watch(params)

    @property
    def comm(self) -> Communicator:
        self._join_late_group()
        return self._comm

    def _join_late_group(self) -> None:
        """One that was built before `init_process_group` trains with that group, if it has yet to begin."""
        if is_outgrown(self._comm) and not (self := self._unwrapped())._has_begun():  # noqa: SLF001
            self._move_to(resolve(None))
            self._watch_clipping(parameters_of(self))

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
        prepare_load(self, state_dict)()

    def _has_begun(self) -> bool:
        raise NotImplementedError

    def _move_to(self, comm: Communicator) -> None:
        """Before it has begun."""
        raise NotImplementedError

    def _facts(self) -> Facts:
        raise NotImplementedError

    def _steps(self) -> int:
        raise NotImplementedError

    def _trackers(self) -> list[Tensor]:
        return []

    def _note_move(self) -> None:
        raise NotImplementedError

    def _encode(self) -> dict[str, Any]:
        raise NotImplementedError

    def _decode(self, saved: dict[str, Any]) -> Callable[[], None]:
        raise NotImplementedError


def all_optimizers() -> list[NetworkOptimizer]:
    return list(_optimizers)


def parameters_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def shared_parameters_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    """Nodes number these alike, whatever each keeps local."""
    return shared(parameters_of(optimizer))


def note_start(optimizer: NetworkOptimizer) -> None:
    """torchgt has given its parameters their values, so those are no edit of this node's."""
    optimizer._session.outliers.watch(trainable(optimizer.param_groups))  # noqa: SLF001


def facts_of(optimizer: NetworkOptimizer) -> Facts:
    return optimizer._facts()  # noqa: SLF001


def steps_of(optimizer: NetworkOptimizer) -> int:
    return optimizer._steps()  # noqa: SLF001


def trackers_of(optimizer: NetworkOptimizer) -> list[Tensor]:
    """Views of any estimates of the network's mean gradient. Reading `optimizer.state` would cost more."""
    return optimizer._trackers()  # noqa: SLF001


def limit_next_step(optimizer: NetworkOptimizer, size: float, order: float | None = 2.0) -> None:
    """Clip the next step by a norm of this order, or by value, whether or not `.grad` is still scaled."""
    optimizer._clip_calls.add(Limit(size, order))  # noqa: SLF001


def prepare_load(optimizer: NetworkOptimizer, saved: dict[str, Any]) -> Callable[[], None]:
    """Do all of a load that can fail, and return the rest."""
    optimizer = optimizer._unwrapped()  # noqa: SLF001
    saved = saved.copy() if isinstance(saved, dict) else saved
    for hook in optimizer_hooks(optimizer, "load_state_dict_pre"):
        saved = hook(optimizer, saved) or saved
    install = optimizer._decode(saved)  # noqa: SLF001

    def commit() -> None:
        install()
        for after in optimizer_hooks(optimizer, "load_state_dict_post"):
            after(optimizer)

    return commit


def announce_move(tensors: Iterable[Tensor]) -> None:
    """Tell the optimizers of these tensors that torchgt has overwritten them on every node."""
    ids = set(map(id, tensors))
    for optimizer in all_optimizers():
        if not ids.isdisjoint(map(id, parameters_of(optimizer))):
            optimizer._note_move()  # noqa: SLF001
            note_start(optimizer)
