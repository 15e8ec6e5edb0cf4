"""Fusing a tile's operations into a few kernels, with the compiler behind `torch.compile`.

The operations that a job runs are recorded, together with the memory that they use. A compiled program then
repeats them with no Python in between, as a CUDA graph would. So whatever changes from step to step must lie
in the same tensors each time, or be part of the job's key. Only a job that two recordings agree on is fused.
"""

import functools
import importlib.util
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ..._utils._warn import warn
from .._interface._store import Store
from ._recording import Recording

FEWEST_TO_FUSE = 2**22  # numbers. With fewer, compiling would cost more time than a run saves
_MOST_PROGRAMS = 48  # in a process. Each takes seconds to compile

_programs: dict[str, Callable[..., Any]] = {}


class Fuser:
    """Runs a job as it is at first, records it the next two times, and from then on runs a program.

    Attributes:
        rates: The learning rate of each parameter group, by its id. A program reads it from a tensor.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._settings, self._has_failed, self._warning = store, list[Any](), False, ""
        self._known: dict[Hashable, Any] = {}
        self.rates: dict[int, Tensor] = {}

    @classmethod
    def wanted(cls, fused: bool | None, store: Store) -> "Fuser | None":
        layout = store.layout
        if fused is None and layout.device.type == "cuda":
            fused = holds_values(layout.held()[0]) and importlib.util.find_spec("triton") is not None
        return cls(store) if fused and layout.rows == 1 and layout.size >= FEWEST_TO_FUSE else None

    def begin(self, settings: list[Any]) -> None:
        """Start a step, given all the numbers that its operations may hold as constants."""
        if settings != self._settings:
            self._settings, self._known = settings, {}
        layout = self._store.layout
        rates = torch.tensor([[each.lr] * 4 for each in layout.segments], dtype=layout.dtype, device="cpu")
        groups = (id(segment.options) for segment in layout.segments)
        self.rates = dict(zip(groups, self._store.steady("lr", rates)[:, 0], strict=True))  # each is aligned

    def forget(self) -> None:
        """The state has been edited, which may change the operations that a step needs."""
        self._known = {}

    def warn(self) -> None:
        """Call this once the step is whole, as a warning filter may turn the warning into an exception."""
        if text := self._warning:
            self._warning = ""
            warn(text)

    def run(self, key: Hashable, job: Callable[[], Tensor | None], kept: Tensor | None = None) -> Any:
        """Return the job's result. Of all that it writes to scratch, only `kept` is needed afterwards."""
        if callable(known := self._known.get(key)):
            return known()
        if known is None or known is False or self._has_failed:
            self._known.setdefault(key, True)
            return job()
        recording = Recording(job, self._store.buffers.all_scratch(), kept)
        self._known[key] = (
            recording if known is True else recording.repeats(known) and self._compile(recording)
        )
        return recording.result

    def _compile(self, recording: Recording) -> Callable[[], Any] | bool:
        if recording.text not in _programs:
            if len(_programs) >= _MOST_PROGRAMS:
                return False
            try:
                _programs[recording.text] = recording.compile()
            except Exception as error:  # a missing C compiler, an old GPU, or a fault in torch's compiler
                self._has_failed, reason = True, str(error).strip().partition("\n")[0][:300]
                self._warning = f"the step cannot be fused, and so is slower ({reason}). Pass fused=False"
                return False
        return functools.partial(_programs[recording.text], *recording.inputs)
