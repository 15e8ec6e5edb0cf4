"""How far a pass of `even_batches` has got. It is kept with the loader, which may be saved alone."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch.utils.weak import WeakIdKeyDictionary

from .._utils._internals import pytree


@dataclasses.dataclass
class Place:
    """Where a pass stands. A round is one pass of the loader itself, which starts again when it runs out.

    Attributes:
        taken, drawn: The batches of this pass, and of this round.
        random: For a loader that cannot save its position, the generators as they were before this round.
    """

    taken: int = 0
    rounds: int = 0
    drawn: int = 0
    random: Any = None


_under_way, _loaded = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def begin(owner: Any) -> Place:
    """The place that was loaded for `owner`, or else the start."""
    _under_way[owner] = place = _loaded.pop(owner, None) or Place()
    return place


def end(owner: Any, place: Place) -> None:
    if _under_way.get(owner) is place:  # and not that of a later pass
        del _under_way[owner]


def saved_place(owner: Any) -> dict[str, Any]:
    """What to add to the state of `owner`, which is nothing between passes."""
    with contextlib.suppress(TypeError):  # one that takes no weak reference has no place
        if place := _loaded.get(owner) or _under_way.get(owner):
            # Without NumPy's arrays, which `weights_only=True` refuses.
            random = pytree.tree_map_only(np.ndarray, np.ndarray.tolist, place.random)
            return {"even_batches": {**vars(place), "random": random}}
    return {}


def load_place(owner: Any, state: Mapping[str, Any]) -> None:
    with contextlib.suppress(TypeError):
        _under_way.pop(owner, None)
        _loaded.pop(owner, None)
        if "even_batches" in state:
            _loaded[owner] = Place(**state["even_batches"])


def keep_place(owner: Any) -> Callable[[], None]:
    """What undoes `load_place`, so that a pass that is under way goes on being followed."""
    kept = []
    with contextlib.suppress(TypeError):
        kept = [(places, places.get(owner)) for places in (_under_way, _loaded)]

    def undo() -> None:
        for places, place in kept:
            places.pop(owner, None)
            if place:
                places[owner] = place

    return undo


def after_pass(state: Any) -> Any:
    """The state of one of torchgt's loaders, once its pass has been left. Any other is returned as it is."""
    if not isinstance(state, Mapping) or not ("even_batches" in state or {"passes", "taken"} <= state.keys()):
        return state
    left = {key: after_pass(value) for key, value in state.items() if key != "even_batches"}
    return left | {"taken": None} if "passes" in left else left
