"""Compression and local steps on fake CUDA tensors, and on a link whose bytes the kernel counts."""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from _harness import limited_links, processes

import torchgt
from tests.optim.test_cuda import fake_cuda, fake_steps
from torchgt.compression import Cast, Compact, Quantize, RandomK, TopK


@pytest.mark.parametrize(
    ("options", "stacked"),
    [
        ({"compressor": Quantize(8, block_size=5)}, False),
        ({"compressor": Quantize(1)}, False),
        ({"compressor": Compact(), "max_grad_norm": 1.0}, False),
        ({"compressor": Compact(3)}, True),
        ({"compressor": Compact(1)}, False),
        ({"compressor": Quantize(3), "local_steps": 2}, True),
        ({"compressor": Cast(torch.float16), "adapt_then_combine": True}, False),
        ({"compressor": TopK(0.34)}, False),
        ({"compressor": RandomK(0.34)}, False),
        ({"local_steps": 2, "adapt_then_combine": True}, False),
    ],
    ids=str,
)
def test_a_step_never_waits_for_the_gpu(options, stacked):
    with fake_cuda():
        comm = torchgt.DistributedCommunicator(torchgt.topology.ring(12 if stacked else 4), stacked=stacked)
        watch = fake_steps("GTSGD", comm, **options)
    assert watch.blocking == []
    assert {(name, *devices) for name, devices in watch.traffic} == {("send", "cuda:0"), ("recv_", "cuda:0")}


SIZE, STEPS = 2**17, 4
# The options, and the bits that they should send a step for each number of each stream.
ON_THE_LINK = [
    ({}, 32),
    ({"compressor": Cast(torch.bfloat16)}, 16),
    ({"compressor": Quantize(8)}, 8 + 1 / 16),
    ({"compressor": Quantize(3)}, 3 + 1 / 16),
    ({"compressor": Compact(4)}, (4 + 3 / 16 + 3 + 1 / 4) / 2),
    ({"compressor": TopK(1 / 4)}, 8 + 1),
    ({"compressor": TopK(1 / 64)}, 1),
    ({"compressor": RandomK(1 / 8)}, 4),
    ({"compressor": Quantize(4), "local_steps": 2}, (4 + 1 / 16) / 2),
]


def count_bytes(options):
    """The monitor's count for the network, and the kernel's for this rank."""
    x, readings = torch.zeros(SIZE, requires_grad=True), []
    optimizer = torchgt.GTSGD([x], 0.1, comm=torchgt.DistributedCommunicator(), overlap=False, **options)

    def read(*_):  # before the monitor's own hook, whose measuring takes traffic too
        dist.barrier()
        readings.append(limited_links.bytes_carried())
        dist.barrier()

    optimizer.register_step_post_hook(read)
    monitor = torchgt.Monitor(optimizer, SimpleNamespace(add_scalar=lambda *_: None), every=STEPS)
    read()
    for _ in range(STEPS):
        x.grad = torch.randn(SIZE)
        optimizer.step()
    return monitor.latest["bytes_sent"], readings[-1] - readings[0]


def count_all():
    return [count_bytes(options) for options, _ in ON_THE_LINK]


def test_the_monitor_counts_what_the_link_carries():
    if note := limited_links.why_unavailable():
        pytest.skip(note)
    by_rank = processes.launch(count_all, 2, 1000)
    for (options, bits), (counted, carried), (_, more) in zip(ON_THE_LINK, *by_rank, strict=True):
        assert counted == 2 * 2 * STEPS * SIZE * bits / 8, options
        # The link also carries headers, barriers, a roll call, and any last segment that TCP sends again.
        assert counted < carried + more < 1.15 * counted + 100_000, options
