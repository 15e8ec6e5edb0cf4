"""Tests in this folder need one CUDA GPU. Where it can, one case also runs on the CPU, to keep it working."""

import os

import pytest
import torch

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
on_each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])


def on_gpu(name, cases):
    """Give a test the arguments `device` and `name`."""
    cases = list(cases)
    on_it = [pytest.param("cuda", case, marks=needs_gpu) for case in cases]
    return pytest.mark.parametrize(("device", name), [("cpu", cases[0]), *on_it])


def lag(device, seconds=0.005):
    """Keep the current stream busy, so that whatever fails to wait for it reads old numbers."""
    if torch.device(device).type == "cuda":
        torch.cuda._sleep(int(seconds * 2e9))


def share_a_gpu(rank):
    """NCCL refuses two ranks on one GPU, unless it takes them for two hosts. They then talk over TCP."""
    os.environ.update(NCCL_HOSTID=f"rank-{rank}", NCCL_SOCKET_IFNAME="lo", NCCL_IB_DISABLE="1")
