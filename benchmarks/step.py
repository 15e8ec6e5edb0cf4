"""The time of `step()` alone on ResNet-18's parameters, against torch's SGD and AdamW (`foreach=True`).

Two ranks of one thread each run every row side by side. A neighbor's message has arrived before the clock
starts, as it has when a backward pass hides it, so this is the part of a step that overlap cannot hide.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
import torch.distributed as dist
from _harness import measuring, processes
from _harness.measuring import Summary
from _harness.optimizers import OPTIMIZERS, SMALL, parameters, resnet18_shapes

import torchgt

BASELINES = {"DSGD": "torch SGD", "GTSGD": "torch SGD", "GTAdam": "torch AdamW", "GTAdamW": "torch AdamW"}
BASELINES |= dict.fromkeys(["GTAdamW, Compact", "GTAdamW, Compact, clipped"], "torch AdamW")


def run_rank(shapes: Sequence[tuple[int, ...]], rounds: int) -> dict[str, list[float]]:
    only_me, everyone = dist.new_subgroups(1)[0], dist.group.WORLD
    rows: dict[str, tuple[str, dist.ProcessGroup | None]] = {}
    for name, baseline in BASELINES.items():
        rows[baseline] = baseline, only_me
        rows |= {f"{name}, one node": (name, only_me)} if "," not in name else {}
        rows[f"{name}, one neighbor"] = name, everyone
    trials = {}
    for label, (name, group) in rows.items():
        comm = torchgt.DistributedCommunicator(group=group)
        trials[label] = partial(time_step, OPTIMIZERS[name](parameters(shapes), comm=comm), comm)
    measuring.interleave(trials, 3)
    return measuring.interleave(trials, rounds)


def time_step(optimizer: torch.optim.Optimizer, comm: torchgt.Communicator) -> float:
    dist.barrier()
    seconds = measuring.seconds(optimizer.step)
    comm.wait()
    return seconds


def building(count: int, rounds: int) -> Summary:
    """The time to build `GTAdamW` with so many parameter groups, over that of torch's AdamW."""
    params = parameters([(4,)] * count)
    builders = {
        kind: lambda kind=kind: kind([{"params": [param]} for param in params])
        for kind in (torchgt.GTAdamW, torch.optim.AdamW)
    }
    return measuring.ratio(*measuring.compare(builders, rounds).values())


def main() -> None:
    args = measuring.parser("step", __doc__).parse_args()
    shapes, rounds = (SMALL, 3) if args.quick else (resnet18_shapes(), 30)
    by_rank = processes.launch(run_rank, 2, None, shapes, rounds)
    samples = {label: [each for rank in by_rank for each in rank[label]] for label in by_rank[0]}
    times = {label: Summary.of(each, 1e3) for label, each in samples.items()}
    rows = []
    for label, each in samples.items():
        baseline = BASELINES.get(label.partition(",")[0], label)
        rows.append([label, f"{times[label]:.1f}", f"{measuring.ratio(each, samples[baseline]):.2f}"])
    heading = (
        f"{sum(map(math.prod, shapes)):,} float32 parameters in {len(shapes)} tensors, with momentum, on one "
        f"thread. Median (quartiles) of {rounds} rounds on 2 ranks."
    )
    figure, (axes,) = measuring.figure(size=(6.4, 3.6))
    measuring.bars(axes, times, times.keys() - BASELINES.values(), ".1f")
    axes.set_xlabel("ms in step()")
    text = f"{heading}\n\n{measuring.table(['', 'ms', '/ torch'], rows)}"
    groups = 20 if args.quick else 2000
    text += f"\n\nBuilding GTAdamW with {groups:,} groups takes {building(groups, 5):.2f} times AdamW's time."
    measuring.report(args.out, "step", text, samples, figure)


if __name__ == "__main__":
    processes.run_main(main)
