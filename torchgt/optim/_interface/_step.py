"""What the parts of a method can see and do during one step."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._utils._random_state import get_random_state, set_random_state
from ._layout import Layout
from ._workspace import LinkStream, Stream


class Stepper(Protocol):
    """What a step needs of its engine."""

    name: str
    layout: Layout
    steps: int
    local_steps: int
    estimator: Any
    transform: Any
    clip_calls: Any

    def exchange_late(self, streams: Sequence[Any]) -> None: ...

    def note_move(self) -> None: ...


class Step:
    """One call of `step`, `snapshot` or `initialize`.

    Attributes:
        number: The steps taken before this one.
        segments: The flat tensor's columns, by parameter group: each has `.of(flat)`, `.lr` and `.options`.
        closure: The user's closure, if any.
        index: The component named by `step(index=...)` or `set_index`, if any.
        ends_round: Whether this step communicates, which with `local_steps` only a round's last one does.
        estimator: The estimator at work, for a rule that is made to go with it.
        skipped: None, or a `[nodes, 1]` mask of the nodes whose gradient is not finite. They go on
            communicating, but must leave their own history as it was. Known from `commit` and `update` on.
        idle: The columns of each parameter that has no gradient, and whether weight decay applies to it.
        reads_grad: Whether the estimator has looked at `.grad`.
        grad_scale: What `GradScaler` has multiplied `.grad` by, if anything.
    """

    def __init__(
        self,
        engine: Stepper,
        closure: Callable[..., Any] | None = None,
        index: Any = None,
        grad_scale: Tensor | None = None,
        found_inf: Any = None,
    ) -> None:
        self.number = engine.steps
        self.segments = engine.layout.segments
        self.closure = closure
        self.index = index
        self.skipped: Tensor | None = None
        self.idle: list[tuple[slice, Tensor]] = []
        self.reads_grad = False
        self.ends_round = (engine.steps + 1) % engine.local_steps == 0
        self.estimator = engine.estimator
        self._engine, self._layout = engine, engine.layout
        self.grad_scale, self._found_inf = grad_scale, found_inf
        self._elsewhere = False  # `.grad` was taken at other parameters

    def read_gradient(self, out: Tensor) -> Tensor:
        """Copy `.grad` into a flat tensor, undoing any loss scaling."""
        if self._elsewhere:
            raise ValueError(
                "`.grad` holds the gradient at the point given to gradient_at(). Set calls_closure = True on "
                "the estimator, and call step.evaluate() after gradient_at()"
            )
        self.reads_grad = True
        self._layout.whole.read(self._layout.dense_gradients(), out)
        return out if self.grad_scale is None else out.div_(self.grad_scale.to(out.device))

    def read_parameters(self, out: Tensor) -> Tensor:
        self._layout.read_parameters(out)
        return out

    def evaluate(self, *args: Any) -> Any:
        """Clear `.grad` and call the closure."""
        if self._found_inf is not None:
            raise ValueError(
                f"{self._engine.name} takes its own gradients through a closure, where GradScaler can "
                "neither unscale nor check them; use autocast with bfloat16 and no scaler"
            )
        if not callable(self.closure):
            raise ValueError(
                f"{self._engine.name} needs a closure here: a function that computes the loss, calls "
                "backward() and returns the loss"
            )
        for param in self._layout.params:
            param.grad = None
        self._elsewhere = False
        with torch.enable_grad():
            loss = self.closure(*args)
        self._engine.clip_calls.undo()
        return loss

    def gradient_at(self, point: Tensor, out: Tensor, buffers: Iterable[Tensor] = ()) -> Tensor:
        """The closure's gradient at other parameters. Call `evaluate` afterwards, for the one at the present.

        The parameters, `buffers` and the random state are put back, so the next call of the closure draws the
        same dropout masks, and only that one advances running statistics.
        """
        kept = [(buffer, buffer.clone()) for buffer in buffers]
        random_state = get_random_state()
        self._layout.read_parameters(out)
        self._layout.write_parameters(point)
        try:
            self.evaluate()
        finally:
            self._layout.write_parameters(out)
            for buffer, value in kept:
                buffer.copy_(value)
            set_random_state(random_state)
        self.read_gradient(out)
        self._elsewhere = True
        return out

    def keep(self, state: Tensor, value: Tensor) -> None:
        """Copy `value` into `state`, but for the rows of `skipped` nodes."""
        if self.skipped is None:
            state.copy_(value)
        else:
            torch.where(self.skipped, state, value, out=state)

    @contextlib.contextmanager
    def moving_to(self, point: Tensor) -> Iterator[None]:
        """Overwrite the parameters between steps, unless the block raises. Every node must do so."""
        before = self.read_parameters(torch.empty_like(point))
        self._layout.write_parameters(point)
        try:
            yield
        except BaseException:
            self._layout.write_parameters(before)
            raise
        self._engine.note_move()

    def descend(self, x: Tensor, direction: Tensor) -> None:
        """`x -= lr * direction`, with each group's own `lr`, after any clipping or Adam."""
        self._engine.transform.descend(self, x, direction)

    def clip(self, direction: Tensor) -> Tensor:
        """Scale each node's row in place, so that its norm is at most any `max_grad_norm`."""
        scale = self._engine.transform.clipping(self, direction)
        return direction if scale is None else direction.mul_(scale)

    def exchange(self, *streams: "Stream | LinkStream") -> None:
        """Send these blocking streams, or else all of them, and wait for the neighbors'."""
        self._engine.exchange_late(streams)


def is_finite(step: Step, flat: Tensor) -> bool:
    """Whether all of a flat tensor is finite. The shards of a node ask together, and get one answer."""
    bad, shards = flat.isfinite().all().logical_not(), step._layout.shards  # noqa: SLF001
    return not (shards.sum(bad.float()) if shards else bad)
