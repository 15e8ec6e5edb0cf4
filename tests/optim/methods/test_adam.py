"""GTAdam is torch's Adam on one node, Adam along the tracker on several, and stays where it converges."""

import inspect
import itertools

import numpy as np
import pytest
import torch

import torchgt
from tests.support.loops import assert_close, backward_of, flat, mlp, train
from tests.support.modes import MODES
from tests.support.problems import BIAS, ONE_WAY, SCHEDULE, assert_near, starts_apart
from tests.support.training import Case, falling, run_cases

SWITCHES = ["amsgrad", "maximize", "decoupled_weight_decay"]
OPTIONS = [
    {"weight_decay": 0.2, "betas": (0.8, 0.5), **dict(zip(SWITCHES, values, strict=True))}
    for values in itertools.product([False, True], repeat=3)
] + [
    {"amsgrad": False, **options}
    for options in (
        {},
        {"eps": 0.1},
        {"eps": 0.0},
        {"betas": (0.0, 0.0)},
        {"betas": tuple(torch.tensor([0.5, 0.75], dtype=torch.float64))},
        {"lr": torch.tensor(0.25, dtype=torch.float64)},
        {"foreach": True},
        {"fused": True},
    )
]


def trained(kind, dtype=torch.float64, steps=20, **options):
    model = mlp(dtype)
    optimizer = kind(model.parameters(), **{"lr": 0.03, **options})
    train(optimizer, backward_of(model, 0, dtype), steps)
    return flat(model), optimizer.state[model[0].weight]


@pytest.mark.parametrize("options", OPTIONS)
def test_on_one_node_it_is_torchs_adam(options):
    (ours, our_state), (theirs, their_state) = (
        trained(kind, **options) for kind in (torchgt.GTAdam, torch.optim.Adam)
    )
    assert_close(ours, theirs)
    for name, value in their_state.items():
        assert_close(our_state[name].squeeze().to(value.dtype), value)


def test_with_decoupled_decay_it_is_adamw_in_float32_too():
    options = {"dtype": torch.float32, "steps": 100, "lr": 1e-3, "weight_decay": 0.1, "amsgrad": False}
    ours, _ = trained(torchgt.GTAdam, decoupled_weight_decay=True, **options)
    assert_close(ours, trained(torch.optim.AdamW, **options)[0], 1e-6)


def test_its_arguments_are_torchs_with_only_amsgrad_turned_on():
    ours, theirs = (inspect.signature(kind).parameters for kind in (torchgt.GTAdam, torch.optim.Adam))
    assert list(ours)[:6] == list(theirs)[:6]
    assert [name for name in theirs if name in ours and ours[name].default != theirs[name].default] == [
        "amsgrad"
    ]
    torch_defaults = torch.optim.Adam(mlp().parameters()).defaults
    assert torchgt.GTAdam(mlp().parameters(), **torch_defaults).defaults.items() <= torch_defaults.items()


@pytest.mark.parametrize(
    "options", [{"betas": (0.9, 1.0)}, {"betas": 0.9}, {"betas": (-0.1, 0.9)}, {"eps": -1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        torchgt.GTAdam(mlp().parameters(), **options)


def tracked_adam(case):
    """The method in matrix form, with a row for each node."""
    options, problem = case.options, case.problem
    beta1, beta2 = options.get("betas", (0.9, 0.999))
    decay, decoupled = options.get("weight_decay", 0), options.get("decoupled_weight_decay")
    lr = np.full(BIAS.stop, case.lr)
    lr[BIAS] = (case.second_group or {}).get("lr", case.lr)
    x = problem.start
    d = before = mean = square = most = np.zeros_like(x)
    points, trackers = [x], []
    for k in range(case.steps):
        W = case.network[k % len(case.network)]
        g = np.array([problem.gradient(i, j, x[i]) for i, j in enumerate(case.samples[k])])
        g = g if decoupled else g + decay * x
        d, before = W @ d + g - before, g
        norms = np.linalg.norm(d, axis=1, keepdims=True)
        seen = d * np.minimum(1, options.get("max_grad_norm", np.inf) / (norms + 1e-6))
        mean, square = beta1 * mean + (1 - beta1) * seen, beta2 * square + (1 - beta2) * seen**2
        most = np.maximum(most, square) if options.get("amsgrad", True) else square
        move = mean / (1 - beta1 ** (k + 1)) / (np.sqrt(most / (1 - beta2 ** (k + 1))) + 1e-8)
        move = case.scales[k] * lr * (move + decay * x if decoupled else move)
        x = W @ (x - move) if options.get("adapt_then_combine") else W @ x - move
        points.append(x)
        trackers.append(d)
    return np.array(points), np.array(trackers)


DECOUPLED = {"weight_decay": 0.2, "decoupled_weight_decay": True}
CASES = {
    "defaults": Case("GTAdam"),
    "no amsgrad": Case("GTAdam", {"amsgrad": False, "betas": (0.5, 0.6)}, network=ONE_WAY),
    "decay": Case("GTAdam", {"weight_decay": 0.2, "betas": (0.5, 0.6)}, network=SCHEDULE),
    "decoupled": Case("GTAdam", DECOUPLED, schedule=falling, second_group={"lr": 0.01}),
    "combine last": Case("GTAdam", {"adapt_then_combine": True, **DECOUPLED}, network=SCHEDULE),
    "clipped": Case("GTAdam", {"max_grad_norm": 1.0, "overlap": False}, network=ONE_WAY),
}


@starts_apart
@pytest.mark.parametrize("way", MODES)
def test_on_several_nodes_adam_follows_the_tracker(way):
    for name, trace in run_cases(way, CASES).items():
        points, trackers = tracked_adam(CASES[name])
        assert_near(trace.points, points, 1e-11)
        assert_near(trace.trackers, trackers, 1e-11)


def test_the_default_stays_at_the_optimum_which_it_leaves_without_amsgrad():
    def errors(**options):
        targets = torch.tensor([0.0, 0.0, 1.0, 7.0], dtype=torch.float64)
        x = torch.zeros_like(targets, requires_grad=True)
        comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
        # The second moment forgets in about 1 / (1 - beta2) steps, so a small beta2 brings the end forward.
        optimizer = torchgt.GTAdam([x], lr=0.05, betas=(0.5, 0.98), comm=comm, **options)
        generator, record = torch.Generator().manual_seed(0), []
        for _ in range(2000):
            x.grad = x.detach() - targets + 1e-12 * torch.randn(4, generator=generator, dtype=x.dtype)
            optimizer.step()
            record.append((x.detach() - 2).abs().max().item())
        return np.array(record)

    assert errors()[-500:].max() < 1e-10
    unguarded = errors(amsgrad=False)
    assert unguarded[:1000].min() < 1e-8 and unguarded[-500:].max() > 1e-3
