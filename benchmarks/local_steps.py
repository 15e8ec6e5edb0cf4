"""What `GTLoCo` adds to fused AdamW on ResNet-18's parameters: time, memory and bits.

Two ranks of one thread each run every row side by side. A partner's messages have arrived before the clock
starts, as they have when a backward pass hides them. A sample is the mean over one whole round.
"""

import gc
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from _harness import measuring, processes
from _harness.measuring import Summary
from _harness.optimizers import SMALL, parameters, resnet18_shapes
from torch.profiler import ProfilerActivity, profile

import torchgt

BASELINE = "fused AdamW"
ROWS: dict[str, dict[str, Any] | None] = {
    BASELINE: None,
    "GTLoCo": {},
    "GTLoCo, clipped": {"max_grad_norm": 1.0},
    "GTLoCo, sync_every=100": {"sync_every": 100},
}


class Contender:
    def __init__(self, name: str, shapes: Sequence[tuple[int, ...]]) -> None:
        self.params, self.comm, self._options = (
            parameters(shapes),
            torchgt.DistributedCommunicator(),
            ROWS[name],
        )
        self.period = (self._options or {}).get("sync_every", 30)
        self._generator = torch.Generator().manual_seed(dist.get_rank())
        self._gradients = [torch.randn(shape, generator=self._generator) for shape in shapes]

    def build(self) -> Callable[[], float]:
        """Returns what takes one round, and gives its mean seconds a step."""
        optimizer: Any = torch.optim.AdamW(self.params, fused=True)
        if self._options is not None:
            optimizer = torchgt.GTLoCo(optimizer, comm=self.comm, **self._options)
        return lambda: sum(self._step(optimizer) for _ in range(self.period)) / self.period

    def _step(self, optimizer: Any) -> float:
        for param, gradient in zip(self.params, self._gradients, strict=True):
            assert param.grad is not None
            param.grad.copy_(gradient)
        self.comm.wait()
        dist.barrier()
        return measuring.seconds(optimizer.step)


def costs(name: str, shapes: Sequence[tuple[int, ...]]) -> dict[str, float]:
    """The peak of all bytes allocated since the optimizer was built, and the bytes sent in a steady step."""
    contender = Contender(name, shapes)
    gc.collect()  # or an earlier row's tensors, freed meanwhile, would lower the peak
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        (take_round := contender.build())()
        contender.comm.wait()  # torch corrupts its memory if a transfer that it is recording outlives it
    before = contender.comm.bytes_sent
    take_round()
    contender.comm.close()
    assert profiler.profiler is not None
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    peak = max(itertools.accumulate(event.nbytes() for event in events if event.name() == "[memory]"))
    return {"peak": peak, "sent": (contender.comm.bytes_sent - before) / contender.period}


def run_rank(shapes: Sequence[tuple[int, ...]], rounds: int) -> dict[str, dict[str, Any]]:
    results: dict[str, dict[str, Any]] = {name: costs(name, shapes) for name in ROWS}
    trials = {name: Contender(name, shapes).build() for name in ROWS}
    measuring.interleave(trials, 1)
    for name, seconds in measuring.interleave(trials, rounds).items():
        results[name]["seconds"] = seconds
    return results


def main() -> None:
    args = measuring.parser("local_steps", __doc__).parse_args()
    shapes, rounds = (SMALL, 2) if args.quick else (resnet18_shapes(), 7)
    results, size = processes.launch(run_rank, 2, None, shapes, rounds)[0], sum(map(math.prod, shapes))
    baseline = results[BASELINE]
    rows = [
        [
            name,
            f"{Summary.of(each['seconds'], 1e3):.1f}",
            f"{measuring.ratio(each['seconds'], baseline['seconds']):.2f}",
            f"{(each['peak'] - baseline['peak']) / (4 * size):.2f}",
            f"{8 * each['sent'] / size:.3f}",
        ]
        for name, each in results.items()
    ]
    header = ["", "ms a step", "/ fused AdamW", "more copies of the model", "bits a parameter and step"]
    heading = f"{size:,} float32 parameters on 2 ranks of one thread. Median (quartiles) of {rounds} rounds."
    measuring.report(args.out, "local_steps", f"{heading}\n\n{measuring.table(header, rows)}", results)


if __name__ == "__main__":
    processes.run_main(main)
