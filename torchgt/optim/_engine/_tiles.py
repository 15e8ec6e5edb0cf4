"""Running a rule on the model, one tile at a time.

A tile is a range of columns that a step updates in one go, and no other node knows how wide it is. On a CPU
it stays in the cache from the rule's first operation to its last. On a GPU it is wide enough to keep the
device busy, and its operations are fused. A small model is one tile, and so is any whose rule needs it whole.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._warn import warn
from ...comm._exchange._channel import Channel, Part
from .._clipping import Unmeasured, total_norms
from .._interface import Rule, Segment, Step, Workspace
from .._interface._layout import Layout
from .._interface._store import Store
from .._interface._window import Window
from .._interface._workspace import TileWorkspace
from .._transforms import Transform
from ._fusing import Fuser
from ._misuse import Watched

LARGE = 2**19  # numbers, beyond which a model gains from being cut
_IN_CACHE = 2**17  # numbers in a tile on a CPU, for each thread
_FEWEST, _LEAST_TILES = 2**12, 36  # so that all of a codec's scratch is a quarter of the model at most
_ON_DEVICE, _TILES_ON_DEVICE = (2**22, 2**25), 6


@dataclasses.dataclass(eq=False)
class Tile:
    """Some columns, with a copy of the rule that sees no others.

    Attributes:
        x, gradient: Where its parameters and their gradients are gathered.
        part: Its share of the early channel. A tile that is the whole model has none, as it is mixed first.
        state: Its columns of all that the rule keeps.
    """

    columns: slice
    segments: list[Segment]
    window: Window
    rule: Watched
    x: Tensor
    gradient: Tensor
    part: Part | None = None
    state: Sequence[Tensor] = ()

    def run(self, step: Step, transform: Transform, x: Tensor, gradient: Tensor) -> None:
        whole, step.segments = step.segments, self.segments
        try:
            self.rule.update(step, x, transform.prepare(step, x, gradient))
        finally:
            step.segments = whole


class Tiles:
    """The one walk over a model's tiles. Call `keep_whole` or `cut` first.

    Attributes:
        estimate: The flat tensor that the estimator writes. It is None where tiles read `.grad` themselves.
        sent: The flat tensor from which the parameters are sent, unless the channel keeps none.
    """

    sent: Tensor

    def __init__(self, store: Store, transform: Transform, channel: Channel | None) -> None:
        self._store, self._layout, self._transform, self._channel = store, store.layout, transform, channel
        self.all: list[Tile] = []
        self.estimate: Tensor | None = None
        self._fuser: Fuser | None = None
        self._is_simple = False

    def keep_whole(self, rule: Watched, x: Tensor, sent: Tensor, gradient: Tensor) -> None:
        layout, self.sent, self.estimate = self._layout, sent, gradient
        self._store.buffers.width = layout.size
        self.all = [Tile(slice(0, layout.size), layout.segments, layout.whole, rule, x, gradient)]

    def cut(
        self, rule: Rule, work: Workspace, is_simple: bool, takes_grad: bool, fuser: Fuser | None
    ) -> None:
        """Set the rule up again for each tile. `is_simple` says that it supports "fused"."""
        store, layout, channel = self._store, self._layout, self._channel
        assert channel is not None and store.model is not None
        self._fuser, self._is_simple, store.is_cut, store.is_fused = fuser, is_simple, True, fuser is not None
        self.estimate = None if takes_grad else store.zeros()
        self._estimates = None if self.estimate is None else layout.split(self.estimate)
        self._model = channel.lanes.index(store.model)
        if not channel.block:
            self.sent = store.model.sent
        self._in_place = layout.device.type == "cpu" and takes_grad and not fuser
        cuts = list(_cuts(layout, channel.block, self._in_place))
        store.buffers.width = max(columns.stop - columns.start for _, columns in cuts)
        for segment, columns in cuts:
            part, own = channel.part(columns), copy.copy(rule)
            own.setup(narrow := TileWorkspace(work, part))
            x, gradient = (store.buffers.scratch(use, narrow.size) for use in ("x", "gradient"))
            segments, watched = [segment.narrowed(columns)], Watched(own, narrow.state, gradient)
            self.all.append(
                Tile(columns, segments, layout.window(columns), watched, x, gradient, part, narrow.state)
            )
        self._sums = dict(zip(self.all, sums := store.buffers.zeros(layout.rows, len(self.all)), strict=True))
        self._all_sums = sums.T

    def forget(self) -> None:
        """The state has been edited, which may change the operations that a step needs."""
        if self._fuser:
            self._fuser.begin(None)

    def warn(self) -> None:
        """Call this once the step is whole, as a warning filter may turn a warning into an exception."""
        if self._fuser and (text := self._fuser.warning):
            self._fuser.warning = ""
            warn(text)

    def norms(self, step: Step) -> Tensor:
        """Return the norm of each node's gradient, once any `estimate` has been written."""
        if self.estimate is not None:
            return torch.linalg.vector_norm(self.estimate, dim=1, keepdim=True)
        norms, step.reads_grad = total_norms(self._layout.gradients(), self._layout), True
        return norms if step.grad_scale is None else norms / step.grad_scale.to(norms.device)

    def update(self, step: Step, tiles: Sequence[Tile], commit: Callable[[], None], sends: bool) -> None:
        """Move the parameters. `commit` is called once a rule has run, before any of them is written.

        Args:
            sends: Whether to leave them in `sent` too.
        """
        layout, params = self._layout, self._layout.held()
        gradients = self._get_ready(step, params) if self._store.is_cut else None
        for tile in tiles:
            x = self._parameters(tile, params)
            if gradients is None:
                tile.run(step, self._transform, x, tile.gradient)
            else:
                self._run(self._update, tile, step, x, self._gradient(tile, step, gradients), sends)
            if tile is tiles[0]:
                commit()
            layout.keep_unrounded(x, tile.columns.start)
            if x is tile.x:
                tile.window.write(params, x)
        if self._channel:
            self._channel.end_mixing()
        torch.clear_autocast_cache()

    def stage(self, round_: int, is_sent: bool) -> Tensor:
        """Put the parameters into the next message, unless `update` has left them in `sent`.

        Returns numbers for each node that are finite only if its parameters are.
        """
        assert self._channel is not None
        if self._channel.block:
            params, packs = self._layout.held(), self._channel.begin_packing(round_)
            for tile in self.all:
                self._run(self._pack, tile, None, self._parameters(tile, params), None, packs)
            return self._all_sums
        if not is_sent:
            self._layout.read_parameters(self.sent)
        return self._all_sums if is_sent and self._store.is_cut else self.sent

    def _parameters(self, tile: Tile, params: list[Tensor], may_view: bool = True) -> Tensor:
        if (
            tile.part
            and may_view
            and self._in_place
            and (x := tile.window.view(params, tile.x.dtype)) is not None
        ):
            return x
        self._layout.unround(tile.window.read(params, tile.x), tile.columns.start)
        return tile.x

    def _gradient(self, tile: Tile, step: Step, gradients: Sequence[Tensor | None]) -> Tensor:
        is_kept = step.grad_scale is None and not self._transform.overwrites_gradient(step, tile.segments[0])
        view = tile.window.view(gradients, tile.x.dtype) if self._in_place and is_kept else None
        return tile.window.read(gradients, tile.gradient) if view is None else view

    def _get_ready(self, step: Step, params: list[Tensor]) -> Sequence[Tensor | None]:
        """Return the gradients, and measure any direction to be clipped, as its norm spans all tiles."""
        store, transform, clipper = self._store, self._transform, self._transform.clipper
        gradients = self._estimates or self._layout.dense_gradients()
        if step.grad_scale is not None:  # an estimator has undone the scaling already
            step.grad_scale = (
                None if self._estimates else store.steady("scale", step.grad_scale.to(params[0].device))
            )
        if self._fuser:
            self._fuser.begin([*map(transform.settings, step.segments), *clipper.limits])
            step.skipped = step.skipped if step.skipped is None else store.steady("skipped", step.skipped)
            self._fuser.set_rates(step.segments, store)
        while clipper.limits:
            norms = []
            for tile in self.all:
                needs_x = not self._is_simple or transform.decays_gradient(tile.segments[0])
                x = self._parameters(tile, params, may_view=False) if needs_x else tile.x
                norms.append(
                    self._run(self._rehearse, tile, step, x, self._gradient(tile, step, gradients), needs_x)
                )
            if norms := [each for each in norms if each is not None]:
                clipper.settle(step, norms)
            if self._is_simple or not norms:  # other rules may clip again
                break
        return gradients

    def _run(
        self, job: Callable[..., Any], tile: Tile, step: Step | None, x: Tensor, gradient: Any, flag: bool
    ) -> Any:
        """Do a job on a tile, by a fused program where its operations are the same from step to step."""
        assert self._channel is not None
        variant: Hashable = self._channel.variant() if step else self._channel.packs_alike or None
        if self._fuser is None or variant is None or (step and step.idle):
            return job(tile, step, x, gradient, flag)
        key = job.__name__, tile, variant, flag, step and (step.skipped is None, step.grad_scale is None)
        kept = x if job == self._update else None
        with self._fuser.rates_on_device(tile.segments[0]):
            return self._fuser.run(
                key,
                functools.partial(job, tile, copy.copy(step), x, gradient, flag),
                self._store.buffers,
                kept,
            )

    def _mix_and_run(self, tile: Tile, step: Step, x: Tensor, gradient: Tensor, mixes_x: bool) -> None:
        assert self._channel is not None and tile.part is not None
        if self._channel.block:
            tile.part.lanes[self._model].sent = x
        self._channel.mix(tile.part, x if mixes_x else None)
        tile.run(
            step, self._transform, x, gradient if step.grad_scale is None else gradient.div_(step.grad_scale)
        )

    def _update(self, tile: Tile, step: Step, x: Tensor, gradient: Tensor, sends: bool) -> None:
        assert self._channel is not None and tile.part is not None
        self._mix_and_run(tile, step, x, gradient, True)
        self._channel.note_move(tile.part, x)
        if sends and not self._channel.block:
            tile.part.lanes[self._model].sent.copy_(x)
            torch.sum(x, dim=1, out=self._sums[tile])

    def _rehearse(self, tile: Tile, step: Step, x: Tensor, gradient: Tensor, mixes_x: bool) -> Tensor | None:
        """Run the rule until it asks for a norm that is not known yet, and then undo what it has done."""
        state = [*tile.state, *self._transform.changed_by_prepare(tile.segments[0])]
        saved = [
            self._store.buffers.scratch(("saved", n), x.shape[1]).copy_(each) for n, each in enumerate(state)
        ]
        try:
            self._mix_and_run(tile, step, x, gradient, mixes_x)
        except Unmeasured as stop:
            return stop.norms
        finally:
            for tensor, before in zip(state, saved, strict=True):
                tensor.copy_(before)
        return None

    def _pack(self, tile: Tile, step: None, x: Tensor, gradient: None, packs: bool) -> None:
        assert self._channel is not None and tile.part is not None
        torch.sum(x, dim=1, out=self._sums[tile])
        if packs:
            self._channel.pack(tile.part, x)


