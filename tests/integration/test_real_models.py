"""Models and loops as people write them: gaps in the gradients, freezing, sharing, layouts and edits."""

import copy

import pytest
import torch
from torch import nn

import torchgt
from tests.support.loops import (
    METHODS,
    alone_and_together,
    assert_close,
    assert_follows_reference,
    backward_of,
    batch,
    build,
    every_method,
    flat,
    methods_where,
    mlp,
    network,
    noise,
    reference,
    representatives,
    run,
    seeded,
    takes,
    train,
)
from tests.support.stepping import take_step


def ordinary(node, make, **options):
    model = mlp()
    train(make(model.parameters(), **options), backward_of(model, node))
    return flat(model)


@every_method
def test_a_gradient_missing_on_some_nodes_counts_as_zero(method):
    def loop(node, make):
        model = nn.ModuleList([mlp(), seeded(nn.Linear(2, 2).double())])
        optimizer = make(model.parameters(), weight_decay=0.1)
        for k in range(12):
            # Node 0 never uses the head, node 1 drops it for a while, and node 2 has no data for a while.
            pause = k // 4 == 1
            used = model[0] if node == 0 or pause else nn.Sequential(*model)
            take_step(optimizer, (lambda: None) if node == 2 and pause else backward_of(used, node), k)
            assert (model[1].weight.grad is None) == (node == 0 or pause)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@every_method
def test_a_frozen_layer_is_averaged_once_and_starts_from_zero_state_when_unfrozen(method):
    def loop(node, make):
        model = mlp()
        model[2].bias.requires_grad_(False)
        optimizer, backward = make(model.parameters(), weight_decay=0.1), backward_of(model, node)
        train(optimizer, backward, 2)
        model[0].requires_grad_(False)  # between GTSVRG's snapshots, and with a gradient left in `.grad`
        mean = optimizer.comm.average(flat(model[0]))
        train(optimizer, backward, 5, first=2)
        assert_close(flat(model[0]), mean, 0)
        model.requires_grad_(True)
        train(optimizer, backward, 10, first=5)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@every_method
def test_a_frozen_parameter_is_not_sent(method):
    def worker(comm):
        model = mlp()
        model[0].requires_grad_(False)
        train(build(method, model.parameters()), backward_of(model, comm.node), 3)
        return comm.bytes_sent

    numbers = METHODS[method].vectors * len(flat(mlp()[2])) + METHODS[method].numbers
    neighbors = 2 if METHODS[method].symmetric else 1
    assert torchgt.simulate(worker, network(3, method)) == [3 * neighbors * numbers * 8] * 3


@every_method
def test_steps_with_everything_frozen_change_nothing(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters(), max_grad_norm=1.0)
        model.requires_grad_(False)
        train(optimizer, lambda: None, 4)
        model.requires_grad_(True)
        train(optimizer, backward_of(model, node), 10, first=4)
        return flat(model)

    assert_follows_reference(loop, method, 3)
    if method != "FROST":  # whose shares go on settling meanwhile
        expected = run(lambda node, make: ordinary(node, make, max_grad_norm=1.0), method, 3)
        assert_close(run(loop, method, 3), expected)


@every_method
def test_freezing_on_one_node_only_is_an_error_that_says_so(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters())
        train(optimizer, backward_of(model, node), 2)
        model[0].bias.requires_grad_(node != 1)
        train(optimizer, backward_of(model, node), 6, first=2)

    with pytest.raises(ValueError, match=r"frozen parameters.*parameter 1 on node 1"):
        run(loop, method, 3)


@every_method
@alone_and_together
@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
def test_a_tied_weight_is_updated_once_even_if_listed_twice(method, nodes):
    def loop(node, make, twice=False):
        model = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3), nn.Linear(3, 2)).double()
        model[2].weight = model[0].weight
        optimizer = make(seeded(model).named_parameters(remove_duplicate=not twice), weight_decay=0.1)
        train(optimizer, backward_of(model, node))
        assert optimizer.param_groups[0]["param_names"] == [name for name, _ in model.named_parameters()]
        return flat(model)

    expected = run(loop, method, nodes, reference)
    assert_close(run(loop, method, nodes), expected)
    assert_close(run(lambda node, make: loop(node, make, twice=True), method, nodes), expected)


@every_method
def test_nodes_may_differ_in_memory_format_and_keep_their_storage(method):
    def loop(node, make):
        model = seeded(nn.Conv2d(3, 2, 2).double())
        if node == 1:
            model.to(memory_format=torch.channels_last)
        optimizer, images = make(model.parameters()), noise(node, 2, 3, 4, 4)
        for k in range(6):
            if node == 2 and k == 3:
                model.to(memory_format=torch.channels_last)
            place = model.weight.data_ptr(), model.weight.stride()
            take_step(optimizer, lambda: (model(images) - node).square().mean().backward(), k)
            assert (model.weight.data_ptr(), model.weight.stride()) == place
        assert model.weight.is_contiguous() == (node == 0)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@every_method
def test_memory_format_does_not_reach_a_broadcast_a_mean_or_a_saved_state(method):
    def worker(comm, channels_last):
        model = nn.Conv2d(3, 2, 2).double()
        seeded(model).weight.data += comm.node
        if comm.node in channels_last:
            model.to(memory_format=torch.channels_last)
        torchgt.broadcast(model, comm)
        optimizer, images = build(method, model.parameters()), noise(comm.node, 2, 3, 4, 4)
        train(optimizer, lambda: model(images).square().mean().backward(), 2)
        saved = optimizer.state_dict()
        model.to(memory_format=torch.contiguous_format)
        optimizer.load_state_dict(saved)
        train(optimizer, lambda: model(images).square().mean().backward(), 4, first=2)
        if comm.node in channels_last:
            model.to(memory_format=torch.channels_last)
        return flat(model), torchgt.average_state_dict(model, comm), comm.mix(model.weight)

    def results(*channels_last):
        return torchgt.simulate(lambda comm: worker(comm, channels_last), network(3, method))

    assert_close([results(0), results(1, 2)], [results()] * 2)


