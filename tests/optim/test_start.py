"""Nodes start from node 0's parameters, once the order of those has been checked."""

import gc
import weakref

import pytest
import torch
from torch import nn

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import assert_close, backward_of, build, every_method, flat, mlp, noise, run, train
from torchgt._utils._owners import live_objects
from torchgt.compression import Quantize
from torchgt.topology import ring

pytestmark = pytest.mark.filterwarnings("error")


def drawn(node):
    """A model of the node's own."""
    model = mlp()
    for number, param in enumerate(model.parameters()):
        param.data = noise(10 * node + number, *param.shape)
    return model


def pulled(params, node):
    """Its gradient is the same wherever the parameters are."""
    return lambda: sum((param * (node + 1)).sum() for param in params).backward()


def from_seeds(seed_of, **options):
    def loop(node, make):
        model = drawn(seed_of(node))
        model[0].bias.requires_grad_(False)
        train(make(model.parameters(), **options), pulled(list(model.parameters()), node), 3)
        return flat(model)

    return loop


@every_method
def test_the_run_is_the_one_from_node_0s_parameters_frozen_ones_included(method):
    assert_close(run(from_seeds(int), method, 3), run(from_seeds(lambda _: 0), method, 3), 0)


def test_a_compressor_knows_that_the_nodes_then_agree():
    runs = (run(from_seeds(seed, compressor=Quantize(2)), "GTSGD", 3) for seed in (int, lambda _: 0))
    assert_close(*runs, 0)


def test_gradients_that_a_method_takes_itself_are_taken_at_the_common_start():
    def loop(node, make, seed_of):
        model = drawn(seed_of(node))
        train(make(model.parameters()), backward_of(model, node), 3)
        return flat(model)

    assert_close(*(run(lambda *args, s=s: loop(*args, s), "GTSVRG", 3) for s in (int, lambda _: 0)), 0)


def in_a_process(rank):
    return from_seeds(int)(
        rank, lambda params: build("GTAdamW", params, comm=torchgt.DistributedCommunicator())
    )


def test_so_it_is_in_processes():
    def worker(comm):
        return from_seeds(lambda _: 0)(comm.node, lambda params: build("GTAdamW", params))

    assert_close(run_ranks(in_a_process, 2), torchgt.simulate(worker, torchgt.topology.complete(2)))


def still(params, **options):
    """An optimizer whose step only gossips."""
    return torchgt.GTSGD(params, 0.0, **options)


def test_without_it_or_after_a_load_each_node_starts_from_its_own():
    def worker(comm, loads):
        x = torch.zeros(1, requires_grad=True)
        optimizer = still([x], same_start=loads, overlap=False)
        if loads:
            optimizer.step()
            saved, optimizer = optimizer.state_dict(), still([x])
            optimizer.load_state_dict(saved)
        x.data.fill_(3 * comm.node)
        optimizer.step()
        return x.item()

    for loads in (False, True):
        assert torchgt.simulate(lambda comm, loads=loads: worker(comm, loads), ring(3)) == pytest.approx(
            [3] * 3
        )


def test_stacked_rows_are_left_as_given():
    x = torch.tensor([0.0, 3, 6], requires_grad=True)
    with pytest.warns(UserWarning, match="stacked nodes start from different parameters"):
        still([x], comm=torchgt.MatrixCommunicator(ring(3))).step()
    assert x.tolist() == pytest.approx([3] * 3)


def test_parameters_that_are_added_later_start_from_node_0s_and_the_others_are_left_alone():
    def worker(comm):
        old, new = torch.zeros(1, requires_grad=True), noise(comm.node, 2).float().requires_grad_()
        (optimizer := still([old])).step()
        old.data.fill_(3 * comm.node)
        optimizer.add_param_group({"params": [new]})
        optimizer.step()
        return old.item(), new.tolist()

    assert torchgt.simulate(worker, ring(3)) == [(pytest.approx(3), noise(0, 2).float().tolist())] * 3


@pytest.mark.parametrize("drawn_apart", [True, False])
def test_frozen_layers_outside_the_optimizer_are_copied_only_if_the_models_are_unrelated(drawn_apart):
    def worker(comm):
        model = drawn(comm.node * drawn_apart)
        model[2].weight.data += comm.node / 100  # as after some training
        model[0].weight.requires_grad_(False).fill_(comm.node)
        model[0].bias.data.fill_(comm.node)  # trainable, so another optimizer's
        still(model[2].parameters()).step()
        return model[0].weight.mean().item(), model[0].bias.mean().item()

    assert torchgt.simulate(worker, ring(3)) == [(0 if drawn_apart else node, node) for node in range(3)]


def in_a_model(values):
    model = nn.ParameterDict({name: nn.Parameter(value) for name, value in values.items()})
    return model, dict(model.items())


def bare(values):
    return None, {name: value.requires_grad_() for name, value in values.items()}


@pytest.mark.parametrize(
    ("hold", "value", "named"),
    [
        (in_a_model, lambda node, i: torch.zeros(3), False),
        (in_a_model, lambda node, i: noise(10 * node + i, 3), False),
        (bare, lambda node, i: noise(i, 3), False),
        (bare, lambda node, i: noise(10 * node + i, 3), True),
    ],
    ids=["equal values", "drawn apart", "no model", "given names"],
)
def test_equal_shapes_in_another_order_are_refused_before_anything_is_copied(hold, value, named):
    def worker(comm, order):
        _model, params = hold({name: value(comm.node, i) for i, name in enumerate("abc")})
        optimizer = still(
            [(n, params[n]) if named else params[n] for n in (order if comm.node == 2 else "abc")]
        )
        if order == "abc":
            return optimizer.step()
        with pytest.raises(ValueError, match="another order: parameter 1 on node 0 is parameter 2 on node 2"):
            optimizer.step()
        assert_close(params["b"], value(comm.node, 1), 0)

    for order in ("abc", "acb"):
        torchgt.simulate(lambda comm, order=order: worker(comm, order), ring(3))


def test_other_names_for_the_same_order_are_no_fault():
    def worker(comm):
        model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
        wrapped = nn.ModuleDict({"wrapper": model}) if comm.node else model
        still(wrapped.parameters()).step()
        return flat(model)

    assert_close(*torchgt.simulate(worker, ring(2)), 0)


def test_the_search_for_models_keeps_nothing_alive():
    model = nn.Linear(1, 1)
    gc.disable()
    try:
        assert model in live_objects(nn.Module)
        reference = weakref.ref(model)
        del model
        assert reference() is None
    finally:
        gc.enable()
