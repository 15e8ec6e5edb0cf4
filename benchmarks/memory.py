"""An optimizer's memory with one neighbor: its peak, what a steady step allocates, and any growth.

The first two count every tensor that torch allocates, beyond ResNet-18's parameters and their gradients.
Growth is that of the whole process, over many steps on a small model.
"""

import gc
import itertools
import math
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from _harness import measuring, processes
from _harness.measuring import Summary
from _harness.optimizers import OPTIMIZERS, SMALL, parameters, resnet18_shapes, stepper
from torch.profiler import ProfilerActivity, profile, record_function

import torchgt

FIRST_STEPS = 3


def allocations(name: str, shapes: Sequence[tuple[int, ...]]) -> dict[str, float]:
    """Bytes at the peak since the optimizer was built, and bytes allocated by one steady step."""
    params, comm = parameters(shapes), torchgt.DistributedCommunicator()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        step = stepper(OPTIMIZERS[name](params, comm=comm))
        repeat(step, FIRST_STEPS)
        with record_function("steady"):
            step()
        comm.wait()  # torch corrupts its memory if a transfer that it is recording outlives the profiler
    comm.close()
    assert profiler.profiler is not None
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    steady = next(event.start_ns() for event in events if event.name() == "steady")
    changes = [(event.start_ns(), event.nbytes()) for event in events if event.name() == "[memory]"]
    return {
        "peak": max(itertools.accumulate(size for _, size in changes)),
        "allocated": sum(size for when, size in changes if when >= steady and size > 0),
    }


def growth(name: str, steps: int) -> dict[str, float]:
    comm = torchgt.DistributedCommunicator()
    step = stepper(OPTIMIZERS[name](parameters(SMALL), comm=comm))
    repeat(step, steps // 10)
    before = usage()
    repeat(step, steps)
    after = usage()
    comm.close()
    return {key: after[key] - before[key] for key in before}


def usage() -> dict[str, float]:
    """Resident bytes, which only Linux tells, and the blocks that Python objects hold."""
    gc.collect()
    statm = Path("/proc/self/statm")
    resident = int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") if statm.exists() else math.nan
    return {"resident": resident, "blocks": sys.getallocatedblocks()}


def repeat(function: Callable[[], object], times: int) -> None:
    for _ in range(times):
        function()


def run_rank(name: str, shapes: Sequence[tuple[int, ...]], steps: int) -> dict[str, float]:
    # Growth goes first, as the large tensors would leave free memory behind for a leak to hide in.
    return growth(name, steps) | allocations(name, shapes)


def main() -> None:
    args = measuring.parser("memory", __doc__, resumable=True).parse_args()
    shapes, steps = ([(512, 256), *SMALL], 20) if args.quick else (resnet18_shapes(), 10_000)
    model = 4 * sum(map(math.prod, shapes))
    results = {}
    for name in OPTIMIZERS:
        run = partial(processes.launch, run_rank, 2, None, name, shapes, steps)
        results[name] = measuring.piece(args, (name, steps), run)[0]
    rows = [
        [
            name,
            f"{each['peak'] / model:.2f}",
            f"{each['allocated']:,}",
            f"{each['resident'] / 1024:.0f}",
            each["blocks"],
        ]
        for name, each in results.items()
    ]
    header = ["", "peak / model", "bytes allocated a step", "growth, kB", "growth, Python blocks"]
    heading = f"{model / 1e6:.1f} MB on 2 ranks, with momentum except for Adam. Growth over {steps:,} steps."
    figure, (axes,) = measuring.figure(size=(6.4, 3.0))
    peaks = {name: Summary.of([each["peak"] / model]) for name, each in results.items()}
    measuring.bars(axes, peaks, [name for name in peaks if not name.startswith("torch")], ".1f")
    axes.set_xlabel("peak memory of the optimizer, in multiples of the model")
    measuring.report(args.out, "memory", f"{heading}\n\n{measuring.table(header, rows)}", results, figure)


if __name__ == "__main__":
    processes.run_main(main)
