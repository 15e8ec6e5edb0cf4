"""Half-precision and mixed parameters, autocast, GradScaler, and GTSVRG's two passes."""

import copy

import pytest
import torch
from torch import nn

import torchgt
from tests.support.loops import (
    METHODS,
    Plain,
    alone_and_together,
    assert_close,
    assert_follows_reference,
    backward_of,
    batch,
    build,
    calls_closure,
    every_method,
    flat,
    is_indexed,
    methods_where,
    mlp,
    network,
    noise,
    reference,
    run,
    seeded,
    train,
)
from tests.support.stepping import take_step
from torchgt.compression import Compact

pytestmark = pytest.mark.filterwarnings("error")
halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
scalable = methods_where(lambda method: not calls_closure(method))


def pulled(params, node):
    return lambda: sum((p.double() - node).square().sum() / 2 for p in params).backward()


@every_method
@halves
def test_half_parameters_have_wider_state_and_a_wider_copy(method, dtype):
    def loop(node, make):
        params = nn.ParameterList([noise(0, 40, dtype=dtype)])
        optimizer = make(params.parameters(), lr=0.0371)
        train(optimizer, pulled(params, node))
        assert params[0].dtype == dtype
        if not isinstance(optimizer, Plain):
            assert {value.dtype for value in optimizer.state[params[0]].values()} == {
                METHODS[method].least_dtype
            }
        return flat(params)

    actual, expected = (torch.stack(run(loop, method, 3, factory)) for factory in (build, reference))
    # The reference works in float64, so a result near a tie may round the other way.
    assert (actual == expected).double().mean() > 0.95
    assert_close(actual, expected, 4 * torch.finfo(dtype).eps)


@halves
@pytest.mark.parametrize(
    ("size", "options"),
    [(8, {}), (600, {"compressor": Compact(8)}), (2**19 + 1, {})],
    ids=["flat", "pieces", "blocks"],
)
@alone_and_together
def test_steps_below_the_spacing_of_half_precision_add_up_and_are_saved(dtype, size, options, nodes):
    def worker(comm):
        x = torch.ones(size, dtype=dtype, requires_grad=True)
        x.grad, optimizer = torch.ones_like(x), torchgt.GTSGD([x], 2**-13, **options)
        for k in range(32):
            optimizer.step()
            if k % 8 == 0:
                saved, optimizer = optimizer.state_dict(), torchgt.GTSGD([x], 2**-13, **options)
                optimizer.load_state_dict(saved)
        return x.unique().tolist()

    assert torchgt.simulate(worker, network(nodes)) == [[1 - 2**-8]] * nodes


def test_an_edit_to_a_half_parameter_wins_over_its_wider_copy_which_a_state_may_lack():
    x = torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
    x.grad, optimizer = torch.ones_like(x), torchgt.GTSGD([x], 2**-10)
    optimizer.step()
    x.data[1] = 3
    optimizer.step()
    assert optimizer.state[x]["master_weights"].tolist() == [1 - 2**-9, 3 - 2**-10]
    saved = optimizer.state_dict()
    del saved["state"][0]["master_weights"]
    optimizer.load_state_dict(saved)
    optimizer.step()
    assert optimizer.state[x]["master_weights"].tolist() == [1 - 2**-10, 3 - 2**-10]


@every_method
@halves
def test_nodes_that_agree_in_half_precision_do_not_drift(method, dtype):
    def worker(comm):  # three weights of 1/3 sum to 1.002 in bfloat16
        model = mlp(dtype)
        train(build(method, model.parameters()), lambda: None, 10)
        return flat(model)

    assert_close(torchgt.simulate(worker, torchgt.topology.ring(3)), [flat(mlp(dtype))] * 3, 0)


@every_method
def test_each_parameter_of_a_mixed_model_keeps_its_own_precision(method):
    dtypes = [torch.bfloat16, torch.float64, torch.float16, torch.float32]

    def loop(node, make):
        params = nn.ParameterList([noise(0, 5, dtype=dtype) for dtype in dtypes])
        train(make(params.parameters(), lr=0.0371), pulled(params, node))
        return [param.detach() for param in params]

    for ours, theirs in zip(run(loop, method, 3), run(loop, method, 3, reference), strict=True):
        for dtype, actual, expected in zip(dtypes, ours, theirs, strict=True):
            assert_close(actual, expected, 1e-12 if dtype == torch.float64 else torch.finfo(dtype).eps)


