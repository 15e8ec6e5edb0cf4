"""What code written for ``torch.optim`` expects: schedulers, groups, hooks, printing and copying."""

import copy
import pickle

import pytest
import torch
from torch.optim import lr_scheduler as stock
from torch.optim.swa_utils import SWALR

import torchgt
from tests.support.loops import (
    METHODS,
    across_methods,
    alone_and_together,
    assert_close,
    assert_follows_reference,
    backward_of,
    build,
    calls_closure,
    every_method,
    flat,
    is_indexed,
    methods_where,
    mlp,
    network,
    run,
    takes,
    train,
)
from tests.support.stepping import take_step

# torch warns, among other things, if a scheduler cannot see that the optimizer has stepped.
pytestmark = pytest.mark.filterwarnings("error")

SCHEDULERS = {
    "LambdaLR": lambda o: stock.LambdaLR(o, lambda k: min(k / 3, 1)),  # a warm-up from lr 0
    "MultiplicativeLR": lambda o: stock.MultiplicativeLR(o, lambda k: 0.8),
    "StepLR": lambda o: stock.StepLR(o, 2),
    "MultiStepLR": lambda o: stock.MultiStepLR(o, [1, 4]),
    "ConstantLR": lambda o: stock.ConstantLR(o, total_iters=3),
    "LinearLR": lambda o: stock.LinearLR(o),
    "ExponentialLR": lambda o: stock.ExponentialLR(o, 0.7),
    "PolynomialLR": lambda o: stock.PolynomialLR(o, 4),  # ends at lr 0
    "CosineAnnealingLR": lambda o: stock.CosineAnnealingLR(o, 4),
    "CosineAnnealingWarmRestarts": lambda o: stock.CosineAnnealingWarmRestarts(o, 3),
    "CyclicLR": lambda o: stock.CyclicLR(o, 0.01, 0.05, step_size_up=2),
    "OneCycleLR": lambda o: stock.OneCycleLR(o, 0.05, total_steps=10),
    "ReduceLROnPlateau": lambda o: stock.ReduceLROnPlateau(o, patience=1),
    "SequentialLR": lambda o: stock.SequentialLR(o, [stock.LinearLR(o), stock.StepLR(o, 1)], [3]),
    "ChainedScheduler": lambda o: stock.ChainedScheduler([stock.LinearLR(o), stock.StepLR(o, 2)]),
    "SWALR": lambda o: SWALR(o, 0.005, anneal_epochs=3),
}


def test_the_table_has_every_stock_scheduler_and_every_optimizer():
    assert set(stock.__all__) - set(SCHEDULERS) == {"LRScheduler"}
    assert {*METHODS, "GTLoCo"} == set(torchgt.optim.__all__), (
        "add a row to METHODS in tests/support/loops.py"
    )
    classes = {name: getattr(torchgt, name) for name in torchgt.__all__ if name not in torchgt.linear.__all__}
    assert {*METHODS, "GTLoCo"} == {
        name
        for name, each in classes.items()
        if isinstance(each, type) and issubclass(each, torch.optim.Optimizer)
    }


def scheduled(name, **options):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters(), **options)
        scheduler = SCHEDULERS[name](optimizer)
        for k in range(6):
            take_step(optimizer, backward_of(model, node), k)
            scheduler.step(*[1.0] * (name == "ReduceLROnPlateau"))
        return flat(model)

    return loop


@across_methods("name", SCHEDULERS)
def test_every_stock_scheduler_acts_as_it_does_on_torch(method, name):
    assert_follows_reference(scheduled(name), method, 1)


@every_method
@pytest.mark.parametrize("name", ["LambdaLR", "PolynomialLR", "OneCycleLR"])
def test_nodes_go_on_tracking_at_lr_zero_and_under_cycled_momentum(method, name):
    assert_follows_reference(scheduled(name), method, 3)


@alone_and_together
def test_one_cycle_turns_on_a_momentum_that_was_zero(nodes):
    assert_follows_reference(scheduled("OneCycleLR", momentum=0), "GTSGD", nodes)


