"""A sharded node's step on CUDA tensors that have no values, over a process group that moves no data."""

import numpy as np
import torch
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard

import torchgt
from tests.optim.test_cuda import Watch, fake_cuda
from torchgt._utils._sharding import Shards


def test_a_step_adds_two_all_reduces_on_the_device_and_never_waits_for_it(monkeypatch):
    with fake_cuda():
        with unset_fake_temporarily():
            mesh = DeviceMesh("cuda", [[0, 1], [2, 3]], mesh_dim_names=("nodes", "shards"))
            shards, group = mesh["shards"], mesh["nodes"].get_group()
        param = torch.nn.Parameter(DTensor.from_local(torch.zeros(3, 2, device="cuda:0"), shards, [Shard(0)]))
        param.grad = torch.ones_like(param)
        # Both read values on the host, once before the first step.
        monkeypatch.setattr(DeviceMesh, "mesh", np.array([0, 1]))
        monkeypatch.setattr(Shards, "require_equal", lambda *_: None)
        comm = torchgt.DistributedCommunicator(group=group)
        optimizer = torchgt.GTAdamW([param], max_grad_norm=1.0, comm=comm)
        optimizer.step()
        with Watch() as watch:
            optimizer.step()
    assert watch.blocking == []
    assert [devices for name, devices in watch.traffic if name == "allreduce_"] == [{"cuda:0"}] * 2
