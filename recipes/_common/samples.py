"""Reading a user's labeled samples from a LIBSVM or CSV file."""

import bz2
import collections
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from _common import numerals, tables, text_files
from _common.cli import InputError
from _common.tables import BadFile, class_name

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# A label and one index:value pair after another, at the start of a line. "1 10:30 AM" is no such line.
_LIBSVM = re.compile(r"\s*[-+]?[\d.][-+\w.,]*(\s+(qid|\d+):[^\s:,;]+)+\s*(#|$)")
_LINES_AT_ONCE = 500  # while looking for the one that scikit-learn refused


@dataclass(frozen=True)
class Samples:
    """Float64 features, dense or sparse, and for each row 0 or 1, whose names are `classes`."""

    features: Any
    targets: np.ndarray
    classes: Sequence[str]
    origin: str  # where the labels were found
    left_out: Sequence[str] = ()  # the names of a CSV file's columns of text

    def normalized(self) -> "Samples":
        """Rows of norm 1, as in most papers. Dense columns are standardized first, as their units differ."""
        x = self.features
        if not sparse.issparse(x):
            x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        norms = np.sqrt((x * x).sum(axis=1))
        return replace(self, features=sparse.diags_array(1 / np.where(norms > 0, norms, 1)) @ x)


def read(path: Path, label: str | None = None, classes: Sequence[str] | None = None) -> Samples:
    """`label` names a CSV file's column of labels, and `classes` the two of them to keep."""
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            text = text_files.decode(file.read())[0]
        lines = text.split("\n")
        if not _is_libsvm(lines):
            table = tables.read(lines, label, classes)
            found = _two_classes(table.features, table.labels, table.origin, classes)
            return replace(found, left_out=table.left_out)
        if label is not None:
            raise BadFile("a LIBSVM file has its labels first, so leave out --label")
        return _two_classes(*_read_libsvm(lines), "the first column", classes)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    except text_files.NotText as error:
        raise InputError(f"{path} is not a LIBSVM or CSV file, as it is no text ({error})") from error
    except BadFile as error:
        raise InputError(f"{path}: {error}") from None


Labels = list[tuple[int, str]]
"""Each sample's line and label."""


def _is_libsvm(lines: list[str]) -> bool:
    """A CSV file's row may pass for one of its lines, as "0.5,1,2024-03-01 10:30" does, but has commas."""
    sample = [line for line in lines[:100] if line.partition("#")[0].strip()]
    return any(map(_LIBSVM.match, sample)) and 2 * sum(
        "," in line.partition("#")[0] for line in sample
    ) <= len(sample)


def _read_libsvm(lines: list[str]) -> tuple[Any, Labels]:
    from sklearn.datasets import load_svmlight_file  # slow to import

    def parse(some: list[str]) -> Any:
        features, labels = load_svmlight_file(io.BytesIO("\n".join(some).encode()))
        if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
            raise ValueError("it has a NaN or an infinity")
        return features, labels

    def complaint(some: list[str]) -> str:
        try:
            parse(some)
        except (ValueError, OverflowError) as error:
            return str(error).rstrip(".")
        return ""

    try:
        features, labels = parse(lines)
    except (ValueError, OverflowError):
        first = next(
            i for i in range(0, len(lines), _LINES_AT_ONCE) if complaint(lines[i : i + _LINES_AT_ONCE])
        )
        bad = next(i for i in range(first, len(lines)) if complaint([lines[i]]))
        raise BadFile(
            f"line {bad + 1} ({lines[bad][:40]!r}) is not a label followed by rising index:value pairs, as "
            f"in '1 3:0.5 7:2' ({complaint([lines[bad]])})"
        ) from None
    numbers = [number for number, line in enumerate(lines, 1) if line.partition("#")[0].strip()]
    return sparse.csr_array(features), list(zip(numbers, map(str, labels.tolist()), strict=True))


def _two_classes(features: Any, labels: Labels, origin: str, classes: Sequence[str] | None) -> Samples:
    spellings = {label: class_name(label) for label in dict.fromkeys(label for _, label in labels)}
    # "Yes" and "yes" are one class, unless only their case tells the classes apart.
    first = {name.casefold(): name for name in reversed(spellings.values())}

    def spelled(label: str) -> str:
        name = spellings.get(label) or class_name(label)
        return first.get(name.casefold(), name) if len(first) > 1 else name

    names = np.array([spelled(label) for _, label in labels])
    counts = collections.Counter(names.tolist())
    if "" in counts:
        raise BadFile(f"line {labels[names.tolist().index('')][0]} has no label in {origin}")
    listed = ", ".join(map(repr, list(counts)[:6])) + ", ..." * (len(counts) > 6)
    if classes is None and len(counts) != 2:
        rare = counts.most_common()[-1][0]
        raise BadFile(
            f"it needs two classes, but {origin} has {len(counts)} ({listed}), such as {rare!r} on line "
            f"{labels[names.tolist().index(rare)][0]}. Choose two with --classes, or another column "
            "with --label"
        )
    pair = [spelled(each) for each in classes] if classes else sorted(counts, key=_rank)
    if pair[0] == pair[1] or not set(pair) <= counts.keys():
        raise BadFile(f"--classes needs two different labels from {origin}, which has {listed}")
    kept = np.flatnonzero(np.isin(names, pair))
    return Samples(features[kept], (names[kept] == pair[1]).astype(np.float64), pair, origin)


def _rank(name: str) -> tuple[float, str, str]:
    return numerals.readings(name).get(".", 0), name.casefold(), name
