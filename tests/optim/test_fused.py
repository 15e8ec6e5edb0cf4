"""A fused step gives what the uncompiled operations give, and launches few kernels on a GPU."""

import importlib.util
import shutil
import warnings

import pytest
import torch

import torchgt
from tests.optim.test_cuda import Held, Watch, fake_cuda, pose_as_a_gpu
from tests.support import fusing
from tests.support.loops import noise
from torchgt import compose
from torchgt._step_times import gpt_shapes
from torchgt.comm._codecs import _compact
from torchgt.compression import Compact
from torchgt.optim._engine import _cutting, _fusing, _recording

CASES = {
    "GTAdamW": (torchgt.GTAdamW, {}),
    "GTAdamW, Compact, clipped": (torchgt.GTAdamW, {"compressor": Compact(), "max_grad_norm": 20.0}),
    "GTSGD, clipped": (
        torchgt.GTSGD,
        {"momentum": 0.5, "dampening": 0.2, "weight_decay": 0.1, "max_grad_norm": 9.0},
    ),
    "GTAdam, no overlap": (torchgt.GTAdam, {"overlap": False, "maximize": True}),
    "DSGD, Compact": (torchgt.DSGD, {"compressor": Compact(6), "momentum": 0.5, "nesterov": True}),
}


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(_fusing, "FEWEST_TO_FUSE", 1)
    monkeypatch.setattr(_cutting, "LARGE", 1)
    for name in ("_IN_CACHE", "_FEWEST"):
        monkeypatch.setattr(_cutting, name, 512)
    monkeypatch.setattr(_compact, "has_numba", lambda: False)


def train(comm, case, fused, event=None, steps=15, sizes=(700, 324, 100), device="cpu"):
    """The learning rates and the gradients' size change at every step, and `event` comes at step 9."""
    method, options = CASES[case]
    params = [noise(0, size).to(device).requires_grad_() for size in sizes]
    optimizer = method([{"params": params[:2]}, {"params": params[2:]}], comm=comm, fused=fused, **options)
    for k in range(steps):
        for number, group in enumerate(optimizer.param_groups):
            group["lr"] = 0.05 / (1 + k + number)
        for param in params:
            param.grad = (param.detach() - comm.node + noise(k, len(param)).to(device)) * (1 + k % 3)
        if event and k == 9:
            event(params, optimizer)
        optimizer.step()
    return torch.cat(params).detach()


def ends(case, fused_nodes, nodes=2, **options):
    topology = torchgt.topology.ring(3) if nodes == 3 else torchgt.topology.one_peer_exponential(nodes)
    return torch.stack(torchgt.simulate(lambda c: train(c, case, c.node in fused_nodes, **options), topology))


@pytest.mark.parametrize(("case", "nodes"), list(zip(CASES, (3, 4, 4, 2, 3), strict=True)))
def test_fused_and_unfused_nodes_share_a_run_and_end_where_unfused_ones_do(case, nodes, tiny, monkeypatch):
    runs = fusing.interpret(monkeypatch)
    torch.testing.assert_close(ends(case, (0, 1), nodes), ends(case, (), nodes), rtol=0, atol=1e-12)
    assert len(runs) >= 2 * 3 * 8  # two nodes' tiles, in most steps


def set_scale(params, optimizer):
    optimizer.grad_scale, optimizer.found_inf = torch.tensor(4.0), torch.tensor(0.0)


