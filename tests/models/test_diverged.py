"""Weights that are not finite never pass from one node into another's model."""

import math

import pytest
import torch
from torch import nn

import torchgt
from tests.support.checkpointed import outcome
from torchgt.topology import ring


def model_of(comm, bad, key="0.weight", value=math.nan):
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    nn.init.constant_(model[0].weight, comm.node)
    if comm.node in bad:
        model.state_dict()[key].view(-1)[-1] = value
    return model


FLAWS = [("0.weight", math.nan), ("0.weight", -math.inf), ("0.bias", math.inf), ("1.running_var", math.nan)]


@pytest.mark.parametrize(("key", "value"), FLAWS)
def test_broadcast_refuses_them_on_every_node_and_changes_none(key, value):
    def worker(comm):
        model = model_of(comm, [0], key, value)
        return outcome(torchgt.broadcast, model), model[0].weight[0, 0].item()

    for node, (error, weight) in enumerate(torchgt.simulate(worker, ring(3))):
        assert error.startswith("FloatingPointError") and f"from node 0, where {key} holds" in error
        assert weight == node


def test_so_it_does_for_a_list_of_parameters():
    with pytest.raises(FloatingPointError, match="parameter 0 holds NaN"):
        torchgt.simulate(lambda comm: torchgt.broadcast(model_of(comm, [0]).parameters()), ring(2))


@pytest.mark.parametrize(("key", "value"), FLAWS)
def test_the_mean_model_names_their_nodes_and_broadcast_repairs_those(key, value):
    def worker(comm):
        error = outcome(torchgt.mean_model, model := model_of(comm, [1, 3], key, value))
        torchgt.broadcast(model)
        return error, torchgt.mean_model(model).state_dict()[key].isfinite().all()

    for error, repaired in torchgt.simulate(worker, ring(4)):
        assert error.startswith(f"FloatingPointError: {key} is not finite on nodes 1") and "3" in error
        assert repaired


def test_a_stacked_node_is_named_too():
    models = torchgt.StackedModule(nn.Linear(2, 2), 4)
    models.weight.data[2, 0, 0] = math.nan
    with pytest.raises(FloatingPointError, match="weight is not finite on node 2,"):
        torchgt.average_state_dict(models, torchgt.MatrixCommunicator(ring(4)))


def test_masks_and_markers_pass():
    def worker(comm):
        model = model_of(comm, [0, 1], "0.bias", -math.inf)
        model.register_buffer("least_seen", torch.tensor(math.nan if comm.node == 0 else 1.0))
        mean = torchgt.mean_model(model)
        torchgt.broadcast(model)
        return mean[0].bias[-1].item(), model.least_seen.isnan().item()

    assert torchgt.simulate(worker, ring(2)) == [(-math.inf, True)] * 2
