"""Which device NCCL is given, on a stand-in that carries the tensors of one kind of device only."""

import contextlib
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.optim.test_cuda import fake_cuda
from tests.support import strict_mps, strict_nccl
from torchgt.comm._transports._nccl import NcclTransport
from torchgt.compression import Compact


def test_parameters_on_the_cpu_travel_by_way_of_the_gpu(monkeypatch):
    def run(comm):
        results = []
        for options in ({}, {"compressor": Compact()}):
            x = torch.full((40,), float(comm.node), requires_grad=True)
            torchgt.broadcast([x], comm)
            optimizer = torchgt.GTSGD([x], lr=0.3, comm=comm, **options)
            for _ in range(40):
                x.grad = x.detach() - comm.node
                optimizer.step()
            results += [x.detach(), comm.mix(x + comm.node)]
        return torch.stack(results)

    def on_the_device_only(op, tensor, **options):
        assert tensor.device.type == strict_mps.DEVICE.type
        return operation(op, tensor.held, **options)

    def worker(group):
        with strict_mps._Factories():
            return run(torchgt.DistributedCommunicator("complete", group=group))

    operation = strict_nccl.operation
    monkeypatch.setattr(strict_nccl, "operation", on_the_device_only)
    monkeypatch.setattr(torch.accelerator, "device_index", contextlib.nullcontext)
    for results in strict_nccl.run_on_nccl(monkeypatch, worker, 3, strict_mps.DEVICE.type):
        assert results.mean(dim=1).tolist() == pytest.approx([1, 2, 1, 2], abs=0.01)


class FirstCollective(Exception):
    pass


CALLS = {
    "broadcast": torchgt.broadcast,
    "mean": torchgt.average_state_dict,
    "consensus": torchgt.consensus_error,
    "average": lambda model, comm: comm.average(model.weight),
    "checkpoint": lambda model, comm: torchgt.load_checkpoint("unused", {"model": model}, comm=comm),
    "monitor": lambda model, comm: torchgt.Monitor(torchgt.GTSGD(model.parameters(), comm=comm)),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_first_collective_runs_on_the_models_device_and_not_the_current_one(monkeypatch, name):
    def stop(self, data):
        raise FirstCollective(self.device_for(torch.device("cpu")))

    monkeypatch.setattr(NcclTransport, "all_gather", stop)
    with fake_cuda(), pytest.raises(FirstCollective, match="cuda:1"):
        monkeypatch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
        model = torch.nn.Module()
        model.weight = torch.nn.Parameter(torch.zeros(2, device="cuda:1"))
        CALLS[name](model, torchgt.DistributedCommunicator())


def test_a_program_that_has_chosen_no_gpu_uses_its_local_ranks(monkeypatch):
    class Group:
        bound_device_id, rank, size = None, lambda _: 0, lambda _: 2

    def device():
        return NcclTransport(group, timedelta(seconds=1), "cuda", "nccl").device_for(torch.device("cpu"))

    group = Group()
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert device() == torch.device("cuda")
    for started in (False, True):  # by that first use
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda started=started: started)
        assert device() == torch.device("cuda:3")
