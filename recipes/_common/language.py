"""What a training loop needs of a language model, and the byte-level GPT in that form."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from _common import gpt


@dataclass(frozen=True)
class LanguageModel:
    module: nn.Module  # from `[batch, length]` tokens to logits; all of its parameters are to be trained
    encode: Callable[[str], Tensor]
    decode: Callable[[list[int]], str]
    save: Callable[[Path], None]  # into a folder; this may take the module apart, so it comes last


def byte_gpt(size: gpt.Size, device: torch.device) -> LanguageModel:
    module = gpt.GPT(size).to(device)

    def encode(text: str) -> Tensor:
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)

    def save(folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        torch.save({name: value.cpu() for name, value in module.state_dict().items()}, folder / "gpt.pt")

    return LanguageModel(module, encode, lambda tokens: bytes(tokens).decode(errors="replace"), save)


def next_token_loss(module: nn.Module, tokens: Tensor) -> Tensor:
    """The mean over all of `[..., length + 1]` tokens, in nats."""
    tokens = tokens.to(next(module.parameters()).device)
    return cross_entropy(module(tokens[..., :-1]).flatten(0, -2), tokens[..., 1:].flatten())


@torch.no_grad()
def validation_loss(module: nn.Module, windows: Tensor, batch_size: int) -> float:
    total = sum(len(batch) * next_token_loss(module, batch).item() for batch in windows.split(batch_size))
    return total / len(windows)


@torch.no_grad()
def sample(model: LanguageModel, prompt: Tensor, length: int, context: int, temperature: float = 0.7) -> str:
    """The prompt's text, continued by `length` tokens."""
    tokens = prompt.long().to(next(model.module.parameters()).device)
    for _ in range(length):
        logits = model.module(tokens[None, -context:])[0, -1]
        tokens = torch.cat([tokens, (logits / temperature).softmax(dim=0).multinomial(1)])
    # A terminal would obey control characters.
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in model.decode(tokens.tolist()))
