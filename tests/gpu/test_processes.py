"""Real processes that share one GPU, over gloo and NCCL."""

import warnings

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.gpu.devices import needs_gpu, share_a_gpu
from tests.gpu.loops import OPTIMIZERS, Run, simulated
from tests.support.harness import run_ranks
from tests.support.loops import assert_close


def every_optimizer(rank, backend, devices, names):
    share_a_gpu(rank)
    warnings.filterwarnings("ignore", ".*not finite")
    comm = torchgt.DistributedCommunicator("path", group=dist.new_group(backend=backend))
    results = {name: Run(comm, name, devices[rank]).train() for name in names}
    comm.close()
    return results


@pytest.mark.parametrize(
    ("backend", "devices"),
    [
        ("gloo", ["cpu", "cpu"]),
        pytest.param("gloo", ["cuda", "cpu", "cuda"], marks=needs_gpu),
        pytest.param("nccl", ["cuda", "cuda", "cuda"], marks=needs_gpu),
        pytest.param("cpu:gloo,cuda:nccl", ["cuda", "cuda"], marks=needs_gpu),
    ],
    ids=str,
)
def test_ranks_end_where_simulated_nodes_do(backend, devices):
    names = list(OPTIMIZERS) if "cuda" in devices else ["GTLoCo"]
    ranks = run_ranks(every_optimizer, len(devices), backend, devices, names, timeout=120)
    actual = {name: torch.stack([results[name] for results in ranks]) for name in names}
    expected = {name: simulated(name, ["cpu"] * len(devices)) for name in names}
    assert_close(actual, expected, 1e-9)
