"""The gradients that the inner optimizer sees: unscaled, corrected, checked and clipped, all in place."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._compiling import repays_compiling, with_threads
from ..._utils._internals import add_all, count_writes, scale_all
from ..._utils._memory import holds_values
from ..._utils._sharding import local, local_gradient
from .._clipping import Limit, as_rows, over_shards, total_norms
from .._guards._finite import FiniteGuard
from ._state import State


class Gradients:
    """Args:
    horizon: A node that lacks a parameter's gradient steps along the correction alone, for as many steps
        as this gives after any node has had one. With None there is no correction.
    """

    def __init__(self, state: State, guard: FiniteGuard, horizon: Callable[[], int] | None) -> None:
        self._state, self._layout, self._guard, self._horizon = state, state.layout, guard, horizon
        self._corrections = state.layout.split(state.correction)
        self._sampled = [state.sampled(columns) for columns in state.layout.columns]
        self._last: tuple[weakref.ref[Tensor], int] | None = None
        self._spares_grad = False

    def check(self) -> None:
        for name, param in zip(self._layout.names, self._layout.params, strict=True):
            if param.grad is not None and param.grad.layout != torch.strided:
                raise ValueError(
                    f"GTLoCo cannot take the sparse gradient of {name}, as the correction that it adds is "
                    "dense. Build the layer with sparse=False"
                )

    @contextlib.contextmanager
    def corrected(
        self, step: int, limits: Sequence[Limit], kept: Sequence[Tensor], grad_scale: Any, found_inf: Any
    ) -> Iterator[Tensor | bool]:
        """Within the block, `.grad` is ready for the inner optimizer. Gives whether to skip its step.

        On a GPU the answer stays in a tensor there, as reading it would make the host wait.
        """
        params = self._layout.params
        given = [param.grad for param in params]
        first = next((each for each in given if each is not None), None)
        if (
            self._last
            and first is not None
            and (self._last[0]() is first and self._last[1] == count_writes(first))
        ):
            self._spares_grad = True  # this loop steps along one gradient again and again
        try:
            yield self._prepare(
                step,
                limits,
                {p: g for p in kept if (g := local_gradient(p)) is not None},
                grad_scale,
                found_inf,
            )
        finally:
            for param, gradient in zip(params, given, strict=True):
                if param.grad is not gradient:
                    param.grad = gradient
        self._last = None if first is None else (weakref.ref(first), count_writes(first))

    def _prepare(
        self, step: int, limits: Sequence[Limit], kept: dict[Tensor, Tensor], grad_scale: Any, found_inf: Any
    ) -> Tensor | bool:
        """`kept` has the local parameters' gradients, which get no correction, and a norm of their own."""
        layout, state = self._layout, self._state
        for number, param in enumerate(layout.params):
            if param.grad is not None:
                state.used[number] = step
                if self._spares_grad or is_shared(param.grad):
                    param.grad = param.grad.clone()
            elif self._horizon is not None and step - state.used[number] <= self._horizon():
                param.grad = torch.zeros_like(param)
        own = {number: each for number, each in enumerate(layout.gradients()) if each is not None}
        if grad_scale is not None:
            scale_all([*own.values(), *kept.values()], grad_scale.to(layout.device).reciprocal())
        norms, samples = (
            (total_norms([*own.values()], layout), None) if self._horizon is None else self._correct(own)
        )
        if kept:  # only whether they are finite counts
            norms = norms + 0 * total_norms([*kept.values()], layout).to(norms.device)
        skips: Tensor | bool = False
        if (skipped := self._guard.inspect(norms, step, found_inf)) is not None:
            skips = skipped.all()
            if norms.is_cpu and holds_values(skips) and (skips := bool(skips)):
                return True
            for gradient in (*own.values(), *kept.values()) if layout.rows > 1 else ():
                gradient.masked_fill_(_by_row(skipped, gradient), 0)
            norms = norms.masked_fill(skipped, 0)
            samples = None if samples is None else samples.masked_fill_(skipped, 0)
        if samples is not None:
            state.sums.add_(samples)
        for limit in limits:
            self._clip(
                {layout.params[n]: each for n, each in own.items()},
                limit,
                norms if limit is limits[0] else None,
            )
            if kept:
                self._clip(kept, limit, None)
        return skips

    def _correct(self, own: dict[int, Tensor]) -> tuple[Tensor, Tensor | None]:
        """Add the corrections. Returns each node's norm, and the numbers at its sampled columns."""
        layout, state = self._layout, self._state
        # A correction points as a gradient that is descended does.
        signs = [-1 if each.options.get("maximize") else 1 for each in layout.segments for _ in each.params]
        if repays_compiling(state.correction) and all(
            type(each) is Tensor and each.dtype == layout.dtype and each.is_contiguous()
            for each in own.values()
        ):
            return self._correct_in_one_pass(own, signs)
        for sign in (1, -1):
            numbers = [number for number in own if signs[number] == sign]
            add_all(
                [own[number] for number in numbers], [self._corrections[number] for number in numbers], sign
            )
        parts = [
            _samples_of(own[number], layout.rows, sampled)
            if number in own
            else state.sums.new_zeros(layout.rows, len(range(sampled.stop)[sampled]))
            for number, sampled in enumerate(self._sampled)
        ]
        return total_norms([*own.values()], layout), torch.cat(parts, dim=1) if own else None

    def _correct_in_one_pass(self, own: dict[int, Tensor], signs: list[int]) -> tuple[Tensor, Tensor]:
        from ._kernels import correct

        layout, state = self._layout, self._state
        samples, squares = torch.zeros_like(state.sums), np.zeros(layout.rows)
        shared, sampled = (state.correction.numpy(), samples.numpy()), state.sampled(slice(0, layout.size))
        for number, each in reversed(own.items()):  # which leaves the first ones in the cache
            gradient = each.detach().numpy().reshape(layout.rows, each.numel() // layout.rows)
            place = layout.columns[number].start, sampled.start, sampled.step
            squares += with_threads(gradient.size, correct, (gradient, *shared), place, signs[number])
        return torch.from_numpy(np.sqrt(squares)[:, None]).to(layout.dtype), samples

    def _clip(self, own: dict[Tensor, Tensor], limit: Limit, whole: Tensor | None) -> None:
        layout = self._layout
        covered = [g for param, g in own.items() if limit.params is None or id(param) in limit.params]
        if limit.order is None:
            for gradient in covered:
                gradient.clamp_(-limit.size, limit.size)
            return
        is_known = whole is not None and limit.order == 2 and len(covered) == len(own)
        norms = whole if whole is not None and is_known else total_norms(covered, layout, limit.order)
        factors = (limit.size / (over_shards(norms, layout.shards, limit.order) + 1e-6)).clamp_(max=1)
        if layout.rows > 1:
            for gradient in covered:
                gradient.mul_(_by_row(factors, gradient))
        elif not (factors.is_cpu and holds_values(factors) and factors == 1):
            scale_all(covered, factors.view(()))


def is_shared(gradient: Tensor) -> bool:
    """Whether several of its numbers lie at one address, as after `expand`."""
    held = local(gradient)
    return not held.is_contiguous() and 0 in held.stride()


def _samples_of(gradient: Tensor, rows: int, sampled: slice) -> Tensor:
    if type(gradient) is not Tensor or not gradient.is_contiguous() or sampled.start >= sampled.stop:
        return as_rows(gradient, rows)[:, sampled]
    # The same in one call. On a GPU, the host's calls take longer than the kernels do.
    shape, offset = (rows, len(range(sampled.stop)[sampled])), gradient.storage_offset() + sampled.start
    return gradient.as_strided(shape, (sampled.stop, sampled.step), offset)


def _by_row(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
