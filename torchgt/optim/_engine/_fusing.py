"""Fusing a tile's operations into a few kernels, with the compiler behind `torch.compile`.

The operations that a job runs are recorded, together with the memory that they use. A compiled program then
repeats them with no Python in between, as a CUDA graph would. So whatever changes from step to step must lie
in the same tensors each time, or be part of the job's key. Only a job that two recordings agree on is fused.
"""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._memory import Buffers, holds_values
from ..._utils._recording import Recording
from .._interface import Segment
from .._interface._layout import Layout
from .._interface._store import Store

_FEWEST_TO_FUSE = 2**22  # numbers. With fewer, compiling would cost more time than a run saves
_MOST_PROGRAMS = 32


class Fuser:
    """Runs a job as it is at first, records it the next two times, and from then on runs a program."""

    def __init__(self) -> None:
        self._settings: Any = None
        self._known: dict[Hashable, Any] = {}
        self._programs: dict[str, Callable[..., Any]] = {}
        self._rates: dict[int, Tensor] = {}
        self._has_failed, self.warning = False, ""

    @classmethod
    def wanted(cls, fused: bool | None, layout: Layout) -> "Fuser | None":
        if fused is None and layout.device.type == "cuda":
            fused = holds_values(layout.held()[0]) and importlib.util.find_spec("triton") is not None
        return cls() if fused and layout.rows == 1 and layout.size >= _FEWEST_TO_FUSE else None

    def begin(self, settings: Any) -> None:
        """Give all the numbers that this step's operations may hold as constants."""
        if settings != self._settings:
            self._settings, self._known = settings, {}

    def set_rates(self, segments: Sequence[Segment], store: Store) -> None:
        """A scheduler changes the learning rates at every step, so a program reads them from a tensor."""
        rates = torch.tensor([segment.lr for segment in segments], dtype=store.layout.dtype, device="cpu")
        self._rates = dict(
            zip((id(each.options) for each in segments), store.steady("lr", rates), strict=True)
        )

    @contextlib.contextmanager
    def rates_on_device(self, segment: Segment) -> Iterator[None]:
        segment.lr_on_device = self._rates.get(id(segment.options))
        try:
            yield
        finally:
            segment.lr_on_device = None

    def run(
        self, key: Hashable, job: Callable[[], Tensor | None], buffers: Buffers, kept: Tensor | None
    ) -> Any:
        """Return the job's result. Of all that it writes to the buffers' scratch, only `kept` is needed."""
        if callable(known := self._known.get(key)):
            return known()
        if known is False or self._has_failed:
            return job()
        if known is None:
            self._known[key] = True
            return job()
        recording = Recording(job, buffers.all_scratch(), kept)
        if known is True:
            self._known[key] = recording
        else:
            self._known[key] = recording.repeats(known) and self._compile(recording)
        return recording.result

    def _compile(self, recording: Recording) -> Callable[[], Any] | bool:
        if (text := recording.text) not in self._programs:
            if len(self._programs) >= _MOST_PROGRAMS:
                return False
            try:
                self._programs[text] = recording.compile()
            except Exception as error:  # a missing C compiler, an old GPU, or a fault in torch's compiler
                self._has_failed, reason = True, str(error).strip().partition("\n")[0][:300]
                self.warning = f"the step cannot be fused, and so will be slower ({reason}). Pass fused=False"
                return False
        return functools.partial(self._programs[text], *recording.inputs)
