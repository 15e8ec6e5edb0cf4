"""Whole training steps of a GPT-2 of 124 million parameters on one GPU, and the optimizers' memory there.

The passes run in bfloat16. The node's one neighbor sends back whatever it is sent, so a message costs a copy
on the GPU and no time on a link. The host waits for the GPU only where an optimizer makes it.
"""

import dataclasses
import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from _harness import measuring
from _harness.measuring import Summary
from torch import Tensor, nn

import torchgt
from torchgt._step_times import mirrored
from torchgt.compression import Compact

BASELINE = "Fused AdamW"
adamw = partial(torch.optim.AdamW, lr=1e-4, fused=True)
gt_adamw = partial(torchgt.GTAdamW, lr=1e-4)
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    BASELINE: lambda params, comm: adamw(params),
    "GTLoCo": lambda params, comm: torchgt.GTLoCo(adamw(params), comm=comm),
    "GTLoCo, around unfused AdamW": lambda params, comm: torchgt.GTLoCo(
        adamw(params, fused=False, foreach=True), comm=comm
    ),
    "GTLoCo, offloaded": lambda params, comm: torchgt.GTLoCo(adamw(params), comm=comm, offload=True),
    "GTAdamW": gt_adamw,
    "GTAdamW, Compact": partial(gt_adamw, compressor=Compact()),
    "GTAdamW, Compact, not fused": partial(gt_adamw, compressor=Compact(), fused=False),
}


@dataclasses.dataclass(frozen=True)
class Size:
    width: int = 768
    layers: int = 12
    words: int = 50_304
    context: int = 1024
    batch: int = 8
    steps: int = 30  # in a sample, which makes it a round of GTLoCo


class GPT(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        width = size.width
        self.words, self.norm = nn.Embedding(size.words, width), nn.LayerNorm(width)
        self.positions = nn.Parameter(torch.zeros(size.context, width))
        self.mask = nn.Buffer(nn.Transformer.generate_square_subsequent_mask(size.context))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, width // 64, 4 * width, 0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(size.layers)
        )
        nn.init.normal_(self.words.weight, std=0.02)

    def forward(self, text: Tensor) -> Tensor:
        """Return the loss."""
        x = self.words(text[:, :-1]) + self.positions
        for layer in self.layers:
            x = layer(x, self.mask, is_causal=True)
        logits = self.norm(x) @ self.words.weight.T
        return nn.functional.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())


class Training:
    """Attributes:
    copies: The most that the optimizer holds on a GPU during a step, in copies of the model.
    """

    def __init__(self, name: str, size: Size, device: torch.device) -> None:
        self._size, self._device, self._before = size, device, self._allocated("current", device)
        with device:
            self._model, self._text = GPT(size), torch.randint(size.words, (size.batch, size.context + 1))
        self._optimizer = OPTIMIZERS[name](self._model.parameters(), comm=mirrored())
        self.first_seconds, peaks = self.seconds(8) * 8, [0]
        if device.type == "cuda":
            self._optimizer.register_step_pre_hook(lambda *_: torch.cuda.reset_peak_memory_stats())
        for _ in range(size.steps):
            self.seconds(1)
            peaks.append(self._allocated("peak", device) - self._before)
        self.copies = max(peaks) / sum(param.nbytes for param in self._model.parameters()) - 2

    @staticmethod
    def _allocated(when: str, device: torch.device) -> int:
        return torch.cuda.memory_stats().get(f"allocated_bytes.all.{when}", 0) if device.type == "cuda" else 0

    def seconds(self, steps: int) -> float:
        began = time.perf_counter()
        for _ in range(steps):
            self._optimizer.zero_grad()
            with torch.autocast(self._device.type, torch.bfloat16):
                loss = self._model(self._text)
            loss.backward()
            self._optimizer.step()
        getattr(torch, self._device.type).synchronize()
        return (time.perf_counter() - began) / steps


def main() -> None:
    args = (parser := measuring.parser("gpu", __doc__)).parse_args()
    if not (args.quick or torch.cuda.is_available()):
        parser.error("this benchmark needs a CUDA GPU")
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    size, rounds = (Size(64, 1, 16, 4, 1, 1), 2) if args.quick else (Size(), 3)
    Training(BASELINE, size, device)  # so that the libraries' workspaces count for none of them
    gc.collect()
    runs = {name: Training(name, size, device) for name in OPTIMIZERS}
    samples = measuring.interleave(
        {name: partial(run.seconds, size.steps) for name, run in runs.items()}, rounds
    )
    rows = [
        [
            name,
            f"{Summary.of(samples[name], 1e3):.1f}",
            f"{measuring.ratio(samples[name], samples[BASELINE]):.3f}",
            f"{run.copies:.2f}" if device.type == "cuda" else "",
            f"{run.first_seconds:.1f}",
        ]
        for name, run in runs.items()
    ]
    hardware = torch.cuda.get_device_name() if device.type == "cuda" else "the CPU"
    heading = (
        f"{size.batch * size.context:,} tokens a step, on {hardware}. Median (quartiles) of {rounds} rounds."
    )
    table = measuring.table(["", "ms a step", "/ AdamW", "copies", "s for the first 8 steps"], rows)
    measuring.report(args.out, "gpu", f"{heading}\n\n{table}", samples)


if __name__ == "__main__":
    main()
