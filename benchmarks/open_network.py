"""An open network in real processes, over encrypted links. It needs Linux.

soak       hundreds of kills, freezes and returns: hangs, wrong answers and leaks. Any sets the exit code
loco-soak  the same with GTLoCo
thin-link  GTLoCo on the race's task and thin link: calm, with a slow node, and with restarts. It needs root
two-sites  the tutorial over 20 Mbit/s and 50 ms, with a restart. It needs root and torchgt[transformers]
pace       what a fault every 30 s costs the other nodes
slow-node  a GPT with one slow node, against training in lockstep
churn      the GPT's final loss with nodes coming and going
broken     what one member that breaks costs the other seven's GPT, in simulated time
memory     what each link holds
newcomer   the time to catch up at distilgpt2's size, on a limited link, which needs root
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from _harness import fortunes, measuring, processes
from _harness.measuring import count
from _harness.recipes import gpt, positive
from _open import broken, costs, faults, thin_link, training, two_sites

PARTS = (
    "soak",
    "loco-soak",
    "thin-link",
    "two-sites",
    "pace",
    "slow-node",
    "churn",
    "memory",
    "newcomer",
    "broken",
)


def main() -> None:
    parser = measuring.parser("open_network", __doc__, resumable=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="(all)")
    add("--faults", type=count, default=200, help="in the soak (200)")
    add("--pace-faults", type=count, default=6, help="(6)")
    add("--seed", type=int, default=0, help="of the faults (0)")
    add("--seeds", type=count, default=3, help="for churn (3)")
    add("--target", type=positive, default=2.6, help="the loss to reach with a slow node (2.6)")
    add("--mbit", type=count, default=1000, help="of the newcomer's link (1000)")
    add("--model", default="distilbert/distilgpt2", help="at the two sites; or a folder (%(default)s)")
    add("--fortunes", type=Path, default=fortunes.FOLDER, metavar="DIR", help="(%(default)s)")
    if quick := parser.parse_args().quick:
        parser.set_defaults(faults=3, pace_faults=1, seeds=1, target=5.4)
    args = parser.parse_args()
    try:
        if {"slow-node", "churn", "thin-link", "two-sites", "broken"} & set(args.parts):
            fortunes.load(args.fortunes, broken.NODES if "broken" in args.parts else training.NODES)
    except ValueError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    job = training.Job(args.fortunes, gpt.Size(), steps=400, lr=0.0035, seed=1, step_time=0.08)
    job = replace(job, size=gpt.Size(1, 32), steps=40, step_time=0.02) if quick else job
    parts: dict[str, Callable[[], tuple[str, Any]]] = {
        "soak": lambda: faults.soak(args.faults, quick, args.seed),
        "loco-soak": lambda: faults.soak(args.faults, quick, args.seed, sync_every=4),
        "thin-link": lambda: thin_link.measure(args),
        "two-sites": lambda: two_sites.measure(args),
        "pace": lambda: faults.pace(args.pace_faults, quick, args.seed),
        "slow-node": lambda: training.slow_node(args, job, args.target),
        "churn": lambda: training.churn(args, replace(job, steps=200 if quick else 600), args.seeds),
        "memory": lambda: costs.memory(*(10**5, 0.0) if quick else (10**7, 0.5)),
        "broken": lambda: broken.measure(args),
        "newcomer": lambda: costs.newcomer(10**5 if quick else costs.DISTILGPT2, args.mbit),
    }
    results = {name: parts[name]() for name in args.parts}
    text = "\n\n".join(text for text, _ in results.values())
    measuring.report(args.out, "open_network", text, {name: data for name, (_, data) in results.items()})
    if not all(data["right"] for name, (_, data) in results.items() if name.endswith("soak")):
        sys.exit(1)


if __name__ == "__main__":
    processes.run_main(main)
