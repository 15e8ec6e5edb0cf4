"""What all benchmarks share: the command line, interleaved timing, tables and figures."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import platform
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Key = TypeVar("Key")
Value = TypeVar("Value")

# Okabe and Ito's palette, whose colors stay distinct for color-blind readers.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
OURS, THEIRS = COLORS[0], "#999999"


def parser(name: str, description: str | None, resumable: bool = False) -> argparse.ArgumentParser:
    """A command line with `--out`, `--quick` and, for a benchmark that uses `piece`, `--resume`."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--out", type=Path, default=Path("runs", name), metavar="DIR", help="for results (%(default)s)"
    )
    result.add_argument("--quick", action="store_true", help="a tiny run, whose figures mean nothing")
    if resumable:
        result.add_argument(
            "--resume", action="store_true", help="reuse what earlier runs into --out finished"
        )
    return result


def piece(args: argparse.Namespace, key: object, compute: Callable[[], Any]) -> Any:
    """What `compute` returns, through JSON. It is kept under `key`, for a run made in parts."""
    path = args.out / "pieces" / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
    if not (args.resume and path.exists()):
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def runs_folder(args: argparse.Namespace) -> Path:
    """Where `experiments.run` keeps its runs. Without --resume, those of earlier times are removed."""
    if not args.resume:
        shutil.rmtree(args.out / "runs", ignore_errors=True)
    return args.out


def count(text: str) -> int:
    """An argparse type for whole numbers from 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


@dataclass(frozen=True)
class Summary:
    """The median of some samples, and their quartiles. `f"{summary:.1f}"` gives "2.0 (1.9-2.3)"."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Iterable[float], scale: float = 1.0) -> Summary:
        return cls(*(scale * np.quantile(list(samples), [0.5, 0.25, 0.75])).tolist())

    def __format__(self, spec: str) -> str:
        return f"{self.median:{spec}} ({self.low:{spec}}-{self.high:{spec}})"


def ratio(samples: Sequence[float], baseline: Sequence[float]) -> Summary:
    """Taken round by round, so that a drift in the machine's speed cancels."""
    return Summary.of(ours / theirs for ours, theirs in zip(samples, baseline, strict=True))


def interleave(trials: Mapping[Key, Callable[[], Value]], rounds: int) -> dict[Key, list[Value]]:
    """Run each trial once a round and collect what it returns. Each round starts one trial further on."""
    keys = list(trials)
    results: dict[Key, list[Value]] = {key: [] for key in keys}
    for round_ in range(rounds):
        first = round_ % len(keys)
        for key in keys[first:] + keys[:first]:
            results[key].append(trials[key]())
    return results


def seconds(function: Callable[[], object], calls: int = 1) -> float:
    """The mean wall-clock time of a call."""
    began = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - began) / calls


def compare(
    functions: Mapping[Key, Callable[[], object]], rounds: int, calls: int = 1
) -> dict[Key, list[float]]:
    """Seconds a call, one sample a round, interleaved. An extra first round warms up and is dropped."""
    trials = {key: partial(seconds, function, calls) for key, function in functions.items()}
    return {key: samples[1:] for key, samples in interleave(trials, rounds + 1).items()}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown that also lines up in a terminal: the first column to the left, the rest to the right."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its panels row by row. `size` is that of one panel, in inches."""
    from matplotlib.figure import Figure  # slow to import, and no rank needs it

    result = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(result.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    return result, panels


def bars(
    axes: Axes,
    values: Mapping[str, Summary],
    ours: Iterable[str] = (),
    spec: str = ".0f",
    texts: Sequence[str] = (),
) -> None:
    """Labeled horizontal bars with quartiles, from the top down. Those named in `ours` are colored."""
    colored = set(ours)
    drawn = axes.barh(
        list(values),
        [value.median for value in values.values()],
        xerr=np.transpose([(each.median - each.low, each.high - each.median) for each in values.values()]),
        color=[OURS if name in colored else THEIRS for name in values],
        error_kw={"linewidth": 1},
    )
    axes.bar_label(
        drawn, texts or [f"{value.median:{spec}}" for value in values.values()], padding=3, fontsize=9
    )
    axes.yaxis.set_inverted(True)
    axes.margins(x=0.16)


def machine() -> str:
    """The hardware and software that a figure was measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )


def report(out: Path, name: str, text: str, data: Any, picture: Figure | None = None) -> None:
    """Print `text`, and write it to `name`.md beside the samples in `name`.json and `name`.png."""
    command = shlex.join(["python", *sys.argv])
    text = f"{text}\n\n`{command}` on {machine()}\n"
    print(text)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text)
    record = {"command": command, "machine": machine(), "data": data}
    (out / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    if picture is not None:
        picture.savefig(out / f"{name}.png", dpi=120)
    print(f"Results are in {out}")
