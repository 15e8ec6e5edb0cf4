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
from torchgt import experiments
from torchgt.experiments import Problem
from torchgt.experiments._problems._nodes import Nodes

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


class Languages(Problem):
    """Each node reads its own corpus or, with `same_data`, all of them. The loss is the validation loss."""

    def __init__(
        self, corpora: Sequence[fortunes.Corpus], size: gpt.Size, tokens: int, same_data: bool = False
    ) -> None:
        self.corpora, self.size, self.tokens, self.same_data = corpora, size, tokens, same_data

    def _deal(self, num_nodes: int, split: Any, seed: int) -> Nodes:
        return _Readers(self, seed)

    def run(self, methods: dict[str, Any], points: int = 1, **options: Any) -> experiments.Results:
        graph = torchgt.topology.one_peer_exponential(len(self.corpora))
        return experiments.run(self, methods, topologies=graph, points=points, **options)


class _Readers(Nodes):
    """They draw the batches that real processes do."""

    def __init__(self, task: Languages, seed: int) -> None:
        model, nodes = new_model(task.size, seed), len(task.corpora)
        super().__init__(torchgt.StackedModule(model, nodes), [task.tokens] * nodes, task.tokens)
        self._passes, self._shuffles = Passes(model, task.corpora), task.same_data
        self._batches = [
            batches(each, task.size, task.tokens, seed, n) for n, each in enumerate(task.corpora)
        ]
        self._gradients = [torch.zeros_like(param) for param in self.params]

    def backward(self, index: Any) -> None:
        """One node at a time, which keeps its tensors in the cache."""
        texts = torch.cat([next(each) for each in self._batches])
        texts = texts[torch.randperm(len(texts))] if self._shuffles else texts
        for node, text in enumerate(texts.chunk(len(index))):
            found = self._passes.gradients([param.detach()[node] for param in self.params], text)
            for target, gradient in zip(self._gradients, found, strict=True):
                target[node] = gradient
        for param, gradient in zip(self.params, self._gradients, strict=True):
            param.grad = gradient.detach()

    def measure(self, comm: Any) -> dict[str, float]:
        return {"loss": self._passes.validation_loss([param.detach().mean(dim=0) for param in self.params])}
