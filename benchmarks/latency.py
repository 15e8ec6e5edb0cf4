"""The time of a step over links with delay: for a tiny model, and for a GPT of a million parameters.

Each link is first checked with an echo and a bulk transfer. The tiny model's step shows how many trips over
the link it takes. This is the time of a step alone, and says nothing of how many steps a method needs.
"""

import socket
import statistics
import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from _harness import limited_links, measuring, processes
from _harness.measuring import count
from _harness.recipes import gpt, language
from _harness.relay import LongLink
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import torchgt
from torchgt.compression import Compact

Setup = tuple[nn.Module, torch.optim.Optimizer]

GPT, TOKENS = gpt.Size(layers=5, width=128), 512
ALONE, WARM_UP, PORT = "No communication", 4, 7000
LINKS = [LongLink(100, 25, 2), LongLink(20, 75, 5), LongLink(1000, 1)]


def alone(model: nn.Module) -> Setup:
    return model, torch.optim.AdamW(model.parameters(), fused=True)


def ddp(model: nn.Module, hook: Any = None, state: Callable[[], Any] = lambda: None) -> Setup:
    # One bucket: each more would add the trips of an all-reduce, and PowerSGD's hook needs it on gloo.
    wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, bucket_cap_mb=1024)
    if hook is not None:
        wrapped.register_comm_hook(state(), hook)
    return alone(wrapped)


def ours(model: nn.Module, **options: Any) -> Setup:
    return model, torchgt.GTAdamW(model.parameters(), comm=torchgt.DistributedCommunicator(), **options)


_RANK_4 = partial(powerSGD_hook.PowerSGDState, None, matrix_approximation_rank=4, start_powerSGD_iter=2)
CONTENDERS: dict[str, Callable[[nn.Module], Setup]] = {
    ALONE: alone,
    "DDP": ddp,
    "DDP, fp16 hook": partial(ddp, hook=default_hooks.fp16_compress_hook),
    "DDP, PowerSGD rank 4": partial(ddp, hook=powerSGD_hook.powerSGD_hook, state=_RANK_4),
    "GTAdamW": ours,
    "GTAdamW, Compact(4)": partial(ours, compressor=Compact(4)),
    "GTAdamW, Compact(3)": partial(ours, compressor=Compact(3)),
}


def check_link(link: LongLink, seconds: float) -> dict[str, float]:
    """From rank 0 to rank 1, over TCP: the time of an echo, and the rate of a transfer's second half."""
    address, size = (limited_links.address_of(1), PORT), int(seconds * link.mbit * 1e6 / 8)
    if dist.get_rank() == 1:
        with socket.create_server(address) as server:
            dist.barrier()
            with server.accept()[0] as peer, peer.makefile("rb") as stream:
                for length in [1] * 5 + [size, size]:
                    stream.read(length)
                    peer.sendall(b"\0")
        return {}
    dist.barrier()
    if dist.get_rank() > 1:
        return {}
    with socket.create_connection(address, timeout=60) as peer:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        echoes = [measuring.seconds(lambda: (peer.send(b"\0"), peer.recv(1))) for _ in range(5)]
        sender = threading.Thread(target=peer.sendall, args=(bytes(2 * size),))
        sender.start()
        peer.recv(1)
        bulk = measuring.seconds(partial(peer.recv, 1))
        sender.join()
    return {"echo_ms": 1e3 * statistics.median(echoes), "mbit": 8 * size / bulk / 1e6}


def time_steps(name: str, size: gpt.Size | None, steps: int) -> dict[str, float]:
    """Seconds a step, and for ours the shares of that time spent waiting and in the rest of `step()`."""
    torch.manual_seed(0)
    tiny = nn.Sequential(nn.Embedding(256, 1), nn.Linear(1, 256))
    module, optimizer = CONTENDERS[name](tiny if size is None else gpt.GPT(size))
    tokens = torch.randint(256, (1, 2) if size is None else (TOKENS // size.context, size.context + 1))
    comm = getattr(optimizer, "comm", None)
    marks, stepping = [], 0.0
    for step in range(WARM_UP + steps + 1):
        if step in (WARM_UP, WARM_UP + steps):
            marks.append(
                torch.tensor(
                    [time.perf_counter(), comm.seconds_waited if comm else 0, stepping], dtype=torch.float64
                )
            )
        optimizer.zero_grad()
        language.next_token_loss(module, tokens).backward()
        stepping += measuring.seconds(optimizer.step)
    if comm:
        comm.close()
    dist.all_reduce(totals := marks[1] - marks[0])
    seconds, waited, stepping = totals.tolist()
    shares = {"waiting": waited / seconds, "stepping": (stepping - waited) / seconds} if comm else {}
    return {"ms": 1e3 * seconds / steps / dist.get_world_size(), **shares}


def run_rank(link: LongLink, names: Sequence[str], quick: bool) -> dict[str, Any]:
    size, steps = (gpt.Size(1, 32), 2) if quick else (GPT, 8)
    return {
        "link": check_link(link, 0.2 if quick else 2),
        "tiny": {name: time_steps(name, None, 2 * steps)["ms"] for name in ("DDP", "GTAdamW")},
        "gpt": {name: time_steps(name, size, steps) for name in names},
    }


def tabulate(link: LongLink, result: dict[str, Any]) -> str:
    tiny = ", and ".join(f"{ms:.0f} ms with {name}" for name, ms in result["tiny"].items())
    baseline = min((each["ms"] for name, each in result["gpt"].items() if "DDP" in name), default=0)
    rows = [
        [
            name,
            f"{each['ms']:.0f}",
            f"{each['ms'] / baseline:.2f}" if baseline else "",
            *(f"{each[share]:.0%}" if share in each else "" for share in ("waiting", "stepping")),
        ]
        for name, each in result["gpt"].items()
    ]
    return (
        f"{link}: an echo takes {result['link']['echo_ms']:.1f} ms, and a bulk transfer runs at "
        f"{result['link']['mbit']:.0f} Mbit/s. A tiny step takes {tiny}.\n\n"
        + measuring.table(["", "ms a step", "/ quickest DDP", "waiting", "rest of step()"], rows)
    )


def main() -> None:
    parser = measuring.parser("latency", __doc__, resumable=True)
    add = parser.add_argument
    add("--links", nargs="+", type=LongLink.parse, default=LINKS, metavar="MBIT:DELAY[:JITTER]", help="in ms")
    add("--ranks", type=count, default=4, help="(4)")
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS), metavar="NAME")
    if parser.parse_args().quick:
        parser.set_defaults(links=[LongLink(100, 10)], ranks=2)
    args = parser.parse_args()
    if not 2 <= args.ranks <= limited_links.MAX_RANKS:
        parser.error(f"--ranks must be from 2 to {limited_links.MAX_RANKS}")
    if note := limited_links.why_unavailable(args.links[0]):
        sys.exit(note.partition(": ")[2])
    results = {}
    for link in args.links:
        job = args.ranks, link, link, args.contenders, args.quick
        results[link] = measuring.piece(args, job, partial(processes.launch, run_rank, *job))[0]
    parameters = sum(param.numel() for param in gpt.GPT(GPT).parameters())
    heading = f"{args.ranks} hosts. The GPT has {parameters:,} parameters, and takes {TOKENS} tokens a host."
    text = "\n\n".join([heading, *(tabulate(*each) for each in results.items())])
    measuring.report(args.out, "latency", text, {str(link): each for link, each in results.items()})


if __name__ == "__main__":
    processes.run_main(main)
