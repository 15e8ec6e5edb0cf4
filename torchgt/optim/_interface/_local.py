"""The mark on a module whose parameters and buffers never leave their node.

Copying a parameter drops its attributes, and moving a module replaces its buffers. So the mark is on the
module, and its tensors are stamped again whenever they may have changed.
"""

import itertools
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)

_NAME = "_torchgt_local"
_marked: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()
_unstamped: "list[weakref.ref[nn.Module]]" = []
_lock = threading.RLock()


class _Mark:
    """Copying or unpickling its module makes a new one, before that module has its tensors."""

    def __init__(self, module: nn.Module | None) -> None:
        self._module: Callable[[], nn.Module | None] = lambda: None
        if module is not None:
            with _lock:
                _marked.add(module)
                self._module = reference = weakref.ref(module)
                _unstamped.append(reference)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Mark, (self._module(),)


def keep_local(module: M) -> M:
    """Mark a module's parameters and buffers as this node's own, such as its head, and return the module.

    They train with the rest, may differ in shape between nodes, and are saved in the node's checkpoint.
    Nothing sends, averages or overwrites them: `broadcast`, `catch_up`, the optimizers and `consensus_error`
    pass over them, and `mean_model` and `average_state_dict` keep the node's own. The mark survives copying
    and pickling. Make it before any of those calls, on every node.

    `GTLoCo` leaves them to its inner optimizer. `GTAdamW` takes AdamW's steps for them, and `GTSGD` SGD's.
    A limit on the gradient's norm applies to them apart from the shared parameters.

    Example:
        >>> import torch, torchgt
        >>> def train(comm):
        ...     model = nn.Sequential(nn.Linear(4, 8), torchgt.keep_local(nn.Linear(8, 2 + comm.node)))
        ...     optimizer = torchgt.GTSGD(model.parameters(), lr=0.1, comm=comm)
        ...     model(torch.ones(4)).sum().backward()
        ...     optimizer.step()
        ...     return torchgt.mean_model(model, comm)[1].out_features
        >>> torchgt.simulate(train, torchgt.topology.ring(3))
        [2, 3, 4]
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"keep_local takes a module, such as model.head; got {type(module).__name__}")
    vars(module)[_NAME] = _Mark(module)
    stamp(itertools.chain(module.parameters(), module.buffers()))
    return module


def stamp(tensors: Iterable[Tensor]) -> None:
    for tensor in tensors:
        setattr(tensor, _NAME, True)


def stamp_afresh() -> None:
    """Call this before looking at tensors that may have been put into a marked module since its mark."""
    with _lock:
        _unstamped[:] = map(weakref.ref, _marked)


def is_local(tensor: Tensor) -> bool:
    if _unstamped:
        with _lock:
            modules = [module for reference in _unstamped if (module := reference()) is not None]
            unbuilt = [module for module in modules if "training" not in vars(module)]  # in another thread
            for module in set(modules).difference(unbuilt):
                stamp(itertools.chain(nn.Module.parameters(module), nn.Module.buffers(module)))
            _unstamped[:] = map(weakref.ref, unbuilt)
    return _NAME in tensor.__dict__


def shared(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if not is_local(tensor)]


def local_names(model: nn.Module, spell: Callable[[str], str] = str) -> Callable[[str], bool]:
    """Whether a name of a tensor or key of a state dict, as `spell` gives it, is in a local part of `model`.

    It knows keys that only another node's version of such a part has, too.
    """
    stamp_afresh()
    paths = [path for path, each in model.named_modules(remove_duplicate=False) if _NAME in vars(each)]
    prefixes = tuple(f"{name}." if (name := spell(path)) else "" for path in paths)
    named = [*model.named_parameters(remove_duplicate=False), *model.named_buffers(remove_duplicate=False)]
    if names := {spell(name) for name, tensor in named if is_local(tensor)}:  # a wrapper may rename its keys
        saved = model.state_dict(keep_vars=True).items()
        names |= {spell(key) for key, each in saved if isinstance(each, Tensor) and is_local(each)}
    return lambda name: name in names or name.startswith(prefixes)
