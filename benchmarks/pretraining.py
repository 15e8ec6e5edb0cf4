"""A byte-level GPT trained from scratch: `GTAdamW` against all-reduce AdamW and others, at equal tokens.

The nodes are simulated, with one peer a step, and nothing is timed. Every contender's learning rate is tuned
on seed 0, and all see the same batches. The figure is the mean model's validation loss over all the corpora.
"""

import argparse
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import adam_rivals, fortunes, local_rivals, measuring
from _harness.measuring import count
from _harness.recipes import gpt, language, positive
from _harness.tuning import best_of, tune
from torch import Tensor

import torchgt

ALL_REDUCE, OURS, DILOCO = "all-reduce", "GTAdamW", "DiLoCo"
CONTENDERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    ALL_REDUCE: lambda params, comm, **options: torch.optim.AdamW(params, **options),
    OURS: torchgt.GTAdamW,
    "compact-4": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(4)),
    "compact-3": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(3)),
    "compact-1": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(1)),
    "GTAdam": partial(torchgt.GTAdam, amsgrad=False, decoupled_weight_decay=True),
    "gossip": adam_rivals.gossip,
    DILOCO: partial(local_rivals.DiLoCo, period=10, outer_momentum=0.9),
}
RIVALS = "GTAdam", "gossip", DILOCO
OUTER_LR, VALIDATION_WINDOWS = 0.7, 64
GRID = 1.5  # twice the best learning rate already costs more than the gaps being measured


@dataclass(frozen=True)
class Task:
    nodes: int
    same_data: bool
    size: gpt.Size
    batch: int
    steps: int


def draw_batch(corpora: list[fortunes.Corpus], task: Task, generator: torch.Generator) -> Tensor:
    """`[nodes, batch, context + 1]` bytes."""
    sources = torch.arange(task.nodes).repeat_interleave(task.batch)
    if task.same_data:
        sources = torch.randint(task.nodes, sources.shape, generator=generator)
    windows = []
    for source, place in zip(
        sources.tolist(), torch.rand(len(sources), generator=generator).tolist(), strict=True
    ):
        start = int(place * (len(corpora[source].train) - task.size.context - 1))
        windows.append(corpora[source].train[start : start + task.size.context + 1])
    return torch.stack(windows).view(task.nodes, task.batch, -1).long()


def validation_loss(model: gpt.GPT, corpora: list[fortunes.Corpus], context: int) -> float:
    texts = (corpus.windows(context, VALIDATION_WINDOWS) for corpus in corpora)
    return statistics.fmean(language.validation_loss(model, text, len(text)) for text in texts)


def train(corpora: list[fortunes.Corpus], task: Task, name: str, seed: int, **options: float) -> float:
    torch.manual_seed(seed)
    model, generator = gpt.GPT(task.size), torch.Generator().manual_seed(seed)
    comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(task.nodes))
    models = model if name == ALL_REDUCE else torchgt.StackedModule(model, task.nodes)
    optimizer = CONTENDERS[name](
        models.parameters(), comm=comm, betas=(0.9, 0.95), weight_decay=0.01, **options
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(gpt.warm_up_and_decay, steps=task.steps))
    for _ in range(task.steps):
        text = draw_batch(corpora, task, generator)
        text, copies = (text.flatten(0, 1), 1) if name == ALL_REDUCE else (text, task.nodes)
        optimizer.zero_grad()
        (copies * language.next_token_loss(models, text)).backward()
        optimizer.step()
        schedule.step()
    if name != ALL_REDUCE:
        model.load_state_dict(torchgt.average_state_dict(models, comm))
    return validation_loss(model, corpora, task.size.context)


def measure(
    args: argparse.Namespace, corpora: list[fortunes.Corpus], task: Task, name: str
) -> dict[str, Any]:
    def loss(seed: int, /, **options: float) -> float:
        key = task, name, seed, sorted(options.items())
        result = measuring.piece(args, key, partial(train, corpora, task, name, seed, **options))
        print(f"{name}, seed {seed}, {options}: {result:.3f}", file=sys.stderr)
        return result

    search = partial(tune, factor=GRID) if args.tune else lambda loss_at, start: {start: loss_at(start)}
    options = {"outer_lr": OUTER_LR} if name == DILOCO else {}
    tried = {"lr": search(lambda lr: loss(0, lr=lr, **options), args.lr)}
    options["lr"] = best_of(tried["lr"])
    if name == DILOCO:
        tried["outer_lr"] = search(lambda outer_lr: loss(0, lr=options["lr"], outer_lr=outer_lr), OUTER_LR)
        options["outer_lr"] = best_of(tried["outer_lr"])
    seeds = range(1 if name in RIVALS else args.seeds)
    first = min(min(losses.values()) for losses in tried.values())
    return {
        "options": options,
        "tried": tried,
        "losses": [loss(seed, **options) if seed else first for seed in seeds],
    }


def tabulate(results: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name, result in results.items():
        losses, baseline = result["losses"], results.get(ALL_REDUCE, result)["losses"]
        gap = statistics.fmean(losses) - statistics.fmean(baseline[: len(losses)])
        best = ", ".join(f"{option} {value:.2g}" for option, value in sorted(result["options"].items()))
        tried = ", ".join(f"{lr:.2g}: {loss:.3f}" for lr, loss in result["tried"]["lr"].items())
        rows.append([name, ", ".join(f"{loss:.3f}" for loss in losses), f"{gap:+.3f}", best, tried])
    return measuring.table(["", "loss on each seed", "over all-reduce", "best", "at each lr"], rows)


def main() -> None:
    parser = measuring.parser("pretraining", __doc__, resumable=True)
    add = parser.add_argument
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    add("--contenders", nargs="+", choices=CONTENDERS, default=[ALL_REDUCE, OURS, *RIVALS])
    add("--nodes", type=count, default=8, help="(8)")
    add("--same-data", action="store_true", help="every node draws from all the corpora, not from its own")
    add("--layers", type=count, default=2, help="(2)")
    add(
        "--width",
        type=int,
        choices=range(32, 1025, 32),
        default=64,
        metavar="N",
        help="a multiple of 32 (64)",
    )
    add("--batch", type=count, default=4, help="sequences of 64 bytes on a node (4)")
    add("--steps", type=count, default=600, help="(600)")
    add("--seeds", type=count, default=3, help="for all-reduce and GTAdamW; the rivals get one (3)")
    add("--lr", type=positive, default=0.0035, help="where the search begins (0.0035)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search, or only take --lr")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, layers=1, width=32, steps=10, seeds=2, tune=False)
    args = parser.parse_args()
    try:
        corpora = fortunes.load(args.fortunes, args.nodes)
    except ValueError as error:
        parser.error(str(error))
    task = Task(args.nodes, args.same_data, gpt.Size(args.layers, args.width), args.batch, args.steps)
    results = {name: measure(args, corpora, task, name) for name in args.contenders}
    parameters = sum(param.numel() for param in gpt.GPT(task.size).parameters())
    data = "the same data" if task.same_data else "a corpus each"
    heading = (
        f"{parameters:,} parameters, {task.nodes} nodes with {data}, {task.steps} steps of "
        f"{task.batch * task.size.context} bytes a node. Validation loss in nats a byte."
    )
    measuring.report(args.out, "pretraining", f"{heading}\n\n{tabulate(results)}", results)


if __name__ == "__main__":
    main()