def _cuts(layout: Layout, block: int, in_place: bool) -> Iterator[tuple[Segment, slice]]:
    """Each tile's segment and columns. With `in_place`, a large parameter gets tiles of its own."""
    if layout.device.type != "cpu":
        width = min(max(layout.size // _TILES_ON_DEVICE, _ON_DEVICE[0]), _ON_DEVICE[1])
    else:
        width = _IN_CACHE * torch.get_num_threads() // layout.rows
        width = min(width, max(layout.size // _LEAST_TILES, _FEWEST // layout.rows)) if block else width
    unit, places = block or min(width, 16), iter(layout.columns)
    width = max(-(-width // unit), 1) * unit
    for segment in layout.segments:
        first, size = segment.columns.start, segment.columns.stop - segment.columns.start
        ends = {0, size}
        for place in itertools.islice(places, len(segment.params)):
            if in_place and layout.rows == 1 and place.stop - place.start >= max(width // 2, 2 * block):
                start, stop, step = place.start - first, place.stop - first, block or 1
                ends |= {start + -start % step, stop - stop % step}
        for start, stop in itertools.pairwise(sorted(ends)):
            each = (
                -((start - stop) // (-((start - stop) // width) * unit)) * unit
            )  # equal ones share a program
            for at in range(first + start, first + stop, each):
                yield segment, slice(at, min(at + each, first + stop))
