"""Two hosts of two shards each, whose ranks meet their likes on an open network."""

import time

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

import torchgt
from tests.support.harness import run_ranks
from tests.support.loco import optimum, problem
from tests.support.open_network import addresses, connect

pytestmark = pytest.mark.alone


def on_a_host(rank, rank_addresses):
    """The second host comes late and is slower. Each runs FSDP's collectives in every step."""
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("nodes", "shards"))["shards"]
    node, shard = divmod(rank, 2)
    curvatures, targets = (distribute_tensor(each[node], mesh, [Shard(0)]) for each in problem(2, 7))
    model = nn.ParameterList([torch.full_like(targets, node)])
    time.sleep(node * (0.5 + 0.3 * shard))
    with connect(node, 2, 30, listen=rank_addresses[rank], peers=[rank_addresses[shard]]) as comm:
        with pytest.raises(ValueError, match="GTLoCo"):
            torchgt.GTSGD(model.parameters(), 0.1, comm=comm)
        optimizer = torchgt.GTLoCo(torch.optim.SGD(model.parameters(), 0.3), 2, comm=comm)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 10**6)
        torchgt.catch_up({"model": model, "optimizer": optimizer, "scheduler": scheduler}, comm)
        numbers = []
        for step in comm.steps(900, meet_every=300):
            model[0].full_tensor()  # as a forward pass does
            model[0].grad = curvatures * (model[0].detach() - targets)
            time.sleep(0.002 * (1 + node))
            optimizer.step(), scheduler.step(), numbers.append(step)
            assert scheduler.last_epoch == step + 1
        own = model[0].detach().full_tensor()
        return numbers, own, torchgt.average_state_dict(model, comm)["0"].full_tensor()


def test_a_hosts_ranks_take_the_same_steps_and_the_hosts_reach_the_optimum():
    numbers, own, means = zip(*run_ranks(on_a_host, 4, addresses(4)), strict=True)
    assert numbers[0] == numbers[1] and numbers[2] == numbers[3] and numbers[2][0] > 0
    assert torch.equal(means[0], means[3])
    assert max((x - optimum(2, 7)).square().sum() for x in (*own, *means)) < 1e-6
