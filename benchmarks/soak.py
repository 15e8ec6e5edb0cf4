"""Kill or freeze a random node at a random moment, many times over, and count hangs and wrong answers.

Each run is 8 gloo processes on a cube, with GTSGD on quadratics. With on_failure="continue", every survivor
must end within 1e-20 of the optimum of the remaining data. With "raise", every one must get a
CommunicationError from a step that left it unchanged. The count to expect is zero; any other sets the exit
code.
"""

import os
import random
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from _harness import measuring, processes

import torchgt

NODES, STEPS, HANG_SECONDS = 8, 250, 120
MODES = ("continue", "raise")
SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


class Plan:
    """All that is random in one run."""

    def __init__(self, seed: int) -> None:
        draws = random.Random(seed)
        self.fault, self.victim = draws.choice(list(SIGNALS)), draws.randrange(NODES)
        self.step, self.delay = draws.randrange(1, 30), draws.uniform(0, 0.02)
        self.options: dict[str, Any] = draws.choice([{}, {"overlap": False}, {"adapt_then_combine": True}])
        generator = torch.Generator().manual_seed(seed)
        self.curvatures = 0.8 + 0.2 * torch.rand(NODES, 20, generator=generator, dtype=torch.float64)
        self.targets = torch.randn(NODES, 20, generator=generator, dtype=torch.float64)
        self.survivors = [node for node in range(NODES) if node != self.victim]

    def optimum(self) -> torch.Tensor:
        curvatures, targets = self.curvatures[self.survivors], self.targets[self.survivors]
        return (curvatures * targets).sum(dim=0) / curvatures.sum(dim=0)


def train(rank: int, plan: Plan, on_failure: str, timeout: float) -> bool:
    """Whether this survivor ended as it should."""
    comm = torchgt.DistributedCommunicator(
        "hypercube", timeout=timedelta(seconds=timeout), on_failure=on_failure
    )
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=0.15, comm=comm, **plan.options)
    for step in range(STEPS):
        if rank == plan.victim and step == plan.step:
            threading.Timer(plan.delay, os.kill, (os.getpid(), SIGNALS[plan.fault])).start()
        if rank == plan.victim and step == 50:
            time.sleep(
                HANG_SECONDS
            )  # on a fast machine, the fault must still leave the others time to converge
        x.grad = plan.curvatures[rank] * (x.detach() - plan.targets[rank])
        before = [each.clone() for each in (x.detach(), *optimizer.state[x].values())] if step else []
        try:
            optimizer.step()
        except torchgt.CommunicationError:
            after = x, *optimizer.state[x].values()
            return on_failure == "raise" and step > 0 and all(map(torch.equal, before, after))
    errors = [(each - plan.optimum()).square().sum() for each in (x, comm.average(x))]
    comm.close()
    return on_failure == "continue" and bool(max(errors) < 1e-20) and comm.present == plan.survivors


def rank_main(seed: int, on_failure: str, timeout: float) -> None:
    warnings.filterwarnings("ignore", ".*stopped answering")
    dist.barrier()
    os._exit(0 if train(dist.get_rank(), Plan(seed), on_failure, timeout) else 1)


def run_once(seed: int, on_failure: str, timeout: float) -> str:
    with processes.started(rank_main, NODES, None, seed, on_failure, timeout) as job:
        deadline, survivors = time.monotonic() + HANG_SECONDS, Plan(seed).survivors
        for rank in survivors:
            job.running[rank].join(max(deadline - time.monotonic(), 0))
        codes = {job.running[rank].exitcode for rank in survivors}
    return "hangs" if None in codes else "right" if codes == {0} else "wrong"


def main() -> None:
    parser = measuring.parser("soak", __doc__)
    parser.add_argument("--runs", type=measuring.count, default=100, help="for each mode (%(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the first run; each next one adds 1")
    parser.add_argument("--timeout", type=measuring.count, default=2, help="in seconds (%(default)s)")
    parser.add_argument("--on-failure", nargs="+", choices=MODES, default=MODES, help="(both)")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + (1 if args.quick else args.runs))
    outcomes: dict[str, list[str]] = {mode: [] for mode in args.on_failure}
    for seed in seeds:
        for on_failure, found in outcomes.items():
            found.append(run_once(seed, on_failure, args.timeout))
            print(f"seed {seed}, {Plan(seed).fault}, {on_failure}: {found[-1]}", file=sys.stderr)
    faults = Counter(Plan(seed).fault for seed in seeds)
    rows = [
        [on_failure, faults["kill"], faults["freeze"], *map(found.count, ("right", "wrong", "hangs"))]
        for on_failure, found in outcomes.items()
    ]
    text = measuring.table(["on_failure", "kills", "freezes", "right", "wrong", "hangs"], rows)
    measuring.report(args.out, "soak", text, outcomes)
    sys.exit(any(set(found) != {"right"} for found in outcomes.values()))


if __name__ == "__main__":
    processes.run_main(main)
