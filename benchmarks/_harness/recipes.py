"""What the benchmarks borrow from the recipes, whose folder is not on a benchmark's import path."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "recipes"))

import link_rules
import two_sites
from _common import corpora, fashion, gpt, language, pretrained
from _common.cli import InputError, positive

__all__ = [
    "InputError",
    "corpora",
    "fashion",
    "gpt",
    "language",
    "link_rules",
    "positive",
    "pretrained",
    "two_sites",
]
