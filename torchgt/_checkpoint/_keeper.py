"""A node's shared state on an open network: what it must have in common with others, and its schedulers."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._models._health import allowed_in, flaw_of, weights_of
from .._utils._placeholders import refuse_lazy, refuse_meta
from ..comm import Communicator
from ..optim import _moments
from ..optim._optimizer import DecentralizedOptimizer, _optimizers
from ._modules import plain_name
from ._shared import Shared

_SAME_ORDER = (
    "Give every optimizer the same parameters in the same order, as model.parameters() does. The order of a "
    "set differs between processes"
)
_CALL_IT = "Call torchgt.catch_up({'model': model, 'optimizer': optimizer}, comm) before the first step"


def optimizers_on(comm: Communicator) -> list[DecentralizedOptimizer]:
    return [each for each in list(_optimizers) if each.comm is comm]


class Keeper(Shared):
    """Args:
    is_given: Whether the user named this state. Otherwise it is the optimizer that they are about to use.
    """

    def __init__(self, state: Mapping[str, Any], comm: Communicator, is_given: bool) -> None:
        super().__init__(state)
        self._comm, self._is_given = comm, is_given
        loose = {f"parameter {number} of {name!r}": each for (name, number), each in self._loose().items()}
        for refuse in refuse_lazy, refuse_meta:
            refuse(loose, "taking other nodes' state")
        # Without a model, a parameter is known only by the name in its group, or by its initial values.
        groups = [group for each in self.optimizers.values() for group in each.param_groups]
        self._marks = [
            [plain_name(name) for group in groups for name in group.get("param_names", ())] if loose else [],
            [_digest(each) for each in loose.values() if each.requires_grad],
        ]

    def all_weights(self) -> list[Tensor]:
        return [*self.weights().values(), *self._loose().values()]

    def order(self) -> list[list[str]]:
        """For each optimizer, the names that the models and tensors in the state give to its parameters."""
        names = {tensor: name for name, tensor in self.tensors.items()}
        for name, module in self.modules.items():
            names |= {param: f"{name}.{plain_name(key)}" for key, param in module.named_parameters()}
        orders = {
            tuple(names.get(param, "") for param in _moments.parameters_of(optimizer))
            for optimizer in self.optimizers.values() or optimizers_on(self._comm)
        }
        return sorted(map(list, filter(any, orders)))

    def request(self) -> dict[str, Any]:
        return {"given": self._is_given, "same": self.describe(), "order": self.order(), "marks": self._marks}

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
        return ""

    def flaw(self) -> str:
        """What is not finite in the state, if anything."""
        found: dict[str, tuple[Tensor, Sequence[str]]] = {}
        for name, module in self.modules.items():
            found |= {f"{name}.{key}": (each, allowed_in(key)) for key, each in weights_of(module).items()}
        alone = {repr(name): each for name, each in self.tensors.items()}
        alone |= {f"parameter {number} of {name!r}": each for (name, number), each in self._loose().items()}
        found |= {label: (each, allowed_in("")) for label, each in alone.items() if each.requires_grad}
        for name, optimizer in self.optimizers.items():
            for (number, key), each in _moments.split(optimizer, _moments.outline(optimizer))[0].items():
                found[f"the {key} of parameter {number} of {name!r}"] = each, ()
        flaws = ((label, flaw_of(*each)) for label, each in found.items())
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


def _digest(tensor: Tensor) -> str:
    data = tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data
    return hashlib.sha256(data).hexdigest()[:16]
