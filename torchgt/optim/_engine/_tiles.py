"""The one walk over a model's tiles. A small model is one tile, and so is any whose rule needs it whole."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...comm._exchange._channel import Channel
from .._clipping import total_norms
from .._interface import Estimator, Rule, Step, Workspace
from .._interface._store import Store
from .._interface._traits import traits_of
from .._method import Method
from .._transforms import Transform
from . import _cutting
from ._fusing import Fuser
from ._misuse import Watched
from ._tile import CutTile, Gradients, Tile
from .numba._one_node import LoopTile


class Tiles:
    """Call `keep_whole` or `cut` first.

    Attributes:
        estimate: The flat tensor that the estimator writes. It is None where tiles read `.grad` themselves.
        sent: The flat tensor from which the parameters are sent, unless the channel keeps none.
    """

    sent: Tensor

    def __init__(self, store: Store, transform: Transform, channel: Channel | None) -> None:
        self._store, self._layout, self._transform, self._channel = store, store.layout, transform, channel
        self.all: Sequence[Tile] = []
        self.estimate: Tensor | None = None
        self.fuser: Fuser | None = None
        self._cut: list[CutTile] = []

    def keep_whole(self, rule: Watched, x: Tensor, sent: Tensor, gradient: Tensor) -> None:
        self.sent, self.estimate, self._store.buffers.width = sent, gradient, self._layout.size
        self.all = [Tile(self._store, self._transform, rule, x, gradient)]

    def cut(self, method: Method, rule: Rule, work: Workspace) -> None:
        store, layout, channel = self._store, self._layout, self._channel
        assert channel is not None and store.model is not None
        self._is_simple = "fused" in traits_of(rule).supports
        self.fuser = Fuser.wanted(method.fused, store) if self._is_simple and channel.can_repeat else None
        store.is_cut, store.is_fused = True, self.fuser is not None
        self.estimate = None if type(method.estimator) is Estimator else store.zeros()
        self._estimates = None if self.estimate is None else layout.split(self.estimate)
        if not channel.block:
            self.sent = store.model.sent
        in_place = layout.device.type == "cpu" and layout.rows == 1 and not (self._estimates or self.fuser)
        segments = list(_cutting.cut(layout, channel.block, in_place))
        store.buffers.width = max(each.columns.stop - each.columns.start for each in segments)
        self._totals = store.buffers.zeros(_cutting.ALIGNED * layout.rows, len(segments))[:, : layout.rows]
        kind = LoopTile if in_place and LoopTile.suits(method, channel) else CutTile
        self.all = self._cut = [
            kind(store, self._transform, channel, self.fuser, rule, work, segment, in_place, total)
            for segment, total in zip(segments, self._totals, strict=True)
        ]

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
        params, channel = self._layout.held(), self._channel
        gradients = self._get_ready(step, params) if self._cut else ()
        for tile in tiles:
            tile.update(step, x := tile.read(params), gradients, sends)
            if tile is tiles[0]:
                commit()
            tile.write(params, x)
        if channel and channel.block:
            variant = self.fuser and channel.variant()
            self.fuser.run(variant, channel.end_mixing) if self.fuser and variant else channel.end_mixing()
        torch.clear_autocast_cache()  # or a pass under autocast would reuse the casts of the old values

    def stage(self, round_: int, is_sent: bool) -> Tensor:
        """Put the parameters into the next message, unless `update` has left them in `sent`.

        Returns numbers for each node that are finite only if its parameters are.
        """
        if self._channel and self._channel.block:
            params, has_message = self._layout.held(), self._channel.begin_packing(round_)
            for tile in self._cut:
                tile.pack(tile.read(params), has_message)
            return self._totals.T
        if not is_sent:
            self._layout.read_parameters(self.sent)
        return self._totals.T if is_sent and self._cut else self.sent

    def _get_ready(self, step: Step, params: list[Tensor]) -> Gradients:
        """Return the gradients, and measure any direction to be clipped, as its norm spans all tiles."""
        gradients, clipper = self._estimates or self._layout.dense_gradients(), self._transform.clipper
        # An estimator has undone any scaling already.
        scale = (
            None if self._estimates or step.grad_scale is None else step.grad_scale.to(self._layout.device)
        )
        step.grad_scale, step.skipped = (
            self._store.steady("scale", scale),
            self._store.steady("skipped", step.skipped),
        )
        if self.fuser:
            settings = map(self._transform.settings, step.segments)
            self.fuser.begin([*settings, *clipper.limits, self._transform.weights is None])
        while clipper.limits:
            found = [tile.measure(step, params, gradients, self._is_simple) for tile in self._cut]
            if norms := [each for each in found if each is not None]:
                clipper.settle(step, norms)
            if self._is_simple or not norms:  # any other rule may clip again
                break
        return gradients
