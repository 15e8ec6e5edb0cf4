"""The language-model recipe as one node of an open network, which may join, die and return at any time."""

import argparse
import logging
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

import torchgt
from _common import corpora, gpt, language, local_steps
from _common.cli import InputError, integer, show

MEETINGS = 10


def add_flags(add: Callable[..., Any]) -> None:
    add("--node", type=integer(0), help="be this one of --nodes places; --data is then this node's own text")
    add("--listen", metavar="HOST:PORT", help="such as 0.0.0.0:7000; leave it out behind a firewall")
    add("--advertise", metavar="HOST:PORT", help="where others reach --listen; default: as they see it")
    add("--peers", nargs="+", default=[], metavar="HOST:PORT", help="other nodes; any one is enough")
    add("--min-nodes", type=integer(1), help="wait for this many before training; default: 1")


def check_flags(args: argparse.Namespace) -> None:
    if args.node is None and (args.listen or args.advertise or args.peers or args.min_nodes):
        raise InputError(
            "--listen, --advertise, --peers and --min-nodes are for an open network; give --node too"
        )
    if args.node is not None and not (args.listen or args.peers):
        raise InputError("--node needs --listen, --peers or both, or it could never meet another node")


@contextmanager
def connected(args: argparse.Namespace, places: int, topology: Any) -> Iterator[torchgt.OpenCommunicator]:
    """The secret comes from TORCHGT_SECRET alone, as a flag would show in the list of processes."""
    log, handler = logging.getLogger("torchgt"), logging.StreamHandler(sys.stdout)
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.INFO)
    addresses = {"listen": args.listen, "advertise": args.advertise, "peers": args.peers}
    try:
        with torchgt.connect(
            args.node, places, **addresses, topology=topology, min_nodes=args.min_nodes or 1
        ) as comm:
            yield comm
    except (torchgt.CommunicationError, ValueError) as error:
        raise InputError(str(error)) from error
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def train(
    module: nn.Module,
    comm: torchgt.OpenCommunicator,
    corpus: corpora.Corpus,
    args: argparse.Namespace,
    evaluate: Callable[[nn.Module, int], float],
) -> None:
    """`evaluate` is given the mean of the nodes that are present, which `module` holds in the end."""
    optimizer = local_steps.optimizer(args, module.parameters(), comm)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(gpt.warm_up_and_decay, steps=args.steps))
    state = {"model": module, "optimizer": optimizer, "schedule": schedule}
    torchgt.load_checkpoint(args.out / "checkpoints", state)
    start = torchgt.catch_up(state, comm)
    show(f"Node {comm.node} starts at step {start} of {args.steps}")
    # Seeded by the step too, or a node that returns would read the same batches again.
    batches = corpora.batches({comm.node: corpus}, args.batch_size, args.context, args.seed + start)
    every = math.ceil(args.steps / MEETINGS)

    for step in comm.steps(args.steps, meet_every=every):
        optimizer.zero_grad()
        language.next_token_loss(module, next(batches)[0]).backward()
        optimizer.step()
        schedule.step()

        if step % every == 0:
            loss = evaluate(torchgt.mean_model(module, comm), step)
            show(f"Step {step}: validation loss {loss:.3f}, with nodes {comm.present}")
            torchgt.save_checkpoint(args.out / "checkpoints", state)

    module.load_state_dict(torchgt.average_state_dict(module, comm))
    torchgt.save_checkpoint(args.out / "checkpoints", state)
    evaluate(module, args.steps)
