"""What one broken member of eight costs the others' language model, in simulated time."""

import argparse
import contextlib
import logging
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from _harness import fortunes, measuring, stacked_gpt
from _harness.recipes import gpt, language

import torchgt

NODES, TOKENS, BROKEN = 8, 256, 3
LEAVES = "it leaves"


def _editing(edit: Callable[[torch.Tensor], object]) -> Callable[[Any], object]:
    return lambda optimizer: [edit(param.data) for param in optimizer.param_groups[0]["params"]]


def _hurry(optimizer: Any) -> None:
    optimizer.param_groups[0]["lr"] *= 1000


FAULTS: dict[str, Callable[[Any], object] | None] = {
    LEAVES: None,
    "none": lambda optimizer: None,
    "NaN": _editing(lambda x: x.fill_(math.nan)),
    "noise of 0.1": _editing(lambda x: x.add_(torch.randn_like(x), alpha=0.1)),
    "noise of 0.002": _editing(lambda x: x.add_(torch.randn_like(x), alpha=0.002)),
    "parameters times 1.1": _editing(lambda x: x.mul_(1.1)),
    "1,000 times the rate": _hurry,
}
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "GTLoCo": lambda params, comm: torchgt.GTLoCo(
        torch.optim.AdamW(params, 4e-3, **stacked_gpt.ADAMW), 15, comm=comm
    ),
    "GTAdamW": lambda params, comm: torchgt.GTAdamW(params, 4e-3, **stacked_gpt.ADAMW, comm=comm),
    "GTSGD": lambda params, comm: torchgt.GTSGD(params, 0.05, momentum=0.9, max_grad_norm=5, comm=comm),
}


def run(corpora: list[fortunes.Corpus], size: gpt.Size, steps: int, name: str, fault: str) -> dict[str, Any]:
    """The fault strikes at every step from a third of the run on. The loss is on the other nodes' text."""
    stopped: list[int] = []

    def train(comm: torchgt.OpenCommunicator) -> list[torch.Tensor] | None:
        model = stacked_gpt.new_model(size, 1)
        optimizer = OPTIMIZERS[name](model.parameters(), comm)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(gpt.warm_up_and_decay, steps=steps))
        torchgt.catch_up({"model": model, "optimizer": optimizer, "schedule": schedule}, comm)
        batches = stacked_gpt.batches(corpora[comm.node], size, TOKENS, 1, comm.node)
        with contextlib.suppress(torchgt.CommunicationError, FloatingPointError):
            for step in comm.steps(steps):
                if comm.node == BROKEN and step >= steps // 3:
                    stopped[:] = [step - steps // 3]
                    if (strike := FAULTS[fault]) is None:
                        return None
                    strike(optimizer)
                optimizer.zero_grad()
                language.next_token_loss(model, next(batches)).backward()
                optimizer.step()
                schedule.step()
            return [param.detach() for param in model.parameters()]
        return None

    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(logging.getLogger("torchgt"), "disabled", True),
    ):
        models = torchgt.simulate_open(train, NODES, delay=0.01)
    others = [each for node, each in models.items() if node != BROKEN and each]
    passes = stacked_gpt.Passes(gpt.GPT(size), corpora[:BROKEN] + corpora[BROKEN + 1 :])
    loss = passes.validation_loss([torch.stack(each).mean(dim=0) for each in zip(*others, strict=True)])
    result = {"loss": loss, "others": len(others), "stopped after": None if models[BROKEN] else stopped[0]}
    print(f"{name}, {fault}: {result}", file=sys.stderr)
    return result


def measure(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    size, steps = (gpt.Size(1, 32, 16), 12) if args.quick else (gpt.Size(), 450)
    names, faults = (
        (["GTAdamW"], [LEAVES, "noise of 0.1"]) if args.quick else (list(OPTIMIZERS), list(FAULTS))
    )
    corpora = fortunes.load(args.fortunes, NODES)
    results = {
        name: {
            fault: measuring.piece(
                args, ("broken", name, fault), partial(run, corpora, size, steps, name, fault)
            )
            for fault in faults
        }
        for name in names
    }

    def cell(runs: dict[str, Any], fault: str) -> str:
        own, loss = runs[fault], runs[LEAVES]["loss"]
        after = "never out" if own["stopped after"] is None else f"out after {own['stopped after']}"
        return f"{loss:.3f}" if fault == LEAVES else f"{own['loss'] - loss:+.3f}, {after}"

    rows = [[fault, *(cell(runs, fault) for runs in results.values())] for fault in faults]
    return measuring.table(["one node of 8", *results], rows), results
