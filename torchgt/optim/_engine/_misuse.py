"""Looking for the mistakes in a user's part that would otherwise pass unseen."""

from typing import Any

from torch import Tensor

from ..._utils._internals import count_writes
from .._interface import Rule, Step


class Watched:
    """A part that has been set up, with the checkpointed `vectors` that it, or a rule inside it, holds.

    Args:
        spare: A gradient in this tensor may be overwritten.
    """

    def __init__(self, part: Any, vectors: list[Tensor], spare: Tensor | None = None) -> None:
        self.part, self._spare, saved = part, spare, set(map(id, vectors))
        owners = [part, *(value for value in vars(part).values() if isinstance(value, Rule))]
        self._held = [
            (o, name, value) for o in owners for name, value in vars(o).items() if id(value) in saved
        ]

    def check(self, call: str, result: Any, target: Tensor | None = None) -> None:
        if result is not None and result is not target:
            raise TypeError(
                f"{type(self.part).__name__}.{call} returned a value, which nothing would use. Write it in "
                "place, with copy_(), add_() or out=, and return nothing"
            )
        for owner, name, tensor in self._held:
            if getattr(owner, name) is not tensor:
                raise ValueError(
                    f"{type(owner).__name__} assigned a new tensor to self.{name}, which checkpoints would "
                    f"miss. Write into the one from work.vector(), as self.{name}.copy_(...) does"
                )

    def update(self, step: Step, x: Tensor, gradient: Tensor) -> None:
        version = count_writes(gradient)
        self.check("update", self.part.update(step, x, gradient), x)
        if count_writes(gradient) != version and gradient is not self._spare:
            raise ValueError(
                f"{type(self.part).__name__}.update changed `gradient`, which may be the momentum buffer. "
                "Work on a copy, such as one in a work.scratch()"
            )
