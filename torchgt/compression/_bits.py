"""Packing small unsigned integers with no wasted bits.

A width is split into planes of 1, 2 and 4 bits, which divide a byte. A plane is cut into as many runs as fit
in a byte, and the runs are shifted onto each other, so that every operation is on contiguous bytes.
"""

import functools

import torch
from torch import Tensor


def pack(codes: Tensor, bits: int) -> Tensor:
    """Turn `[..., size]` uint8 codes below 2**bits into `[..., bits * ceil(size / 8)]` bytes."""
    if spare := -codes.shape[-1] % 8:
        codes = torch.nn.functional.pad(codes, (0, spare))
    packed = []
    for width, low in _planes(bits):
        plane, *rest = (codes if width == bits else (codes >> low) & (2**width - 1)).chunk(8 // width, dim=-1)
        for position, run in enumerate(rest, 1):
            plane = plane.add(run, alpha=2 ** (width * position))
        packed.append(plane)
    return packed[0] if len(packed) == 1 else torch.cat(packed, dim=-1)


def unpack(data: Tensor, bits: int, size: int) -> Tensor:
    """Return the first `size` codes that `pack` was given, in a new tensor."""
    eighth, parts = data.shape[-1] // bits, []
    for width, low in _planes(bits):
        shifts = torch.arange(0, 8, width, dtype=torch.uint8, device=data.device)[:, None]
        runs = data[..., None, low * eighth : (low + width) * eighth] >> shifts
        runs = runs.bitwise_and_(2**width - 1).flatten(-2)
        parts.append(runs.mul_(2**low) if low else runs)
    return functools.reduce(Tensor.add_, parts)[..., :size]


def _planes(bits: int) -> list[tuple[int, int]]:
    """Each plane's width, and the position of its lowest bit."""
    return [(width, bits % width) for width in (1, 2, 4, 8) if bits & width]
