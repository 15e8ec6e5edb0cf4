"""Each private name of torch that the package relies on, and that it relies on no other."""

import ast
import warnings

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.nn.utils import parametrizations, prune

import torchgt
from tests.support import ROOT, deprecations
from tests.support.harness import LOOPBACK
from torchgt._utils import _internals


def test_no_other_module_imports_a_private_name_of_a_library():
    """Ruff's SLF001 finds those that are reached through an attribute."""
    found = set()
    for path in (ROOT / "torchgt").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
                names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
                found |= {path.name for name in names if "._" in name}
            elif isinstance(node, ast.Attribute) and node.attr.startswith("_") and "__" not in node.attr:
                found |= {path.name} if ast.unparse(node).startswith(("torch.", "dist.", "nn.")) else set()
    assert found == {"_internals.py"}


def test_pytree():
    assert _internals.pytree.tree_map_only(int, str, {"a": [1, 2.0]}) == {"a": ["1", 2.0]}


def test_batch_norm():
    kinds = nn.BatchNorm1d, nn.BatchNorm3d, nn.SyncBatchNorm, nn.InstanceNorm1d
    assert [issubclass(kind, _internals.BatchNorm) for kind in kinds] == [True, True, True, False]


def test_not_compiled():
    inner = _internals.not_compiled(lambda x: x + torch.compiler.is_compiling())
    assert torch.compile(lambda x: inner(x) * 2, backend="eager")(torch.zeros(1)) == 0


def test_handles_loss_scaling():
    class Optimizer(_internals.HandlesLossScaling, torch.optim.SGD):
        def step(self):
            return self.grad_scale.item(), self.found_inf.item()

    x, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu", 4)
    scaler.scale(x * torch.inf).backward()
    assert scaler.step(Optimizer([x])) == (4, 1)


@pytest.mark.parametrize("name", ["clip_grad_norm_", "clip_grad_value_"])
def test_wrap_clipping(name):
    imported, x, calls = getattr(nn.utils, name), torch.ones(1, requires_grad=True), []
    x.grad, bodies = torch.full((1,), 4.0), []

    def watch(body):
        bodies.append(body)
        return lambda *args: (calls.append(args[1]), body(*args))

    _internals.wrap_clipping(name, watch)
    try:
        imported([x], 2.0)
    finally:
        _internals.wrap_clipping(name, lambda _: bodies[0])
    assert calls == [2.0] and x.grad.item() == pytest.approx(2)


def test_is_fake():
    assert _internals.is_fake(FakeTensorMode().from_tensor(real := torch.ones(1)))
    assert not _internals.is_fake(real)


def test_count_writes():
    alias = (tensor := torch.ones(2).add_(1)).data
    alias[:1].zero_()
    alias.data.zero_()
    tensor.zero_()
    assert _internals.count_writes(alias) == 1


def test_watching_operations_and_written_by():
    x, y, seen = torch.ones(2), torch.ones(2), []
    with _internals.watching_operations(lambda *call: seen.append(_internals.written_by(*call[:3]))):
        x + y, x.mul_(y), torch.add(x, x, out=y)
    assert [list(map(id, each)) for each in seen] == [[], [id(x)], [id(y)]]


# compile_graph is tested on a whole step, in optim/test_fused.py.


def test_norm_all():
    norms = _internals.norm_all([torch.tensor([3.0, -4.0]), torch.ones(1, 1).double()], 1)
    assert torch.stack(norms).tolist() == [7, 1]


def test_copy_all():
    _internals.copy_all(targets := [torch.zeros(2), torch.zeros(1)], [torch.ones(2), torch.ones(1).double()])
    assert torch.cat(targets).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "kind", ["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"]
)
def test_optimizer_hooks(kind):
    getattr(optimizer := torch.optim.SGD([torch.zeros(1)]), f"register_{kind}_hook")(print)
    assert _internals.optimizer_hooks(optimizer, kind) == [print]


def test_module_hooks():
    module, hooks = nn.Identity(), [print, len, repr, abs]
    for kind, hook in zip(
        ("forward_pre", "forward", "full_backward_pre", "full_backward"), hooks, strict=True
    ):
        getattr(module, f"register_{kind}_hook")(hook)
    assert [hook for each in _internals.module_hooks(module) for hook in each.values()] == hooks


def test_has_global_module_hooks():
    with nn.modules.module.register_module_forward_hook(print):
        assert _internals.has_global_module_hooks()
    assert not _internals.has_global_module_hooks()


def test_share_members():
    _internals.share_members(module := nn.Module(), owner := nn.BatchNorm1d(2))
    owner.register_buffer("cache", torch.ones(1), persistent=False)
    owner.child = nn.Linear(1, 1)
    assert list(module.state_dict()) == list(owner.state_dict()) and module.cache is owner.cache


def test_unset_buffers():
    assert _internals.unset_buffers(nn.BatchNorm1d(2, track_running_stats=False))[0] == "running_mean"
    assert _internals.unset_buffers(nn.BatchNorm1d(2)) == []


def test_is_module_state_dict():
    assert _internals.is_module_state_dict(state := nn.Linear(1, 1).state_dict())
    assert not _internals.is_module_state_dict(dict(state))


def test_pruned_name():
    assert _internals.pruned_name(prune.Identity.apply(nn.Linear(1, 1), "bias")) == "bias"


def test_singular_vectors():
    (norm,) = parametrizations.spectral_norm(nn.Linear(3, 2)).parametrizations.weight
    assert [len(norm.state_dict()[name]) for name in _internals.singular_vectors(norm)] == [2, 3]
    assert _internals.singular_vectors(nn.Identity()) is None


def test_process_groups_and_cpu_backend(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        groups = [dist.group.WORLD, dist.new_group()]
        assert _internals.process_groups() == groups
        assert isinstance(_internals.cpu_backend(groups[0]), dist.ProcessGroupGloo)
    finally:
        dist.destroy_process_group()


def test_unprofiled():
    with torch.profiler.profile() as profile:
        with _internals.unprofiled():
            torch.ones(1).sin()
        torch.ones(1).cos()
    assert {"aten::sin", "aten::cos"} & {event.name for event in profile.events()} == {"aten::cos"}


# Lightning's are tested where real processes get SIGTERM, in test_lightning_launcher.py.


@pytest.mark.parametrize("folder", ["torchgt", "tests"])
def test_a_deprecated_call_fails_in_the_package_and_only_there(folder):
    library = {"__name__": "library", "warnings": warnings}
    exec("def old(): warnings.warn('gone soon', DeprecationWarning)\ndef decorated(): old()", library)
    call = compile("decorated()", ROOT / folder / "caller.py", "exec")
    with pytest.raises(deprecations.Deprecated) if folder == "torchgt" else pytest.warns(DeprecationWarning):
        exec(call, {"__name__": folder, "decorated": library["decorated"]})


def test_a_warning_points_at_the_users_line_through_any_wrappers():
    x = torch.zeros(1, requires_grad=True)
    torch.optim.lr_scheduler.StepLR(optimizer := torchgt.GTSGD([x]), 1)
    x.grad = torch.tensor([torch.nan])
    with pytest.warns(Warning) as told:
        optimizer.step()
        graph = torchgt.Topology.from_graph(nx.complete_bipartite_graph(8, 8), weights="metropolis")
        torchgt.GTSGD([torch.zeros(16, requires_grad=True)], comm=torchgt.MatrixCommunicator(graph))
    assert [each.filename for each in told] == [__file__] * 2
