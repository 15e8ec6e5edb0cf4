"""Fine-tune all of a Hugging Face model with `GossipTrainer`, as one site of an open network.

    python recipes/two_sites.py --data a.txt --node 0 --listen 127.0.0.1:7000
    python recipes/two_sites.py --data b.txt --node 1 --peers 127.0.0.1:7000

A site may start late, or stop and start again. All end with the same model.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from _common import corpora, open_node, pretrained, resuming
from _common.cli import InputError, Parser, integer, make_folder, positive, show, write_json
from torch import Tensor

VALIDATION_WINDOWS = 32


def samples(windows: Tensor) -> list[dict[str, Tensor]]:
    return [{"input_ids": tokens, "labels": tokens} for tokens in windows.long()]


def train(args: argparse.Namespace) -> None:
    model, tokenizer = pretrained.checked(args.model, args.context + 1)
    from transformers import TrainingArguments, default_data_collator

    from torchgt.transformers import GossipTrainer

    corpus = corpora.load(corpora.Source(args.data), partial(pretrained.encode, tokenizer), args.context)
    make_folder(args.out)
    record = resuming.Record(args, corpus, model)
    every = args.save_every or args.steps
    arguments = TrainingArguments(
        str(args.out / "checkpoints"),
        max_steps=args.steps,
        learning_rate=args.lr,
        per_device_train_batch_size=args.batch_size,
        per_device_eval_batch_size=args.batch_size,
        logging_steps=10,
        eval_strategy="steps",
        eval_steps=every,
        save_steps=every,
        save_total_limit=1,
        dataloader_pin_memory=False,
    )
    with open_node.connected(args, args.nodes, None) as comm:
        trainer = GossipTrainer(
            model,
            arguments,
            train_dataset=samples(corpus.train.unfold(0, args.context + 1, args.context)),
            eval_dataset=samples(corpora.validation_windows(corpus, VALIDATION_WINDOWS, args.context)),
            data_collator=default_data_collator,
            processing_class=tokenizer,
            comm=comm,
            sync_every=args.sync_every,
        )
        before = trainer.evaluate()["eval_loss"]
        trainer.train(resume_from_checkpoint=True)
        after = trainer.evaluate()["eval_loss"]
        trainer.save_model(str(args.out / "model"))
    if not record.has_trained:
        show("The run had already reached its last step. To train further, raise --steps")
    write_json(args.out / "results.json", {"before": before, "after": after, "bytes_sent": comm.bytes_sent})
    show(f"The loss on this site's held-out text went from {before:.3f} to {after:.3f}")
    show(f"It sent {comm.bytes_sent / 1e6:,.0f} MB. The model is in {args.out / 'model'}")


def make_parser() -> Parser:
    parser = Parser(
        prog="two_sites.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, shown = parser.add_argument, "default: %(default)s"
    add("--data", type=Path, required=True, metavar="PATH", help="this site's text: a file or a folder")
    add("--nodes", type=integer(1), default=2, help=f"the most sites that there can be; {shown}")
    add("--model", default="distilbert/distilgpt2", metavar="NAME", help=f"or a folder; {shown}")
    add("--lr", type=positive, default=5e-5, help=shown)
    add("--steps", type=integer(1), default=200, help=shown)
    add("--sync-every", type=integer(1), default=15, metavar="STEPS", help=shown)
    add("--save-every", type=integer(1), metavar="STEPS", help="the mean model; default: only at the end")
    add("--batch-size", type=integer(1), default=2, help=shown)
    add("--context", type=integer(1), default=64, help=f"tokens in a sequence; {shown}")
    add("--out", type=Path, metavar="DIR", help="default: runs/site-0 for node 0, and so on")
    open_node.add_flags(add)
    parser.set_defaults(lora=None)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    with make_parser().parsed(argv) as args:
        if args.node is None or args.node >= args.nodes:
            raise InputError(f"give this site a number of its own with --node, from 0 to {args.nodes - 1}")
        open_node.check_flags(args)
        args.out = args.out or Path(f"runs/site-{args.node}")
        pretrained.refuse_overwriting(args.model, args.out / "model")
        try:
            train(args)
        except FloatingPointError as error:
            raise InputError(f"the run diverged; try an --lr below {args.lr:g} ({error})") from error


if __name__ == "__main__":
    main()
