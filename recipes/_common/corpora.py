"""Each node's own text: where it comes from, and the batches that are drawn from it."""

import sysconfig
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from _common import text_files
from _common.cli import InputError
from _common.jobs import Job

# Of the standard library. `pydoc_data` is English prose, and `encodings` is mostly tables.
PACKAGES = (
    *("asyncio", "pydoc_data", "email", "xml", "multiprocessing", "logging", "unittest", "importlib"),
    *("http", "urllib", "encodings", "concurrent", "collections", "xmlrpc", "html", "json"),
)
_MOST_NODES_A_PROCESS = 64


@dataclass(frozen=True)
class Source:
    """Where a node's text is, on the machine that runs that node."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.name.encode(errors="replace").decode()  # a file's name need not be valid Unicode

    def read(self) -> str:
        return text_files.read(self.path)


class Package(Source):
    def read(self) -> str:
        if not (files := sorted(self.path.rglob("*.py"), key=Path.as_posix)):
            raise InputError(f"this Python has no source files in {self.path}; give --data")
        return "\n".join(file.read_text("utf-8", "replace") for file in files)


@dataclass(frozen=True)
class Corpus:
    train: Tensor  # [tokens]
    validation: Tensor


def standard_library(nodes: int) -> list[Source]:
    if nodes > len(PACKAGES):
        raise InputError(f"the standard library has text for {len(PACKAGES)} nodes, not {nodes}; give --data")
    return [Package(Path(sysconfig.get_path("stdlib"), package)) for package in PACKAGES[:nodes]]


def find(data: Path, job: Job) -> list[Source]:
    """A source for every node of the network. A collective.

    If all processes see the same files, each entry of `data` is a node. Otherwise each process is a node, and
    those that see the same files take an entry each, or all of them if there is one such process.
    """
    with job.together():
        listing = _listing(data)
    views = job.gather((data.absolute(), listing))
    if all(other == listing for _, other in views):
        if not job.processes <= len(listing) <= job.processes * _MOST_NODES_A_PROCESS:
            raise InputError(
                f"--data {data} has text for {len(listing)} node(s), but {job.processes} process(es) can run "
                f"from {job.processes} to {job.processes * _MOST_NODES_A_PROCESS}; give each node one file, "
                "or one folder of files"
            )
        return [Source(data / name) for name in listing]
    sources = []
    for rank, (path, seen) in enumerate(views):
        sharers = [other for other, (_, theirs) in enumerate(views) if theirs == seen]
        if len(sharers) not in (1, len(seen)):
            raise InputError(
                f"ranks {sharers} see the same --data {path}, which has text for {len(seen)} node(s); give "
                "each of them one file, or one folder of files"
            )
        sources.append(Source(path / list(seen)[sharers.index(rank)] if len(sharers) == len(seen) else path))
    return sources


def _listing(data: Path) -> dict[str, int]:
    """The size of each entry, by name. Sizes tell apart machines whose files have the same names."""
    try:
        if data.is_file():
            return {"": text_files.size(data)}
        listing = {entry.name: text_files.size(entry) for entry in text_files.entries(data)}
    except OSError as error:
        raise InputError(f"--data: cannot read {error.filename}: {error.strerror}") from error
    if not listing:
        raise InputError(f"--data {data} is empty; put a text file or a folder in it for each node")
    return listing


def load(source: Source, encode: Callable[[str], Tensor], context: int) -> Corpus:
    """The last tenth of the text is held out."""
    tokens = encode(source.read())
    if (held_out := len(tokens) // 10) <= context:
        raise InputError(
            f"{source.path} has {len(tokens)} tokens, but a node needs {10 * (context + 1)} at a --context "
            f"of {context}; give it more text, or remove it"
        )
    return Corpus(tokens[:-held_out], tokens[-held_out:])


def batches(corpora: Mapping[int, Corpus], batch_size: int, context: int, seed: int) -> Iterator[Tensor]:
    """Endless `[nodes, batch_size, context + 1]` tokens, from corpora by node number."""
    # A generator for each node, so that the run does not depend on how processes share the nodes.
    streams = [
        (corpus.train.unfold(0, context + 1, 1), np.random.default_rng([seed, node]))
        for node, corpus in corpora.items()
    ]
    while True:
        yield torch.stack([each[draw.integers(len(each), size=batch_size)] for each, draw in streams]).long()


def validation_windows(corpus: Corpus, count: int, context: int) -> Tensor:
    """`[count, context + 1]` tokens, evenly spread over the held-out text; fewer if that is short."""
    windows = corpus.validation.unfold(0, context + 1, context)
    return windows[:: max(len(windows) // count, 1)][:count].long()
