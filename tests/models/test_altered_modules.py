"""Modules that were patched, reparametrized, pruned or built without values."""

import copy
import functools
import types
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torchgt
from tests.support.loops import assert_close, noise
from tests.support.modes import launch_one, whole_network

RING = torchgt.topology.ring(4)
X = noise(0, 5, 3)


def linear(seed):
    layer = nn.Linear(3, 3, dtype=torch.float64)
    layer.load_state_dict({"weight": noise(seed, 3, 3), "bias": noise(seed, 3)})
    return layer


class Wrapper:
    def __init__(self, model):
        self.inner = model.forward

    def __call__(self, x):
        return self.inner(x)


def closure(model):
    inner = model.forward
    model.forward = types.MethodType(lambda self, x: inner(x), model)


def in_a_script(model):
    exec("inner = model.forward\nmodel.forward = lambda x: inner(x)", {"model": model})


def by_a_hook(model):
    layer = model[0]
    layer.register_forward_hook(lambda module, inputs, output: layer.forward(*inputs))


PATCHES = {
    "closure": closure,
    "global": in_a_script,
    "hook": by_a_hook,
    "child": lambda model: closure(model[0]),
    "default": lambda model: setattr(model, "forward", lambda x, inner=model.forward: inner(x)),
    "object": lambda model: setattr(model, "forward", functools.partial(lambda w, x: w(x), Wrapper(model))),
    "autocast": lambda model: setattr(model, "forward", torch.autocast("cpu")(model.forward)),
    "compiled": lambda model: setattr(model, "forward", torch.compile(model.forward, backend="eager")),
}


@pytest.mark.parametrize("patch", PATCHES)
def test_a_patched_forward_runs_the_mean_weights_in_eval_mode(patch):
    def worker(comm):
        PATCHES[patch](model := nn.Sequential(linear(comm.node), nn.Dropout(0.5)))
        return torchgt.mean_model(model, comm)(X), model.eval()(X)

    means, own = zip(*torchgt.simulate(worker, RING), strict=True)
    assert_close(own, [linear(node)(X) for node in range(4)])
    assert_close(means, [sum(own) / 4] * 4)


@pytest.mark.parametrize("patch", [name for name in PATCHES if name != "compiled"])
def test_a_patched_forward_runs_each_stacked_copy(patch):
    PATCHES[patch](model := nn.Sequential(linear(0)))
    models = torchgt.StackedModule(model, 2)
    with torch.no_grad():
        models.get_parameter("0.bias")[1] += 1
    assert_close(models(X.expand(2, 5, 3)), torch.stack([model(X), model(X) + 1]))


def test_a_hook_that_only_records_still_records_in_the_users_list():
    seen, model = [], linear(0)
    model.register_forward_hook(lambda module, inputs, output: seen.append(module))
    (mean := torchgt.mean_model(model))(X)
    assert seen == [mean]


CACHING = {
    "weight_norm": nn.utils.weight_norm,
    "spectral_norm": nn.utils.spectral_norm,
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "pruned twice": lambda layer: prune.l1_unstructured(
        prune.l1_unstructured(layer, "weight", 2), "weight", 2
    ),
    "parametrized": parametrizations.weight_norm,
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", CACHING)
def test_a_module_that_computes_its_weight_can_be_stacked_trained_and_averaged(wrap):
    torch.manual_seed(0)  # from some of spectral_norm's starts, rounding tells the nodes apart
    model, comm = CACHING[wrap](linear(0)), whole_network(RING)
    models = torchgt.StackedModule(model, 4)
    ours, plain = (
        torchgt.GTSGD(models.parameters(), 0.01, comm=comm),
        torch.optim.SGD(model.parameters(), 0.01),
    )
    for _ in range(3):
        for each, optimizer, x in (model, plain, X), (models, ours, X.expand(4, 5, 3)):
            optimizer.zero_grad()
            each(x).square().sum().backward()
            optimizer.step()
    mean = torchgt.mean_model(models, comm)
    weight = mean.weight  # which is up to date before any pass
    assert_close(mean(X), model.eval()(X))
    assert_close([weight, torchgt.mean_model(model).weight], [model.weight] * 2)
    assert_close(copy.deepcopy(models).eval()(X.expand(4, 5, 3))[2], model(X))


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight.T


@pytest.mark.parametrize("kind", ["hook", "parametrization", "second parametrization"])
def test_spectral_norm_divides_the_mean_weight_by_its_own_norm(kind):
    def worker(comm):
        torch.manual_seed(comm.node)
        model = linear(comm.node)
        if kind == "second parametrization":
            parametrize.register_parametrization(model, "weight", Doubled())
        (nn.utils.spectral_norm if kind == "hook" else parametrizations.spectral_norm)(model)(X)
        return torchgt.mean_model(model, comm).weight

    mean = sum(linear(node).weight for node in range(4)) / 4
    expected = (mean.T if kind.startswith("second") else mean) / torch.linalg.matrix_norm(mean, 2)
    assert_close(torchgt.simulate(worker, RING), [expected] * 4, 1e-8)


def test_masks_that_differ_stay_masks_and_are_named():
    def worker(comm):
        torch.manual_seed(comm.node)
        model = prune.random_unstructured(linear(comm.node), "weight", 7)
        model.register_buffer("token_mask", torch.arange(4) == comm.node)
        return torchgt.mean_model(model, comm), model

    with pytest.warns(UserWarning, match="masks differ in weight_mask, token_mask") as told:
        (mean, *_), models = zip(*torchgt.simulate(worker, RING), strict=True)
    assert [each.filename for each in told] == [__file__]
    assert_close(mean.weight, sum(model.weight for model in models) / 4)
    assert torch.equal(mean.weight_mask, torch.stack([model.weight_mask for model in models]).amax(dim=0))
    assert mean.token_mask.tolist() == [True, False, False, False]


@pytest.mark.parametrize(("spread", "steps", "count"), [(1, 60, 1), (0, 60, 0), (1, 5, 0)])
def test_batch_norm_on_data_that_differ_by_node_draws_a_warning(spread, steps, count):
    models = torchgt.StackedModule(nn.Sequential(nn.BatchNorm1d(2, dtype=torch.float64)), 4)
    for step in range(steps):
        models(noise(step, 4, 16, 2) + spread * torch.arange(4).view(4, 1, 1))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        state = torchgt.average_state_dict(models, whole_network(RING))
    assert ["layer '0' different statistics" in str(each.message) for each in told] == [True] * count
    assert list(state) == list(models.state_dict())


def tied(device):
    with torch.device(device):
        model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Linear(3, 3), nn.LazyLinear(2))
    model[2].weight = model[0].weight
    return model


