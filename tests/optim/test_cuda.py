"""CUDA tensors: fake ones anywhere, staging over gloo, and real ones where there is a GPU."""

import contextlib
import warnings
import weakref
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch._subclasses import FakeTensorMode
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgt
from tests.gpu.devices import needs_gpu, share_a_gpu
from tests.gpu.loops import Run
from tests.support.harness import run_ranks
from tests.support.loops import (
    METHODS,
    accepted,
    assert_close,
    backward_of,
    build,
    calls_closure,
    every_method,
    flat,
    is_indexed,
    mlp,
    train,
)
from tests.support.stepping import take_step
from torchgt.comm._transports import _gloo
from torchgt.optim._guards import _finite

aten = torch.ops.aten


class Watch(TorchDispatchMode):
    """Notes copies that would block the host. Fake tensors themselves refuse `.item()` and mixed devices."""

    def __init__(self):
        super().__init__()
        self.blocking, self.traffic, self.launches = [], [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        self.launches += function.namespace == "aten" and not function.is_view
        if function.namespace == "c10d":
            self.traffic.append((function.__name__.split(".")[0], {str(t.device) for t in tensors}))
        elif function in (aten._to_copy.default, aten.copy_.default, aten._foreach_copy_.default):
            non_blocking = kwargs.get("non_blocking") or args[-1] is True
            if len({t.device.type for t in tensors}) > 1 and not non_blocking:
                self.blocking.append(function)
        elif function is aten.lift_fresh.default and result.is_cuda:  # torch.tensor(..., device="cuda")
            self.blocking.append(function)
        return result


@contextlib.contextmanager
def fake_cuda(size=4):
    """Rank 1 of a group that moves no data, through the NCCL transport."""
    if not torch.backends.cuda.is_built():
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    dist.init_process_group("fake", store=FakeStore(), rank=1, world_size=size)
    try:
        with FakeTensorMode(allow_non_fake_inputs=True):
            yield
    finally:
        dist.destroy_process_group()


def fake_steps(method, comm, scaled=False, **options):
    """Watch the steps that follow one whole period of the schedule."""
    lead = (len(comm.nodes),) * comm.stacked
    params = [
        torch.zeros(*lead, 3, 2, device="cuda:0", dtype=dtype, requires_grad=True)
        for dtype in (torch.float32, torch.bfloat16)
    ]
    optimizer = build(method, [{"params": [param]} for param in params], comm=comm, **options)
    if scaled:  # as GradScaler.step does
        optimizer.grad_scale, optimizer.found_inf = (torch.ones((), device="cuda:0") for _ in range(2))

    def backward():  # autograd cannot run on a device that is not there
        params[0].grad = torch.ones_like(params[0])

    # AVRG's index is optional, and is checked in a CPU tensor, which here would have no values either.
    index = 0 if is_indexed(method) else None
    train(optimizer, backward, 2, index=index)
    with Watch() as watch:
        train(optimizer, backward, 5, first=2, index=index)
    assert {str(value.device) for param in params for value in optimizer.state[param].values()} == {"cuda:0"}
    return watch


def test_the_watch_notices_synchronization_and_mixed_devices():
    with fake_cuda(), Watch() as watch:
        tensor = torch.zeros(2, device="cuda:0")
        tensor.to("cpu")
        torch.zeros(2).to("cuda:0")
        torch.zeros(2).to("cuda:0", non_blocking=True)
        assert len(watch.blocking) == 2
        with pytest.raises(RuntimeError, match="local_scalar_dense"):
            tensor.sum().item()
        with pytest.raises(RuntimeError, match="device"):
            tensor + torch.zeros(2)


@every_method
@pytest.mark.parametrize(("stacked", "elaborate"), [(False, False), (False, True), (True, True)])
def test_a_normal_step_never_waits_for_the_gpu_and_uses_no_collective(method, stacked, elaborate):
    options = {"adapt_then_combine": True, "max_grad_norm": 1.0, "weight_decay": 0.1, "anchor": "average"}
    options = accepted(method, **options) | {"scaled": not calls_closure(method)}
    topology = torchgt.topology.ring(12) if stacked else "ring" if METHODS[method].fixed else None
    with fake_cuda():
        comm = torchgt.DistributedCommunicator(topology, stacked=stacked)
        watch = fake_steps(method, comm, **options if elaborate else {})
    assert watch.blocking == []
    assert {(name, *devices) for name, devices in watch.traffic} == {("send", "cuda:0"), ("recv_", "cuda:0")}


@every_method
def test_a_mixing_matrix_on_the_gpu_never_waits_for_it(method):
    with fake_cuda():
        watch = fake_steps(method, torchgt.MatrixCommunicator(torchgt.topology.ring(5)))
    assert watch.blocking == watch.traffic == []


def test_qdgd_draws_its_random_rounding_without_waiting_for_the_gpu(monkeypatch):
    generator = torch.Generator
    with fake_cuda():
        comm = torchgt.DistributedCommunicator()
        # A fake CPU tensor holds no seed, and a device that is not there has no generator.
        monkeypatch.setattr(torch, "randint", lambda *_, **__: 0)
        monkeypatch.setattr(torch, "Generator", lambda device: generator("cpu"))
        watch = fake_steps("QDGD", comm, compressor=None)
    assert watch.blocking == []


@pytest.mark.parametrize("offload", [False, True])
def test_gtloco_keeps_to_the_gpu_and_between_meetings_its_work_does_not_grow_with_the_tensors(offload):
    def watched(count):
        params = [torch.zeros(3, 2, device="cuda:0", requires_grad=True) for _ in range(count)]
        comm, inner = torchgt.DistributedCommunicator(), torch.optim.SGD(params, foreach=True)
        optimizer, watches = torchgt.GTLoCo(inner, 4, comm=comm, max_grad_norm=1.0, offload=offload), []
        for _ in range(7):
            for param in params:
                param.grad = torch.ones_like(param)
            with Watch() as watch:
                optimizer.step()
            watches.append(watch)
        saved = optimizer.state_dict()["torchgt"]["state"][0]
        assert (saved["anchor"].is_cuda, saved["correction"].is_cuda) == (not offload, True)
        return watches

    with fake_cuda():
        few, many = watched(2), watched(9)
    assert {(name, *devices) for watch in many[1:] for name, devices in watch.traffic} == {
        ("send", "cuda:0"),
        ("recv_", "cuda:0"),
    }
    assert few[2].launches == many[2].launches < 60


class Held(TorchDispatchMode):
    """The most bytes that tensors made meanwhile have held on the GPU at once."""

    def __init__(self, known):
        super().__init__()
        self.peak, self._sizes = 0, weakref.WeakKeyDictionary({each.untyped_storage(): 0 for each in known})

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        for leaf in tree_leaves(result := function(*args, **kwargs or {})):
            if isinstance(leaf, torch.Tensor) and leaf.is_cuda:
                self._sizes.setdefault(leaf.untyped_storage(), leaf.untyped_storage().nbytes())
        self.peak = max(self.peak, sum(self._sizes.values()))
        return result


@pytest.mark.parametrize(("offload", "copies"), [(False, 3), (True, 1)])
def test_gtloco_holds_under_half_a_copy_of_the_model_on_the_gpu_beside_its_state(offload, copies):
    with fake_cuda():
        x = torch.zeros(10**8, device="cuda:0", requires_grad=True)
        gradients = [torch.ones_like(x) for _ in range(6)]
        with Held([x, *gradients]) as held:
            inner, comm = torch.optim.SGD([x], foreach=True), torchgt.DistributedCommunicator()
            optimizer = torchgt.GTLoCo(inner, comm=comm, offload=offload)
            for x.grad in gradients:
                optimizer.step()
    assert copies < held.peak / x.nbytes < copies + 0.5


def test_parameters_on_two_devices_are_refused():
    with fake_cuda(), pytest.raises(ValueError, match="cuda:0 and cpu"):
        torchgt.GTSGD([torch.zeros(2, device=device, requires_grad=True) for device in ("cuda:0", "cpu")])


def exercise(comm, device):
    """Every method and collective, with a gradient that is not finite on one node."""
    results = {}
    for number, method in enumerate(METHODS):
        model = mlp().to(device)
        torchgt.broadcast(model, comm)
        options = accepted(method, adapt_then_combine=number % 3 == 2)
        optimizer = build(method, model.parameters(), comm=comm, **options)
        for k in range(6):
            spoil = model[2].bias.register_hook(
                lambda g, k=k: g * torch.nan if (comm.node, k) == (0, 2) else g
            )
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                take_step(optimizer, backward_of(model, comm.node, device=device), k)
            spoil.remove()
            if k == 3:
                optimizer.load_state_dict(optimizer.state_dict())
        values = flat(model), comm.mix(flat(model)), comm.average(flat(model))
        assert {value.device for value in values} == {model[0].weight.device}
        results[method] = [value.cpu() for value in values], comm.average(comm.node).item()
    return results


def on_cpu(nodes):
    with warnings.catch_warnings():  # the workers' own filters would otherwise outlive them
        return torchgt.simulate(lambda comm: exercise(comm, "cpu"), torchgt.topology.path(nodes))


def pose_as_a_gpu(patch, ready=lambda: True):
    """Send floating-point and compressed CPU tensors, which have real values, down the paths of a GPU's."""

    def is_cpu(tensor):
        return not (tensor.is_floating_point() or (tensor.dtype == torch.uint8 and tensor.nbytes >= 80))

    patch.setattr(torch.Tensor, "is_cpu", property(is_cpu), raising=False)
    patch.setattr(_finite, "_mark", lambda device: SimpleNamespace(query=ready))


def staged_rank(rank):
    patch, staging, staged = pytest.MonkeyPatch(), _gloo._on_host, []
    pose_as_a_gpu(patch)
    patch.setattr(_gloo, "_on_host", lambda *given: staged.append(staging(*given)) or staged[-1])

    def host_only(operation):
        def checked(tensor, **options):
            # Payloads, unlike the roll call's bytes, must be in memory that staging allocated.
            assert tensor.nbytes < 80 or any(tensor.data_ptr() == host.data_ptr() for host in staged[::-1])
            return operation(tensor, **options)

        return checked

    patch.setattr(dist, "isend", host_only(dist.isend))
    patch.setattr(dist, "irecv", host_only(dist.irecv))
    return exercise(torchgt.DistributedCommunicator("path"), "cpu")


def test_tensors_off_the_host_are_staged_for_gloo_and_train_alike():
    assert_close(run_ranks(staged_rank, 3), on_cpu(3))


def test_gloo_pins_no_long_message(monkeypatch):
    asked = []
    with fake_cuda():
        messages = [torch.zeros(size, device="cuda:0") for size in (1000, 700 * 10**6)]
        monkeypatch.setattr(
            torch, "empty", lambda size, **options: asked.append((size, options["pin_memory"]))
        )
        for message in messages:
            _gloo._on_host(message, None)
    assert asked == [(4000, True), (2800 * 10**6, False)]


def test_on_a_gpu_a_bad_gradient_is_skipped_at_once_and_reported_when_the_news_arrives(monkeypatch):
    arrived = []
    pose_as_a_gpu(monkeypatch, ready=lambda: bool(arrived))
    x = torch.zeros(1, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=1)

    def step(value):
        x.grad = torch.tensor([value])
        optimizer.step()

    with warnings.catch_warnings(action="error"):
        for value in (1.0, torch.nan, 1.0, 1.0):
            step(value)
    assert x.item() == -3
    arrived.append(True)
    with pytest.warns(RuntimeWarning, match="node 0 is not finite.*at step 1,"):
        step(1.0)
        step(1.0)


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(("name", "inner_steps"), [("GTLoCo, fused", 12), ("GTLoCo", 11)])
def test_on_a_gpu_fused_adam_is_told_to_skip_and_other_optimizers_are_not_called(
    monkeypatch, name, inner_steps
):
    def train(comm):
        run, calls = Run(comm, name, "cpu"), []
        run.optimizer._inner[0].register_step_post_hook(lambda *_: calls.append(1))
        return run.train(), len(calls)

    expected, _ = zip(*torchgt.simulate(train, torchgt.topology.path(2)), strict=True)
    pose_as_a_gpu(monkeypatch)
    actual, counts = zip(*torchgt.simulate(train, torchgt.topology.path(2)), strict=True)
    assert_close(actual, expected)
    assert counts == (12, inner_steps)


@pytest.mark.parametrize("compressor", [None, torchgt.compression.Compact()], ids=str)
def test_on_a_gpu_bad_parameters_stay_on_their_node_until_the_news_arrives(monkeypatch, compressor):
    arrived = []
    pose_as_a_gpu(monkeypatch, ready=lambda: bool(arrived))
    x = torch.zeros(4, 2, requires_grad=True)
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
    optimizer, x.grad = (
        torchgt.GTSGD([x], weight_decay=0.1, comm=comm, compressor=compressor),
        torch.ones_like(x),
    )
    for k in range(6):
        x.data[1, 0] += torch.nan if k == 2 else 0
        optimizer.step()
    arrived.append(True)
    with pytest.raises(FloatingPointError, match="parameters of node 1 are not finite"):
        optimizer.step()
        optimizer.step()
    assert x[[0, 2, 3]].isfinite().all()


def real_rank(rank, backend, device):
    if device == "cuda":
        share_a_gpu(rank) if torch.cuda.device_count() == 1 else torch.cuda.set_device(rank)
    group = dist.new_group(backend=backend)
    comm = torchgt.DistributedCommunicator("path", group=group)
    results = exercise(comm, device)
    comm.close()
    return results


# The CPU cases keep these tests themselves in working order.
@pytest.mark.parametrize(
    ("backend", "device"),
    [
        pytest.param("gloo", "cpu", marks=pytest.mark.quick),
        pytest.param("gloo", "cuda", marks=needs_gpu),
        pytest.param("nccl", "cuda", marks=needs_gpu),
        pytest.param("cpu:gloo,cuda:nccl", "cuda", marks=needs_gpu),
    ],
)
def test_real_devices_train_as_simulated_nodes_do(backend, device):
    assert_close(run_ranks(real_rank, 2, backend, device, timeout=180), on_cpu(2), 1e-9)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])
def test_gtsvrg_repeats_the_devices_dropout_masks(device):
    x, masks = torch.ones(64, device=device, requires_grad=True), []
    optimizer = torchgt.GTSVRG([x])

    def closure():
        dropped = torch.nn.functional.dropout(x)
        masks.append((dropped == 0).tolist())
        dropped.sum().backward()

    optimizer.snapshot(closure)
    optimizer.step(closure)
    assert masks[0] != masks[1] == masks[2]


@needs_gpu
@every_method
def test_a_real_gpu_is_not_synchronized_by_a_step(method):
    x = torch.zeros(5, 3, device="cuda", requires_grad=True)
    optimizer = build(method, [x], comm=torchgt.MatrixCommunicator(torchgt.topology.ring(5)))
    train(optimizer, lambda: (x - 1).square().sum().backward(), 2)
    before = x.detach().clone()
    torch.cuda.set_sync_debug_mode("error")
    try:
        train(optimizer, lambda: (x - 1).square().sum().backward(), 5, first=2)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert (x > before).all()
