"""What the benchmarks borrow from the recipes, whose folder is not on a benchmark's import path."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "recipes"))

import two_sites
from _common import corpora, fashion, gpt, language, pretrained
from _common.cli import InputError, positive
from _common.jobs import Job

__all__ = [
    "InputError",
    "Job",
    "corpora",
    "fashion",
    "gpt",
    "language",
    "positive",
    "pretrained",
    "two_sites",
]