@every_method
def test_scalar_empty_and_strided_parameters_train(method):
    def loop(node, make):
        params = nn.ParameterList([noise(0), noise(1, 0, 3), noise(2, 4, 6)[:, ::2], noise(3, 2, 3).T])
        optimizer = make(params.parameters())
        train(optimizer, lambda: sum((p - node).pow(4).sum() / 20 for p in params).backward())
        return flat(params)

    assert_follows_reference(loop, method, 3)


@every_method
def test_sparse_gradients_with_repeated_rows_count_as_their_dense_sum(method):
    def loop(node, make):
        model = seeded(nn.Embedding(6, 2, sparse=node != 2).double())
        rows = torch.tensor([node, node, 4])
        train(make(model.parameters(), weight_decay=0.1), lambda: model(rows).sin().sum().backward())
        assert model.weight.grad.is_sparse == (node != 2)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@every_method
def test_accumulated_gradients_are_one_gradient(method):
    def loop(node, make):
        model = mlp()

        def backward():
            for inputs, targets in zip(*(tensor.chunk(4) for tensor in batch(node)), strict=True):
                ((model(inputs) - targets).square().mean() / 4).backward()

        train(make(model.parameters()), backward)
        return flat(model)

    assert_close(run(loop, method, 3), run(ordinary, method, 3, reference))


@every_method
def test_a_step_leaves_grad_as_it_was_and_keeps_no_hold_on_it(method):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters(), weight_decay=0.1, max_grad_norm=0.1)
        for k in range(6):
            twin = copy.deepcopy(model)
            backward_of(twin, node)()
            take_step(optimizer, backward_of(model, node), k)
            assert_close([p.grad for p in model.parameters()], [p.grad for p in twin.parameters()], 0)
            optimizer.zero_grad(set_to_none=False)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@every_method
def test_a_step_between_forward_and_backward_is_caught_by_autograd(method):
    model = mlp()
    loss = model(batch(0)[0]).sum()
    take_step(build(method, model.parameters()), backward_of(model, 0), 0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@every_method
def test_a_lazy_module_may_take_shape_after_the_optimizer_is_built(method):
    model, twin = nn.LazyLinear(2, dtype=torch.float64), seeded(nn.Linear(3, 2).double())
    optimizer = build(method, model.parameters())
    model(batch(0)[0])
    train(optimizer, backward_of(seeded(model), 0))
    train(build(method, twin.parameters()), backward_of(twin, 0))
    assert_close(flat(model), flat(twin), 0)


@every_method
@pytest.mark.parametrize("overlap", [True, False])
def test_a_clamp_between_steps_is_kept(method, overlap):
    def loop(node, make):
        model = mlp()
        optimizer = make(model.parameters(), overlap=overlap)
        for k in range(6):
            take_step(optimizer, backward_of(model, node), k)
            for param in model.parameters():
                param.data.clamp_(-0.3, 0.3)  # through `.data`, which no version counter sees
        take_step(optimizer, backward_of(model, node), 6)
        return flat(model)

    assert_follows_reference(loop, method, 3)


@methods_where(lambda method: takes(method, "max_grad_norm"))
@alone_and_together
def test_max_grad_norm_clips_each_nodes_direction_over_all_groups(method, nodes):
    def loop(node, make, limit=0.2):
        model = mlp()
        groups = [{"params": model[0].parameters(), "lr": 0.05}, {"params": model[2].parameters()}]
        train(make(groups, max_grad_norm=limit), backward_of(model, node))
        return flat(model)

    assert_follows_reference(loop, method, nodes)
    unclipped = run(lambda node, make: loop(node, make, None), method, nodes)
    assert (run(loop, method, nodes)[0] - unclipped[0]).abs().max() > 1e-4


def test_max_grad_norm_keeps_the_optimum_where_clipping_grad_moves_it():
    def settle(max_grad_norm, clamp):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        comm = torchgt.MatrixCommunicator(torchgt.topology.ring(3))
        optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm, max_grad_norm=max_grad_norm)
        for _ in range(400):
            x.grad = (x.detach() - torch.tensor([0, 0, 9])).clamp(-clamp, clamp)
            optimizer.step()
        return x.tolist()

    assert settle(1.0, clamp=100) == pytest.approx([3] * 3)
    assert settle(None, clamp=1) == pytest.approx([0.5] * 3)


@representatives
def test_a_compiled_model_trains_alike_and_steps_do_not_recompile_it(method):
    torch.compiler.reset()
    graphs, calls = [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return lambda *args: calls.append(1) or graph(*args)

    def loop(node, make):
        model = torch.compile(mlp(), backend=backend, fullgraph=True)
        train(make(model.parameters()), backward_of(model, node))
        return flat(model)

    assert_close(run(loop, method, 3), run(ordinary, method, 3), 0)
    assert len(graphs) == 1 and len(calls) >= 3 * 6


@every_method
def test_the_step_may_be_called_from_compiled_code(method):
    torch.compiler.reset()
    model = mlp()
    optimizer = build(method, model.parameters())
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    train(optimizer, backward_of(model, 0))
    assert_close([flat(model)], run(ordinary, method, 1), 0)
