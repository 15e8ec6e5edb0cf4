"""A small CNN on 16 and 64 nodes: stacked, under `simulate`, and as a plain Python loop over the nodes."""

import copy
import time
from functools import partial

import torch
from _harness import measuring
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchgt

BATCH, LR, BASELINE = 8, 0.01, "Python loop"


def cnn() -> nn.Module:
    torch.manual_seed(0)
    convolutions = nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU()
    return nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(16 * 7 * 7, 10))


def python_loop(images: Tensor, labels: Tensor, steps: int) -> float:
    """What a research script does: a model for each node, and dense mixing of their flattened parameters."""
    models = [copy.deepcopy(cnn()) for _ in images]
    weights = torchgt.topology.ring(len(models)).matrix().float()
    flatten = nn.utils.parameters_to_vector
    x = torch.stack([flatten(model.parameters()).detach() for model in models])
    tracker = previous = torch.zeros_like(x)
    for step in range(steps + 1):
        if step == 1:
            began = time.perf_counter()
        rows = []
        for node, model in enumerate(models):
            nn.utils.vector_to_parameters(x[node], model.parameters())
            loss = cross_entropy(model(images[node]), labels[node])
            rows.append(flatten(torch.autograd.grad(loss, list(model.parameters()))))
        gradient = torch.stack(rows)
        tracker, previous = weights @ tracker + gradient - previous, gradient
        x = weights @ x - LR * tracker
    return (time.perf_counter() - began) / steps


def train(comm: torchgt.Communicator, images: Tensor, labels: Tensor, steps: int) -> float:
    model, loss_fn = cnn(), cross_entropy
    if comm.stacked:
        model = models = torchgt.StackedModule(model, comm.num_nodes)
        loss_fn = partial(models.loss, cross_entropy)
    else:
        images, labels = images[comm.node], labels[comm.node]
    optimizer = torchgt.GTSGD(model.parameters(), LR, comm=comm)
    for step in range(steps + 1):
        if step == 1:
            comm.average(torch.zeros(len(comm.nodes)))  # every node has taken its first step
            began = time.perf_counter()
        optimizer.zero_grad()
        loss_fn(model(images), labels).backward()
        optimizer.step()
    comm.average(torch.zeros(len(comm.nodes)))
    return (time.perf_counter() - began) / steps


def stacked(images: Tensor, labels: Tensor, steps: int) -> float:
    return train(torchgt.MatrixCommunicator(torchgt.topology.ring(len(images))), images, labels, steps)


def simulated(images: Tensor, labels: Tensor, steps: int) -> float:
    worker = partial(train, images=images, labels=labels, steps=steps)
    return min(torchgt.simulate(worker, torchgt.topology.ring(len(images))))


def main() -> None:
    args = measuring.parser("stacked_cnn", __doc__).parse_args()
    sizes, rounds, steps = ((2, 3), 1, 1) if args.quick else ((16, 64), 5, 5)
    ways = {BASELINE: python_loop, "simulate": simulated, "stacked": stacked}
    picture, panels = measuring.figure(columns=2, size=(4.4, 2.2))
    rows, data = [], {}
    for nodes, axes in zip(sizes, panels, strict=True):
        batch = torch.randn(nodes, BATCH, 1, 28, 28), torch.randint(10, (nodes, BATCH))
        trials = {name: partial(way, *batch, steps) for name, way in ways.items()}
        times = data[nodes] = measuring.interleave(trials, rounds)
        summaries = {name: measuring.Summary.of(samples, 1e3) for name, samples in times.items()}
        for name, summary in summaries.items():
            rows.append(
                [name, nodes, f"{summary:.1f}", f"{measuring.ratio(times[name], times[BASELINE]):.2f}"]
            )
        measuring.bars(axes, summaries, ours=list(ways)[1:], spec=".1f")
        axes.set(xlabel="ms a step", title=f"{nodes} nodes")
    text = measuring.table([f"Batch {BATCH} a node", "Nodes", "ms a step", "x loop"], rows)
    measuring.report(args.out, "stacked_cnn", text, data, picture)


if __name__ == "__main__":
    main()