@every_method
def test_a_model_may_change_dtype_mid_run(method):
    def loop(node, make):
        params = nn.ParameterList([noise(0, 5, dtype=torch.float32)])
        optimizer = make(params.parameters())
        train(optimizer, pulled(params, node), 3)
        params.double()
        train(optimizer, pulled(params, node), 6, first=3)
        return flat(params)

    assert_follows_reference(loop, method, 3, 1e-6)


@every_method
@halves
def test_a_forward_pass_under_autocast_trains(method, dtype):
    def loop(node, make):
        model = mlp(torch.float32)
        forward = torch.autocast("cpu", dtype)(model.forward)
        assert forward(torch.zeros(3)).dtype == dtype
        train(make(model.parameters()), backward_of(forward, node, torch.float32))
        return flat(model)

    assert_follows_reference(loop, method, 3, 1e-5)


@every_method
@pytest.mark.parametrize("nodes", [3, 16], ids=["dense mixing", "sparse mixing"])
def test_autocast_around_the_step_does_not_lower_its_precision(method, nodes):
    def result(enabled):
        params = nn.ParameterList([torch.zeros(nodes, 5)])
        comm = torchgt.MatrixCommunicator(torchgt.topology.ring(nodes))
        with torch.autocast("cpu", enabled=enabled):
            optimizer = build(method, params.parameters(), comm=comm, max_grad_norm=1.0)
            train(optimizer, pulled(params, noise(0, nodes, 5)))
        return flat(params)

    assert_close(result(True), result(False), 0)


@every_method
def test_one_autocast_region_around_the_whole_loop_never_sees_stale_weights(method):
    def loop(node, make, cache):
        model = mlp(torch.float32)
        with torch.autocast("cpu", cache_enabled=cache):
            train(make(model.parameters()), backward_of(model, node, torch.float32))
        return flat(model)

    assert_close(
        run(lambda *args: loop(*args, True), method, 1), run(lambda *args: loop(*args, False), method, 1), 0
    )


def scaled_loop(overflows, unscale_first=False):
    """``overflows`` holds pairs of a node and a step. ``Plain`` is told of them, and needs no scaler."""

    def loop(node, make):
        model = mlp(torch.float32)
        optimizer = make(model.parameters(), weight_decay=0.1)
        if unscale_first and isinstance(optimizer, Plain) and optimizer.comm.num_nodes > 1:
            optimizer.clip.size = 0.5  # the call moves into the step
        scaler = torch.amp.GradScaler("cpu", 1024.0, enabled=not isinstance(optimizer, Plain))
        inputs, targets = batch(node, torch.float32)
        for k in range(6):
            optimizer.zero_grad()
            scaler.scale((model(inputs) - targets).square().mean()).backward()
            if (node, k) in overflows:
                model[2].bias.grad[0] = torch.inf
                optimizer.skip_next = True
            if unscale_first and not (isinstance(optimizer, Plain) and optimizer.clip.size):
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            if hasattr(optimizer, "set_index"):
                optimizer.set_index(0)
            scaler.step(optimizer)
            scaler.update()
        if scaler.is_enabled():
            assert scaler.get_scale() == 1024 / 2 ** sum(node == each for each, _ in overflows)
        return flat(model)

    return loop


@scalable
@alone_and_together
@pytest.mark.parametrize("unscale_first", [False, True])
def test_a_node_that_overflows_skips_its_gradient_and_still_gossips(method, nodes, unscale_first):
    overflows = {(0, 0), (0, 1), (2, 1), (0, 3), (1, 4)}  # at first, together, and after a sound step
    assert_follows_reference(scaled_loop(overflows, unscale_first), method, nodes, 2e-6)


def test_a_skipped_first_step_does_not_use_up_the_undampened_one():
    def loop(node, make):
        return scaled_loop({(0, 0)})(node, lambda params, **options: make(params, dampening=0.5, **options))

    assert_follows_reference(loop, "GTSGD", 1, 1e-6)


@scalable
def test_an_overflow_in_one_row_of_a_stack_skips_that_node_alone(method):
    models = torchgt.StackedModule(mlp(torch.float32), 3)
    comm = torchgt.MatrixCommunicator(network(3, method))
    optimizer = build(method, models.parameters(), weight_decay=0.1, comm=comm)
    inputs, targets = map(torch.stack, zip(*(batch(node, torch.float32) for node in range(3)), strict=True))
    scaler = torch.amp.GradScaler("cpu")
    for k in range(6):
        optimizer.zero_grad()
        scaler.scale((models(inputs) - targets).square().mean(dim=(1, 2)).sum()).backward()
        if k == 2:
            next(models.parameters()).grad[1] = torch.nan
        scaler.step(optimizer, **({"index": torch.zeros(3, dtype=int)} if is_indexed(method) else {}))
        scaler.update()
    rows = torch.cat([param.detach().double().flatten(1) for param in models.parameters()], dim=1)
    assert_close(list(rows), run(scaled_loop({(1, 2)}), method, 3, reference), 2e-6)


