"""Telling whether a tensor has changed, without a copy of it."""

import hashlib

import torch
from torch import Tensor

from ._memory import holds_values

_WIDTH = 1021  # a prime, so that rows which change places almost never keep their columns
_INTEGERS = {2: torch.int16, 4: torch.int32}


def fingerprint(tensor: Tensor) -> Tensor:
    """A weighted sum of the bits of a floating-point tensor. All devices give the same one.

    Saved states hold such sums, so the weights must not change.
    """
    bits = tensor.contiguous().view(-1).view(_INTEGERS[min(tensor.itemsize, 4)])
    rows, rest = divmod(bits.numel(), _WIDTH)
    if rows:
        sums = bits[: rows * _WIDTH].view(rows, _WIDTH).sum(dim=0, dtype=torch.int32)
        bits = torch.cat([sums, bits[rows * _WIDTH :]])
    places = torch.arange(1 if rows else _WIDTH + 1, _WIDTH + rest + 1, device=bits.device)
    return places.mul_(places).mul_(bits).sum()


def digest_of(tensor: Tensor) -> str:
    """A hash by which nodes tell that they hold the same values. It is empty if those cannot be read."""
    values = tensor.data
    if (
        type(values) is not Tensor
        or values.layout != torch.strided
        or values.is_quantized
        or not holds_values(values)
    ):
        return ""
    data = values.cpu().resolve_conj().resolve_neg().contiguous().view(-1)
    return hashlib.sha256(data.view(torch.uint8).numpy().data if len(data) else b"").hexdigest()[:24]
