"""What code that was written for torch.optim does to an optimizer's state, parameters and groups."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchgt
from tests.support import loops
from tests.support.loops import assert_close, backward_of, build, every_method, flat, mlp, train
from tests.support.modes import launch, whole_network
from tests.support.stepping import take_step
from tests.support.strict_nccl import run_on_nccl
from torchgt.compression import Compact, Quantize, TopK
from torchgt.optim._engine import _cutting
from torchgt.topology import one_peer_exponential, ring

CENTRES = torch.tensor(
    [[-3.0, 2], [0, 2], [1, -1], [6, 5], [1, 2]], dtype=torch.float64
)  # the mean is (1, 2)
OPTIMUM = CENTRES.mean(dim=0)


def zero(entry):
    for value in filter(torch.is_tensor, entry.values()):
        value.zero_()


def scale(entry, key):
    entry[key] = 0.5 * entry[key]


def reloaded(saved):
    torch.save(saved, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


# On one node, against torch's own optimizers.

ONE_NODE_EDITS = {
    "zero in place": lambda state, p, q: [state[p][key].zero_() for key in state[p] if "started" not in key],
    "zero through data": lambda state, p, q: [
        v.data.zero_() for k, v in state[q].items() if "started" not in k
    ],
    "delete": lambda state, p, q: state.pop(p),
    "empty": lambda state, p, q: state.update({q: {}}),
    "clear": lambda state, p, q: state.clear(),
    "assign": lambda state, p, q: [
        scale(state[q], key) for key in ("momentum_buffer", "exp_avg") if key in state[q]
    ],
    "swap": lambda state, p, q: state.update({p: state[q], q: state[p]}),
    "count": lambda state, p, q: "step" in state[p] and state[p].update(step=torch.tensor(40.0)),
    "move": lambda state, p, q: [setattr(v, "data", v.data.clone()) for v in state[p].values()],
}


@pytest.mark.parametrize("edit", ONE_NODE_EDITS)
@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (torchgt.GTSGD, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.3}),
        (torchgt.GTAdam, torch.optim.Adam, {"amsgrad": True}),
    ],
)
def test_an_edit_does_what_it_does_in_torch(monkeypatch, edit, in_blocks, ours, theirs, options):
    if in_blocks:
        monkeypatch.setattr(_cutting, "LARGE", 4)
        monkeypatch.setattr(_cutting, "_IN_CACHE", 4)

    def run(method):
        params = [loops.noise(seed, 3, 2).requires_grad_() for seed in range(3)]
        optimizer = method(params, lr=0.1, **options)
        for k in range(8):
            if k == 3:
                ONE_NODE_EDITS[edit](optimizer.state, *params[:2])
            if k == 5:
                optimizer.load_state_dict(reloaded(optimizer.state_dict()))
            for param in params:
                param.grad = param.detach().sin() + k
            optimizer.step()
        return torch.stack(params)

    assert_close(run(ours), run(theirs))


def test_state_taken_from_torchs_optimizer_carries_its_run_on():
    def run(switches):
        model = mlp()
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        train(optimizer, backward_of(model, 0), 3)
        if switches:
            state, optimizer = optimizer.state, torchgt.GTAdam(model.parameters(), lr=0.1, amsgrad=False)
            optimizer.state = state
            optimizer = copy.deepcopy(optimizer, {id(p): p for p in model.parameters()})
        train(optimizer, backward_of(model, 0), 3)
        return flat(model)

    assert_close(run(True), run(False))


@pytest.mark.parametrize("replaces", [False, True])
def test_a_parameter_may_grow_and_take_its_moments_along(replaces):
    def run(method):
        x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        optimizer = method([x], lr=0.1, amsgrad=False)
        for k in range(6):
            if k == 3:
                entry = optimizer.state.pop(x)
                entry.update({key: entry[key].repeat(2) for key in ("exp_avg", "exp_avg_sq")})
                entry = {key: entry[key] for key in ("exp_avg", "exp_avg_sq", "step")}
                if replaces:
                    x = optimizer.param_groups[0]["params"][0] = x.detach().repeat(2).requires_grad_()
                else:
                    x.data = x.data.repeat(2)
                optimizer.state[x] = entry
            x.grad = x.detach() - torch.arange(len(x))
            optimizer.step()
        return x

    assert_close(run(torchgt.GTAdam), run(torch.optim.Adam))


def test_a_resized_parameter_starts_afresh_and_its_state_can_be_saved_at_once():
    x = torch.ones(2, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=0.25, momentum=0.5)
    train(optimizer, lambda: x.sum().backward(), 2)
    x.data = torch.ones(3)
    optimizer.load_state_dict(optimizer.state_dict())
    train(optimizer, lambda: x.sum().backward(), 1)
    assert x.tolist() == [0.75] * 3


@pytest.mark.parametrize("value", [torch.zeros(5), "none"])
def test_a_value_that_cannot_be_used_is_named_and_changes_nothing(value):
    model = mlp()
    optimizer = torchgt.GTAdam(model.parameters())
    train(optimizer, backward_of(model, 0), 2)
    entry, before = optimizer.state[model[0].bias], flat(model)
    moment, square = entry["exp_avg"], entry["exp_avg_sq"].clone()
    entry.update(exp_avg_sq=torch.ones(4), exp_avg=value)
    with pytest.raises((ValueError, TypeError), match="'exp_avg' assigned to parameter 1's state"):
        optimizer.step()
    entry.update(exp_avg=moment, exp_avg_sq=square)
    assert torch.equal(optimizer.state_dict()["state"][1]["exp_avg_sq"], square)
    assert torch.equal(flat(model), before)


def test_a_users_own_keys_outlive_freezing_saving_and_copying():
    model = mlp()
    optimizer = torchgt.GTAdamW(model.parameters())
    own = {"mask": torch.arange(4), "notes": ["text", 3]}
    optimizer.state[model[0].bias].update(own)
    optimizer.state["epoch"] = 7
    train(optimizer, backward_of(model, 0), 2)
    model[0].bias.requires_grad_(False)
    train(optimizer, backward_of(model, 0), 2)
    other = torchgt.GTAdamW((twin := mlp()).parameters())
    other.state[twin[2].bias]["stale"] = 1
    other.load_state_dict(reloaded(optimizer.state_dict()))
    for each in optimizer, other, copy.deepcopy(optimizer):
        train(each, backward_of(twin, 0), 1)
        first, second, *_, last = each.param_groups[0]["params"]
        assert torch.equal(each.state[second]["mask"], own["mask"])
        assert (each.state[second]["notes"], each.state["epoch"]) == (own["notes"], 7)
        assert "mask" not in each.state[first] and "stale" not in each.state[last]


# On a network.


@every_method
def test_assigning_equal_values_changes_no_bit(method):
    def loop(node, make, meddles):
        optimizer = make((model := mlp()).parameters())
        for k in range(12):
            for entry in optimizer.state.values() if meddles and node == 1 else ():
                for key, value in entry.items():
                    entry[key] = value.clone() if k % 2 else value.mul_(1)
            take_step(optimizer, backward_of(model, node), k)
        return flat(model)

    meddled, plain = (loops.run(lambda *a, m=m: loop(*a, m), method, 3) for m in (True, False))
    assert_close(meddled, plain, 0)


@pytest.mark.parametrize("method", ["GTSGD", "GTAdam", "GTAdamW", "GTSAGA", "ExactDiffusion", "AB"])
@pytest.mark.parametrize("overlap", [True, False])
def test_zeroing_everything_on_all_nodes_is_a_new_optimizer(method, overlap):
    def loop(node, make, anew):
        optimizer = make((model := mlp()).parameters(), overlap=overlap)
        train(optimizer, backward_of(model, node), 4)
        if anew:
            optimizer = make(model.parameters(), overlap=overlap, same_start=False)
        for entry in optimizer.state.values():
            zero(entry)
        train(optimizer, backward_of(model, node), 12)
        return flat(model)

    assert_close(*(loops.run(lambda *a, anew=anew: loop(*a, anew), method, 3) for anew in (True, False)))


def descend(comm, method, options, edit, nodes=(1,), steps=400, at=(3,), between=lambda k, optimizer: None):
    """Quadratics whose centers differ by node. Returns the distance from the optimum."""
    centers = CENTRES[comm.nodes.start : comm.nodes.stop] if comm.stacked else CENTRES[comm.node]
    x = torch.zeros_like(centers, requires_grad=True)
    optimizer = getattr(torchgt, method)([x], comm=comm, **{"lr": 0.08, **options})
    for k in range(steps):
        if k in at and not set(nodes).isdisjoint(comm.nodes):
            EDITS[edit](optimizer, x)
        between(k, optimizer)
        take_step(
            optimizer, lambda: setattr(x, "grad", x.detach() - centers), k, inner_steps=10**6 if edit else 4
        )
    return (x.detach() - OPTIMUM).abs().max().item()


EDITS = {
    "zero": lambda optimizer, x: zero(optimizer.state[x]),
    "delete": lambda optimizer, x: optimizer.state.pop(x),
    "shift": lambda optimizer, x: optimizer.state[x]["correction"].data.add_(1),
    "assign": lambda optimizer, x: scale(optimizer.state[x], "correction"),
    "references": lambda optimizer, x: [v.zero_() for k, v in optimizer.state[x].items() if "reference" in k],
}
EDITED = {
    "in place": ("GTSGD", {}, "zero"),
    "data": ("GTSGD", {"momentum": 0.5}, "shift"),
    "assigned": ("GTSGD", {"overlap": False}, "assign"),
    "deleted": ("GTSGD", {"adapt_then_combine": True}, "delete"),
    "local steps": ("GTSGD", {"local_steps": 2}, "zero"),
    "K-GT": ("GTSGD", {"local_steps": 2, "adapt_then_combine": True}, "assign"),
    "rounds": ("GTSGD", {"gossip_rounds": 2}, "shift"),
    "references": ("GTSGD", {"compressor": Quantize(8)}, "references"),
    "Compact": ("GTSGD", {"compressor": Compact(8)}, "zero"),
    "GTAdamW": ("GTAdamW", {"lr": 0.05, "betas": (0.5, 0.9), "weight_decay": 0, "amsgrad": True}, "shift"),
    "GTSAGA": ("GTSAGA", {"num_components": 1}, "zero"),
    "ADDOPT": ("ADDOPT", {}, "zero"),
}
ON_A_RING = {
    "EXTRA": ("EXTRA", {"overlap": False}, "delete"),
    "ExactDiffusion": ("ExactDiffusion", {"compressor": Quantize(8, stochastic=True)}, "zero"),
    "FROST": ("FROST", {}, "shift"),
}


def briefly(comm, method, options, edit):
    return descend(comm, method, options, edit, steps=400 if method == "GTAdamW" else 160)


@pytest.mark.parametrize("mode", ["simulate", "matrix", "processes", "blocks"])
def test_an_edit_on_one_node_still_ends_at_the_optimum(mode):
    names = {"processes": ["in place", "references"], "blocks": ["data"]}.get(mode, EDITED)
    jobs = {name: (one_peer_exponential(5), briefly, *EDITED[name]) for name in names}
    jobs |= {name: (ring(5), briefly, *case) for name, case in ON_A_RING.items() if mode == "simulate"}
    errors = {name: max(results) for name, results in launch(mode, jobs).items()}
    assert {name: error for name, error in errors.items() if not error < 1e-4} == {}


@pytest.mark.parametrize("topology", [ring(5), one_peer_exponential(5)])
def test_so_do_many_edits_while_earlier_ones_are_still_spreading(topology):
    def worker(comm):
        at = np.random.default_rng(comm.node).integers(2, 40, size=6).tolist()
        return descend(comm, "GTSGD", {}, "shift", range(5), 500, at)

    assert max(torchgt.simulate(worker, topology)) < 1e-8


def test_so_does_an_edit_while_messages_are_lost():
    faults = torchgt.Faults(message_loss=0.1, seed=1)
    errors = torchgt.simulate(lambda comm: descend(comm, "GTSGD", {}, "zero"), ring(5), faults=faults)
    assert max(errors) < 1e-6


def test_so_does_an_edit_on_an_open_network():
    def worker(comm):
        x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
        for step in comm.steps(500, meet_every=100):
            if (step, comm.node) == (100, 3):
                EDITS["shift"](optimizer, x)
            x.grad = x.detach() - CENTRES[comm.node]
            optimizer.step()
        return (x.detach() - OPTIMUM).abs().max().item()

    assert max(torchgt.simulate_open(worker, 5).values()) < 1e-6


def test_a_tensor_that_was_fetched_steps_ago_is_still_the_state():
    held = []

    def between(k, optimizer):
        if k == 2:
            held.append(next(iter(optimizer.state.values()))["correction"])
        if k in (5, 9):
            held[0].add_(torch.arange(5.0)[:, None])
        if k == 9:
            assert len(optimizer.state) == 1  # looking afterwards must not hide the write

    assert descend(whole_network(ring(5)), "GTSGD", {}, None, (), between=between) < 1e-8


def test_an_edit_in_a_state_dict_is_an_edit_too():
    def between(k, optimizer):
        if k == 5:
            saved = optimizer.state_dict()
            saved["state"][0]["correction"] += optimizer.comm.node == 2
            optimizer.load_state_dict(saved)

    assert max(torchgt.simulate(lambda c: descend(c, "GTSGD", {}, None, (), between=between), ring(5))) < 1e-8


@pytest.mark.parametrize("saved_at", [3, 4, 6])
def test_a_run_resumes_bit_for_bit_while_a_restart_is_under_way(saved_at):
    def run(reloads):
        def between(k, optimizer):
            if k == saved_at and reloads:
                optimizer.load_state_dict(reloaded(optimizer.state_dict()))

        options = {"overlap": False}
        return torchgt.simulate(
            lambda c: descend(c, "GTSGD", options, "shift", steps=30, between=between), ring(5)
        )

    assert run(True) == run(False)


def test_references_that_one_node_has_lost_do_not_throw_its_neighbors_off():
    def worker(comm):
        x = torch.full((50,), 100.0, requires_grad=True)
        optimizer = torchgt.DSGD([x], lr=0, comm=comm, compressor=TopK(1.0))
        for k in range(20):
            if (k, comm.node) == (3, 1):
                zero(optimizer.state[x])
            optimizer.step()
            assert (x - 100).abs().max() < 1e-3

    torchgt.simulate(worker, ring(5))


@pytest.mark.parametrize("compressor", [None, Compact()])
def test_one_nodes_moments_may_be_edited_with_no_restart(compressor):
    def worker(comm):
        optimizer = torchgt.GTAdamW((model := mlp()).parameters(), comm=comm, compressor=compressor)
        train(optimizer, backward_of(model, comm.node), 3)
        if comm.node == 1:
            optimizer.state[model[0].bias].update(step=0, exp_avg_sq=torch.ones(4))
        train(optimizer, backward_of(model, comm.node), 12)
        assert optimizer.state_dict()["torchgt"]["restarts"] == [0, -1]
        return [int(optimizer.state[param]["step"]) for param in model.parameters()]

    assert torchgt.simulate(worker, ring(3)) == [[15] * 4, [15, 12, 15, 15], [15] * 4]


@pytest.mark.parametrize(
    ("method", "key"), [("GTSAGA", "table"), ("GTSVRG", "snapshot"), ("DiffusionAVRG", "snapshot_gradient")]
)
def test_an_edit_to_half_of_an_estimators_state_leaves_no_bias(method, key):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = build(method, [x], lr=0.5, momentum=0)
    for k in range(4):
        if k == 3:
            optimizer.state[x][key].add_(10)
            before = x.item()
        take_step(optimizer, lambda: ((x - 1).square() / 2).sum().backward(), k)
    assert x.item() == pytest.approx(before - 0.5 * (before - 1), abs=1e-14)


@pytest.mark.parametrize(("nodes", "averages"), [(range(5), False), ([1], True)])
def test_nccl_takes_an_edit_on_all_nodes_at_once_and_on_one_at_the_next_collective(
    monkeypatch, nodes, averages
):
    def worker(group):
        comm = torchgt.DistributedCommunicator(group=group)
        between = lambda k, optimizer: averages and k == 20 and comm.average(1)  # noqa: E731
        return descend(comm, "GTSGD", {}, "zero", nodes, 400, between=between)

    assert max(run_on_nccl(monkeypatch, worker, 5)) < 1e-6


# Nodes that drift apart.


def freeze_midway(comm, how):
    lead = (len(comm.nodes),) * comm.stacked
    own = torch.arange(comm.nodes.start, comm.nodes.stop, dtype=torch.float64).view(*lead, 1)
    x, trained, never = (nn.Parameter(own.clone(), flag) for flag in (True, True, False))
    optimizer = torchgt.GTSVRG([x, trained, never], lr=0.1, comm=comm, same_start=False)

    def backward():
        (x + trained + never - own.square()).square().sum().backward()

    with warnings.catch_warnings(action="ignore"):
        train(optimizer, backward, 2)
    mean = comm.average(trained)
    if how == "removed":
        del optimizer.param_groups[0]["params"][1]
    else:
        trained.requires_grad_(False)
    never.requires_grad_(True)
    optimizer.snapshot(backward)  # which gives it state, but does not train it
    never.requires_grad_(False)
    if how == "saved":
        optimizer.load_state_dict(reloaded(optimizer.state_dict()))
    train(optimizer, backward, 3)
    return bool((trained == mean).all()), torch.equal(never, own)


@pytest.mark.parametrize("mode", ["simulate", "matrix", "processes", "blocks"])
def test_a_trained_parameter_is_averaged_when_frozen_and_an_untrained_one_never(mode):
    jobs = {how: (ring(4), freeze_midway, how) for how in ("frozen", "removed", "saved")}
    assert {name: set(each) for name, each in launch(mode, jobs).items()} == {
        how: {(True, True)} for how in jobs
    }


@pytest.mark.parametrize("before_the_step", [True, False])
def test_freezing_on_an_open_network_averages_too(before_the_step):
    def worker(comm):
        x, frozen = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        optimizer = torchgt.GTSGD([x, frozen], lr=0.05, comm=comm)
        for step in comm.steps(20, meet_every=4):
            frozen.requires_grad_(frozen.requires_grad and not (before_the_step and step == 4))
            train(optimizer, lambda: (x + frozen - CENTRES[comm.node]).square().sum().backward(), 1)
            frozen.requires_grad_(step < 4)
        return tuple(frozen.tolist())

    (value,) = set(torchgt.simulate_open(worker, 5).values())
    assert min(value) > 0
