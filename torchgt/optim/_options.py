"""The keyword arguments that all optimizers with an engine share. `GTSGD` describes them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar

from .._utils._arguments import as_number
from ..comm import Communicator
from ..compression import Compressor

Constructor = TypeVar("Constructor", bound=Callable[..., None])


class Options(TypedDict, total=False):
    comm: Communicator | None
    overlap: bool
    max_grad_norm: float | None
    compressor: Compressor | None
    local_steps: int
    gossip_rounds: int
    chebyshev: bool
    nonfinite: str
    same_start: bool
    node_weight: float | Sequence[float]
    maximize: bool
    foreach: bool | None
    fused: bool | None
    differentiable: bool
    capturable: bool


_DEFAULTS = {
    **dict.fromkeys(Options.__annotations__),
    **dict.fromkeys(("chebyshev", "maximize", "differentiable", "capturable"), False),
    **{"overlap": True, "local_steps": 1, "gossip_rounds": 1, "nonfinite": "skip", "same_start": True},
    "node_weight": 1.0,
}


def with_defaults(name: str, options: Options) -> dict[str, Any]:
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown[0]!r}")
    return {**_DEFAULTS, **options}


def node_weights(given: Any, comm: Communicator) -> tuple[float, ...]:
    """One for each node held here."""
    rows, is_several = (
        len(comm.nodes),
        isinstance(given, list | tuple | range) or getattr(given, "shape", ()) != (),
    )
    each = list(given) if is_several else [given] * rows
    if len(each) != rows:
        raise ValueError(f"node_weight has {len(each)} numbers, but this process holds {rows} of the nodes")
    return tuple(as_number("node_weight", weight, positive=True) for weight in each)


def spelled_out(constructor: Constructor) -> Constructor:
    """Have `help` and `inspect` show each option and its default in place of `**options`."""
    *own, _ = (signature := inspect.signature(constructor)).parameters.values()
    for name, kind in Options.__annotations__.items():
        own.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=kind)
        )
    constructor.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return constructor
