"""All weights of a pretrained model, tuned at sites with a language each. The figure is the pooled loss.

That is the loss on all sites' held-out text together. For sites that train alone, it is the mean over their
models.
"""

import argparse
import contextlib
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from _harness import fortunes, measuring
from _harness.local_methods import ALL_REDUCE, ALONE, METHODS, Settings, describe
from _harness.measuring import count
from _harness.recipes import corpora, gpt, language, pretrained
from torch import Tensor

import torchgt
from _equal_bytes.trials import Result, Trials, build

_LR, _VALIDATION_WINDOWS = 1.3e-5, 48  # where the searches begin, and for each site


@dataclass(frozen=True)
class Task:
    model: str
    sites: int
    steps: int
    context: int


@contextlib.contextmanager
def _quick_products() -> Iterator[None]:
    """On an AMD CPU it more than halves a pass. Autocast would ruin this model's gradient."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


class Experiment:
    def __init__(self, task: Task, texts: Sequence[fortunes.Corpus]) -> None:
        model = pretrained.load(task.model, None, task.context, torch.device("cpu"))
        self._module, self._params = model.module, list(model.module.parameters())
        self.start = [param.detach().clone() for param in self._params]
        self._corpora = {
            site: corpora.Corpus(*text.tokenized(model.encode)) for site, text in enumerate(texts)
        }
        self._validation = [
            corpora.validation_windows(each, _VALIDATION_WINDOWS, task.context)
            for each in self._corpora.values()
        ]

    def _use(self, params: Sequence[Tensor]) -> None:
        for own, given in zip(self._params, params, strict=True):
            own.data = given

    def pooled_loss(self, params: Sequence[Tensor]) -> float:
        self._use(params)
        return statistics.fmean(language.validation_loss(self._module, text, 4) for text in self._validation)

    def train(self, task: Task, name: str, settings: Settings) -> Result:
        rows = 1 if name == ALL_REDUCE else task.sites
        params = [torch.stack([each] * rows).requires_grad_() for each in self.start]
        gradients = [torch.zeros_like(param) for param in params]
        comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(task.sites))
        optimizer = build(name, settings, params, comm, betas=(0.9, 0.95))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, partial(gpt.warm_up_and_decay, steps=task.steps)
        )
        for tokens in islice(corpora.batches(self._corpora, 1, task.context, 0), task.steps):
            for row, own in enumerate(tokens.flatten(0, 1).chunk(rows)):
                self._use([param.detach()[row] for param in params])
                with _quick_products():
                    found = torch.autograd.grad(language.next_token_loss(self._module, own), self._params)
                for gradient, each in zip(gradients, found, strict=True):
                    gradient[row] = each
            for param, gradient in zip(params, gradients, strict=True):
                param.grad = gradient.detach()
            try:
                optimizer.step()
            except FloatingPointError:
                return {"cost": math.inf}
            schedule.step()
        ends = [param.detach() if name == ALONE else param.detach().mean(0, keepdim=True) for param in params]
        return {"cost": statistics.fmean(map(self.pooled_loss, zip(*ends, strict=True)))}


def add_flags(parser: argparse.ArgumentParser, quick: bool) -> None:
    add = parser.add_argument
    add("--model", default="EleutherAI/pythia-14m", metavar="NAME", help="or a folder (%(default)s)")
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    add("--sites", type=count, default=2, help="(2)")
    add("--steps", type=count, default=30 if quick else 300, help="(300)")
    add("--context", type=count, default=16 if quick else 64, help="tokens on a site in a step (64)")
    add("--methods", nargs="+", choices=METHODS, default=[ALL_REDUCE, ALONE, "gtloco"])


def run(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    task = Task(args.model, args.sites, args.steps, args.context)
    experiment = Experiment(task, fortunes.load(args.fortunes, args.sites))
    trials, results = Trials(args, experiment.train), {}
    for name in args.methods:
        start = {"lr": _LR, **METHODS[name].start}
        results[name] = trials.run(task, name, trials.best(task, name, start, start))
    alone, together = (results.get(name, {"cost": math.nan})["cost"] for name in (ALONE, ALL_REDUCE))
    before = experiment.pooled_loss(experiment.start)
    rows = [["Before training", f"{before:.3f}", "", ""]]
    for name, each in results.items():
        share = (alone - each["cost"]) / (alone - together)
        rows.append([METHODS[name].label, f"{each['cost']:.3f}", f"{share:.0%}", describe(each["settings"])])
    table = measuring.table(["", "pooled loss", "share of all-reduce's gain", "settings"], rows)
    heading = (
        f"{task.model} at {task.sites} sites, after {task.steps} steps of {task.context} tokens on each."
    )
    return f"{heading}\n\n{table}", {"before": before, "results": results, "tried": trials.tried}
