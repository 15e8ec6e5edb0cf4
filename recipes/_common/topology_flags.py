"""The recipes' --topology: a name, or a file that `torchgt.topology.load` reads."""

import argparse
import os
from collections.abc import Callable, Iterable
from typing import Any

import torch

import torchgt
from _common.cli import InputError

# The library's messages advise on its own arguments.
_FLAGS = {"header=True": "--header", "header=False": "--no-header", "directed=True": "--directed"}


def add_flags(add: Callable[..., Any], default: str) -> None:
    add(
        "--topology",
        default=default,
        metavar="NAME|FILE",
        help=f"{', '.join(torchgt.topology.NAMES)}, or a file: an edge list (text or CSV), .graphml, .gml or "
        f".npy (default: {default})",
    )
    add("--directed", action="store_true", help="read the file's edge 'u v' as u sending to v")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the file's first row names its columns (default: tell from the file)",
    )


def name(args: argparse.Namespace) -> str | None:
    """The name of a built-in topology, or None for a file. Write ./ring for a file called ring."""
    text = args.topology.replace("-", "_")
    return text if text in torchgt.topology.NAMES else None


def label(args: argparse.Namespace) -> str:
    """What a figure's title calls the topology."""
    return text.replace("_", " ") if (text := name(args)) else os.path.basename(args.topology)


def make(args: argparse.Namespace, nodes: int, **options: Any) -> torchgt.Topology:
    """The named topology on `nodes` nodes, built with `options`, or the file's, which has its own size."""
    try:
        if (text := name(args)) is None:
            return torchgt.topology.load(args.topology, directed=args.directed, header=args.header)
        if args.directed or args.header is not None:
            raise InputError(f"--directed and --header are for a topology in a file, not for {args.topology}")
        return getattr(torchgt.topology, text)(nodes, **options)
    except FileNotFoundError as error:
        names = ", ".join(map(repr, torchgt.topology.NAMES))
        raise InputError(f"--topology: {args.topology!r} is neither a file nor one of {names}") from error
    except OSError as error:
        raise InputError(f"--topology: cannot read {args.topology}: {error.strerror or error}") from error
    except ValueError as error:
        raise _refusal(error) from error


def check(topology: torchgt.Topology, nodes: int | None, optimizers: Iterable[Callable[..., Any]]) -> None:
    """Find out before any training whether the size is as asked, and the optimizers take these weights."""
    if nodes not in (None, topology.num_nodes):
        raise InputError(f"--topology: the file has {topology.num_nodes} nodes, but this run has {nodes}")
    parameter = torch.zeros(topology.num_nodes, requires_grad=True)
    try:
        for optimizer in optimizers:
            optimizer([parameter], lr=0.1, comm=torchgt.MatrixCommunicator(topology))
    except ValueError as error:
        raise _refusal(error) from error


def _refusal(error: ValueError) -> InputError:
    message = " ".join(str(error).split())
    for argument, flag in _FLAGS.items():
        message = message.replace(argument, flag)
    return InputError(f"--topology: {message}")
