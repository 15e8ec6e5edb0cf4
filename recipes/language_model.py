"""Train a language model with GTAdamW or GTLoCo, on nodes that each keep their own text.

    python recipes/language_model.py                                 # a small GPT, on Python's own source
    python recipes/language_model.py --data texts                    # a file or a folder for each node
    python recipes/language_model.py --data texts --model distilbert/distilgpt2 --lora 8
    python recipes/language_model.py --sync-every 30                 # with GTLoCo, for a thin link
    torchrun --nproc-per-node 4 recipes/language_model.py            # the same in real processes
    python recipes/language_model.py --node 0 --listen 127.0.0.1:7000   # a node of an open network
    python recipes/language_model.py --node 1 --peers 127.0.0.1:7000    # and another, at any time

The result is the mean of the nodes' models.
"""

import argparse
import copy
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from _common import (
    compressors,
    corpora,
    gpt,
    language,
    local_steps,
    open_node,
    plots,
    pretrained,
    resuming,
    topology_flags,
)
from _common.cli import InputError, Parser, integer, make_folder, positive, show, write_json
from _common.jobs import Job, launch
from torch import Tensor, nn
from tqdm import tqdm

import torchgt

DEFAULTS = {
    "from scratch": {"lr": 0.0035, "steps": 1800, "batch_size": 8},
    "whole": {"lr": 1e-4, "steps": 100, "batch_size": 2},
    "LoRA": {"lr": 2e-3, "steps": 100, "batch_size": 2},
}
NODES, EVALUATIONS, VALIDATION_BATCHES = 4, 10, 8
TOPOLOGY = "one_peer_exponential"  # on an open network, the nodes choose their links instead


def train(
    module: nn.Module,
    comm: torchgt.Communicator,
    batches: Iterator[Tensor],
    args: argparse.Namespace,
    evaluate: Callable[[int], float],
) -> None:
    """Train a copy of `module` on each node. At each `evaluate(step)`, and at the end, it is their mean."""
    models = torchgt.StackedModule(module, len(comm.nodes)) if comm.stacked else copy.deepcopy(module)
    torchgt.broadcast(models, comm)
    optimizer = local_steps.optimizer(args, models.parameters(), comm)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(gpt.warm_up_and_decay, steps=args.steps))

    with tqdm(range(1, args.steps + 1), unit="step", mininterval=0.5, disable=0 not in comm.nodes) as steps:
        for step in steps:
            optimizer.zero_grad()
            # The sum of the nodes' losses, not their mean, gives each node its own gradient.
            text = next(batches) if comm.stacked else next(batches)[0]
            (len(comm.nodes) * language.next_token_loss(models, text)).backward()
            optimizer.step()
            schedule.step()

            if step % math.ceil(args.steps / EVALUATIONS) == 0 or step == args.steps:
                module.load_state_dict(torchgt.average_state_dict(models, comm))
                steps.set_postfix_str(f"validation loss {evaluate(step):.3f}")


def make_model(args: argparse.Namespace, device: torch.device) -> language.LanguageModel:
    torch.manual_seed(args.seed)
    if args.model is None:
        return language.byte_gpt(gpt.Size(context=args.context), device)
    return pretrained.load(args.model, args.lora, args.context, device)


def experiment(args: argparse.Namespace, job: Job) -> None:
    if args.data is None:
        sources = corpora.standard_library(args.nodes or max(NODES, job.processes))
    else:
        sources = corpora.find(args.data, job)
    if len(sources) < job.processes:
        raise InputError(f"{job.processes} processes cannot share {len(sources)} nodes; start fewer")
    if not local_steps.can_stack(args) and (len(sources) != job.processes or job.processes == 1):
        raise InputError(f"--inner {args.inner} needs several nodes with a process each; start with torchrun")

    with job.together():
        topology = topology_flags.make(args, len(sources))
        needs = [] if args.sync_every else [partial(torchgt.GTAdamW, compressor=args.compressor)]
        topology_flags.check(topology, len(sources), needs)
        stacks = local_steps.can_stack(args)
        comm = job.communicator(topology) if stacks else torchgt.DistributedCommunicator(topology)
        model = make_model(args, job.device)
        own = {node: corpora.load(sources[node], model.encode, args.context) for node in comm.nodes}
    with job.together():
        if job.rank == 0:
            make_folder(args.out)

    count = VALIDATION_BATCHES * args.batch_size
    held_out = [corpora.validation_windows(corpus, count, args.context) for corpus in own.values()]
    history: dict[int, list[float]] = {}

    def evaluate(step: int) -> float:
        """Each node tries the mean model on its own text, so only the losses travel."""
        losses = [language.validation_loss(model.module, windows, args.batch_size) for windows in held_out]
        history[step] = [loss for share in job.gather(losses) for loss in share]
        if not math.isfinite(mean := statistics.fmean(history[step])):
            raise InputError(f"the loss is {mean} at step {step}; try an --lr below {args.lr:g}")
        return mean

    for node, corpus in own.items():
        show(f"Node {node} trains on {len(corpus.train):,} tokens of {sources[node].path}")
    evaluate(0)
    train(model.module, comm, corpora.batches(own, args.batch_size, args.context, args.seed), args, evaluate)
    if job.rank == 0:
        finish(args, model, {node: source.name for node, source in enumerate(sources)}, history, held_out[0])


