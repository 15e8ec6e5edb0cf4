"""GTAdamW follows its recursion in every way to run, and reaches the optimum of nodes whose data differ."""

import inspect

import networkx as nx
import numpy as np
import pytest
import torch

import torchgt
from tests.support.loops import assert_close, backward_of, flat, mlp, train
from tests.support.modes import MODES
from tests.support.oracles.clipping import Clip
from tests.support.problems import BIAS, ONE_WAY, SCHEDULE, assert_near, starts_apart
from tests.support.training import Case, falling, run_cases
from torchgt.topology import one_peer_exponential, ring


def mixed_momentum(case):
    """In matrix form, and in other variables than the package's: u = m + c, where m takes the gradients."""
    options, problem = case.options, case.problem
    beta1, beta2 = options.get("betas", (0.9, 0.999))
    lr = np.full(BIAS.stop, case.lr)
    lr[BIAS] = (case.second_group or {}).get("lr", case.lr)
    x = problem.start
    m = c = square = most = np.zeros_like(x)
    points, momenta, clip = [x], [], Clip(options.get("max_grad_norm"), beta1)
    for k in range(case.steps):
        W = case.network[k % len(case.network)]
        g = np.array([problem.gradient(i, j, x[i]) for i, j in enumerate(case.samples[k])])
        e = W @ (m + c) - (m + c)
        m, c = m + 0.4 * e, c + 0.1 * e
        corrected = c + (-g if options.get("maximize") else g)
        m = beta1 * m + (1 - beta1) * (clip(corrected) - c)
        mean = clip.shrinkage * (m + c) / (1 - beta1 ** (k + 1))
        square = beta2 * square + (1 - beta2) * mean**2 / (1 - beta1)
        most = np.maximum(most, square) if options.get("amsgrad") else square
        move = mean / (np.sqrt(most / (1 - beta2 ** (k + 1))) + options.get("eps", 1e-8))
        move = case.scales[k] * lr * (move + options.get("weight_decay", 0.01) * x)
        x = W @ (x - move) if options.get("adapt_then_combine") else W @ x - move
        points.append(x)
        momenta.append(m + c)
    return np.array(points), np.array(momenta)


CASES = {
    "defaults": Case("GTAdamW"),
    "amsgrad": Case("GTAdamW", {"amsgrad": True, "betas": (0.5, 0.6), "eps": 0.1}, network=ONE_WAY),
    "maximize": Case("GTAdamW", {"maximize": True, "weight_decay": 0}, network=SCHEDULE),
    "scheduled": Case("GTAdamW", {"weight_decay": 0.2}, schedule=falling, second_group={"lr": 0.01}),
    "combine last": Case("GTAdamW", {"adapt_then_combine": True, "weight_decay": 0.2}, network=SCHEDULE),
    "clipped": Case("GTAdamW", {"max_grad_norm": 1.0, "overlap": False}, network=ONE_WAY),
}


@starts_apart
@pytest.mark.parametrize("way", MODES)
def test_it_follows_the_recursion(way):
    for name, trace in run_cases(way, CASES).items():
        points, momenta = mixed_momentum(CASES[name])
        assert_near(trace.points, points, 1e-11)
        assert_near(trace.trackers, momenta, 1e-11)


UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 1), (1, 0)])


@pytest.mark.parametrize(
    ("topology", "options"),
    [
        (one_peer_exponential(8), {}),
        (one_peer_exponential(12), {"max_grad_norm": 0.5}),
        (one_peer_exponential(25), {"adapt_then_combine": True}),
        (ring(4), {}),
        (UNBALANCED, {}),
    ],
)
def test_with_amsgrad_and_no_decay_it_is_exact_at_a_constant_step(topology, options):
    comm, generator = torchgt.MatrixCommunicator(topology), torch.Generator().manual_seed(0)
    x = torch.zeros(comm.num_nodes, 3, dtype=torch.float64, requires_grad=True)
    curvatures = 0.5 + torch.rand(x.shape, generator=generator, dtype=x.dtype)
    targets = 1 + 3 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
    optimum = (curvatures * targets).sum(0) / curvatures.sum(0)
    optimizer = torchgt.GTAdamW([x], 0.03, (0.7, 0.9), weight_decay=0, amsgrad=True, comm=comm, **options)
    for _ in range(4000):
        x.grad = curvatures * (x.detach() - targets)
        optimizer.step()
    assert (x.detach() - optimum).abs().max() < 1e-11


def test_without_momentum_on_one_node_it_is_torchs_adamw():
    def trained(kind):
        model = mlp()
        train(kind(model.parameters(), 0.03, (0.0, 0.9), weight_decay=0.1), backward_of(model, 0), 20)
        return flat(model)

    assert_close(trained(torchgt.GTAdamW), trained(torch.optim.AdamW))


@pytest.mark.parametrize(("steady", "factor"), [(True, 0.32), (False, 1.38)])
def test_its_step_on_one_node_is_the_documented_multiple_of_adamws(steady, factor):
    def last_step(kind):
        x, generator = torch.zeros(2000, requires_grad=True), torch.Generator().manual_seed(0)
        optimizer = kind([x], weight_decay=0)
        for _ in range(500):
            before, x.grad = (
                x.detach().clone(),
                torch.randn(2000, generator=generator) * (not steady) + steady,
            )
            optimizer.step()
        return (x.detach() - before).norm().item()

    assert last_step(torchgt.GTAdamW) / last_step(torch.optim.AdamW) == pytest.approx(factor, rel=0.05)


@pytest.mark.quick
def test_its_arguments_are_adamws():
    ours, theirs = (inspect.signature(kind).parameters for kind in (torchgt.GTAdamW, torch.optim.AdamW))
    assert list(ours)[:6] == list(theirs)[:6]
    assert [name for name in theirs if ours[name].default != theirs[name].default] == []
