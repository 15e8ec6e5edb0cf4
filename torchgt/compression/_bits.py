"""Packing small unsigned integers with no wasted bits.

A width is split into planes of 4, 2 and 1 bits, which divide a byte. A plane is cut into as many runs as fit
in a byte, and the runs are shifted onto each other, so that every operation is on contiguous bytes.
"""

import torch
from torch import Tensor


def pack(codes: Tensor, bits: int) -> Tensor:
    """`[rows, size]` uint8 codes below 2**bits, for fewer than 8 bits, as `[rows, bits * ceil(size / 8)]`."""
    codes = torch.nn.functional.pad(codes, (0, -codes.shape[1] % 8))
    packed = []
    for width, low in planes(bits):
        first, *rest = (codes if width == bits else (codes >> low) & (2**width - 1)).chunk(8 // width, dim=1)
        plane = first.clone()
        for position, run in enumerate(rest, 1):
            plane.add_(run, alpha=2 ** (width * position))
        packed.append(plane)
    return torch.cat(packed, dim=1)


def unpack(data: Tensor, bits: int, size: int) -> Tensor:
    eighth = data.shape[1] // bits
    codes = data.new_zeros(len(data), 8 * eighth)
    for width, low in planes(bits):
        plane = data[:, low * eighth : (low + width) * eighth]
        for position, run in enumerate(codes.chunk(8 // width, dim=1)):
            run.add_((plane >> width * position) & (2**width - 1), alpha=2**low)
    return codes[:, :size]


def planes(bits: int) -> list[tuple[int, int]]:
    """Each plane's width, and the position of its lowest bit."""
    return [(width, bits % width) for width in (1, 2, 4) if bits & width]
