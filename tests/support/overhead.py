"""Costs that no test is about, and that add up over the suite's millions of tiny steps."""

import os

from torch.autograd import profiler

_enter = profiler.record_function.__enter__


def _enter_only_if_profiled(label):
    label.run_callbacks_on_exit = profiler._is_profiler_enabled
    return _enter(label) if profiler._is_profiler_enabled else label


def skip_profiler_labels():
    """torch labels every `step` and `zero_grad` for a profiler, even when none is running."""
    profiler.record_function.__enter__ = _enter_only_if_profiled


def take_longer_turns():
    """With more threads than cores, one that wakes would often displace the one whose lock it needs."""
    if hasattr(os, "SCHED_BATCH"):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
