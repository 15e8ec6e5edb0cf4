"""Train with differential privacy as one member of a consortium, and report this site's epsilon.

    python recipes/private_site.py members.toml --key north.key

Each site takes a share of scikit-learn's handwritten digits, in place of data of its own. It may stop and
start again at any time: its epsilon counts every step that it has ever taken, and not only those that it has
saved.
"""

import argparse
import itertools
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from _common.cli import InputError, Parser, integer, make_folder, positive, show, write_json
from opacus import PrivacyEngine
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgt

TEST_IMAGES, MEETINGS = 297, 4


def keep_ledger(path: Path, accountant: Any, optimizer: torch.optim.Optimizer) -> None:
    """Put each step on disk before it is sent. A checkpoint would forget the steps that came after it."""
    if path.exists():
        try:
            accountant.history = [(float(a), float(b), int(c)) for a, b, c in json.loads(path.read_text())]
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{path} is damaged, so the privacy spent is unknown; restore it ({error})"
            ) from error

    def write(*_: object) -> None:
        with (draft := path.with_suffix(".new")).open("w") as file:
            print(json.dumps(accountant.history), file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(path)

    optimizer.register_step_pre_hook(write)  # Opacus has counted the step by then


def train(args: argparse.Namespace, comm: torchgt.OpenCommunicator) -> None:
    pixels, digits = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels, dtype=torch.float32) / 8 - 1, torch.tensor(digits)
    own = slice(TEST_IMAGES + comm.node % args.shares, None, args.shares)
    loader = DataLoader(TensorDataset(images[own], labels[own]), batch_size=args.batch_size)
    make_folder(out := args.out or Path(f"runs/private-{comm.node}"))

    model: Any = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    ours = torchgt.GTLoCo(torch.optim.SGD(model.parameters(), args.lr), 10, comm=comm)
    with warnings.catch_warnings(action="ignore"):  # of its generator, which torchgt replaces
        privacy = PrivacyEngine(accountant="rdp")
    model, optimizer, loader = privacy.make_private(
        module=model, optimizer=ours, data_loader=loader, noise_multiplier=args.noise, max_grad_norm=1.0
    )
    keep_ledger(out / "privacy.json", privacy.accountant, ours)

    state = {"model": model, "optimizer": optimizer}
    torchgt.load_checkpoint(out / "checkpoints", state)
    torchgt.catch_up(state, comm)
    batches, every = itertools.chain.from_iterable(itertools.repeat(loader)), -(-args.steps // MEETINGS)
    for step in comm.steps(args.steps, meet_every=every):
        x, y = next(batches)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
        if step % every == 0:
            torchgt.save_checkpoint(out / "checkpoints", state)
            show(f"Step {step}: epsilon {privacy.get_epsilon(args.delta):.2f}")

    torchgt.save_checkpoint(out / "checkpoints", state)
    mean = torchgt.mean_model(model, comm)
    accuracy = 100 * (mean(images[:TEST_IMAGES]).argmax(dim=1) == labels[:TEST_IMAGES]).float().mean().item()
    steps = sum(count for *_, count in privacy.accountant.history)
    epsilon = float(privacy.get_epsilon(args.delta))
    write_json(
        out / "results.json", {"epsilon": epsilon, "delta": args.delta, "steps": steps, "accuracy": accuracy}
    )
    show(f"This site took {steps} steps, at an epsilon of {epsilon:.2f} for a delta of {args.delta:g}")
    show(f"The mean model of nodes {comm.covered} gets {accuracy:.1f}% of the public test images right")


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(
        prog="private_site.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, shown = parser.add_argument, "default: %(default)s"
    add("members", type=Path, help="the members file")
    add("--key", type=Path, required=True, help="this site's private key")
    add("--noise", type=positive, default=3.0, help=f"Opacus's noise_multiplier; {shown}")
    add("--delta", type=positive, default=1e-4, help=shown)
    add("--steps", type=integer(1), default=200, help=shown)
    add("--lr", type=positive, default=0.3, help=shown)
    add("--batch-size", type=integer(1), default=64, help=shown)
    add("--shares", type=integer(1, 100), default=3, help=f"into which the images are divided; {shown}")
    add("--out", type=Path, metavar="DIR", help="it holds the ledger; default: runs/private-0 for node 0")
    with parser.parsed(argv) as args:
        if args.delta >= 1:
            raise InputError("--delta must be below 1, and should be below one over the number of records")
        try:
            with torchgt.join(args.members, args.key) as comm:
                train(args, comm)
        except (torchgt.CommunicationError, ValueError, OSError, FloatingPointError) as error:
            raise InputError(str(error)) from error


if __name__ == "__main__":
    main()