@every_method
def test_a_tensor_lr_is_read_at_every_step(method):
    def loop(node, make):
        lr = torch.tensor(0.02, dtype=torch.float64)
        return scheduled("ExponentialLR", lr=lr)(node, make)

    assert_close(run(loop, method, 1), run(scheduled("ExponentialLR"), method, 1))


@every_method
def test_a_scheduler_still_drives_an_optimizer_that_has_loaded_its_state(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters())
        scheduler = SCHEDULERS["OneCycleLR"](optimizer)
        for k in range(6):
            optimizer.load_state_dict(optimizer.state_dict())
            take_step(optimizer, backward_of(model, node), k)
            scheduler.step()
        return flat(model)

    assert_close(run(loop, method, 3), run(scheduled("OneCycleLR"), method, 3), 0)


@every_method
@alone_and_together
def test_groups_keep_their_own_options_and_may_be_empty(method, nodes):
    special = {"betas": (0.5, 0.9)} if takes(method, "betas") else {"momentum": 0}

    def loop(node, make):
        model = mlp()
        groups = [
            {"params": []},
            {"params": [model[2].weight, model[0].weight], "weight_decay": 0.3, "name": "weights"},
            {"params": [], "lr": 5.0},
            {"params": model[0].bias, "lr": 0.07, **special},
            {"params": [model[2].bias], "lr": 0.0},
        ]
        optimizer = make(groups)
        train(optimizer, backward_of(model, node))
        assert optimizer.param_groups[1]["name"] == "weights"
        return flat(model)

    assert_follows_reference(loop, method, nodes)


@every_method
@alone_and_together
def test_a_group_added_mid_run_starts_from_zero_state_and_the_rest_keep_theirs(method, nodes):
    def loop(node, make):
        model = mlp()
        optimizer = make(model[2].parameters())
        train(optimizer, backward_of(model, node), 3)
        optimizer.add_param_group({"params": model[0].parameters(), "lr": 0.05})
        train(optimizer, backward_of(model, node), 7, first=3)
        return flat(model)

    assert_follows_reference(loop, method, nodes)


@every_method
def test_a_refused_group_leaves_the_optimizer_as_it_was(method):
    model = mlp()
    optimizer = build(method, model[0].parameters())
    with pytest.raises(ValueError, match="lr must be"):
        optimizer.add_param_group({"params": model[2].parameters(), "lr": -1})
    with pytest.raises(ValueError, match="more than one parameter group"):
        optimizer.add_param_group({"params": model[0].parameters()})
    with pytest.raises(TypeError, match="view_as_real"):
        optimizer.add_param_group({"params": torch.zeros(2, dtype=torch.complex64, requires_grad=True)})
    assert len(optimizer.param_groups) == 1


@every_method
def test_clearing_the_state_restarts_the_method_as_in_torch(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters())
        train(optimizer, backward_of(model, node), 3)
        optimizer.state.clear()
        train(optimizer, backward_of(model, node), 6, first=3)
        return flat(model)

    assert_follows_reference(loop, method, 1)
    assert_follows_reference(loop, method, 3)


@every_method
def test_parameter_names_survive_a_state_dict(method):
    model = mlp()
    optimizer = build(method, model.named_parameters())
    train(optimizer, backward_of(model, 0), 1)
    other = build(method, mlp().parameters())
    other.load_state_dict(optimizer.state_dict())
    assert other.param_groups[0]["param_names"] == ["0.weight", "0.bias", "2.weight", "2.bias"]


@every_method
def test_step_hooks_fire_once_around_the_update(method):
    model, seen = mlp(), []
    for other in METHODS:  # torch wraps `step` anew for each class that is built
        build(other, mlp().parameters())
    optimizer = build(method, model.parameters())
    optimizer.register_step_pre_hook(lambda *_: seen.append(flat(model)))
    optimizer.register_step_post_hook(lambda *_: seen.append(flat(model)))
    take_step(optimizer, backward_of(model, 0), 0)
    assert_close(seen, [flat(mlp()), flat(model)], 0)
    assert not torch.equal(*seen)


