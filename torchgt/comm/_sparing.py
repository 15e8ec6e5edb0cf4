"""Collectives on a model that send no tensor which all nodes hold already, and no tied one twice."""

from collections.abc import Callable, Container, Iterable, Mapping

from torch import Tensor

from .._utils._fingerprint import digest_of
from .._utils._memory import holds_values
from ._collectives import describe
from ._protocol._network import Network

Collective = Callable[
    [Network, Mapping[str, Tensor], str], Mapping[str, Tensor] | Iterable[tuple[str, Tensor]]
]

_TIED = "="


def sparing(
    collective: Collective,
    network: Network,
    tensors: Mapping[str, Tensor],
    call: str,
    unlike: Container[str] = (),
) -> dict[str, Tensor]:
    """What `average` or `first` gives.

    Args:
        unlike: The names of those that are not worth comparing, as training has made them differ.
    """
    if network.control.size == 1 and not network.is_open:
        return dict(collective(network, tensors, call))
    network.follow(tensors.values())
    network.roll_call(call, describe(network, tensors))
    reports = network.gather(_marks(network, tensors, unlike), call).values()
    common = {name: marks[0] for name, *marks in zip(tensors, *reports, strict=True) if len(set(marks)) == 1}
    results = dict(
        collective(network, {name: tensors[name] for name in tensors if not common.get(name)}, call)
    )
    for name, mark in common.items():
        if mark.startswith(_TIED):
            results[name] = results[mark.removeprefix(_TIED)]
        elif mark:
            results[name] = (tensors[name][0] if network.stacked else tensors[name]).detach().clone()
    return {name: results[name] for name in tensors}


def _marks(network: Network, tensors: Mapping[str, Tensor], unlike: Container[str]) -> list[str]:
    """For each tensor, its digest, or the name of an earlier one that it is tied to, or nothing."""
    marks, firsts = [], dict[object, str]()
    for name, each in tensors.items():
        place = (
            (each.device, each.data_ptr(), each.dtype, each.shape, each.stride()) if _is_plain(each) else name
        )
        if (first := firsts.setdefault(place, name)) != name:
            marks.append(_TIED + first)
        else:
            digests = {""} if name in unlike else set(map(digest_of, each if network.stacked else [each]))
            marks.append(digests.pop() if len(digests) == 1 else "")
    return marks


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor.data) is Tensor and not tensor.is_sparse and holds_values(tensor)
