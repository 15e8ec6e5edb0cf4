"""Fashion-MNIST, a small CNN for it, and one training run on nodes that hold different classes."""

import gzip
import math
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset
from torchvision.datasets import FashionMNIST

import torchgt
from _common.cli import InputError
from _common.jobs import Job
from torchgt.data import StackedLoader, split

_MEAN, _DEVIATION = 0.286, 0.353  # of the training set's pixels, on a scale of 0 to 1
_EVALUATIONS = 10  # in a run


@dataclass(frozen=True)
class Data:
    train: TensorDataset  # standardized images [images, 1, 28, 28], and labels
    test: TensorDataset


@dataclass(frozen=True)
class Setting:
    """What all the runs of a comparison share."""

    nodes: int = 16
    topology: str | torchgt.Topology = "one_peer_exponential"
    split: Any = "label"  # `by` and `alpha` of torchgt.data.split
    alpha: float | None = None
    steps: int = 1500
    batch_size: int = 32  # on each node


@dataclass
class Run:
    """The network's mean model during and after a run. Accuracies are in percent."""

    steps: list[int] = field(default_factory=list)
    test_accuracy: list[float] = field(default_factory=list)
    consensus_error: list[float] = field(default_factory=list)
    train_accuracy: float = 0.0
    bytes_sent: float = 0.0  # by the mean node; all-reduce is not counted
    diverged: bool = False


def load(folder: Path, download: bool = False) -> Data:
    """Read the four idx files, gzipped or not, in `folder` or in `FashionMNIST/raw` under it."""
    raw = folder / "FashionMNIST" / "raw"
    try:
        if download:
            FashionMNIST(folder, download=True)
        # torchvision reads only its own layout, unpacked, and a shared folder is often read-only.
        with tempfile.TemporaryDirectory() as root:
            _unpack(raw if raw.is_dir() else folder, Path(root, "FashionMNIST", "raw"))
            train, test = FashionMNIST(root), FashionMNIST(root, train=False)
    except (OSError, EOFError, zlib.error, RuntimeError, ValueError, TypeError, AssertionError) as error:
        reason = " ".join(str(error).split()) or "not in idx format"
        raise InputError(f"cannot load Fashion-MNIST from {folder} ({reason}); fetch it again") from error
    return Data(_standardized(train, folder), _standardized(test, folder))


def _unpack(source: Path, target: Path) -> None:
    target.mkdir(parents=True)
    for packed, _ in FashionMNIST.resources:
        name = packed.removesuffix(".gz")
        if (source / name).is_file():
            shutil.copyfile(source / name, target / name)
        elif (source / packed).is_file():
            (target / name).write_bytes(gzip.decompress((source / packed).read_bytes()))
        else:
            raise InputError(f"found no {name} or {packed} in {source}; check --data, or add --download")


def _standardized(dataset: FashionMNIST, folder: Path) -> TensorDataset:
    images, labels = dataset.data, dataset.targets
    if images.shape != (len(labels), 28, 28) or (labels > 9).any():
        raise InputError(f"{folder} does not hold 28 x 28 images with a label 0 to 9 each; check --data")
    return TensorDataset(images[:, None].float().div_(255).sub_(_MEAN).div_(_DEVIATION), labels)


def make_model() -> nn.Module:
    """7,802 parameters. Strides stand in for pooling, so that 16 copies train in seconds on one core."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 4, stride=4),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 3 * 3, 10),
    )


def make_mlp() -> nn.Module:
    """50,890 parameters."""
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def train(
    optimizer_class: Callable[..., torch.optim.Optimizer],
    options: Mapping[str, Any],
    data: Data,
    setting: Setting,
    job: Job,
    seed: int = 0,
    new_model: Callable[[], nn.Module] = make_model,
) -> Run:
    """Train with `optimizer_class(parameters, **options)`, its step size decaying on a cosine.

    One of torch's own optimizers trains a single model on all nodes' batches, which is all-reduce. Any other
    gets a model for each node, and `comm`. The seed fixes the split, the first model and the batches.
    """
    comm = job.communicator(torchgt.topology.as_topology(setting.topology, setting.nodes))
    shards = split(data.train, setting.nodes, setting.split, alpha=setting.alpha, seed=seed)
    loader = StackedLoader(shards, setting.batch_size, nodes=comm.nodes, seed=seed)
    torch.manual_seed(seed)
    model = new_model().to(job.device)

    if getattr(optimizer_class, "__module__", "").startswith("torch.optim"):
        models = None
        optimizer = optimizer_class(model.parameters(), **options)
        replica = DistributedDataParallel(model) if job.processes > 1 else model
        # DDP takes the mean over processes, which may hold different numbers of nodes.
        loss = partial(_pooled_loss, replica, len(comm.nodes) * job.processes / comm.num_nodes)
    else:
        models = torchgt.StackedModule(model, len(comm.nodes))
        optimizer = optimizer_class(models.parameters(), comm=comm, **options)
        loss = partial(_stacked_loss, models)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, setting.steps)

    run, sent = Run(), 0  # in steps, and not for evaluation
    batches: Iterator[list[Tensor]] = islice(chain.from_iterable(repeat(loader)), setting.steps)
    for step, (images, labels) in enumerate(batches, 1):
        optimizer.zero_grad()
        loss(images.to(job.device), labels.to(job.device)).backward()
        is_due = step % math.ceil(setting.steps / _EVALUATIONS) == 0 or step == setting.steps
        try:
            before = comm.bytes_sent
            optimizer.step()
            if is_due:
                comm.wait()
            sent += comm.bytes_sent - before
            if is_due and models is not None:
                model.load_state_dict(torchgt.average_state_dict(models, comm))
        except FloatingPointError:
            run.diverged = True
            return run
        schedule.step()

        if is_due:
            spread = 0.0 if models is None else torchgt.consensus_error(models, comm)
            score = accuracy(model, data.test)
            # The optimizers skip gradients that overflow, so a lost run's parameters may well be finite.
            # Every process has the same mean model, and all of them stop together.
            if not math.isfinite(spread + score):
                run.diverged = True
                return run
            run.steps.append(step)
            run.consensus_error.append(spread)
            run.test_accuracy.append(score)
    score = accuracy(model, data.train)
    run.diverged = math.isnan(score)
    run.train_accuracy = 0.0 if run.diverged else score
    run.bytes_sent = comm.average(torch.full((len(comm.nodes),), sent / len(comm.nodes))).item()
    return run


@torch.no_grad()
def accuracy(model: nn.Module, dataset: TensorDataset) -> float:
    """In percent, or NaN if the model's outputs overflow."""
    device, (images, labels) = next(model.parameters()).device, dataset.tensors
    logits = torch.cat([model(batch.to(device)).cpu() for batch in images.split(1000)])
    correct = int((logits.argmax(dim=1) == labels).sum())
    return 100 * correct / len(labels) if logits.isfinite().all() else math.nan


def _pooled_loss(model: nn.Module, weight: float, images: Tensor, labels: Tensor) -> Tensor:
    return weight * cross_entropy(model(images.flatten(0, 1)), labels.flatten())


def _stacked_loss(models: torchgt.StackedModule, images: Tensor, labels: Tensor) -> Tensor:
    return models.loss(cross_entropy, models(images), labels)
