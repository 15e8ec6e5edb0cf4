"""One node's NaN is skipped with a warning, or raised, and never reaches another node."""

import contextlib
import warnings
from datetime import timedelta

import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import (
    METHODS,
    accepted,
    assert_close,
    backward_of,
    build,
    every_method,
    flat,
    mlp,
    network,
    reference,
    run,
)
from tests.support.stepping import take_step
from torchgt.comm._protocol import _session


def spoiled(model, node, value, fired):
    """A backward pass that leaves one bad number in the gradient."""

    def backward():
        backward_of(model, node)()
        model[2].bias.grad[1] = value
        fired.append(value)

    return backward


def bad_at(bad_steps, value=torch.nan, **options):
    """Node 1's gradient is bad at these steps, none of which takes a snapshot. ``Plain`` is told of them."""

    def loop(node, make):
        model, fired = mlp(), []
        optimizer = make(model.parameters(), weight_decay=0.1, **options)
        for k in range(8):
            optimizer.skip_next = bad = node == 1 and k in bad_steps
            take_step(optimizer, spoiled(model, node, value, fired) if bad else backward_of(model, node), k)
        assert bool(fired) == (node == 1 and bool(bad_steps))
        return flat(model)

    return loop


def with_warnings(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return action(), [str(each.message) for each in caught if each.category is RuntimeWarning]


def raising(comm, method):
    """Node 1 catches the error, and takes the step again with a good gradient."""
    model, fired, failures = mlp(), [], []
    optimizer = build(method, model.parameters(), comm=comm, weight_decay=0.1, nonfinite="raise")
    for k in range(8):
        if (comm.node, k) == (1, 2):
            before = flat(model), optimizer.state_dict()["state"]
            with pytest.raises(FloatingPointError) as caught:
                take_step(optimizer, spoiled(model, 1, torch.inf, fired), k)
            failures.append((str(caught.value), before, (flat(model), optimizer.state_dict()["state"])))
        take_step(optimizer, backward_of(model, comm.node), k)
    return flat(model), failures


def both_policies(rank):
    results = {}
    for method in METHODS:
        comm = torchgt.DistributedCommunicator(network(3, method))

        def make(params, method=method, comm=comm, **options):
            return build(method, params, comm=comm, **options)

        results[method] = with_warnings(lambda make=make: bad_at({2})(rank, make)), raising(comm, method)
        comm.close()
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(both_policies, 3)


@every_method
def test_by_default_the_node_warns_counts_its_gradient_as_zero_and_still_gossips(ranks, method):
    params, messages = zip(*(results[method][0] for results in ranks), strict=True)
    assert messages[0] == messages[2] == []
    (message,) = messages[1]
    assert "node 1 is not finite" in message and "at step 2, and was skipped" in message
    assert_close(params, run(bad_at({2}), method, 3, reference))


@every_method
def test_raising_names_the_node_and_step_and_the_step_can_be_taken_again(ranks, method):
    params, failures = zip(*(results[method][1] for results in ranks), strict=True)
    ((message, before, after),) = failures[1]
    assert_close(after, before, 0)
    assert "node 1 is not finite" in message and "at step 2;" in message
    assert_close(params, run(bad_at(set()), method, 3))


def uncaught(rank):
    model, fired = mlp(), []
    comm = torchgt.DistributedCommunicator("path", timeout=timedelta(hours=1))
    optimizer = build("GTSGD", model.parameters(), comm=comm, nonfinite="raise")
    with pytest.raises(FloatingPointError if rank == 0 else torchgt.CommunicationError) as caught:
        for k in range(20):
            bad = (rank, k) == (0, 3)
            take_step(optimizer, spoiled(model, 0, torch.nan, fired) if bad else backward_of(model, rank), k)
    return str(caught.value), flat(model)


def test_a_node_that_raises_and_exits_ends_the_others_with_finite_parameters():
    messages, params = zip(*run_ranks(uncaught, 3), strict=True)
    assert "node 0 is not finite (NaN or inf) at step 3" in messages[0] and ": node 0 closed" in messages[1]
    assert torch.stack(params).isfinite().all()


@every_method
@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(
    ("value", "options"),
    [(torch.inf, {"max_grad_norm": 0.5}), (-torch.inf, {"overlap": False})],
    ids=["inf, clipped", "-inf, no overlap"],
)
def test_several_bad_steps_in_a_row_are_skipped_alike(method, value, options):
    loop = bad_at({1, 2, 3, 7}, value, **options)
    assert_close(run(loop, method, 3), run(loop, method, 3, reference))


def quadratic(method, nodes=4, **options):
    """Node i is pulled toward i. ``step(k, *bad)`` spoils those nodes' gradients."""
    x = torch.zeros(nodes, 1, dtype=torch.float64, requires_grad=True)
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(nodes))
    optimizer = build(method, [x], comm=comm, **options)

    def step(k, *bad):
        def backward():
            x.grad = x.detach() - torch.arange(nodes)[:, None]
            x.grad[list(bad)] = torch.nan

        take_step(optimizer, backward, k)

    return x, optimizer, step


