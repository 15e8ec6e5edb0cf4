"""Reading the arguments of `run`, before anything is trained."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._utils._arguments import as_integer, as_number
from ..topology import Topology, as_topology
from ._problems._problem import Split


def named_methods(methods: Any) -> dict[str, Any]:
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(f'methods must be a dictionary such as {{"GTSGD": torchgt.GTSGD}}, got {methods!r}')
    for name, method in methods.items():
        if not isinstance(name, str) or not callable(method):
            raise TypeError(
                f"methods must map names to what builds an optimizer, but has {name!r}: {method!r}. For a "
                "rule, pass functools.partial(torchgt.compose.Optimizer, rule=...)"
            )
    return dict(methods)


def named_topologies(topologies: Any, num_nodes: int | None) -> dict[str, Topology]:
    if not isinstance(topologies, Mapping):
        each = topologies if isinstance(topologies, list | tuple) else [topologies]
        names = [one if isinstance(one, str) else f"topology {i}" for i, one in enumerate(each, 1)]
        topologies = dict(zip(names, each, strict=True))
    if num_nodes is None and any(isinstance(each, str) for each in topologies.values()):
        raise ValueError("a topology that is given by its name needs num_nodes")
    return _some("topologies", {str(name): as_topology(each, num_nodes) for name, each in topologies.items()})


def named_splits(splits: Any) -> dict[str, Split]:
    is_one = isinstance(splits, str) or (isinstance(splits, tuple) and splits[:1] == ("dirichlet",))
    named: dict[str, Split] = {}
    for split in [splits] if is_one else splits:
        if split in ("iid", "label", "ordered"):
            named[split] = split
        elif isinstance(split, tuple | list) and len(split) == 2 and split[0] == "dirichlet":
            alpha = as_number("the alpha of a Dirichlet split", split[1], positive=True)
            named[f"dirichlet {alpha:.12g}"] = "dirichlet", alpha
        else:
            raise ValueError(
                f"a split must be 'iid', 'label', 'ordered' or ('dirichlet', alpha), got {split!r}"
            )
    return _some("splits", named)


def listed_seeds(seeds: Any) -> list[int]:
    each = seeds if isinstance(seeds, Iterable) else range(as_integer("seeds", seeds, 1))
    return _some("seeds", list(dict.fromkeys(as_integer("each seed", seed, 0) for seed in each)))


def by_method(name: str, value: Any, methods: Iterable[str]) -> dict[str, Any]:
    """An argument that is one value for all methods, or a dictionary with values for some."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(methods, value)
    if unknown := [each for each in value if each not in methods]:
        raise ValueError(f"{name} has a value for {unknown[0]!r}, which is not among the methods")
    return {method: value.get(method) for method in methods}


def rates_by_method(name: str, value: Any, methods: Iterable[str]) -> dict[str, float | None]:
    rates = by_method(name, value, methods).items()
    return {key: None if rate is None else as_number(name, rate, positive=True) for key, rate in rates}


def _some(name: str, values: Any) -> Any:
    if not values:
        raise ValueError(f"{name} is empty; give at least one")
    return values
