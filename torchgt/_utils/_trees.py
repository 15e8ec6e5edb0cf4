"""Nested plain values and tensors as bytes, for sending them with no pickle."""

import collections
import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ALIGNMENT = 16
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, dict, collections.Counter)}


def pack(tree: Any) -> list[np.ndarray]:
    """Buffers to be read one after another. Tensors are copied, and one that is met twice is sent once."""
    buffers: list[np.ndarray] = []
    places: dict[Any, int] = {}
    end = 0

    def add(data: np.ndarray) -> None:
        nonlocal end
        buffers.extend([data, padding := np.zeros(-len(data) % _ALIGNMENT, np.uint8)])
        end += len(data) + len(padding)

    def write(value: Any) -> Any:
        if isinstance(value, Tensor):
            if (
                key := (value.device, value.data_ptr(), value.dtype, value.shape, value.stride())
            ) not in places:
                places[key] = end
                copy = torch.empty(value.shape, dtype=value.dtype, device="cpu").copy_(value.detach())
                add(copy.view(-1).view(torch.uint8).numpy())
            return ["tensor", str(value.dtype).removeprefix("torch."), list(value.shape), places[key]]
        if isinstance(value, dict):
            kind = "Counter" if isinstance(value, collections.Counter) else "dict"
            return [kind, *([write(key), write(item)] for key, item in value.items())]
        if isinstance(value, list | tuple | set):
            return [next(k for k in _CONTAINERS if isinstance(value, _CONTAINERS[k])), *map(write, value)]
        if isinstance(value, np.generic):
            return write(value.item())
        if value is None or isinstance(value, bool | int | float | str):
            return value
        raise TypeError(
            f"only tensors, numbers, strings, lists and dicts can be sent, not {type(value).__name__}"
        )

    header = json.dumps(write(tree)).encode()
    header += b" " * (-(8 + len(header)) % _ALIGNMENT)
    return [np.frombuffer(len(header).to_bytes(8, "little") + header, np.uint8), *buffers]


def unpack(data: np.ndarray) -> Any:
    """The tree, whose tensors are views of `data`. Any other bytes raise `ValueError`."""
    body = data[(start := 8 + int.from_bytes(data[:8].tobytes(), "little")) :]

    def read(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, *items = value
        if kind == "tensor":
            name, shape, first = items
            if not isinstance(dtype := vars(torch)[name], torch.dtype) or "qint" in name or "quint" in name:
                raise TypeError(name)
            if not (size := math.prod(map(int, shape)) * dtype.itemsize):
                return torch.empty(shape, dtype=dtype, device="cpu")
            return torch.from_numpy(body[first : first + size]).view(dtype).view(shape)
        if kind in ("dict", "Counter"):
            return _CONTAINERS[kind]({read(key): read(item) for key, item in items})
        return _CONTAINERS[kind](map(read, items))

    try:
        return read(json.loads(data[8:start].tobytes()))
    except (ValueError, TypeError, LookupError, RuntimeError, OverflowError) as error:
        raise ValueError(f"these bytes hold no state ({error!r})") from None
