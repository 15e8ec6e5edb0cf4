"""Which of a model's tensors show that its training has failed, when they are not finite."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from .._utils._memory import holds_values
from .._utils._sharding import local

_FLAWS = {"NaN": torch.isnan, "inf": torch.isposinf, "-inf": torch.isneginf}


def is_weight(key: str) -> bool:
    """Whether the name alone shows that a tensor is learned. Others may hold NaN by design."""
    return key.rpartition(".")[2] in ("weight", "bias", "running_mean", "running_var")


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """Its trainable parameters, frozen weights and running statistics, under all of their names."""
    tensors = *module.named_parameters(remove_duplicate=False), *module.named_buffers(remove_duplicate=False)
    return {key: tensor for key, tensor in tensors if tensor.requires_grad or is_weight(key)}


def allowed_in(key: str) -> tuple[str, ...]:
    """A bias, or a table of log-probabilities, may rule something out with -inf."""
    return () if is_weight(key) and not key.endswith("bias") else ("-inf",)


def flaw_of(tensor: Tensor, allowed: Collection[str] = ()) -> str | None:
    """Returns "NaN", "inf" or "-inf" if this rank's part of the tensor holds one that is not `allowed`."""
    if nn.parameter.is_lazy(tensor) or not (tensor.is_floating_point() or tensor.is_complex()):
        return None
    if type(tensor := local(tensor)).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return None  # a quantized one, which may have no arithmetic
    tensor = tensor.detach()
    tensor = tensor.coalesce() if tensor.is_sparse else tensor
    tensor = tensor if tensor.layout == torch.strided else tensor.values()
    # A sum needs no memory, and is finite for nearly every healthy tensor. 8-bit floats have none.
    if not holds_values(tensor) or tensor.element_size() == 1 or tensor.sum().isfinite():
        return None
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return next((flaw for flaw, find in _FLAWS.items() if flaw not in allowed and find(tensor).any()), None)