@every_method
@pytest.mark.parametrize("two_rounds", [False, True])
def test_bad_gradients_at_a_first_step_or_a_snapshot_do_not_move_where_the_run_ends(method, two_rounds):
    options = accepted(method, adapt_then_combine=two_rounds, lr=0.1, betas=(0.5, 0.999), weight_decay=0)
    (x, _, step), (clean, _, clean_step) = (quadratic(method, **options) for _ in range(2))
    with pytest.warns(RuntimeWarning, match="not finite"):
        for k in range(1000 if method == "GTAdamW" else 200):  # its correction moves slowly
            step(k, *{0: [3], 4: [0, 2], 9: [0, 1, 2, 3]}.get(k, []))
            clean_step(k)
    assert_close(x.mean(), clean.mean(), 1e-7)


def test_warnings_thin_out_but_each_node_is_named_when_it_first_fails():
    _, _, step = quadratic("GTSGD")
    _, messages = with_warnings(lambda: [step(k, 1, *[3] * (k == 30)) for k in range(100)])
    assert [message.split(" at step ")[1].split(",")[0] for message in messages] == ["0", "9", "30", "99"]
    assert "nodes 1, 3" in messages[2] and "100 times so far" in messages[3]


def test_raising_in_a_stack_names_the_bad_rows_and_moves_none():
    x, _, step = quadratic("GTSGD", nonfinite="raise")
    step(0)
    before = x.detach().clone()
    with pytest.raises(FloatingPointError, match=r"nodes 1, 3 is not finite.* at step 1;"):
        step(1, 1, 3)
    assert torch.equal(x, before)


@every_method
def test_a_warning_that_is_turned_into_an_error_leaves_a_whole_step(method):
    (x, optimizer, step), (twin, other, twin_step) = quadratic(method), quadratic(method)
    step(0)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning):
        step(1, 2)
    with_warnings(lambda: (twin_step(0), twin_step(1, 2)))
    assert_close((x, optimizer.state_dict()["state"]), (twin, other.state_dict()["state"]), 0)


@pytest.mark.filterwarnings("ignore:.*thousands of times")
@pytest.mark.parametrize("policy", ["skip", "raise"])
def test_divergence_is_announced_with_its_remedy(policy):
    _, _, step = quadratic("GTSGD", lr=1e20, nonfinite=policy)
    expectation = pytest.warns(RuntimeWarning) if policy == "skip" else pytest.raises(FloatingPointError)
    with expectation as caught:
        for k in range(30):
            step(k)
    assert "diverged: lower lr" in str(caught[0].message if policy == "skip" else caught.value)


@pytest.mark.parametrize("policy", ["skip", "raise"])
def test_an_overflow_that_a_grad_scaler_has_seen_is_routine_under_either_policy(policy):
    x = torch.ones(2, requires_grad=True)
    optimizer, scaler = torchgt.GTSGD([x], nonfinite=policy), torch.amp.GradScaler("cpu")
    scaler.scale(1e38 * x.sum()).backward()
    with warnings.catch_warnings(action="error"):
        scaler.step(optimizer)
    assert x.grad.isinf().all() and x.tolist() == [1, 1]


def test_an_unknown_policy_is_refused():
    with pytest.raises(ValueError, match="nonfinite must be one of 'skip', 'raise'"):
        build("GTSGD", mlp().parameters(), nonfinite="ignore")


def after_a_spike(method, size, **options):
    x = torch.zeros(4, 3, requires_grad=True)
    optimizer = build(method, [x], comm=torchgt.MatrixCommunicator(torchgt.topology.ring(4)), **options)
    for k in range(400):
        x.grad = x.detach() - torch.arange(4)[:, None]
        x.grad[0, 1] += size * (k == 10)
        take_step(optimizer, lambda gradient=x.grad: setattr(x, "grad", gradient), k)
    return x.detach().mean(dim=0)


