"""NaN and inf stay on the node that has them."""

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import Node, error, idle
from torchgt import CommunicationError, simulate_open
from torchgt.compression import Compact, TopK


@pytest.mark.parametrize(
    ("lane", "value", "options"),
    [
        (0, torch.nan, {}),
        (0, torch.inf, {"compressor": TopK(0.9)}),
        (0, torch.nan, {"kind": torchgt.DSGD}),
        (1, -torch.inf, {}),
        (1, torch.nan, {"compressor": Compact(4)}),
    ],
)
def test_a_node_that_sends_them_is_told_to_leave_and_the_others_reach_their_optimum(lane, value, options):
    def worker(comm):
        node = Node(comm, **options)
        if comm.node:
            return node.train(200)
        node.catch_up()
        with pytest.raises(CommunicationError, match=f"not finite.*{['parameters', 'tracker'][lane]}"):
            for _ in comm.steps(5):
                node.step()
            idle(comm, 0.3)
            # Behind the optimizer's back, so that only the receivers can notice.
            channel = comm._network.training.channel
            channel.lanes[lane].sent[0, 3] = value
            node.optimizer._engine.tiles.stage(0, is_sent=True)
            channel.start(0), idle(comm, 1), node.step()

    results = simulate_open(worker, 3)
    del results[0]
    assert error(results) < (1 if "kind" in options else 1e-9)  # DSGD rests near it


def test_a_mean_model_leaves_out_what_is_not_finite_on_some_nodes_and_keeps_masks(caplog):
    def worker(comm):
        model = nn.BatchNorm1d(2)
        model.register_buffer("mask", torch.tensor([-torch.inf, comm.node]))
        for tensor in model.weight.data, model.bias.data, model.running_var:
            tensor.fill_(comm.node)
        if comm.node == 0:
            model.weight.data[0], model.running_var[1] = torch.nan, torch.inf
        mean = torchgt.average_state_dict(model, comm)
        measured = comm.average(model.weight).isnan().tolist()
        return [mean[key].tolist() for key in ("weight", "running_var", "bias", "mask")], measured

    expected = [[1.5, 1.5], [1.5, 1.5], [1, 1], [-torch.inf, 1]], [True, False]
    assert simulate_open(worker, 3) == dict.fromkeys(range(3), expected)
    assert "node 0: its weight is not finite" in caplog.text


def test_they_are_not_broadcast():
    def worker(comm):
        x = nn.Parameter(torch.tensor([float(comm.node) or torch.nan]))
        try:
            torchgt.broadcast([x], comm)
        except FloatingPointError as error:
            return x.item(), "node 0" in str(error)

    assert simulate_open(worker, 2)[1] == (1, True)


@pytest.mark.parametrize("spoiled", ["parameters", "moments"])
@pytest.mark.parametrize("all_are", [False, True])
def test_a_newcomer_passes_over_donors_that_have_them(spoiled, all_are):
    def worker(comm):
        node = Node(comm, torchgt.GTAdamW, 0.01)
        if comm.node == 2 and all_are:
            with pytest.raises(CommunicationError, match=r"not finite on node .*holds NaN.*no other node"):
                node.catch_up()
            return node.x.eq(2).all()
        node.catch_up()
        for _ in range({0: 9, 1: 3, 2: 0}[comm.node]):  # node 0 is ahead, so it is asked first
            node.step()
        target = node.x.data if spoiled == "parameters" else node.optimizer.state[node.x]["exp_avg_sq"]
        if comm.node <= all_are:
            target[0] = torch.nan
        idle(comm, 5)
        return target.isfinite().all()

    assert simulate_open(worker, 3, events=[(2, "start", 2)])[2]


def test_a_new_run_begins_from_a_finite_model_or_not_at_all():
    def worker(comm, sound):
        node = Node(comm)
        node.x.data[0] = 0 if comm.node in sound else torch.nan
        node.catch_up()
        return node.x[1].item()

    assert simulate_open(lambda comm: worker(comm, [1, 2]), 3) == dict.fromkeys(range(3), 1)
    with pytest.raises(FloatingPointError, match="cannot begin a run, as 'x' holds NaN"):
        simulate_open(lambda comm: worker(comm, []), 2)
