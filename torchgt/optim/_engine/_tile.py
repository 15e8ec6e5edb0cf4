"""What a step does to one tile, which is a range of columns that it updates in one go."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._internals import count_writes
from ...comm._exchange._channel import Channel
from .._clipping import Unmeasured
from .._interface import Rule, Segment, Step, Workspace
from .._interface._store import Store
from .._interface._workspace import TileWorkspace
from .._transforms import Transform
from ._fusing import Fuser
from ._misuse import Watched

Gradients = Sequence[Tensor | None]


class Tile:
    """The whole model as one tile. Its messages are mixed, and its gradient is written, before it is updated.

    Attributes:
        x, gradient: Where its parameters and their gradients are gathered.
        writes_before: How often `x` had been written to when the rule was last called.
    """

    writes_before = 0

    def __init__(
        self, store: Store, transform: Transform, rule: Watched, x: Tensor, gradient: Tensor
    ) -> None:
        self.store, self.transform, self.rule, self.x, self.gradient = store, transform, rule, x, gradient
        self.segments, self._window, self._start = store.layout.segments, store.layout.whole, 0

    def read(self, params: list[Tensor]) -> Tensor:
        """Return its parameters as they are now, since the user may have edited what was sent."""
        self.store.layout.unround(self._window.read(params, self.x), self._start)
        return self.x

    def update(self, step: Step, x: Tensor, gradients: Gradients, sends: bool) -> None:
        gradient, self.writes_before = self.transform.prepare(step, x, self.gradient), count_writes(x)
        self.rule.update(step, x, gradient)

    def write(self, params: list[Tensor], x: Tensor) -> None:
        self.store.layout.keep_unrounded(x, self._start)
        if x is self.x:
            self._window.write(params, x)


class CutTile(Tile):
    """Some columns of one segment, with a copy of the rule that sees no others. It mixes its own part.

    Args:
        in_place: Whether to work on a parameter and its `.grad` where they lie, if it is inside one.
        total: Where it leaves the sum of the parameters that it sends, which shows whether they are finite.
    """

    def __init__(
        self,
        store: Store,
        transform: Transform,
        channel: Channel,
        fuser: Fuser | None,
        rule: Rule,
        work: Workspace,
        segment: Segment,
        in_place: bool,
        total: Tensor,
    ) -> None:
        self._channel, self._fuser, self._in_place, self._total = channel, fuser, in_place, total
        self._part = channel.part(segment.columns)
        self._model = next(lane for lane in self._part.lanes if lane.is_model)
        (rule := copy.copy(rule)).setup(work := TileWorkspace(work, self._part))
        x, gradient = (store.buffers.scratch(use, work.size) for use in ("x", "gradient"))
        super().__init__(store, transform, Watched(rule, work.state, gradient), x, gradient)
        self.segments, self._state = [segment], work.state
        self._window, self._start = store.layout.window(segment.columns), segment.columns.start

    def read(self, params: list[Tensor]) -> Tensor:
        view = self._window.view(params, self.x.dtype) if self._in_place else None
        return super().read(params) if view is None else view

    def update(self, step: Step, x: Tensor, gradients: Gradients, sends: bool) -> None:
        self._run(self._update, step, x, gradients, sends)

    def measure(
        self, step: Step, params: list[Tensor], gradients: Gradients, is_simple: bool
    ) -> Tensor | None:
        """Return its norms of the next direction that the rule clips, if any, and change nothing.

        Args:
            is_simple: The rule's direction does not depend on the parameters.
        """
        if needs_x := not is_simple or self.transform.decays_gradient(self.segments[0]):
            super().read(params)
        return self._run(self._rehearse, step, self.x, gradients, needs_x)

    def pack(self, x: Tensor, has_message: bool) -> None:
        def job() -> None:
            torch.sum(x, dim=1, out=self._total)
            if has_message:
                self._channel.pack(self._part, x)

        self._fuser.run((self, "pack"), job) if self._fuser else job()

    def _run(self, job: Callable[..., Any], step: Step, x: Tensor, gradients: Gradients, flag: bool) -> Any:
        segment, variant = self.segments[0], self._channel.variant()
        is_kept = (
            self._in_place
            and step.grad_scale is None
            and not self.transform.overwrites_gradient(step, segment)
        )
        if not is_kept or (gradient := self._window.view(gradients, x.dtype)) is None:
            gradient = self._window.read(gradients, self.gradient)
        whole, step.segments = step.segments, self.segments
        try:
            if self._fuser is None or variant is None or step.idle:
                return job(step, x, gradient, flag)
            segment.lr_on_device = self._fuser.rates[id(segment.options)]
            key = self, job.__name__, variant, flag, step.skipped is None, step.grad_scale is None
            # With a copy of the step, a recording does not rely on what an earlier tile has worked out.
            bound = functools.partial(job, copy.copy(step), x, gradient, flag)
            return self._fuser.run(key, bound, x if job == self._update else None)
        finally:
            step.segments, segment.lr_on_device = whole, None
            self._part.release()

    def _mix_and_run(self, step: Step, x: Tensor, gradient: Tensor, mixes_x: bool) -> None:
        if self._channel.block:
            self._model.sent = x
        self._channel.mix(self._part, x if mixes_x else None)
        self.rule.update(step, x, self.transform.prepare(step, x, self._unscaled(step, gradient)))

    def _unscaled(self, step: Step, gradient: Tensor) -> Tensor:
        return gradient if step.grad_scale is None else gradient.div_(step.grad_scale)

    def _update(self, step: Step, x: Tensor, gradient: Tensor, sends: bool) -> None:
        self._mix_and_run(step, x, gradient, True)
        self._channel.note_move(self._part, x)
        if sends and not self._channel.block:
            self._model.sent.copy_(x)
            torch.sum(x, dim=1, out=self._total)

    def _rehearse(self, step: Step, x: Tensor, gradient: Tensor, mixes_x: bool) -> Tensor | None:
        """Run the rule until it asks for a norm that is not known yet, and then undo what it has done."""
        state = [*self._state, *self.transform.changed_by_prepare(self.segments[0])]
        saved = [self.store.buffers.temporary(n, x.shape[1]).copy_(each) for n, each in enumerate(state)]
        try:
            self._mix_and_run(step, x, gradient, mixes_x)
        except Unmeasured as stop:
            return stop.norms
        finally:
            for tensor, before in zip(state, saved, strict=True):
                tensor.copy_(before)
        return None
