"""Check torchgt on this hardware: `python -m torchgt.check`.

Each check trains on the GPU, or without one on the CPU, and compares the result with that of simulated nodes
on the CPU. It covers stacked and simulated nodes, two processes over gloo, and NCCL with two GPUs or one, and
says what it has skipped. It ends by timing three optimizers' steps against fused AdamW's. Under torchrun it
checks the processes that torchrun has started, on any hosts.
"""

import argparse
import contextlib
import functools
import importlib.util
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torchgt

from ._step_times import ratios
from .comm._communicator import network_of
from .optim._engine import _fusing

__all__: list[str] = []

Train = Callable[[Any, torch.device], Tensor]
Checks = Iterator[tuple[str, Callable[[], None]]]

_CPU = torch.device("cpu")
_TIMEOUT = timedelta(seconds=120)
_STAGE_SECONDS = 900  # NCCL's own timeout does not cover every hang
_WIDTH = 512  # large enough for a transfer to be under way while the next kernels run


class _Run:
    """A small regression problem for each node held here, whose data and start are alike on any device."""

    def __init__(self, comm: Any, device: torch.device, method: str = "GTSGD", **options: Any) -> None:
        generator = torch.Generator().manual_seed(comm.nodes[0])
        self.comm, self.device = comm, device
        self.model: Any = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, 1))
        for param in self.model.parameters():
            nn.init.normal_(param, std=0.03, generator=generator)
        inputs = [torch.randn(16, _WIDTH, generator=generator.manual_seed(100 + node)) for node in comm.nodes]
        self.inputs = torch.stack(inputs).squeeze(0).to(device)
        self.targets = torch.tensor(comm.nodes).view(-1, 1, 1).squeeze(0).float().to(device)
        if comm.stacked:
            self.model = torchgt.StackedModule(self.model, len(comm.nodes))
        torchgt.broadcast(self.model.to(device), comm)
        self._method, self._options = method, options
        self.optimizer = self.build()

    def build(self) -> Any:
        params, options = self.model.parameters(), {"comm": self.comm, **self._options}
        if self._method == "GTLoCo":
            return torchgt.GTLoCo(torch.optim.SGD(params, 0.002, 0.5, fused=True), 2, **options)
        return getattr(torchgt, self._method)(params, 0.002, **options)

    def loss(self) -> Tensor:
        self.optimizer.zero_grad()
        return (self.model(self.inputs) - self.targets).square().mean(dim=(-2, -1)).sum()

    def train(self, steps: int = 6, scale: float = 1) -> Tensor:
        """Returns the model's outputs, which every parameter bears on."""
        for _ in range(steps):
            self.optimizer.step(lambda: (scale * self.loss()).backward())
        return self.model(self.inputs).detach().cpu()


def _method(name: str, **options: Any) -> Train:
    return lambda comm, device: _Run(comm, device, name, **options).train()


def _collectives(comm: Any, device: torch.device) -> Tensor:
    run, values = _Run(comm, device), []
    for _ in range(3):
        run.train(1)
        bias = run.model[0].get_parameter("bias")
        values += [comm.mix(bias), comm.average(bias), torchgt.mean_model(run.model, comm)(run.inputs)]
    return torch.cat([*(value.flatten().cpu() for value in values), comm.average(comm.node).float()[None]])


def _changes(comm: Any, device: torch.device) -> Tensor:
    run = _Run(comm, device, momentum=0.5)
    run.train(2)
    run.train(1, torch.nan if comm.node == 0 else 1)
    for entry in run.optimizer.state.values():
        for tensor in entry.values():
            tensor.zero_()
    run.train(2)
    run.model[0].requires_grad_(False)
    return run.train(2)


def _mixed_precision(comm: Any, device: torch.device) -> Tensor:
    run, scaler = _Run(comm, device), torch.amp.GradScaler(device.type, init_scale=8)
    for step in range(5):
        with torch.autocast(device.type, torch.float16):
            loss = run.loss() * (torch.inf if (comm.node, step) == (1, 2) else 1)
        scaler.scale(loss).backward()
        scaler.step(run.optimizer)
        scaler.update()
    return torch.cat([run.train(0).flatten(), torch.tensor([scaler.get_scale()])])


