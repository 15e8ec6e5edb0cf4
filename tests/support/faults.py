"""Faults in real processes, scheduled by rank and step, with proof that each one fired."""

import itertools
import os
import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from tests.support.harness import run_ranks
from torchgt.comm._transports._gloo import GlooTransfer

SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


@dataclass(frozen=True)
class Fault:
    kind: str  # "kill" or "freeze"
    rank: int
    step: int
    mid_exchange: bool = False  # not before the step, but just after it has posted a send
    sends_before: int = 0  # the sends that come before that one


class Faults:
    """What each rank is given. Its loop calls ``at(rank, step)`` before every step."""

    def __init__(self, schedule, folder):
        self.schedule, self.folder = schedule, folder

    def at(self, rank, step):
        for fault in self.schedule:
            if (fault.rank, fault.step) == (rank, step):
                (self._arm if fault.mid_exchange else self._fire)(fault)

    def thaw(self, fault, after=0.0):
        """From another rank: wait for this freeze, and end it ``after`` some seconds."""
        until(self.record(fault).exists)
        time.sleep(after)
        pid = int(self.record(fault).read_text())
        # Repeated, as the record is written a moment before the process stops.
        until(lambda: self.record(fault, "thawed").exists() or os.kill(pid, signal.SIGCONT))

    def record(self, fault, event="fired"):
        return self.folder / f"{self.schedule.index(fault)}.{event}"

    def _arm(self, fault):
        post, sends = GlooTransfer._post, itertools.count()

        def post_and_fail(transfer, operation, *args):
            post(transfer, operation, *args)
            if operation.__name__ == "send" and next(sends) == fault.sends_before:
                GlooTransfer._post = post
                self._fire(fault)

        GlooTransfer._post = post_and_fail

    def _fire(self, fault):
        number = SIGNALS[fault.kind]
        self.record(fault, "partial").write_text(str(os.getpid()))
        self.record(fault, "partial").rename(self.record(fault))
        os.kill(os.getpid(), number)
        self.record(fault, "thawed").touch()


def until(condition, seconds=50):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.02)


def run_with_faults(worker, world_size, schedule, *args, may_fail=None, **options):
    """As ``run_ranks``, for ``worker(rank, faults, *args)``. It fails unless every fault has fired.

    By default the ranks that have a fault may fail. Pass ``may_fail=()`` to wait for one that is thawed.
    """
    may_fail = {fault.rank for fault in schedule} if may_fail is None else may_fail
    with tempfile.TemporaryDirectory(prefix="torchgt-faults-") as name:
        faults = Faults(list(schedule), Path(name))
        results = run_ranks(worker, world_size, faults, *args, may_fail=may_fail, **options)
        unfired = [fault for fault in schedule if not faults.record(fault).exists()]
    assert not unfired, f"these faults never fired: {unfired}"
    return results
