"""The byte-level GPT on stacked nodes with a corpus each, as quickly as a CPU can train it."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import torchgt
from _harness import fortunes
from _harness.recipes import gpt

ADAMW: dict[str, Any] = {"betas": (0.9, 0.95), "weight_decay": 0.01}
_VALIDATION_WINDOWS = 64  # of each corpus


def new_model(size: gpt.Size, seed: int) -> gpt.GPT:
    torch.manual_seed(seed)
    return gpt.GPT(size)


def batches(corpus: fortunes.Corpus, size: gpt.Size, tokens: int, seed: int, node: int) -> Iterator[Tensor]:
    """One node's, which are the same in a simulation and in a process of its own."""
    text, draws = (
        corpus.train.unfold(0, size.context + 1, 1),
        torch.Generator().manual_seed(seed * 256 + node),
    )
    while True:
        yield text[torch.randint(len(text), (tokens // size.context,), generator=draws)].long()


class Passes:
    """Runs the model on given parameters."""

    def __init__(self, model: gpt.GPT, corpora: Sequence[fortunes.Corpus]) -> None:
        self._model = copy.deepcopy(model)
        self._params = list(self._model.parameters())
        context = model.positions.num_embeddings
        self._validation = [corpus.windows(context, _VALIDATION_WINDOWS) for corpus in corpora]

    def _load(self, params: Sequence[Tensor]) -> None:
        for own, given in zip(self._params, params, strict=True):
            own.data = given.detach()

    def _loss(self, text: Tensor) -> Tensor:
        return cross_entropy(self._model(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())

    def gradients(self, params: Sequence[Tensor], text: Tensor) -> Sequence[Tensor]:
        self._load(params)
        return torch.autograd.grad(self._loss(text), self._params)

    @torch.no_grad()
    def validation_loss(self, params: Sequence[Tensor]) -> float:
        """The mean over the corpora, in nats per byte."""
        self._load(params)
        return sum(self._loss(text).item() for text in self._validation) / len(self._validation)


class Nodes:
    """Attributes:
    params: They have a row for each node. If `pooled`, there is one row, which sees all nodes' batches.
    """

    def __init__(
        self, corpora: Sequence[fortunes.Corpus], size: gpt.Size, tokens: int, seed: int, pooled: bool
    ) -> None:
        model, self._rows = new_model(size, seed), 1 if pooled else len(corpora)
        self.comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(len(corpora)))
        self.params = list(torchgt.StackedModule(model, self._rows).parameters())
        self._passes = Passes(model, corpora)
        self._batches = [batches(corpus, size, tokens, seed, node) for node, corpus in enumerate(corpora)]
        self._gradients = [torch.zeros_like(param) for param in self.params]
        self._by_row = [
            [[each.detach()[row] for each in tensors] for tensors in (self.params, self._gradients)]
            for row in range(self._rows)
        ]

    def backward(self) -> None:
        """One node at a time, which keeps its tensors in the cache."""
        texts = torch.cat([next(each) for each in self._batches]).chunk(self._rows)
        for (params, targets), text in zip(self._by_row, texts, strict=True):
            for target, gradient in zip(targets, self._passes.gradients(params, text), strict=True):
                target.copy_(gradient)
        for param, gradient in zip(self.params, self._gradients, strict=True):
            param.grad = gradient.detach()

    def validation_loss(self) -> float:
        """The mean model's."""
        return self._passes.validation_loss([param.detach().mean(dim=0) for param in self.params])