def test_the_table_holds_unscaled_gradients_and_an_overflow_leaves_it_alone():
    x = torch.zeros(2, requires_grad=True)
    optimizer, scaler = torchgt.GTSAGA([x], num_components=2), torch.amp.GradScaler("cpu")
    for index, slope in [(0, 3.0), (1, 5.0), (0, 1e38)]:
        optimizer.zero_grad()
        scaler.scale(slope * x.sum()).backward()
        scaler.step(optimizer, index=index)
        scaler.update()
    assert optimizer.state[x]["table"].tolist() == [[3, 3], [5, 5]]
    assert optimizer.state[x]["table_mean"].tolist() == [4, 4]


@pytest.mark.parametrize("with_closure", [False, True])
def test_gtsvrg_refuses_a_grad_scaler(with_closure):
    x = torch.ones(2, requires_grad=True)
    optimizer, scaler = torchgt.GTSVRG([x]), torch.amp.GradScaler("cpu")

    def closure():
        scaler.scale(x.sum()).backward()

    optimizer.snapshot(closure)  # which knows nothing of the scale
    with pytest.raises(ValueError, match=r"GradScaler.*bfloat16"):
        scaler.step(optimizer, *[closure] * with_closure)
    assert x.tolist() == [1, 1]


def noisy_model():
    layers = nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 2)
    return seeded(nn.Sequential(*layers))


@alone_and_together
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("anchor", ["last", "average"])
def test_after_a_snapshot_the_two_passes_cancel_exactly(nodes, autocast, anchor):
    def loop(node, make):
        torch.manual_seed(node)
        model = noisy_model()
        # With this momentum the buffer is the estimate itself, to the last bit.
        optimizer = make(model.parameters(), momentum=1e-30, buffers=model.buffers(), anchor=anchor)
        with torch.autocast("cpu", enabled=autocast):
            for _ in range(2):
                optimizer.snapshot(backward_of(model, node, torch.float32))
                full = [param.grad.clone() for param in model.parameters()]
                for k in range(3):
                    optimizer.step(backward_of(model, node + 5, torch.float32))
                    estimate = [optimizer.state[param]["momentum_buffer"] for param in model.parameters()]
                    errors = [(a - b).abs().max() for a, b in zip(estimate, full, strict=True)]
                    assert (max(errors) < 1e-25) == (k == 0)

    run(loop, "GTSVRG", nodes)


class RunningMean(nn.Module):
    """Replaces its buffer, where BatchNorm writes into its own."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(2))

    def forward(self, inputs):
        self.mean = 0.5 * self.mean + 0.5 * inputs.detach().mean(dim=0)
        return inputs - self.mean


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("given", ["buffers", "module"])
def test_a_gtsvrg_step_leaves_the_traces_of_one_pass_at_the_present_parameters(autocast, given):
    model = noisy_model().append(RunningMean()) if given == "module" else noisy_model()
    optimizer = build("GTSVRG", model.parameters(), buffers=model if given == "module" else model.buffers())
    with torch.autocast("cpu", enabled=autocast):
        train(optimizer, backward_of(model, 0, torch.float32), 2)
        twin = copy.deepcopy(model)
        torch.manual_seed(1)
        expected = backward_of(twin, 1, torch.float32)(), list(twin.buffers()), torch.rand(3)
        torch.manual_seed(1)
        loss = take_step(optimizer, backward_of(model, 1, torch.float32), 2)
    assert_close((loss, list(model.buffers()), torch.rand(3)), expected, 0)


def test_a_closure_that_fails_at_the_snapshot_leaves_the_model_as_it_was():
    model = noisy_model()
    optimizer = build("GTSVRG", model.parameters(), buffers=model)
    train(optimizer, backward_of(model, 0, torch.float32), 2)
    before = copy.deepcopy(model.state_dict())

    def closure():
        backward_of(model, 0, torch.float32)()
        raise MemoryError

    with pytest.raises(MemoryError):
        optimizer.step(closure)
    assert_close(model.state_dict(), before, 0)