def _resuming(comm: Any, device: torch.device) -> Tensor:
    run = _Run(comm, device, "GTAdamW")
    run.train(3)
    with tempfile.TemporaryDirectory() as folder:
        torchgt.save_checkpoint(folder, {"model": run.model, "optimizer": run.optimizer}, comm=comm)
        expected = run.train(3), torch.rand(3, device=device)
        run.optimizer = run.build()
        torchgt.load_checkpoint(folder, {"model": run.model, "optimizer": run.optimizer}, comm=comm)
    torch.testing.assert_close((run.train(3), torch.rand(3, device=device)), expected, rtol=0, atol=1e-6)
    return expected[0]


def _sharded(comm: Any, device: torch.device) -> Tensor:
    run = _Run(comm, device)
    if isinstance(comm, torchgt.DistributedCommunicator):
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        mesh = init_device_mesh(device.type, (comm.num_nodes, 1), mesh_dim_names=("nodes", "shards"))
        fully_shard(run.model, mesh=mesh["shards"])
        run.optimizer = run.build()
    return run.train()


def _no_waiting(comm: Any, device: torch.device) -> Tensor:
    run = _Run(comm, device, "GTAdamW", max_grad_norm=1.0)
    run.train(2 * comm.topology.period + 1)
    run.loss().backward()
    with contextlib.ExitStack() as stack:
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("error")
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
        run.optimizer.step()
    return run.train(0)


# By what each shows: how it trains, and how far from the CPU's result it may end.
_FOR_ALL: dict[str, tuple[Train, float]] = {
    "GTSGD": (_method("GTSGD", momentum=0.9), 1e-4),
    "GTAdamW": (_method("GTAdamW", max_grad_norm=1.0), 1e-2),
    "two exchanges a step": (_method("GTSGD", adapt_then_combine=True), 1e-4),
    "local steps": (_method("GTSGD", local_steps=2), 1e-4),
    "push-sum": (_method("ADDOPT"), 1e-4),
    "Compact": (_method("GTSGD", compressor=torchgt.compression.Compact(8)), 1e-2),
    "Quantize": (_method("GTSGD", compressor=torchgt.compression.Quantize(8)), 1e-2),
    "GTLoCo": (_method("GTLoCo", bits=8, max_grad_norm=1.0), 1e-2),
    "GTLoCo, unrounded and offloaded": (_method("GTLoCo", bits=None, offload=True), 1e-4),
    "resuming from a checkpoint": (_resuming, 1e-2),
}
_NEVER_WAITS = "a step that never waits for the GPU"
_FOR_ONE_NODE_EACH = _FOR_ALL | {
    "collectives between steps": (_collectives, 1e-4),
    "a NaN, a reset and a frozen layer": (_changes, 1e-4),
    "float16 with an overflow on one node": (_mixed_precision, 1e-2),
}


def _simulate(train: Train, device: torch.device, num_nodes: int) -> Tensor:
    topology = torchgt.topology.one_peer_exponential(num_nodes)
    return torch.stack(torchgt.simulate(lambda comm: train(comm, device), topology))


@functools.cache
def _expected(train: Train, num_nodes: int) -> Tensor:
    return _simulate(train, _CPU, num_nodes)


def _stacked(train: Train, tolerance: float, device: torch.device) -> None:
    actual = train(torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(4)), device)
    torch.testing.assert_close(actual, _expected(train, 4), rtol=0, atol=tolerance)


def _simulated(train: Train, tolerance: float, device: torch.device) -> None:
    torch.testing.assert_close(_simulate(train, device, 4), _expected(train, 4), rtol=0, atol=tolerance)


def _distributed(train: Train, tolerance: float, device: torch.device, *, group: Any = None) -> None:
    comm = torchgt.DistributedCommunicator(group=group, timeout=_TIMEOUT)
    actual = train(comm, device)
    comm.close()
    torch.testing.assert_close(actual, _expected(train, comm.num_nodes)[comm.node], rtol=0, atol=tolerance)


def _to_itself(device: torch.device, group: Any = None) -> None:
    """A lone rank has no neighbor, but NCCL lets it be its own."""
    transport = network_of(torchgt.DistributedCommunicator(group=group, timeout=_TIMEOUT)).transport(device)
    transport.follow([device])
    if (gathered := transport.all_gather(b"roll call")) != {0: b"roll call"}:
        raise AssertionError(f"a roll call arrived as {gathered}")
    for where in (device, _CPU):
        sent = torch.arange(2.0**20, device=where)
        received = torch.zeros_like(sent)
        transport.post(transport.new_tag(), [(0, sent)], [(0, received)]).wait()
        torch.testing.assert_close(received, sent, rtol=0, atol=0)


