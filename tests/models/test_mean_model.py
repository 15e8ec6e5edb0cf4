"""The mean model has the nodes' mean parameters, and BatchNorm statistics of all their data together."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgt
from tests.support.checkpointed import outcome, plain
from tests.support.modes import launch_one
from tests.support.problems import assert_near
from torchgt.topology import ring

NODES = 3


def data(node, samples=None):
    """Nodes differ in their means, and in how much they hold."""
    generator = torch.Generator().manual_seed(node)
    return torch.randn(samples or 6 + 3 * node, 2, 3, 3, generator=generator, dtype=torch.float64) + 2 * node


def model_of(node):
    torch.manual_seed(node)
    convolution = nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.ReLU(), nn.Dropout(), nn.Flatten()
    model = nn.Sequential(*convolution, nn.Linear(12, 4), nn.BatchNorm1d(4), nn.Linear(4, 2)).double()
    model(data(node))
    return model


def expected_model(x):
    """The mean parameters, with each BatchNorm set from what reaches it in one pass over all the data."""
    model = model_of(0).eval()
    with torch.no_grad():
        for own, *all_nodes in zip(
            model.parameters(), *(model_of(i).parameters() for i in range(NODES)), strict=True
        ):
            own.copy_(sum(all_nodes) / NODES)
        for layer in model:
            if hasattr(layer, "running_mean"):
                for channel in range(x.shape[1]):
                    layer.running_mean[channel] = x[:, channel].mean()
                    layer.running_var[channel] = x[:, channel].var()
            x = layer(x)
    return model


def assert_same_model(model, expected):
    assert type(model) is type(expected)
    assert not any(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=1e-12)


def measure(comm):
    model = model_of(comm.node)
    before = plain([model.state_dict(), torch.get_rng_state()])
    loader = DataLoader(TensorDataset(data(comm.node), data(comm.node)), batch_size=5, shuffle=True)
    mean = torchgt.mean_model(model, comm, batches=loader)
    assert plain([model.state_dict(), torch.get_rng_state()]) == before
    assert model.training
    return mean


@pytest.mark.parametrize("mode", ["processes", "simulate"])
def test_batches_give_every_layer_the_statistics_of_all_samples(mode):
    for mean in launch_one(mode, ring(NODES), measure):
        assert_same_model(mean, expected_model(torch.cat([data(node) for node in range(NODES)])))


def stack(models):
    stacked = torchgt.StackedModule(models[0], len(models))
    states = [model.state_dict() for model in models]
    stacked.load_state_dict({name: torch.stack([state[name] for state in states]) for name in states[0]})
    return stacked, torchgt.MatrixCommunicator(ring(len(models)))


def test_stacked_nodes_give_the_same_plain_module():
    models, comm = stack([model_of(node) for node in range(NODES)])
    x = torch.stack([data(node, 7) for node in range(NODES)])
    batches = [{"input": part} for part in x.split(4, dim=1)]
    mean = torchgt.mean_model(models, comm, batches=batches, forward=lambda module, batch: module(**batch))
    assert_same_model(mean, expected_model(x.flatten(0, 1)))
    assert models.training


@pytest.mark.parametrize("mode", ["stacked", "simulate"])
def test_without_batches_variances_are_pooled_not_averaged(mode):
    shards = [data(node, 8).flatten(1) for node in range(NODES)]
    layers = [nn.BatchNorm1d(18).double() for _ in shards]
    for layer, x in zip(layers, shards, strict=True):
        layer.running_mean, layer.running_var = x.mean(0), x.var(0, correction=0)
    if mode == "stacked":
        mean = torchgt.mean_model(*stack(layers))
    else:
        mean = torchgt.simulate(lambda comm: torchgt.mean_model(layers[comm.node]), ring(NODES))[1]
    assert_near(mean.running_mean, torch.cat(shards).mean(0))
    assert_near(mean.running_var, torch.cat(shards).var(0, correction=0))


class Unusual(nn.Module):
    """Layers that run out of their order or never, one with no statistics, and a tied weight."""

    def __init__(self):
        super().__init__()
        self.unused, self.last, self.first = (nn.BatchNorm1d(2) for _ in range(3))
        self.stateless = nn.BatchNorm1d(2, track_running_stats=False)
        self.last.weight = self.first.weight

    def forward(self, x):
        return self.stateless(self.last(self.first(x) + 5))


def test_layers_are_measured_in_the_order_that_they_run():
    model, x = Unusual().double(), data(1)[:, :, 0, 0]
    mean = torchgt.mean_model(model, batches=[x])
    assert_near(mean.first.running_mean, x.mean(0))
    assert mean.last.running_mean.tolist() == pytest.approx([5, 5])
    assert mean.unused.running_var.tolist() == [1, 1]
    assert mean.last.weight is mean.first.weight
    assert mean.first.weight.data_ptr() != model.first.weight.data_ptr()


def test_a_compiled_model_is_copied_and_not_shared():
    def worker(comm):
        model = nn.Linear(1, 1, bias=False)
        nn.init.constant_(model.weight, comm.node)
        mean = torchgt.mean_model(torch.compile(model, backend="eager"))
        return mean(torch.ones(1)).item(), model.weight.item()

    assert torchgt.simulate(worker, ring(2)) == [(0.5, 0), (0.5, 1)]


def test_evaluating_does_not_change_training():
    def train(comm, evaluate):
        model = model_of(0)
        optimizer = torchgt.GTSGD(model.parameters(), 0.01)
        for _ in range(3):
            optimizer.zero_grad()
            model(data(comm.node)).square().mean().backward()
            optimizer.step()
            if evaluate:
                torchgt.mean_model(model, batches=[data(comm.node)])(data(0))
        return plain(model.state_dict())

    topology = torchgt.topology.one_peer_exponential(NODES)
    assert torchgt.simulate(lambda c: train(c, True), topology) == torchgt.simulate(
        lambda c: train(c, False), topology
    )


@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        (None, "disagree on the use of batches"),
        (iter([]), "batches is empty"),
        ([{"x": data(1)}], "cannot find the input in a batch of type dict; pass forward"),
        ([data(1)[:, :1]], "to have 2 channels"),
    ],
    ids=["none", "empty", "dict", "shape"],
)
def test_one_nodes_bad_batches_raise_on_all(batches, cause):
    def worker(comm):
        return outcome(torchgt.mean_model, model_of(0), batches=batches if comm.node else [data(0)])

    for error in torchgt.simulate(worker, ring(2)):
        assert cause in error


def test_bad_arguments_are_named():
    models, comm = stack([model_of(node) for node in range(NODES)])
    with pytest.raises(TypeError, match="takes a module, got generator"):
        torchgt.mean_model(models.parameters(), comm)
    with pytest.raises(TypeError, match=r"for one tensor x, pass \[x\]"):
        torchgt.mean_model(models, comm, batches=data(0))
    with pytest.raises(ValueError, match="must lead with a dimension for its 3 nodes"):
        torchgt.mean_model(models, comm, batches=[data(0)])
    with pytest.raises(ValueError, match="need a stacked communicator"):
        torchgt.mean_model(models)
