"""A small GPT that reads bytes, written so that `StackedModule` can run its copies as one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Size:
    layers: int = 2
    width: int = 64
    context: int = 64

    @property
    def heads(self) -> int:
        return max(self.width // 32, 1)


class Block(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        width, self.heads = size.width, size.heads
        self.before_attention, self.before_mlp = nn.LayerNorm(width), nn.LayerNorm(width)
        self.queries_keys_values, self.projection = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.mlp = nn.Sequential(nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width))

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        parts = self.queries_keys_values(self.before_attention(x)).unflatten(-1, (3, self.heads, -1))
        queries, keys, values = parts.permute(2, 0, 3, 1, 4)
        # Spelled out, as vmap has no rule for the CPU kernel of scaled_dot_product_attention.
        weights = ((queries / math.sqrt(keys.shape[-1])) @ keys.mT + mask).softmax(dim=-1)
        x = x + self.projection((weights @ values).transpose(1, 2).flatten(2))
        return x + self.mlp(self.before_mlp(x))


class GPT(nn.Module):
    """Takes `[batch, length]` bytes, and gives the logits of the byte after each."""

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(256, size.width), nn.Embedding(size.context, size.width)
        self.blocks = nn.ModuleList(Block(size) for _ in range(size.layers))
        self.norm, self.head = nn.LayerNorm(size.width), nn.Linear(size.width, 256, bias=False)
        for layer in self.modules():
            if isinstance(layer, nn.Linear | nn.Embedding):
                nn.init.normal_(layer.weight, std=0.02)
            if isinstance(layer, nn.Linear) and layer.bias is not None:
                nn.init.zeros_(layer.bias)

    def forward(self, text: Tensor) -> Tensor:
        length = text.shape[1]
        x = self.tokens(text) + self.positions.weight[:length]
        mask = torch.full((length, length), -math.inf, dtype=x.dtype, device=x.device).triu(1)
        for block in self.blocks:
            x = block(x, mask)
        return self.head(self.norm(x))


def warm_up_and_decay(step: int, steps: int) -> float:
    """The learning rate's factor, which rises over the first 5% of the steps and falls over the last 40%."""
    return max(min((step + 1) / (0.05 * steps), 1, (steps - step) / (0.4 * steps)), 0)