EVENTS = {
    "another weight decay": lambda _, optimizer: optimizer.param_groups[0].update(weight_decay=0.5),
    "other betas": lambda _, optimizer: optimizer.param_groups[1].update(betas=(0.5, 0.6)),
    "a missing gradient": lambda params, _: setattr(params[1], "grad", None),
    "a NaN": lambda params, optimizer: optimizer.comm.node or params[0].grad.fill_(torch.nan),
    "a reset tracker": lambda params, optimizer: optimizer.state[params[0]]["tracker"].zero_(),
    "a reset count": lambda params, optimizer: optimizer.state[params[1]]["step"].zero_(),
    "a second limit": lambda params, _: torch.nn.utils.clip_grad_value_(params[:1], 0.1),
    "new storage": lambda params, _: setattr(params[0], "data", params[0].data * 1.001),
    "a loss scale": set_scale,
}


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize("event", EVENTS)
def test_a_program_follows_what_the_user_changes_after_it_was_made(event, tiny, monkeypatch):
    runs, case = fusing.interpret(monkeypatch), "GTAdamW, Compact, clipped"
    if event == "a NaN":  # where the host does not know which steps are skipped
        pose_as_a_gpu(monkeypatch)
    fused, plain = (ends(case, nodes, event=EVENTS[event]) for nodes in ((0, 1), ()))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)
    assert runs


class Fading(compose.Gossip):
    """It breaks the promise that it makes."""

    def declare(self):
        return compose.Traits(supports={"blocks", "fused"})

    def update(self, step, x, gradient):
        super().update(step, x, gradient / (1 + step.number))


def test_a_rule_whose_operations_change_is_left_unfused(tiny, monkeypatch):
    runs = fusing.interpret(monkeypatch)
    monkeypatch.setitem(CASES, "own", (compose.Optimizer, {"rule": Fading()}))
    torch.testing.assert_close(ends("own", (0, 1)), ends("own", ()), rtol=0, atol=1e-14)
    assert runs == []


def test_where_compiling_fails_it_warns_once_and_goes_on(tiny, monkeypatch):
    fusing.interpret(monkeypatch)
    monkeypatch.setattr(_recording, "compile_graph", lambda *_: 1 / 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fused = ends("GTAdamW", (0,))
    torch.testing.assert_close(fused, ends("GTAdamW", ()), rtol=0, atol=1e-14)
    assert ["cannot be fused" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize(
    ("options", "fuses"), [({}, False), ({"foreach": True}, False), ({"fused": True}, True)]
)
def test_a_cpu_fuses_only_when_asked(options, fuses, tiny):
    optimizer = torchgt.GTSGD([torch.zeros(10, requires_grad=True)], **options)
    optimizer.step()
    assert (optimizer._engine.tiles.fuser is not None) == fuses


@pytest.mark.skipif(not shutil.which("g++"), reason="torch's compiler needs a C++ compiler on a CPU")
@pytest.mark.filterwarnings("error:.*cannot be fused")
def test_a_node_with_really_compiled_kernels_shares_a_run(tiny, monkeypatch):
    monkeypatch.setattr(_fusing, "_programs", {})
    arguments = {"case": "GTAdamW, Compact, clipped", "sizes": (500, 524, 0), "steps": 12}
    fused, plain = (ends(fused_nodes=nodes, **arguments) for nodes in ((0,), ()))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)
    assert len(_fusing._programs) >= 4


@pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
def test_124_million_parameters_take_under_200_launches_with_compact_and_clipping(monkeypatch):
    """The kernels are those that torch's compiler writes for an H100."""
    kernels = fusing.count_kernels(monkeypatch)
    with fake_cuda():
        params = [torch.zeros(shape, device="cuda:0", requires_grad=True) for shape in gpt_shapes()]
        for param in params:
            param.grad = torch.ones_like(param)
        options = {"compressor": Compact(), "max_grad_norm": 1.0, "fused": True}
        with Held([*params, *(param.grad for param in params)]) as held:
            optimizer = torchgt.GTAdamW(params, comm=torchgt.DistributedCommunicator(), **options)
            optimizer.step()
        for _ in range(6):
            optimizer.step()
        kernels.clear()
        with Watch() as watch:
            optimizer.step()
    size = sum(param.numel() for param in params)
    assert size // 10**6 == 124 and len(kernels) > 12 and watch.blocking == []
    assert watch.launches + sum(kernels) < 200
    assert held.peak / (4 * size) < 5.5  # in the first steps, which are not fused
