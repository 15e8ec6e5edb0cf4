"""A node's shared state on an open network: what it must have in common with others, and its schedulers."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._models._health import allowed_in, flaw_of, weights_of
from .._utils._fingerprint import fingerprint
from .._utils._memory import holds_values
from .._utils._owners import models, named_parameters_of
from .._utils._placeholders import refuse_lazy, refuse_meta
from .._utils._sharding import is_sharded, local
from ..comm import Communicator
from ..optim import _moments
from ..optim._base import NetworkOptimizer, all_optimizers, shared_parameters_of
from ..optim._interface._local import is_local
from ._modules import plain_name
from ._shared import Shared

_SAME_ORDER = (
    "Give every optimizer the same parameters in the same order, as model.parameters() does. The order of a "
    "set differs between processes"
)
_CALL_IT = "Call torchgt.catch_up({'model': model, 'optimizer': optimizer}, comm) before the first step"


def optimizers_on(comm: Communicator) -> list[NetworkOptimizer]:
    return [each for each in all_optimizers() if each.comm is comm]


class Keeper(Shared):
    """Args:
    is_given: Whether the user named this state. Otherwise it is the optimizer that they are about to use.
    settings: Whatever else must be the same on all nodes.
    """

    def __init__(
        self, state: Mapping[str, Any], comm: Communicator, is_given: bool, settings: Mapping[str, Any] = {}
    ) -> None:
        super().__init__(state)
        self._comm, self._is_given, self._settings = comm, is_given, settings
        # A sharded module swaps its parameters during a pass, and a copy may be asked for at any time.
        for name in [
            name for name, each in self.modules.items() if any(map(is_sharded, each.state_dict().values()))
        ]:
            own = self.shared_part(name, self.modules.pop(name).state_dict(keep_vars=True))
            self.tensors |= {f"{name}.{key}": each for key, each in own.items()}
        loose = {f"parameter {number} of {name!r}": each for (name, number), each in self._loose().items()}
        for refuse in refuse_lazy, refuse_meta:
            refuse(loose, "taking other nodes' state")
        # These are in no model that the user has named, but may be in one all the same.
        owners = models.holding(loose.values(), time.perf_counter())
        names = {
            param: plain_name(name) for owner in owners for name, param in named_parameters_of(owner).items()
        }
        groups = [group for each in self.optimizers.values() for group in each.param_groups]
        labels = (each for g in groups for each in zip(g["params"], g.get("param_names", ()), strict=False))
        self._marks: list[list[Any]] = [
            [plain_name(name) for param, name in labels if not is_local(param)] if loose else [],
            [names.get(each, "") for each in loose.values()],
            [_digest(each) for each in loose.values() if each.requires_grad],
        ]
        copied = {local(each).data_ptr() for each in self.all_weights()}
        self._left_out = {
            name: _digest(param)
            for param, name in names.items()
            if _is_frozen_weight(param) and not is_local(param) and param.data_ptr() not in copied
        }

    def describe(self) -> dict[str, str]:
        return {name: str(value) for name, value in self._settings.items()} | super().describe()

    def all_weights(self) -> list[Tensor]:
        return [*self.weights().values(), *self._loose().values()]

    def order(self) -> list[list[str]]:
        """For each optimizer, the names that the models and tensors in the state give to its parameters."""
        names = {tensor: name for name, tensor in self.tensors.items()}
        for name, module in self.modules.items():
            names |= {param: f"{name}.{plain_name(key)}" for key, param in module.named_parameters()}
        orders = {
            tuple(names.get(param, "") for param in shared_parameters_of(optimizer))
            for optimizer in self.optimizers.values() or optimizers_on(self._comm)
        }
        return sorted(map(list, filter(any, orders)))

    def request(self) -> dict[str, Any]:
        about = {"given": self._is_given, "marks": self._marks, "left out": self._left_out}
        return {"same": self.describe(), "order": self.order(), "digests": self.digests(), **about}

    def objection(self, request: Mapping[str, Any]) -> str:
        """Why the node that sent this cannot take the state, in words for that node."""
        own, theirs = self.describe(), request["same"]
        # Only if the names are the same is their order the cause.
        for there, here in zip(self.order(), request["order"], strict=False):
            if there != here and sorted(there) == sorted(here):
                number = next(i for i, name in enumerate(there) if name != here[i])
                return (
                    f"the optimizer's parameter {number} is {there[number] or 'another'} there, and "
                    f"{here[number] or 'another'} here. {_SAME_ORDER}"
                )
        for label in {**own, **theirs}:
            if (given := own.get(label, "missing")) != (asked := theirs.get(label, "missing")):
                advice = "Give every node the same model, method and options"
                if self._is_given != request["given"]:
                    advice = f"{_CALL_IT}, on every node. {advice}"
                return f"{label} is {given} there, and {str(asked)[:200]} here. {advice}"
        for there, here in zip(self._marks, request["marks"], strict=True):
            if there != here and sorted(there) == sorted(here):
                return f"the optimizer has the same parameters there, but in another order. {_SAME_ORDER}"
        for key, digest in self._left_out.items():
            if request["left out"].get(key, digest) != digest:
                return (
                    f"the frozen parameter {key} has other values there, and would not be copied, so the "
                    f"nodes would train different models. {_CALL_IT}"
                )
        return ""

    def flaw(self) -> str:
        """What is not finite in the state, if anything."""
        found: dict[str, tuple[Tensor, Sequence[str]]] = {}
        for name, module in self.modules.items():
            weights = self.shared_part(name, weights_of(module))
            found |= {f"{name}.{key}": (each, allowed_in(key)) for key, each in weights.items()}
        alone = {repr(name): each for name, each in self.tensors.items()}
        alone |= {f"parameter {number} of {name!r}": each for (name, number), each in self._loose().items()}
        found |= {label: (each, allowed_in("")) for label, each in alone.items() if each.requires_grad}
        for name, optimizer in self.optimizers.items():
            for (number, key), each in _moments.offer(optimizer)[0].items():
                found[f"the {key} of parameter {number} of {name!r}"] = each, ()
        flaws = ((label, flaw_of(local(each), allowed)) for label, (each, allowed) in found.items())
        return next((f"{label} holds {flaw}" for label, flaw in flaws if flaw), "")

    def _stepped(self) -> list[Any]:
        """ReduceLROnPlateau counts results, not steps."""
        ordered = (self.schedulers[name] for name in sorted(self.schedulers))
        return [each for each in ordered if not isinstance(each, ReduceLROnPlateau)]

    def counts(self) -> list[int]:
        return [
            int(each.last_epoch) if hasattr(each, "last_epoch") else _count_in(each.state_dict())
            for each in self._stepped()
        ]

    def advance(self, steps: Sequence[int]) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*lr_scheduler.step")  # before the optimizer's first
            for scheduler, count in zip(self._stepped(), steps, strict=True):
                for _ in range(count):
                    scheduler.step()


def _count_in(saved: Any) -> int:
    """A scheduler such as ChainedScheduler has no count of its own, but saves those of its parts."""
    if isinstance(saved, dict):
        return int(saved["last_epoch"]) if "last_epoch" in saved else _count_in(list(saved.values()))
    return max(map(_count_in, saved), default=0) if isinstance(saved, list | tuple) else 0


def _is_frozen_weight(param: Tensor) -> bool:
    is_plain = type(param) is nn.Parameter and param.layout == torch.strided and holds_values(param)
    return is_plain and param.is_floating_point() and param.itemsize > 1 and not param.requires_grad


def _digest(tensor: Tensor) -> int:
    return int(fingerprint(local(tensor).detach()))
