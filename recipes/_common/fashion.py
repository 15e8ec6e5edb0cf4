"""Fashion-MNIST, and two small models for it."""

import gzip
import math
import shutil
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset
from torchvision.datasets import FashionMNIST

from _common.cli import InputError
from torchgt.experiments import Problem

TOPOLOGY = "one_peer_exponential"
_MEAN, _DEVIATION = 0.286, 0.353  # of the training set's pixels, on a scale of 0 to 1


@dataclass(frozen=True)
class Data:
    train: TensorDataset  # standardized images [images, 1, 28, 28], and labels
    test: TensorDataset

    def problem(self, model: Callable[[], nn.Module], **options: Any) -> Problem:
        return Problem(model, self.train, cross_entropy, test=self.test, **options)


def cosine(steps: int) -> Callable[[int], float]:
    return lambda step: (1 + math.cos(math.pi * step / steps)) / 2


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
