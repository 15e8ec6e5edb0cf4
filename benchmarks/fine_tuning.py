"""A pretrained model fine-tuned with LoRA: `GTAdamW` against all-reduce AdamW, at equal tokens.

The nodes are simulated, with a language each and one peer a step, and nothing is timed. Both contenders see
the same batches, and each has its learning rate tuned. The figure is the mean model's perplexity on held-out
text of all the languages.
"""

import argparse
import math
import statistics
import sys
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import torch
from _harness import fortunes, measuring
from _harness.measuring import count
from _harness.recipes import InputError, corpora, gpt, language, positive, pretrained
from _harness.tuning import best_of, tune
from torch import nn

import torchgt

ALL_REDUCE, OURS = "all-reduce", "GTAdamW"
LORA_RANK, VALIDATION_BATCH = 8, 8


@dataclass(frozen=True)
class Task:
    model: str
    nodes: int
    steps: int
    batch: int
    context: int
    validation: int
    seed: int


class Experiment:
    """The model is loaded once, and every run starts from the same adapters."""

    def __init__(self, task: Task, texts: list[fortunes.Corpus]) -> None:
        torch.manual_seed(task.seed)
        model = pretrained.load(task.model, LORA_RANK, task.context, torch.device("cpu"))
        self.task, self.module = task, model.module
        self.start = {name: value.clone() for name, value in self.module.state_dict().items()}
        self.corpora = {
            node: corpora.Corpus(*text.tokenized(model.encode)) for node, text in enumerate(texts)
        }

    def perplexity(self, name: str | None = None, lr: float = 0) -> float:
        """After training with a contender or, with none, at the start."""
        self.module.load_state_dict(self.start)
        if name is not None:
            self.train(name, lr)
        losses = []
        for corpus in self.corpora.values():
            windows = corpora.validation_windows(corpus, self.task.validation, self.task.context)
            losses.append(language.validation_loss(self.module, windows, VALIDATION_BATCH))
        return math.exp(statistics.fmean(losses))

    def train(self, name: str, lr: float) -> None:
        task = self.task
        comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(task.nodes))
        models: nn.Module = torchgt.StackedModule(self.module, task.nodes) if name == OURS else self.module
        kind = partial(torchgt.GTAdamW, comm=comm) if name == OURS else partial(torch.optim.AdamW)
        optimizer = kind(models.parameters(), lr=lr, betas=(0.9, 0.95))
        factor = partial(gpt.warm_up_and_decay, steps=task.steps)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        for tokens in islice(corpora.batches(self.corpora, task.batch, task.context, task.seed), task.steps):
            tokens, copies = (tokens, task.nodes) if name == OURS else (tokens.flatten(0, 1), 1)
            optimizer.zero_grad()
            (copies * language.next_token_loss(models, tokens)).backward()
            optimizer.step()
            schedule.step()
        if name == OURS:
            self.module.load_state_dict(torchgt.average_state_dict(models, comm))


def tabulate(start: float, tried: dict[str, dict[float, float]]) -> str:
    baseline = min(tried[ALL_REDUCE].values())
    rows = [["before training", f"{start:.1f}", f"{start / baseline - 1:+.1%}", "", ""]]
    for name, results in tried.items():
        lr = best_of(results)
        each = ", ".join(f"{lr:g}: {perplexity:.1f}" for lr, perplexity in results.items())
        rows.append([name, f"{results[lr]:.1f}", f"{results[lr] / baseline - 1:+.1%}", f"{lr:g}", each])
    return measuring.table(["", "perplexity", "over all-reduce", "best lr", "at each lr"], rows)


def main() -> None:
    parser = measuring.parser("fine_tuning", __doc__, resumable=True)
    add = parser.add_argument
    add("--model", default="distilbert/distilgpt2", metavar="NAME", help="or a folder (%(default)s)")
    add(
        "--fortunes",
        type=Path,
        default=Path("/usr/share/games/fortunes"),
        metavar="DIR",
        help="(%(default)s)",
    )
    add("--nodes", type=count, default=4, help="(4)")
    add("--steps", type=count, default=80, help="(80)")
    add("--batch", type=count, default=1, help="sequences on a node (1)")
    add("--context", type=count, default=32, help="tokens in a sequence (32)")
    add("--validation", type=count, default=32, help="held-out sequences of each language (32)")
    add("--seed", type=int, default=0, help="(0)")
    add("--lr", type=positive, default=0.002, help="where the search begins (0.002)")
    add("--tune", action=argparse.BooleanOptionalAction, default=True, help="search, or only take --lr")
    if parser.parse_args().quick:
        parser.set_defaults(nodes=2, steps=4, context=16, validation=4, tune=False)
    args = parser.parse_args()
    task = Task(args.model, args.nodes, args.steps, args.batch, args.context, args.validation, args.seed)
    try:
        experiment = Experiment(task, fortunes.load(args.fortunes, args.nodes))
    except (ValueError, InputError) as error:
        parser.error(str(error))

    def perplexity(name: str | None, lr: float) -> float:
        result = measuring.piece(args, (task, name, lr), partial(experiment.perplexity, name, lr))
        print(f"{name}, lr {lr:g}" if name else "before training", f"{result:.1f}", sep=": ", file=sys.stderr)
        return result

    start = perplexity(None, 0)
    tried = {
        name: tune(partial(perplexity, name), args.lr) if args.tune else {args.lr: perplexity(name, args.lr)}
        for name in (ALL_REDUCE, OURS)
    }
    heading = (
        f"{task.model} with LoRA of rank {LORA_RANK}, {task.nodes} nodes with a language each, "
        f"{task.steps} steps of {task.batch * task.context} tokens a node."
    )
    text = f"{heading}\n\n{tabulate(start, tried)}"
    measuring.report(args.out, "fine_tuning", text, {"start": start, "tried": tried})


if __name__ == "__main__":
    main()