def _open_network(device: torch.device) -> None:
    """A network of two threads on loopback, whose optimum is known."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address, secret = f"127.0.0.1:{probe.getsockname()[1]}", secrets.token_urlsafe()

    def train(node: int) -> float:
        options: dict[str, Any] = {"peers": [address]} if node else {"listen": address}
        with torchgt.connect(node, 2, secret=secret, min_nodes=2, timeout=_TIMEOUT, **options) as comm:
            x = torch.zeros(1000, device=device, requires_grad=True)
            optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
            for _ in comm.steps(500):
                x.grad = x.detach() - 2 * node
                optimizer.step()
                time.sleep(0.002)
            return comm.average(x).mean().item()

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(train, range(2))), [1.0, 1.0], rtol=0, atol=0.02)


def _fused(device: torch.device, compressor: Any, tolerance: float) -> None:
    """One node's step is fused and the other's is not. They must end where two unfused nodes do."""

    def train(comm: Any, fused: bool) -> Tensor:
        start = torch.linspace(-1, 1, _fusing.FEWEST_TO_FUSE + 1000, device=device)
        x = start.clone().requires_grad_()
        optimizer = torchgt.GTAdamW(
            [x], eps=1e-3, max_grad_norm=1e3, comm=comm, compressor=compressor, fused=fused
        )
        for step in range(10):
            optimizer.param_groups[0]["lr"] = 0.01 / (1 + step)
            x.grad = x.detach() - comm.node + (start * 1000 * step).sin()
            optimizer.step()
        return x.detach() - start

    pair = torchgt.topology.one_peer_exponential(2)
    actual, expected = (
        torch.stack(torchgt.simulate(lambda comm, fused=fused: train(comm, fused and comm.node == 0), pair))  # type: ignore[misc]
        for fused in (True, False)
    )
    if not (error := (actual - expected).norm() / expected.norm()) < tolerance:
        raise AssertionError(f"the parameters' moves differ by {error:.2g} of their length; pass fused=False")


def _in_one_process(device: torch.device, skipped: list[str]) -> Checks:
    for name, how in _FOR_ALL.items():
        yield f"stacked nodes: {name}", functools.partial(_stacked, *how, device)
    if device.type == "cuda":
        yield f"stacked nodes: {_NEVER_WAITS}", functools.partial(_stacked, _no_waiting, 1e-2, device)
        yield "a fused step", functools.partial(_fused, device, None, 1e-4)
        yield (
            "a fused step with Compact",
            functools.partial(_fused, device, torchgt.compression.Compact(), 1e-2),
        )
    if device == _CPU:
        skipped.append("simulated nodes, which on the CPU are what the others are compared with")
    else:
        for name, how in _FOR_ONE_NODE_EACH.items():
            yield f"simulated nodes: {name}", functools.partial(_simulated, *how, device)
    if importlib.util.find_spec("zmq"):
        yield "an open network", functools.partial(_open_network, device)
    else:
        skipped.append("an open network, which needs pyzmq")


def _in_a_group(device: torch.device) -> Checks:
    for name, (train, tolerance) in _FOR_ONE_NODE_EACH.items():
        yield name, functools.partial(_distributed, train, tolerance, device)
    yield "FSDP2's tensors", functools.partial(_distributed, _sharded, 1e-4, device)
    if dist.get_backend() == "nccl":
        yield _NEVER_WAITS, functools.partial(_distributed, _no_waiting, 1e-2, device)
        yield "parameters on the CPU", functools.partial(_distributed, *_FOR_ALL["GTSGD"], _CPU)
        if dist.get_world_size() == 1:
            yield "messages to itself", functools.partial(_to_itself, device)
    second = dist.new_group(backend="gloo", timeout=_TIMEOUT)
    yield (
        "a second group, over gloo",
        functools.partial(_distributed, *_FOR_ALL["GTSGD"], device, group=second),
    )


def _say(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(text, flush=True)


def _as_a_rank(device: torch.device, backend: str | None, store: str | None) -> None:
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    backend = backend or ("nccl" if _nccl_ranks(device) >= int(os.environ["LOCAL_WORLD_SIZE"]) else "gloo")
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    bound = device if backend == "nccl" else None
    dist.init_process_group(backend, store, _TIMEOUT, size, rank, device_id=bound)
    stage = _name_of(backend, size)
    for name, check in _in_a_group(device):
        try:
            check()
        except Exception:  # the others may be in the middle of an exchange, so nothing further can be trusted
            sys.exit(f"{traceback.format_exc()}FAILED on rank {rank}: {name}")
        dist.barrier()
        _say(f"ok  {stage}: {name}")

    # No close() and no barrier, as in most scripts. The slow node still needs the others' last messages.
    run = _Run(torchgt.DistributedCommunicator(timeout=_TIMEOUT), device)
    run.train(3)
    time.sleep(2 * (rank == 0 < size - 1))
    run.train(1)
    _say(f"ok  {stage}: the last step, after the others have finished theirs")


def _name_of(backend: str, size: int) -> str:
    return f"{backend} with {size} process{'es' * (size > 1)}"


def _nccl_ranks(device: torch.device) -> int:
    """NCCL needs a GPU for each."""
    return torch.cuda.device_count() if device.type == "cuda" and dist.is_nccl_available() else 0


def _launch(device: torch.device, backend: str, size: int) -> None:
    """Run this module in `size` processes that talk on loopback, and end them all once one has failed."""
    paths = filter(None, [str(Path(torchgt.__file__).parents[1]), os.environ.get("PYTHONPATH")])
    shared = {"PYTHONPATH": os.pathsep.join(paths), "WORLD_SIZE": str(size), "LOCAL_WORLD_SIZE": str(size)}
    if loopback := {"linux": "lo", "darwin": "lo0"}.get(sys.platform):
        shared |= {"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        flags = f"--device={device}", f"--backend={backend}", f"--store={Path(folder, 'store').as_uri()}"
        jobs = []
        for rank in map(str, range(size)):
            environment = {"OMP_NUM_THREADS": "1", **os.environ, **shared, "RANK": rank, "LOCAL_RANK": rank}
            job = subprocess.Popen([sys.executable, "-m", "torchgt.check", *flags], env=environment)
            jobs.append(stack.enter_context(job))
            stack.callback(job.kill)
        deadline = time.monotonic() + _STAGE_SECONDS
        while None in (codes := [job.poll() for job in jobs]) and not any(codes):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the processes had not finished after {_STAGE_SECONDS} s")
            time.sleep(0.1)
        if any(codes):
            raise RuntimeError(f"the processes' exit codes are {codes}; see their error above")


def _everything(device: torch.device, skipped: list[str]) -> Checks:
    yield from _in_one_process(device, skipped)
    if not dist.is_available():
        skipped.append("gloo and NCCL, as this torch was built without torch.distributed")
        return
    yield _name_of("gloo", 2), functools.partial(_launch, device, "gloo", 2)
    if size := min(_nccl_ranks(device), 2):
        yield _name_of("nccl", size), functools.partial(_launch, device, "nccl", size)
    if size < 2:
        skipped.append("NCCL between processes, which needs two GPUs" if size else "NCCL, which needs CUDA")


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torchgt.check", description=__doc__)
    parser.add_argument("--device", choices=["cuda", "mps", "cpu"], help="by default cuda if there is a GPU")
    parser.add_argument("--backend", help=argparse.SUPPRESS)
    parser.add_argument("--store", help=argparse.SUPPRESS)
    args = parser.parse_args()
    device = torch.device(args.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if not getattr(torch, device.type).is_available():
        parser.error(f"torch finds no {device} device here; leave out --device")
    warnings.filterwarnings("ignore", ".*is not finite|Synchronization debug mode is a prototype")
    if not args.store:
        hardware = torch.cuda.get_device_name() if device.type == "cuda" else device.type
        _say(f"torch {torch.__version__} on {sys.platform}, with {hardware}")

    skipped, failed = list[str](), []
    if "LOCAL_WORLD_SIZE" in os.environ:
        _as_a_rank(device, args.backend, args.store)
        if args.store:
            return
        skipped.append("stacked and simulated nodes and an open network, which are checked without torchrun")
    else:
        for name, check in _everything(device, skipped):
            try:
                check()
                _say(f"ok  {name}")
            except Exception:
                failed.append(name)
                _say(f"{traceback.format_exc()}FAILED  {name}")
    for name in ["everything on a GPU"] * (device == _CPU) + skipped:
        _say(f"skipped  {name}")
    if failed:
        sys.exit(f"FAILED: {'; '.join(failed)}")
    _say("All checks passed.")
    for line in () if "LOCAL_WORLD_SIZE" in os.environ else ratios(device):
        _say(line)


if __name__ == "__main__":
    _main()
