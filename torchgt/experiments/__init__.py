"""Comparing methods on simulated networks: the loop, tuning, a clock, resuming, tables and figures.

It needs the `experiments` extra: `pip install "torchgt[experiments]"`.
"""

from ._clock import Clock
from ._problems._problem import Problem
from ._reports._results import Results
from ._sweep import run

__all__ = ["Clock", "Problem", "Results", "run"]
