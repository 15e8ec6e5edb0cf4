"""The flags that choose `GTLoCo` and the optimizer inside it."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

import torchgt
from _common.cli import InputError, integer

BETAS = 0.9, 0.95


def _adamw(params: list[Tensor], lr: float) -> list[torch.optim.Optimizer]:
    return [torch.optim.AdamW(params, lr, BETAS, fused=True)]


def _muon(params: list[Tensor], lr: float) -> list[torch.optim.Optimizer]:
    matrices, others = ([p for p in params if (p.ndim == 2) == is_matrix] for is_matrix in (True, False))
    muon = torch.optim.Muon(matrices, lr, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    return [muon, *(_adamw(others, lr) if others else ())]


_INNER: dict[str, Callable[[list[Tensor], float], list[torch.optim.Optimizer]]] = {
    "adamw": _adamw,
    "muon": _muon,
    "adafactor": lambda params, lr: [torch.optim.Adafactor(params, lr)],
}


def add_flags(add: Callable[..., Any]) -> None:
    add("--sync-every", type=integer(1), metavar="STEPS", help="train with GTLoCo, in rounds such as 30")
    add("--inner", choices=_INNER, help="the optimizer inside GTLoCo; default: adamw")


def check_flags(args: argparse.Namespace) -> None:
    if args.inner and not args.sync_every:
        raise InputError("--inner is the optimizer inside GTLoCo; give --sync-every too")
    if args.sync_every and args.compressor:
        raise InputError("--sync-every sends 4 bits a number by itself; leave --compressor out")


def can_stack(args: argparse.Namespace) -> bool:
    """The other optimizers treat a tensor as a whole, and would couple the nodes in it."""
    return args.inner in (None, "adamw")


def optimizer(args: argparse.Namespace, params: Iterable[Tensor], comm: torchgt.Communicator) -> Any:
    if not args.sync_every:
        return torchgt.GTAdamW(params, args.lr, BETAS, comm=comm, compressor=args.compressor)
    inner = _INNER[args.inner or "adamw"]([param for param in params if param.requires_grad], args.lr)
    return torchgt.GTLoCo(inner, args.sync_every, comm=comm)
