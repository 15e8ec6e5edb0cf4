"""Four ranks on one GPU as two hosts, with FSDP2 or DDP inside each, against two nodes on the CPU."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import CPUOffloadPolicy
from torch.nn.parallel import DistributedDataParallel

from tests.gpu.devices import needs_gpu, share_a_gpu
from tests.sharding.loops import LOOPS, model_on
from tests.sharding.test_fsdp import TOPOLOGY, communicator, resumed, unsharded
from tests.support.harness import run_ranks
from tests.support.loops import assert_close

pytestmark = needs_gpu

STEPS = "GTSGD", "GTAdamW, clipped", "GTLoCo, clipped", "adapt then combine", "clipped by torch"
SHARDED = *STEPS, "freezing", "broadcast", "Monitor"


def groups(rank, between):
    share_a_gpu(rank)
    host, _ = dist.new_subgroups(2, backend="cpu:gloo,cuda:nccl")
    across, _ = dist.new_subgroups_by_enumeration([[0, 2], [1, 3]], backend=between)
    return host, communicator(across)


def sharded(rank, between, offloads, folder):
    host, comm = groups(rank, between)
    mesh, options = (
        DeviceMesh.from_group(host, "cuda"),
        {"offload_policy": CPUOffloadPolicy()} if offloads else {},
    )
    results = {name: LOOPS[name](model_on(mesh, **options), comm, rank % 2) for name in SHARDED}
    saved, *loaded = resumed({"shards": mesh}, comm, rank % 2, folder, method="GTLoCo", bits=4, tracking=True)
    assert all(torch.equal(each, saved) for each in loaded)
    comm.close()
    return results


@pytest.mark.parametrize(("between", "offloads"), [("nccl", False), ("gloo", False), ("nccl", True)])
def test_sharded_hosts_give_the_results_of_unsharded_nodes(between, offloads, tmp_path):
    ranks = run_ranks(sharded, 4, between, offloads, tmp_path, timeout=120)
    actual = {name: [results[name] for results in ranks] for name in SHARDED}
    assert_close(actual, {name: unsharded(LOOPS[name], TOPOLOGY) for name in SHARDED}, 1e-9)


def replicated(rank):
    host, comm = groups(rank, "nccl")
    models = (DistributedDataParallel(model_on().cuda(), [0], process_group=host) for _ in STEPS)
    results = {name: LOOPS[name](model, comm, rank % 2) for name, model in zip(STEPS, models, strict=True)}
    comm.close()
    return results


def test_hosts_with_ddp_inside_give_the_results_of_single_nodes():
    ranks = run_ranks(replicated, 4, timeout=120)
    actual = {name: [results[name] for results in ranks] for name in STEPS}
    assert_close(actual, {name: unsharded(LOOPS[name], TOPOLOGY) for name in STEPS}, 1e-9)