@pytest.mark.parametrize("size", [1e9, 1e22])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("GTSGD", {"max_grad_norm": 1}),
        ("GTAdamW", {"weight_decay": 0}),
        ("GTAdamW", {"weight_decay": 0, "compressor": torchgt.compression.Compact()}),
        ("EXTRA", {}),
    ],
    ids=str,
)
def test_a_finite_spike_is_skipped_and_the_optimum_stays(method, options, size):
    with pytest.warns(RuntimeWarning, match="node 0 is (not finite|thousands of times).* at step 10"):
        assert_close(after_a_spike(method, size, lr=0.1, **options), torch.full((3,), 1.5), 0.01)


def test_gradients_that_become_far_larger_for_good_are_soon_taken():
    x = torch.zeros(2, requires_grad=True)
    optimizer = torchgt.GTSGD([x], 1e-6, comm=torchgt.MatrixCommunicator(torchgt.topology.ring(2)))
    with pytest.warns(RuntimeWarning, match="at step 1,"):
        for k in range(12):
            x.grad = torch.full((2,), 1e6 * (k > 0))
            optimizer.step()
    assert x.tolist() == pytest.approx([-10, -10])


def ends_of(comm, spoil, method="GTSGD", **options):
    x = torch.zeros(2, requires_grad=True)
    optimizer = build(method, [x], comm=comm, **options)
    try:
        for k in range(150):
            take_step(
                optimizer, lambda k=k: ((x - comm.node).square().sum().backward(), spoil(comm.node, k, x)), k
            )
    except FloatingPointError as error:
        return str(error), bool(x.isfinite().all())
    return "", bool(x.isfinite().all())


def bad_gradients(share):
    return lambda node, k, x: node == 2 and k % 10 < 10 * share and x.grad.fill_(torch.nan)


@pytest.mark.filterwarnings("ignore:.*not finite")
def test_a_node_that_is_nearly_always_left_out_stops_all_but_one_that_is_so_now_and_then_does_not():
    for error, finite in torchgt.simulate(lambda comm: ends_of(comm, bad_gradients(0.9)), network(4)):
        assert "gradient of node 2 is not finite" in error and "left out" in error and finite
    assert torchgt.simulate(lambda comm: ends_of(comm, bad_gradients(0.4)), network(3)) == [("", True)] * 3


def bad_parameter(node, k, x):
    if (node, k) == (0, 5):
        x.data[1] = torch.nan


def assert_node_0_alone_is_spoiled_and_named(ends):
    assert [finite for _, finite in ends] == [False] + [True] * (len(ends) - 1)
    assert all("parameters of node 0 are not finite" in error for error, _ in ends)


@every_method
@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize("options", [{}, {"overlap": False}, {"adapt_then_combine": True}], ids=str)
def test_parameters_that_are_not_finite_stay_on_their_node_and_all_name_it(method, options):
    options = accepted(method, **options)
    ends = torchgt.simulate(lambda comm: ends_of(comm, bad_parameter, method, **options), network(5))
    assert_node_0_alone_is_spoiled_and_named(ends)


def spoiled_process(rank):
    with warnings.catch_warnings(action="ignore"):
        return ends_of(torchgt.DistributedCommunicator("path"), bad_parameter)


def with_a_barrier(rank):
    def spoil(node, k, x):
        torch.distributed.barrier()
        if (node, k) == (0, 5):
            x.data[1] = torch.nan

    _session._SECONDS_TO_TELL = 1
    comm = torchgt.DistributedCommunicator(timeout=timedelta(hours=1))
    with contextlib.suppress(RuntimeError):
        return ends_of(comm, spoil)[0]


def test_a_collective_of_the_users_own_does_not_hold_up_the_error():
    assert "parameters of node 0 are not finite" in run_ranks(with_a_barrier, 2)[0]


def test_processes_name_it_too():
    assert_node_0_alone_is_spoiled_and_named(run_ranks(spoiled_process, 4))


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize("size", [2, 2**13], ids=["by torch", "compiled"])
@pytest.mark.parametrize("two_rounds", [False, True])
def test_and_in_a_stack(size, two_rounds):
    x = torch.zeros(4, size, requires_grad=True)
    comm = torchgt.MatrixCommunicator(network(4))
    optimizer, x.grad = torchgt.GTSGD([x], comm=comm, adapt_then_combine=two_rounds), torch.ones_like(x)
    optimizer.step()
    x.data[1, 0] = torch.inf
    with pytest.raises(FloatingPointError, match="parameters of node 1 are not finite"):
        optimizer.step()
    assert x[[0, 2, 3]].isfinite().all()
