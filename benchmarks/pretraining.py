"""A byte-level GPT trained from scratch: `GTAdamW` against all-reduce AdamW and others, at equal tokens.

The nodes are simulated, with one peer a step, and nothing is timed. Every contender's learning rate is tuned
on a seed of its own, and all see the same batches. The figure is the mean model's validation loss.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _harness import adam_rivals, fortunes, local_rivals, measuring, stacked_gpt
from _harness.measuring import count
from _harness.recipes import gpt, positive
from _harness.tuning import best_of, tune

import torchgt

ALL_REDUCE, OURS, DILOCO = "all-reduce", "GTAdamW", "DiLoCo"
CONTENDERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    ALL_REDUCE: torch.optim.AdamW,
    OURS: torchgt.GTAdamW,
    "compact-4": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(4)),
    "compact-3": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(3)),
    "compact-1": partial(torchgt.GTAdamW, compressor=torchgt.compression.Compact(1)),
    "GTAdam": partial(torchgt.GTAdam, amsgrad=False, decoupled_weight_decay=True),
    "gossip": adam_rivals.gossip,
    DILOCO: partial(local_rivals.DiLoCo, period=10, outer_momentum=0.9),
}
RIVALS = "GTAdam", "gossip", DILOCO
OUTER_LR = 0.7


def measure(args: argparse.Namespace, run: Callable[..., Any], name: str) -> dict[str, Any]:
    def method(**options: float) -> dict[str, Any]:
        return {name: partial(CONTENDERS[name], **stacked_gpt.ADAMW, **options)}

    options = {"outer_lr": OUTER_LR} if name == DILOCO else {}
    first = run(method(**options), lr=None if args.tune else args.lr, search_from=args.lr)
    options["lr"] = first.runs["lr"].item()
    tried = {"lr": dict(first.search.sort_values("lr")[["lr", "loss"]].to_numpy().tolist())}
    if name == DILOCO and args.tune:
        tried["outer_lr"] = tune(
            lambda x: run(method(**options | {"outer_lr": x})).runs["loss"].item(), OUTER_LR, 1.5
        )
        options["outer_lr"] = best_of(tried["outer_lr"])
    losses = run(method(**options), seeds=1 if name in RIVALS else args.seeds).runs["loss"].tolist()
    return {"options": options, "tried": tried, "losses": losses}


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
    size = gpt.Size(args.layers, args.width)
    problem = stacked_gpt.Languages(corpora, size, args.batch * size.context, args.same_data)
    schedule = partial(gpt.warm_up_and_decay, steps=args.steps)
    run = partial(problem.run, steps=args.steps, schedule=schedule, folder=measuring.runs_folder(args))
    results = {name: measure(args, run, name) for name in args.contenders}
    parameters = sum(param.numel() for param in gpt.GPT(size).parameters())
    data = "the same data" if args.same_data else "a corpus each"
    heading = (
        f"{parameters:,} parameters, {args.nodes} nodes with {data}, {args.steps} steps of "
        f"{problem.tokens} bytes a node. Validation loss in nats a byte."
    )
    measuring.report(args.out, "pretraining", f"{heading}\n\n{tabulate(results)}", results)


if __name__ == "__main__":
    main()
