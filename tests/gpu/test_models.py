"""The tools around the optimizers, with models on a GPU."""

import copy

import pytest
import torch
from torch import nn

import torchgt
from tests.gpu.devices import on_each_device
from tests.sharding.loops import Writer
from tests.support.loops import assert_close, noise, seeded
from torchgt import experiments

RING = torchgt.topology.ring(3)


@on_each_device
@pytest.mark.parametrize("stacked", [False, True])
def test_a_cnns_mean_model_and_monitor_are_those_on_the_cpu(device, stacked):
    layers = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(18, 1)
    start = seeded(nn.Sequential(*layers).double())

    def train(comm, where):
        model = torchgt.StackedModule(start, 3) if stacked else copy.deepcopy(start)
        images = torch.stack([noise(node, 4, 1, 5, 5) for node in comm.nodes]).squeeze(0).to(where)
        torchgt.broadcast(model.to(where), comm)
        optimizer = torchgt.GTSGD(model.parameters(), 0.01, comm=comm)
        monitor = torchgt.Monitor(optimizer, Writer(), every=2)
        for _ in range(4):
            optimizer.zero_grad()
            model(images).square().sum().backward()
            optimizer.step()
        means = [
            torchgt.mean_model(model, comm, batches=each).cpu().state_dict() for each in (None, [images])
        ]
        return means, torchgt.consensus_error(model, comm), monitor.latest["tracker_disagreement"]

    def run(where):
        if stacked:
            return train(torchgt.MatrixCommunicator(RING), where)
        return torchgt.simulate(lambda comm: train(comm, where), RING)

    assert_close(run(device), run("cpu"), 1e-9)


@on_each_device
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_sweep_gives_the_cpus_curves(device, is_linear):
    features, labels = noise(0, 60, 5), (noise(1, 60) > 0).long()
    methods = {"All-reduce": torch.optim.SGD, "GTSGD": torchgt.GTSGD, "GTLoCo": torchgt.GTLoCo}

    def losses(where):
        data = torch.utils.data.TensorDataset(features, labels)
        problem = (
            experiments.Problem.linear(features, labels, l2=0.1, device=where)
            if is_linear
            else experiments.Problem(
                lambda: nn.Linear(5, 2).double(), data, nn.CrossEntropyLoss(), device=where
            )
        )
        results = experiments.run(problem, methods, num_nodes=3, steps=6, lr=0.1, progress=False)
        return results.curves["loss"].tolist()

    assert_close(losses(device), losses("cpu"), 1e-9)
