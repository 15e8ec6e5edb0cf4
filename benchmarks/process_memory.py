"""The peak memory of a whole process that trains with `GTAdamW` and `Compact`, by Linux's count.

Unlike memory.py, this includes libraries, the transport's buffers and what the allocator has not given back.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from _harness import measuring, processes
from _harness.optimizers import OPTIMIZERS, SMALL, parameters, resnet18_shapes

import torchgt

OURS, STEPS = "GTAdamW, Compact", 6


def resident(field: str = "VmHWM") -> int:
    """Bytes at the peak, or with "VmRSS", now."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) * 1024


def forget_peak() -> int:
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


def growth(shapes: Sequence[tuple[int, ...]]) -> tuple[int, int]:
    """From the parameters and their gradients to the optimizer's peak, and the libraries' share of that."""
    params, comm = parameters(shapes), torchgt.DistributedCommunicator()
    torch.optim.AdamW(params)  # any optimizer's first use imports torch's compiler
    before, code = forget_peak(), resident("RssFile")
    optimizer = OPTIMIZERS[OURS](params, comm=comm)
    for _ in range(STEPS):
        optimizer.step()
    comm.close()
    return resident() - before, resident("RssFile") - code


def language_model(is_ours: bool, quick: bool) -> dict[str, int]:
    """The peak in training, and what each way to get the mean model adds to the memory then in use."""
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    model = GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=24) if quick else GPT2Config(n_layer=6))
    comm = torchgt.DistributedCommunicator()
    params = list(model.parameters())
    optimizer = OPTIMIZERS[OURS](params, comm=comm) if is_ours else torch.optim.AdamW(params)
    for _ in range(STEPS):
        tokens = torch.randint(1000, (1, 64)) + comm.node
        optimizer.zero_grad()
        model(tokens, labels=tokens).loss.backward()
        optimizer.step()
    found = {"model": sum(param.nbytes for param in params), "training": resident()}
    for call in (torchgt.average_state_dict, torchgt.mean_model) if is_ours else ():
        before = forget_peak()
        call(model, comm)
        found[call.__name__] = resident() - before
    comm.close()
    return found


def main() -> None:
    args = measuring.parser("process_memory", __doc__).parse_args()
    shapes = SMALL if args.quick else resnet18_shapes()
    grown, code = max(processes.launch(growth, 4, None, shapes))
    plain, ours = (processes.launch(language_model, 1 + each, None, each, args.quick)[0] for each in (0, 1))
    model, resnet = ours["model"], 4 * sum(map(math.prod, shapes))
    sizes = {
        "ResNet-18 on 4 nodes: growth of the peak": (grown, resnet),
        "The same, less the libraries' code": (grown - code, resnet),
        "distilgpt2 with AdamW: the peak": (plain["training"], model),
        "distilgpt2 on 2 nodes: the peak, less AdamW's": (ours["training"] - plain["training"], model),
        **{f"{call} adds": (ours[call], model) for call in ("average_state_dict", "mean_model")},
    }
    rows = [[name, f"{size / 1e6:,.0f}", f"{size / whole:.2f}"] for name, (size, whole) in sizes.items()]
    measuring.report(
        args.out, "process_memory", measuring.table(["", "MB", "Copies of the model"], rows), sizes
    )


if __name__ == "__main__":
    processes.run_main(main)
