"""What the loaders share: the order of each pass, and a place in it that can be saved."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._utils._arguments import as_integer
from ._place import keep_place, load_place, saved_place
from ._random import ORDER, private_random


class Passes:
    """A loader whose order is a function of the seed, the node and the number of the pass.

    Args:
        counts: For each node held here, how many items (samples or components) it draws from.
        steps, width: A pass has `steps` steps, at each of which a node draws `width` items.
    """

    def __init__(
        self,
        nodes: Sequence[int],
        counts: Sequence[int],
        steps: int,
        width: int,
        seed: int,
        replacement: bool = False,
    ) -> None:
        self._nodes, self._counts = list(nodes), list(counts)
        self._steps, self._width = steps, width
        self._seed, self._replacement = as_integer("seed", seed, 0), bool(replacement)
        self._begun = 0
        self._taken: int | None = None  # steps of the pass under way, if there is one
        self._resuming = False

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        if not self._resuming:
            self._begun, self._taken = self._begun + 1, 0
        self._resuming = False
        number, first = self._begun, self._taken or 0
        draws = np.stack([self._draw(*own, number) for own in zip(self._nodes, self._counts, strict=True)])
        try:
            for step in range(first, self._steps):
                batch = self._batch(draws[:, step])
                if self._is_current(number):
                    self._taken = step + 1
                yield batch
        finally:
            if self._is_current(number):
                self._taken = None

    def state_dict(self) -> dict[str, Any]:
        """The loader's place, between passes or within one."""
        return {"passes": self._begun, "taken": self._taken, **self._settings(), **saved_place(self)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go back to a saved place. If that was within a pass, the next loop finishes that pass."""
        for name, value in self._settings().items():
            if state.get(name) != value:
                raise ValueError(
                    f"this state is from a loader with {name}={state.get(name)}, but this one has {value}; "
                    "build the loader as it was, and give each node its own state"
                )
        self._begun, self._taken = state["passes"], state["taken"]
        self._resuming = self._taken is not None
        load_place(self, state)

    def _settings(self) -> dict[str, Any]:
        return {
            "nodes": list(self._nodes),
            "sizes": list(self._counts),
            "draws": [self._steps, self._width],
            "seed": self._seed,
            "replacement": self._replacement,
        }

    def _is_current(self, number: int) -> bool:
        """False for an iterator that was left open when a later pass began or a state was loaded."""
        return number == self._begun and not self._resuming

    def _draw(self, node: int, count: int, number: int) -> np.ndarray:
        random, total = private_random(ORDER, self._seed, node, number), self._steps * self._width
        if self._replacement:
            items = random.randint(count, size=total, dtype=np.int64)
        else:
            rounds = random.random_sample((-(-total // count), count))
            items = rounds.argsort(axis=1, kind="stable").ravel()[:total]
        return items.reshape(self._steps, self._width)

    def _batch(self, items: np.ndarray) -> Any:
        """What to yield for these items, `[nodes held here, width]`."""
        raise NotImplementedError


def keep_pass(loader: Any) -> Callable[[], None]:
    """What completes the undoing of a load. Loading the earlier state would alone cut off an open loop."""
    kept = dict(vars(loader)) if isinstance(loader, Passes) else {}
    undo_place = keep_place(loader)

    def undo() -> None:
        for name, value in kept.items():
            setattr(loader, name, value)
        undo_place()

    return undo
