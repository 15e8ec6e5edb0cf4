"""Nodes in lockstep check the order of their parameters, and start from node 0's."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils._fingerprint import fingerprint
from ..._utils._memory import holds_values
from ..._utils._owners import models, named_parameters_of
from ..._utils._sharding import local
from ..._utils._warn import warn
from ...comm._collectives import first
from ...comm._errors import Disagreement
from ...comm._protocol._network import Network
from .._interface._layout import Layout, Segment
from .._interface._local import is_local

_UNRELATED = 0.5  # of a squared distance to a squared norm. Independent random weights give 2


class Start:
    """Make one just before the roll call of a new layout, which compares its `digest`.

    Args:
        fresh: The segments that have yet to take a step.
        unsent: Those for which a compressor would like to know that the nodes agree.
    """

    def __init__(
        self, network: Network, layout: Layout, copies: bool, fresh: list[Segment], unsent: list[Segment]
    ) -> None:
        self._network, self._layout, self._began = network, layout, time.perf_counter()
        self._wanted, self._copies = copies, copies and not network.stacked
        self._fresh = {param for segment in fresh for param in segment.params}
        self._only_fresh = set(unsent) <= set(fresh)
        digest = layout.fingerprint([each for each in layout.segments if each in fresh or each in unsent])
        self._rows_agree, self.digest = digest is not None, b"mixed" if digest is None else digest

    def settle(self, same: bool, is_first_step: bool) -> bool:
        """Given whether all digests were `same`, return whether the nodes now agree in those segments."""
        layout = self._layout
        if self._network.control.size > 1:
            self._check_order(by_value=self._copies and not same)
            if self._copies:
                named = zip(layout.names, layout.params, strict=True)
                unrelated = not same and self._copy({name: p for name, p in named if p in self._fresh})
                if is_first_step:
                    self._copy_frozen(unrelated)
                same |= self._only_fresh
        same = same and self._rows_agree
        if is_first_step and not same and self._wanted and self._network.control.warns:
            warn(
                "the rows of these stacked nodes start from different parameters, and are left so. Averaging "
                "unrelated neural networks harms them: call torchgt.broadcast(model, comm) first, or pass "
                "same_start=False if you mean it"
            )
        return same

    def _differing(self, own: Any) -> dict[int, Any]:
        """Every rank's value, unless all are equal."""
        network = self._network
        return {} if network.roll_call("step", {}, repr(own).encode()) else network.gather(own, "step")

    def _names(self) -> list[str]:
        layout = self._layout
        found = [] if layout.labels else models.holding(layout.params, self._began)
        names = {param: name for model in found for name, param in named_parameters_of(model).items()}
        return [(layout.labels or names).get(param, "") for param in layout.params]

    def _check_order(self, by_value: bool) -> None:
        """Only equal shapes can have been swapped unnoticed. Where names do not tell, values may."""
        layout = self._layout
        if len(set(layout.shapes)) == len(layout.shapes):
            return
        names = self._names()
        self._refuse_permuted(differing := self._differing(names), quotes=True)
        if by_value and (differing or len(set(names) - {""}) < len(names)):
            self._refuse_permuted(self._differing(list(map(_identify, layout.params))), quotes=False)

    def _refuse_permuted(self, lists: Mapping[int, Sequence[str]], quotes: bool) -> None:
        firsts: dict[tuple[str, ...], int] = {}
        for rank, own in lists.items():
            if own != (other := lists[leader := firsts.setdefault(tuple(sorted(own)), rank)]):
                number = next(i for i in range(len(own)) if own[i] != other[i])
                names, here, there = (
                    self._layout.names,
                    *(self._network.name_ranks([r]) for r in (leader, rank)),
                )
                what = f"{names[number]} on {here} is {names[own.index(other[number])]} on {there}"
                label = f" ({other[number]!r})" if quotes and other[number] else ""
                raise Disagreement(
                    f"the nodes gave the optimizer their parameters in another order: {what}{label}, so "
                    "different tensors would be mixed. List them in one order everywhere, as "
                    "model.parameters() does. The order of a set differs from one process to the next"
                )

    def _copy(self, params: Mapping[str, Tensor]) -> bool:
        """Returns whether this node's were unrelated to node 0's, and not just a few steps away."""
        held = {name: local(param).detach() for name, param in params.items()}
        distance = size = 0.0
        for name, value in first(self._network, held, "step"):
            if holds_values(value) and not torch.equal(held[name], value):
                wide = value.float()
                distance += float((held[name].float() - wide).square_().sum())
                size += float(wide.square().sum())
                held[name].copy_(value)
        torch.clear_autocast_cache()
        return not distance <= _UNRELATED * size

    def _copy_frozen(self, unrelated: bool) -> None:
        """Those that the optimizer was not given count only if each node has drawn a model of its own.

        Otherwise the user has seen to the start, and a frozen tensor that differs is a node's own.
        """
        layout, frozen = self._layout, dict(self._layout.frozen)
        if unrelated | bool(self._differing(unrelated)):
            given = {*layout.params, *frozen.values()}
            for number, model in enumerate(models.holding(layout.params, self._began)):
                named = named_parameters_of(model).items()
                frozen |= {
                    f"{number}.{name}": p
                    for name, p in named
                    if not (p.requires_grad or p in given or is_local(p))
                }
        own = {name: _identify(param).split(" = ") for name, param in frozen.items() if _is_plain(param)}
        if held := list(self._differing(own).values()):
            common = [name for name in held[0] if len({each.get(name, [""])[0] for each in held}) == 1]
            self._copy(
                {name: frozen[name] for name in common if any(each[name] != own[name] for each in held)}
            )


def _is_plain(param: Tensor) -> bool:
    """A quantized weight, for one, means nothing without the scales that it keeps elsewhere."""
    held = local(param)
    is_dense = type(held) in (Tensor, nn.Parameter) and held.layout == torch.strided
    return is_dense and held.is_floating_point() and held.itemsize > 1 and holds_values(held)


def _identify(param: Tensor) -> str:
    held = local(param).detach()
    return f"{tuple(held.shape)} {held.dtype} = {int(fingerprint(held)) if holds_values(held) else 0}"