@every_method
def test_state_dict_hooks_fire_once_and_may_replace_the_dictionary(method):
    optimizer, calls = build(method, mlp().parameters()), []

    def halve_lr(_, saved):
        calls.append(saved["extra"])
        return {**saved, "param_groups": [{**saved["param_groups"][0], "lr": 0.01}]}

    optimizer.register_state_dict_pre_hook(lambda _: calls.append("saving"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {**saved, "extra": "loading"})
    optimizer.register_load_state_dict_pre_hook(halve_lr)
    optimizer.register_load_state_dict_post_hook(lambda o: calls.append(o.param_groups[0]["lr"]))
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["saving", "loading", 0.01]


@methods_where(lambda method: not calls_closure(method))
def test_a_closure_runs_once_with_gradients_enabled_and_its_loss_is_returned(method):
    model, twin, losses = mlp(), mlp(), []
    optimizer = build(method, model.parameters())

    def closure():
        losses.append(backward_of(model, 0)())
        return losses[-1]

    with torch.no_grad():
        loss = optimizer.step(closure, **({"index": 0} if is_indexed(method) else {}))
    assert len(losses) == 1 and loss is losses[0]
    train(build(method, twin.parameters()), backward_of(twin, 0), 1)
    assert_close(flat(model), flat(twin), 0)


@every_method
def test_repr_shows_the_method_the_network_and_each_group(method):
    def show(node, make):
        model = mlp()
        return repr(make([{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.125}]))

    text = run(show, method, 3)[1]
    assert text.startswith(f"{method} (")
    for part in ("node 1 of 3", "overlap: True", "Parameter Group 1", "lr: 0.125"):
        assert part in text


@every_method
@pytest.mark.parametrize("steps_before", [0, 3])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))], ids=["deepcopy", "pickle"]
)
def test_a_copy_of_a_model_with_its_optimizer_continues_alike_and_apart(method, steps_before, duplicate):
    model = mlp()
    optimizer = build(method, model.parameters(), max_grad_norm=0.5)
    stock.StepLR(optimizer, 1)  # puts a wrapper in the instance's `step`, which a copy must not share
    train(optimizer, backward_of(model, 0), steps_before)
    other, other_optimizer = duplicate((model, optimizer))
    before = flat(model)
    train(other_optimizer, backward_of(other, 0), 7, first=steps_before)
    assert_close(flat(model), before, 0)
    train(optimizer, backward_of(model, 0), 7, first=steps_before)
    assert_close(flat(other), flat(model), 0)
    assert not torch.equal(flat(model), before)


@every_method
def test_a_deep_copy_on_every_node_is_a_second_run_on_the_same_network(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters())
        train(optimizer, backward_of(model, node), 3)
        other, other_optimizer = copy.deepcopy((model, optimizer))
        for k in range(3, 6):
            take_step(optimizer, backward_of(model, node), k)
            take_step(other_optimizer, backward_of(other, node), k)
        return flat(model), flat(other)

    for original, duplicate in run(loop, method, 3):
        assert_close(duplicate, original, 0)


def test_pickling_one_node_of_several_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="state_dict"):
        torchgt.simulate(lambda comm: pickle.dumps(build("GTSGD", mlp().parameters())), network(3))


@pytest.mark.parametrize(
    "options",
    [
        {"momentum": 0},
        {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1},
        {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1},
        {"maximize": True, "weight_decay": 0.1},
        {"foreach": True},
    ],
    ids=lambda options: "-".join(options),
)
@methods_where(lambda method: takes(method, "nesterov"))
def test_each_option_of_sgd_means_what_it_does_in_torch(method, options):
    assert_follows_reference(scheduled("StepLR", **options), method, 1)


@every_method
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"lr": -1}, ValueError),
        ({"lr": float("nan")}, ValueError),
        ({"lr": "0.1"}, TypeError),
        ({"weight_decay": -1}, ValueError),
        ({"max_grad_norm": 0}, ValueError),
        ({"differentiable": True}, ValueError),
        ({"capturable": True}, ValueError),
        ({"learning_rate": 0.1}, TypeError),
    ],
    ids=str,
)
def test_a_bad_argument_is_named(method, options, error):
    with pytest.raises(error, match=next(iter(options))):
        getattr(torchgt, method)(mlp().parameters(), **METHODS[method].options | options)
