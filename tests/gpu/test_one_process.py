"""Simulated and stacked nodes on a GPU, against the same nodes on the CPU."""

import pytest
import torch

import torchgt
from tests.gpu.devices import lag, needs_gpu, on_gpu
from tests.gpu.loops import OPTIMIZERS, Run, simulated
from tests.support.loops import assert_close, noise
from torchgt.compression import Compact, Quantize

pytestmark = pytest.mark.filterwarnings("ignore:.*not finite")
PATH = torchgt.topology.path(3)


@on_gpu("name", OPTIMIZERS)
def test_simulated_and_stacked_nodes_end_where_they_do_on_the_cpu(device, name):
    assert_close(simulated(name, [device] * 3), simulated(name, ["cpu"] * 3), 1e-9)
    assert_close(
        *(Run(torchgt.MatrixCommunicator(PATH), name, each).train() for each in (device, "cpu")), 1e-9
    )


@on_gpu("name", ["GTLoCo, fused", "GTLoCo, unrounded", "GTAdamW", "GTSGD", "GTSGD, Compact"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_narrower_parameters_end_near_those_on_the_cpu(device, name, dtype):
    """At GTLoCo's 4 bits, one number that is rounded the other way changes the run by several percent."""
    actual, expected = (simulated(name, [each] * 3, dtype).double() for each in (device, "cpu"))
    moved = expected - Run(torchgt.MatrixCommunicator(PATH), name, "cpu").train(())
    assert (actual - expected).norm() < (0.01 if dtype == torch.float32 else 0.2) * moved.norm()


@on_gpu("name", ["GTLoCo", "GTLoCo, offloaded", "GTAdamW, Compact", "GTSGD, Quantize", "GTSAGA", "GTSVRG"])
def test_a_checkpoint_moves_between_the_gpu_and_the_cpu(device, name, tmp_path):
    def train(comm):
        for where, steps in (device, range(7)), ("cpu", range(7, 10)), (device, range(10, 12)):
            run = Run(comm, name, where)
            state = {"model": run.params, "optimizer": run.optimizer}
            if steps[0]:
                torchgt.load_checkpoint(tmp_path / str(comm.node), state, comm=comm)
            result = run.train(steps)
            torchgt.save_checkpoint(tmp_path / str(comm.node), state, comm=comm)
        return result

    assert_close(torch.stack(torchgt.simulate(train, PATH)), simulated(name, ["cpu"] * 3), 1e-9)


@needs_gpu
@pytest.mark.parametrize("name", ["GTLoCo", "GTAdamW, Compact", "GTSGD"])
def test_simulated_nodes_may_train_on_a_stream_of_the_users(name):
    def train(comm):
        with torch.cuda.stream(torch.cuda.Stream()):
            return Run(comm, name, "cuda").train()

    assert_close(torch.stack(torchgt.simulate(train, PATH)), simulated(name, ["cpu"] * 3), 1e-9)


@needs_gpu
@pytest.mark.parametrize("name", ["GTLoCo, fused", *(name for name in OPTIMIZERS if "GTLoCo" not in name)])
def test_a_step_returns_while_the_gpu_is_still_busy_with_earlier_work(name):
    run = Run(torchgt.MatrixCommunicator(PATH), name, "cuda")
    run.train(range(17))
    lag("cuda", 2)
    earlier = torch.cuda.current_stream().record_event()
    for k in range(17, 20 if "GTLoCo" in name else 18):  # a whole round
        run.step(k)
    assert not earlier.query()
    torch.cuda.synchronize()


OPEN = {
    "GTSGD": lambda x, comm: torchgt.GTSGD([x], 0.2, comm=comm),
    "GTLoCo": lambda x, comm: torchgt.GTLoCo(torch.optim.SGD([x], 0.2), 2, comm=comm),
    "GTLoCo, offloaded": lambda x, comm: torchgt.GTLoCo(
        torch.optim.SGD([x], 0.2), 2, comm=comm, offload=True
    ),
    "GTSGD, Compact": lambda x, comm: torchgt.GTSGD([x], 0.2, comm=comm, compressor=Compact()),
    "GTSGD, Quantize": lambda x, comm: torchgt.GTSGD([x], 0.2, comm=comm, compressor=Quantize(8)),
    "GTAdamW": lambda x, comm: torchgt.GTAdamW([x], 0.1, (0.5, 0.9), 1.0, weight_decay=0, comm=comm),
}


@on_gpu("name", OPEN)
def test_an_open_network_of_gpus_and_a_cpu_finds_the_optimum_of_those_who_stay(device, name):
    def train(comm):
        where = "cpu" if comm.node == 1 else device
        x, target = (
            torch.zeros(300, device=where, requires_grad=True),
            noise(comm.node, 300).float().to(where),
        )
        optimizer = OPEN[name](x, comm)
        torchgt.catch_up({"x": x, "optimizer": optimizer}, comm)
        for _ in comm.steps(200):
            x.grad = x.detach() - target
            optimizer.step()
        return x.detach().cpu().double(), comm.average(x).cpu().double()

    ends = torchgt.simulate_open(train, 3, events=[(1, "start", 2)])
    optimum = sum(noise(node, 300) for node in range(3)) / 3
    assert_close(ends, dict.fromkeys(range(3), (optimum, optimum)), 0.05)