def experiment_as_one_node(args: argparse.Namespace, job: Job) -> None:
    if job.processes > 1:
        raise InputError("--node is one process of an open network; start it with python, not torchrun")
    if args.node >= (places := args.nodes or NODES):
        raise InputError(f"--node must be below --nodes, which is {places}")
    source = corpora.Source(args.data) if args.data else corpora.standard_library(args.node + 1)[-1]
    topology = None if args.topology == TOPOLOGY else topology_flags.make(args, places)
    model = make_model(args, job.device)
    corpus = corpora.load(source, model.encode, args.context)
    held_out = corpora.validation_windows(corpus, VALIDATION_BATCHES * args.batch_size, args.context)
    make_folder(args.out)
    record = resuming.Record(args, corpus, model.module)
    history: dict[int, list[float]] = {}

    def evaluate(module: nn.Module, step: int) -> float:
        history[step] = [loss := language.validation_loss(module, held_out, args.batch_size)]
        if not math.isfinite(loss):
            raise InputError(f"the loss is {loss} at step {step}; try an --lr below {args.lr:g}")
        return loss

    show(f"Node {args.node} trains on {len(corpus.train):,} tokens of {source.path}")
    with open_node.connected(args, places, topology) as comm:
        open_node.train(model.module, comm, corpus, args, evaluate)
    if not record.has_trained:
        show(
            f"The run had already reached its last step, so this node trained nothing on {source.path}. "
            "To train, raise --steps, or start a new run with another --out"
        )
        if (args.out / "results.json").exists():
            return
    finish(args, model, {args.node: source.name}, history, held_out)


def finish(
    args: argparse.Namespace,
    model: language.LanguageModel,
    names: dict[int, str],
    history: dict[int, list[float]],
    windows: Tensor,
) -> None:
    text = language.sample(model, windows[0, :16], 400 if args.model is None else 60, args.context)
    model.save(args.out / "model")
    report(args, names, history, text)


def report(
    args: argparse.Namespace, names: dict[int, str], history: dict[int, list[float]], text: str
) -> None:
    steps = list(history)
    losses = {
        f"node {node}: {name}": [history[step][column] for step in steps]
        for column, (node, name) in enumerate(names.items())
    }
    write_json(args.out / "results.json", {"steps": steps, "validation_loss": losses, "sample": text})
    method = "GTLoCo" if args.sync_every else "GTAdamW"
    title = f"{Path(args.model).name if args.model else 'A byte-level GPT'}, trained with {method}"
    plots.validation_losses(args.out / "loss.png", steps, losses, title)
    show("\nThe mean model's validation loss, in nats per token:")
    for name, curve in losses.items():
        show(f"  {curve[0]:.3f} -> {curve[-1]:.3f}  {name}")
    show(f"\nIt continues a piece of node {min(names)}'s text:\n\n{text}\n")
    show(f"The model, loss.png and results.json are in {args.out}")


def make_parser() -> Parser:
    parser = Parser(
        prog="language_model.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shown = "default: %(default)s"

    def by_mode(option: str) -> str:
        return "default: " + ", ".join(f"{values[option]:g} {mode}" for mode, values in DEFAULTS.items())

    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="holds a text file or a folder for each node")
    add("--nodes", type=integer(1), help=f"without --data; default: {NODES}, or one for each process if more")
    add("--model", metavar="NAME", help="fine-tune this Hugging Face model, from the hub or a folder")
    add("--lora", type=integer(1), metavar="RANK", help="train only adapters of this rank, such as 8")
    add("--lr", type=positive, help=by_mode("lr"))
    add("--steps", type=integer(1), help=by_mode("steps"))
    add("--batch-size", type=integer(1), help=f"sequences on each node; {by_mode('batch_size')}")
    add("--context", type=integer(1), default=64, help=f"tokens in a sequence; {shown}")
    topology_flags.add_flags(add, TOPOLOGY)
    compressors.add_flag(add)
    local_steps.add_flags(add)
    add("--seed", type=integer(0), default=0, help=shown)
    add("--device", default="cpu", help=f"such as cuda; {shown}")
    add("--out", type=Path, metavar="DIR", help="default: runs/language_model, or with --node 3, its node-3")
    open_node.add_flags(parser.add_argument_group("one node of an open network").add_argument)
    return parser


def complete(args: argparse.Namespace) -> None:
    """Check the flags against each other, and fill in the defaults that depend on the model."""
    open_node.check_flags(args)
    local_steps.check_flags(args)
    if args.data and args.nodes and args.node is None:
        raise InputError("--nodes is not allowed with --data, which has a file or a folder for each node")
    args.out = args.out or Path("runs/language_model", "" if args.node is None else f"node-{args.node}")
    if args.lora and args.model is None:
        raise InputError("--lora adapts a pretrained model; name one with --model")
    pretrained.refuse_overwriting(args.model, args.out / "model")
    mode = "from scratch" if args.model is None else "LoRA" if args.lora else "whole"
    for option, value in DEFAULTS[mode].items():
        setattr(args, option, getattr(args, option) or value)


def main(argv: Sequence[str] | None = None) -> None:
    with make_parser().parsed(argv) as args:
        complete(args)
        with launch(args.device) as job:
            try:
                (experiment if args.node is None else experiment_as_one_node)(args, job)
            except FloatingPointError as error:
                raise InputError(f"the run diverged; try an --lr below {args.lr:g} ({error})") from error


if __name__ == "__main__":
    main()
