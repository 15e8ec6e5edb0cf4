"""Telling whether a tensor has changed, without a copy of it."""

import torch
from torch import Tensor

_WIDTH = 1021  # a prime, so that rows which change places almost never keep their columns
_INTEGERS = {2: torch.int16, 4: torch.int32}


def fingerprint(tensor: Tensor) -> Tensor:
    """A weighted sum of the bits of a floating-point tensor. All devices give the same one."""
    bits = tensor.contiguous().view(-1).view(_INTEGERS[min(tensor.itemsize, 4)])
    whole = len(bits) - len(bits) % _WIDTH
    sums = bits[:whole].view(-1, _WIDTH).sum(dim=0, dtype=torch.int32)
    parts = torch.cat([sums, bits[whole:]]).long()
    return parts.mul_(torch.arange(1, len(parts) + 1, device=bits.device).square_()).sum()
