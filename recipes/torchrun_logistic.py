"""Logistic regression under torchrun, where each rank sees one digit and talks only to its neighbors.

    torchrun --nproc-per-node 4 recipes/torchrun_logistic.py --method gt-saga

It uses NCCL if every rank can have a GPU of its own, and gloo on the CPU otherwise.
"""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from _common import mnist, topology_flags
from _common.cli import InputError, Parser, integer, positive
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchgt

L2 = 0.01
BATCHES = 10  # on each rank
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "dsgd": torchgt.DSGD,
    "gt-dsgd": torchgt.GTSGD,
    "gt-saga": partial(torchgt.GTSAGA, num_components=BATCHES),
    "gt-svrg": torchgt.GTSVRG,
}


def train(args: argparse.Namespace, topology: torchgt.Topology, device: torch.device) -> None:
    comm = torchgt.DistributedCommunicator(topology)

    # Each rank keeps its own share. The rest serves only to find the optimum that we compare against.
    batch_size = max(1, 100 // (comm.num_nodes + comm.num_nodes % 2))
    data = mnist.deal(*mnist.load(), (3, 8), nodes=comm.num_nodes, samples=BATCHES * batch_size)
    optimum = torch.as_tensor(mnist.problem(data.features, data.targets, L2).optimum, device=device)
    images, labels = data.features[comm.node].to(device), data.targets[comm.node].to(device)

    # GT-SAGA remembers a gradient for each batch, so the batches are fixed and numbered. Their order is not.
    batches = TensorDataset(
        torch.arange(BATCHES), images.view(BATCHES, batch_size, -1), labels.view(BATCHES, -1)
    )
    loader = DataLoader(batches, batch_size=None, shuffle=True)

    torch.manual_seed(comm.node)
    model = nn.Linear(784, 1, dtype=torch.float64, device=device)
    torchgt.broadcast(model, comm)

    groups = [{"params": [model.weight], "weight_decay": L2}, {"params": [model.bias]}]
    # Stepping before mixing allows a much larger step on a ring.
    optimizer = OPTIMIZERS[args.method](groups, lr=args.lr, comm=comm, adapt_then_combine=True)

    def backward(x: Tensor, y: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.binary_cross_entropy_with_logits(model(x).squeeze(1), y)
        loss.backward()
        return loss

    for epoch in range(1, args.epochs + 1):
        if args.method == "gt-svrg":
            optimizer.snapshot(partial(backward, images, labels))
        for index, x, y in loader:
            if args.method == "gt-saga":
                optimizer.set_index(index)
            optimizer.step(partial(backward, x, y))

        if epoch % 25 == 0 or epoch == args.epochs:
            point = nn.utils.parameters_to_vector(model.parameters()).detach()
            residual = comm.average((point - optimum).square().sum())  # every rank must call this
            if comm.node == 0:
                print(f"epoch {epoch:4d}  mean squared distance to the optimum {residual:.2e}", flush=True)


def main() -> None:
    parser = Parser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--method", choices=OPTIMIZERS, default="gt-saga", help="default: %(default)s")
    parser.add_argument("--epochs", type=integer(1), default=200, help="default: %(default)s")
    parser.add_argument("--lr", type=positive, default=1.5, help="default: %(default)s")
    topology_flags.add_flags(parser.add_argument, "ring")
    args = parser.parse_args()
    if (ranks := int(os.environ.get("WORLD_SIZE", "1"))) < 2:
        parser.error(f"it takes two ranks to see both digits: torchrun --nproc-per-node 4 {sys.argv[0]}")
    try:
        topology = topology_flags.make(args, ranks)
        topology_flags.check(topology, ranks, [OPTIMIZERS[args.method]])
    except InputError as error:
        parser.error(str(error))

    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
        dist.init_process_group("nccl")
    else:
        device = torch.device("cpu")
        dist.init_process_group("gloo")
    train(args, topology, device)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
