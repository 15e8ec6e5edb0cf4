"""Clipping, by `max_grad_norm` or by torch's own functions, cuts spikes and keeps the optimum."""

import math

import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

import torchgt
from tests.support.loops import (
    METHODS,
    assert_close,
    backward_of,
    build,
    every_method,
    flat,
    methods_where,
    mlp,
    noise,
    run,
    takes,
    train,
)
from tests.support.stepping import take_step
from torchgt.compression import Compact
from torchgt.optim._clipping import row_norms
from torchgt.topology import one_peer_exponential, ring

TARGETS = torch.tensor([[0.0, 1], [0, -1], [0, 2], [40, 6]], dtype=torch.float64)
CALLS = {
    "norm": lambda params: clip_grad_norm_(params, 1.0),
    "largest": lambda params: clip_grad_norm_(params, 1.0, math.inf),
    "value": lambda params: clip_grad_value_(params, 1.0),
    "in two calls": lambda params: nn.utils.clip_grads_with_norm_(
        params, 1.0, nn.utils.get_total_norm([param.grad for param in params])
    ),
}


def end_point(method, call=None, steps=600, topology=None, **options):
    """The nodes' gradients at the optimum are up to 30 times the limit."""
    x = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    options = {"lr": 0.3, "weight_decay": 0} | options if takes(method, "betas") else {"lr": 0.1} | options
    optimizer = build(method, [x], comm=torchgt.MatrixCommunicator(topology or ring(4)), **options)

    def backward():
        x.grad = x.detach() - TARGETS
        if call:
            call([x])

    train(optimizer, backward, steps)
    return x.detach().mean(dim=0)


@every_method
def test_a_call_of_torchs_left_in_the_loop_keeps_the_optimum(method):
    assert_close(end_point(method, CALLS["norm"]), TARGETS.mean(dim=0), 0.01)


@pytest.mark.parametrize("method", ["GTSGD", "GTAdamW", "EXTRA"])
@pytest.mark.parametrize("call", list(CALLS)[1:])
def test_so_do_torchs_other_ways_to_clip(method, call):
    assert_close(end_point(method, CALLS[call]), TARGETS.mean(dim=0), 0.01)


@pytest.mark.parametrize(
    ("method", "options"),
    [("GTAdamW", {}), ("GTAdamW", {"compressor": Compact()}), ("DSGD", {}), ("SGP", {})],
    ids=str,
)
@pytest.mark.parametrize("size", [1.0, 0.02])
def test_a_max_grad_norm_far_below_the_gradients_keeps_the_optimum(method, options, size):
    found = end_point(method, topology=one_peer_exponential(4), max_grad_norm=size, **options)
    assert_close(found, TARGETS.mean(dim=0), 0.05)


@methods_where(lambda method: takes(method, "max_grad_norm") and not METHODS[method].delays)
def test_the_call_takes_the_steps_of_max_grad_norm(method):
    def loop(node, make, by_call):
        model = mlp()
        optimizer = make(model.parameters(), max_grad_norm=None if by_call else 0.3)

        def backward():
            loss = backward_of(model, node)()
            if by_call:
                own = nn.utils.get_total_norm([param.grad for param in model.parameters()])
                assert clip_grad_norm_(model.parameters(), 0.3) == own > 0.3
            return loss

        train(optimizer, backward)
        return flat(model)

    assert_close(*(run(lambda *args, b=b: loop(*args, b), method, 3) for b in (True, False)))


@pytest.mark.parametrize("method", ["GTSGD", "GTAdamW", "DSGD", "EXTRA"])
def test_a_spike_is_still_cut(method):
    def move(call):
        x = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
        options = {"betas": (0.9, 0.9), "eps": 1e3} if method == "GTAdamW" else {}
        optimizer = build(method, [x], comm=torchgt.MatrixCommunicator(ring(4)), **options)
        for k in range(21):
            before, x.grad = x.detach().clone(), noise(k, 4, 2) / 10 + 1e3 * (k == 20)
            call([x])
            optimizer.step()
        return (x.detach() - before).norm()

    assert move(CALLS["norm"]) < move(lambda _: None) / 100


def first_step(*changes):
    """Of two tensors on two nodes, whose every gradient is 3, at a rate of 1."""
    params = [torch.zeros(2, 1, requires_grad=True) for _ in range(2)]
    optimizer = torchgt.GTSGD(params, 1.0, comm=torchgt.MatrixCommunicator(ring(2)))
    params[0].grad, params[1].grad = torch.full((2, 2, 1), 3.0)  # views of one buffer
    for change in changes:
        change(params)
    optimizer.step()
    return pytest.approx([-param[0].item() for param in params], rel=1e-5)


def test_all_gradients_are_restored_though_they_share_a_buffer():
    assert first_step(lambda params: clip_grad_norm_(params, 2**0.5)) == [1, 1]


def test_a_limit_covers_the_parameters_that_it_was_given():
    assert first_step(lambda params: clip_grad_norm_(params[1], 2)) == [3, 2]
    assert first_step(lambda p: clip_grad_value_(p[0], 1), lambda p: clip_grad_norm_(p[1], 2)) == [1, 2]


def test_a_gradient_that_was_changed_after_the_call_is_the_users_own():
    """As in private training, which clips each sample, adds noise, and must never have that undone."""
    assert first_step(CALLS["value"], lambda params: [param.grad.add_(4) for param in params]) == [5, 5]


def test_a_limit_lasts_for_one_step():
    x = torch.zeros(2, 1, requires_grad=True)
    optimizer = torchgt.GTSGD([x], 1.0, comm=torchgt.MatrixCommunicator(ring(2)))
    for k in range(2):
        take_step(optimizer, lambda k=k: ((3 * x.sum()).backward(), k or clip_grad_value_([x], 1)), k)
    assert x.flatten().tolist() == [-4, -4]


def test_the_norm_of_a_long_row_is_right_in_float32():
    row = torch.full((1, 1), 0.1).expand(1, 2**25 + 5)
    assert row_norms(row).item() == pytest.approx(0.1 * (2**25 + 5) ** 0.5, rel=1e-4)