def filled_from_node_zero(comm):
    torch.manual_seed(comm.node)
    model = tied("meta" if comm.node == 1 else "cpu")
    if comm.node == 0:
        model(X.float())
    held = list(model.parameters())
    torchgt.broadcast(model, comm)
    assert all(a is b for a, b in zip(held, model.parameters(), strict=True))
    return model.eval()(X.float()).tolist()


@pytest.mark.parametrize("mode", ["simulate", "processes"])
def test_broadcast_fills_meta_and_lazy_models_in_place(mode):
    first, *others = launch_one(mode, torchgt.topology.ring(3), filled_from_node_zero)
    assert others == [first] * 2


@pytest.mark.parametrize("call", [torchgt.broadcast, torchgt.mean_model, torchgt.consensus_error])
def test_a_model_with_no_values_to_give_is_named(call):
    with pytest.raises(ValueError, match="weight is on the meta device"):
        torchgt.simulate(
            lambda comm: call(nn.Linear(2, 2, device="cpu" if comm.node else "meta"), comm), RING
        )


class Growing(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.unused = nn.LazyLinear(2), nn.LazyLinear(2)
        self.norm = nn.LazyBatchNorm1d()
        self.observer = torch.ao.quantization.PerChannelMinMaxObserver(ch_axis=1)
        self.register_buffer("history", torch.empty(0))
        self.register_buffer("first", None)

    def forward(self, x):
        self.history = torch.cat([self.history, x.sum()[None]])
        self.first = x[0].clone() if self.first is None else self.first
        return self.observer(self.norm(self.used(x - self.first)))


def growing_run(comm, folder, steps):
    torch.manual_seed(0)
    model = Growing()
    state = {"optimizer": torchgt.GTAdamW(model.parameters(), comm=comm), "model": model}
    for k in range(torchgt.load_checkpoint(folder, state).get("steps", 0), steps):
        state["optimizer"].zero_grad()
        model(noise(k + comm.node, 4, 3).float()).pow(3).sum().backward()
        state["optimizer"].step()
    torchgt.save_checkpoint(folder, {**state, "steps": steps})
    assert nn.parameter.is_lazy(torchgt.mean_model(model, comm).unused.weight)
    return {name: value.tolist() for name, value in model.state_dict().items() if "unused" not in name}


def test_tensors_that_take_their_shape_on_first_use_resume_bit_for_bit(tmp_path):
    whole = launch_one("simulate", RING, growing_run, tmp_path / "whole", 5)
    launch_one("simulate", RING, growing_run, tmp_path / "cut", 2)
    assert launch_one("simulate", RING, growing_run, tmp_path / "cut", 5) == whole


def test_a_load_that_fails_leaves_a_lazy_model_lazy_and_a_meta_model_is_named(tmp_path):
    model = nn.Linear(3, 2)
    torchgt.save_checkpoint(tmp_path, {"model": model, "optimizer": torchgt.GTSGD(model.parameters())})
    lazy = nn.LazyLinear(2)
    with pytest.raises(ValueError, match="another method"):
        torchgt.load_checkpoint(tmp_path, {"model": lazy, "optimizer": torchgt.DSGD(lazy.parameters())})
    assert lazy(torch.ones(7)).shape == (2,)
    with pytest.raises(ValueError, match=r"meta device.*to_empty"):
        torchgt.load_checkpoint(tmp_path, {"model": nn.Linear(3, 2, device="meta")})


def test_a_lazy_branch_joins_the_run_when_it_is_first_called():
    model = nn.ModuleList([nn.Linear(3, 2), nn.LazyLinear(2)])
    optimizer = torchgt.GTSGD(model.parameters(), lr=0.5)
    for layer in model:
        optimizer.zero_grad()
        layer(torch.ones(3)).sum().backward()
        before = layer.weight.detach().clone()
        optimizer.step()
        assert torch.equal(layer.weight, before - 0.5)
