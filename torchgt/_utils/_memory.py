"""How much memory there is, whether a tensor has any, and handing it out for flat tensors."""

import contextlib
import math
import os
from collections.abc import Hashable
from pathlib import Path

import torch
from torch import Tensor

from ._internals import is_fake

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_of(device: torch.device) -> float:
    """The device's total memory in bytes, or infinity if that is not known."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    if device.type == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for path in _CONTAINER_LIMITS:
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min(limits)


def holds_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or is_fake(tensor))


def is_finite(values: Tensor) -> bool:
    """The sum takes no memory, and settles it unless it overflows."""
    return values.element_size() == 1 or bool(values.sum().isfinite() or values.isfinite().all())


class Buffers:
    """Makes tensors of one dtype on one device, with a row for each node held in this process.

    Attributes:
        width: The most columns that a step works on at once. Set it before asking for scratch.
    """

    def __init__(self, rows: int, dtype: torch.dtype, device: torch.device) -> None:
        self.rows, self.dtype, self.device, self.width = rows, dtype, device, 0
        self._memory: dict[Hashable, Tensor] = {}
        self._views: dict[tuple[Hashable, int], Tensor] = {}

    def zeros(self, width: int, rows: int | None = None) -> Tensor:
        return torch.zeros(self.rows if rows is None else rows, width, dtype=self.dtype, device=self.device)

    def scratch(self, use: Hashable, width: int) -> Tensor:
        """Return a contiguous tensor. All tiles get the same memory for one `use`, so it stays cached."""
        if (use, width) not in self._views:
            with torch.inference_mode(False):
                if use not in self._memory:
                    self._memory[use] = self.zeros(self.width).view(-1)
                self._views[use, width] = self._memory[use][: self.rows * width].view(self.rows, width)
        return self._views[use, width]

    def temporary(self, use: Hashable, width: int) -> Tensor:
        """Like `scratch`, but for one operation's result. A GPU's allocator lends such memory at no cost."""
        if self.device.type == "cpu":
            return self.scratch(use, width)
        return torch.empty(self.rows, width, dtype=self.dtype, device=self.device)

    def all_scratch(self) -> list[Tensor]:
        return list(self._memory.values())
