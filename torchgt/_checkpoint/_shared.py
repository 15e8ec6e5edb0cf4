"""The part of a run's state that is the same on every node, or nearly: models, moments and schedulers."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler

from .._utils import _trees
from .._utils._fingerprint import digest_of
from .._utils._placeholders import refuse_lazy, refuse_meta
from .._utils._sharding import describe, is_sharded, local
from ..comm import CommunicationError
from ..optim import _moments
from ..optim._base import NetworkOptimizer, announce_move, facts_of, shared_parameters_of
from ..optim._interface._local import is_local, local_names, shared
from ._entries import is_live
from ._modules import named_as, plain_name

Tensors = dict[tuple[Any, ...], Tensor]
"""By the name in `state`, and then a model's key, or a parameter's number and its moment's name."""

_ROOM = 2**24  # bytes, for all but the tensors


class Shared:
    """Those of a `state`'s objects that one node can take from another. It is a handover's `Keeper`."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        def of(kind: Any) -> dict[str, Any]:
            return {name: value for name, value in state.items() if isinstance(value, kind)}

        self.modules, self.optimizers, self.schedulers = map(of, (nn.Module, NetworkOptimizer, LRScheduler))
        self.tensors = {
            name: tensor for name, tensor in of(Tensor).items() if is_live(tensor) and not is_local(tensor)
        }
        self.is_own = {name: local_names(module, plain_name) for name, module in self.modules.items()}
        tensors = {".".join(map(str, key)): each for key, each in self.weights().items()}
        for refuse in refuse_lazy, refuse_meta:
            refuse(tensors, "taking other nodes' state")

    def weights(self) -> Tensors:
        """The tensors of the models, and any that stand alone, apart from the node's own."""
        found: Tensors = {(name,): tensor for name, tensor in self.tensors.items()}
        for name, module in self.modules.items():
            found |= {(name, key): each for key, each in self.shared_part(name, module.state_dict()).items()}
        return found

    def shared_part(self, name: str, saved: Mapping[str, Any]) -> dict[str, Tensor]:
        """Of any node's state dict of this model, the tensors that may leave it, by their plain names."""
        tensors = {plain_name(key): each for key, each in saved.items() if torch.is_tensor(each)}
        return {key: each for key, each in tensors.items() if not self.is_own[name](key)}

    def _loose(self) -> Tensors:
        """The optimizers' parameters that `state` does not hold otherwise."""
        covered = {*self.tensors.values(), *(p for each in self.modules.values() for p in each.parameters())}
        return {(name, number): p for name, number, p in self._parameters() if p not in covered}

    def _parameters(self) -> Iterator[tuple[str, int, Tensor]]:
        for name, optimizer in self.optimizers.items():
            yield from ((name, *each) for each in enumerate(shared_parameters_of(optimizer)))

    def describe(self) -> dict[str, str]:
        found = {f"the type of {name!r}": type(each).__name__ for name, each in self.schedulers.items()}
        for name, optimizer in self.optimizers.items():
            options = facts_of(optimizer).options
            found[f"the method of {name!r}"] = facts_of(optimizer).name
            found |= {f"the option {key} of {name!r}": str(value) for key, value in options.items()}
        shapes = {".".join(map(str, key)): each for key, each in self.weights().items()}
        shapes |= {f"parameter {number} of {name!r}": param for name, number, param in self._parameters()}
        found |= {label: f"of shape {tuple(each.shape)} and {each.dtype}" for label, each in shapes.items()}
        found |= {
            label: f"{describe(each)} and {each.dtype}" for label, each in shapes.items() if is_sharded(each)
        }
        for name, optimizer in self.optimizers.items():
            found[f"the size of each group of {name!r}"] = str(
                [len(shared(g["params"])) for g in optimizer.param_groups]
            )
        return found

    def largest_copy(self) -> int:
        moments = sum(4 * 8 * param.numel() for *_, param in self._parameters())
        return _ROOM + moments + sum(each.nbytes + 512 for each in (self.weights() | self._loose()).values())

    def _copied(self) -> Tensors:
        """This rank's part of all that a neighbor may send, but for the moments, in a fixed order."""
        tensors = self.weights() | self._loose()
        return {key: local(tensors[key]) for key in sorted(tensors, key=str)}

    def digests(self) -> list[str]:
        return [digest_of(each) for each in self._copied().values()]

    def copy(self, digests: Sequence[str]) -> Sequence[np.ndarray]:
        pairs = zip(self._copied().items(), digests, strict=True)
        tensors = {key: each for (key, each), theirs in pairs if not theirs or theirs != digest_of(each)}
        plain = {name: scheduler.state_dict() for name, scheduler in self.schedulers.items()}
        for name, optimizer in self.optimizers.items():
            moments, plain[name] = _moments.offer(optimizer)
            tensors |= {(name, *key): value for key, value in moments.items()}
        trained = [param.requires_grad for *_, param in self._parameters()]
        return _trees.pack([tensors, plain, trained])

    def restore(self, data: np.ndarray) -> None:
        try:
            tensors, plain, trained = _trees.unpack(data)
            flags = {p: bool(flag) for (*_, p), flag in zip(self._parameters(), trained, strict=True)}
            commit = self.prepare(self._copied() | tensors, plain, flags)
        except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
            raise CommunicationError(f"a neighbor sent a state that does not fit ({error!r})") from error
        commit()

    def prepare(
        self, tensors: Tensors, plain: Mapping[str, Any], trained: Mapping[Tensor, bool] | None = None
    ) -> Callable[[], None]:
        """Do all that can fail, and return the rest. Stacked tensors get one node's values in every row.

        Args:
            trained: From a neighbor, whether each parameter is. It then has also sent the loose ones.
        """
        targets = self._copied() if trained else self.weights()
        values = {key: tensors[key].to(target.dtype).expand_as(target) for key, target in targets.items()}
        schedules = [(each, copy.deepcopy(dict(plain[name]))) for name, each in self.schedulers.items()]
        commits = []
        for name, optimizer in self.optimizers.items():
            moments = {key[1:]: value for key, value in tensors.items() if key[0] == name and len(key) == 3}
            active = [p for p in shared_parameters_of(optimizer) if trained[p]] if trained else None
            commits.append(_moments.prepare(optimizer, moments, plain[name], active))

        @torch.no_grad()
        def commit() -> None:
            for key, value in values.items():
                if key[0] not in self.modules:
                    targets[key].copy_(value)
            for name, module in self.modules.items():
                own = module.state_dict()
                own.update(named_as({key[1]: each for key, each in values.items() if key[0] == name}, own))
                module.load_state_dict(own)
            announce_move(
                [*self.tensors.values(), *(p for m in self.modules.values() for p in m.parameters())]
            )
            for param, flag in (trained or {}).items():
                param.requires_grad_(flag)
            for each in commits:
                each()
            for scheduler, saved in schedules:
                scheduler.load_state_dict(saved)

        return commit
