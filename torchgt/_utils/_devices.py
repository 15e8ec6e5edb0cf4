"""What differs from one kind of device to another."""

from typing import Any

import torch
from torch import Tensor

_APPLE = "mps"


def has_float64(device: torch.device) -> bool:
    return device.type != _APPLE


def has_exact_products(device: torch.device) -> bool:
    """Whether a float32 matmul keeps its precision, which users may trade for TF32's or bfloat16's speed."""
    backend: Any = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(device.type)
    return backend.matmul.fp32_precision in ("none", "ieee") if backend else not has_float64(device)


def widened(tensor: Tensor) -> Tensor:
    """In double precision, and for that on the CPU if its own device has none."""
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def like(tensor: Tensor, template: Tensor) -> Tensor:
    """`tensor.to(template)`, but rounded before it moves, as the device may lack its dtype."""
    return tensor.to(template.dtype).to(template.device)


def copies_later(device: torch.device) -> bool:
    """Whether `non_blocking` is safe from memory that is then freed. MPS reads that memory only later."""
    return device.type != _APPLE


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Move a small tensor to `device`, if possible without making the host wait for it."""
    return tensor.to(dtype or tensor.dtype).to(device, non_blocking=copies_later(device))
