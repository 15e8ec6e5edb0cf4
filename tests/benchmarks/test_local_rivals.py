"""Our versions of the published methods follow their recursions, stacked and in processes."""

import numpy as np
import pytest
import torch
from _harness import adam_rivals, local_methods, local_rivals, stacked_gpt
from _race import entrants

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import noise
from tests.support.oracles.loco import conveyed

NODES, SIZE, STEPS, PERIOD, RATE, DECAY = 3, 5000, 9, 3, 0.7, 0.5
RIVALS = {
    "DiLoCo": {},
    "StreamingDiLoCo": {"keep": 0.25, "delay": 2},
    "SparseLoCo": {"count": 50},
    "GASLoC": {},
}
TARGETS = noise(0, NODES, SIZE)


def trained(name, comm):
    """With these options, AdamW steps by `0.1 g / (|g| + 1)`."""
    targets = TARGETS[list(comm.nodes)]
    params = [torch.zeros(len(targets), width, dtype=torch.float64) for width in (1000, SIZE - 1000)]
    options = {"lr": 0.1, "betas": (0.0, 0.0), "eps": 1.0, "weight_decay": 0, **RIVALS[name]}
    optimizer = getattr(local_rivals, name)(params, comm, PERIOD, RATE, DECAY, **options)
    for _ in range(STEPS):
        for param, target in zip(params, targets.split([1000, SIZE - 1000], 1), strict=True):
            param.grad = param - target
        optimizer.step()
    return torch.cat(params, 1)


def four_bits(values):
    result = []
    for group in np.split(values.astype(np.float32), range(256, len(values), 256)):
        sizes = np.abs(group).max() * np.array([0, *2.0 ** np.arange(-6, 1)])
        result += [np.sign(each) * sizes[np.abs(sizes - abs(each)).argmin()] for each in group]
    return np.array(result)


def sparse(values):
    result = np.zeros_like(values)
    for first in range(0, SIZE, 4096):
        places = first + np.argsort(-np.abs(values[first : first + 4096]))[:50]
        sizes = np.abs(values[places])
        for part in (sizes > sizes.mean(), sizes <= sizes.mean()):
            level = torch.tensor(sizes[part].mean()).bfloat16().item()
            result[places[part]] = np.sign(values[places[part]]) * level
    return result


def expected(name):
    y, x, momentum, error = np.zeros((4, NODES, SIZE))
    fragments, due = [slice(0, 1536), slice(1536, 3072), slice(3072, SIZE)], {}
    draws = torch.Generator().manual_seed(0)

    def outer_step(gradient, part=slice(None), keep=0):
        momentum[:, part] = DECAY * momentum[:, part] + gradient
        x[:, part] -= RATE * (gradient + DECAY * momentum[:, part])
        y[:, part] = keep * y[:, part] + (1 - keep) * x[:, part]

    for step in range(1, STEPS + 1):
        y -= 0.1 * (y - TARGETS.numpy()) / (np.abs(y - TARGETS.numpy()) + 1)
        if name == "StreamingDiLoCo":
            part = fragments[(step - 1) % PERIOD]
            due[step + 2] = four_bits(np.mean([four_bits(each) for each in (x - y)[:, part]], 0)), part, 0.25
            if step in due:
                outer_step(*due[step])
        elif step % PERIOD:
            continue
        elif name == "DiLoCo":
            outer_step((x - y).mean(axis=0))
        elif name == "SparseLoCo":
            error[:] = 0.95 * error + x - y
            error -= (sent := np.array([sparse(each) for each in error]))
            outer_step(sent.mean(axis=0))
        else:
            (i, j), mean = torch.randperm(NODES, generator=draws)[:2].tolist(), y.copy()
            for part in (slice(0, 4096), slice(4096, SIZE)):
                half = conveyed(y[i, part], y[j, part], 4, step, 4096) / 2
                mean[i, part], mean[j, part] = y[i, part] + half, y[j, part] - half
            outer_step(x - mean)
    return y


def stacked(nodes):
    return torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(nodes))


@pytest.mark.parametrize("name", RIVALS)
def test_it_follows_its_recursion(name):
    np.testing.assert_allclose(trained(name, stacked(NODES)), expected(name), 0, 1e-7)


def in_a_process(rank):
    comm = torchgt.DistributedCommunicator()
    return [trained(name, comm) for name in RIVALS]


def test_processes_take_the_steps_of_stacked_nodes():
    for name, rows in zip(RIVALS, zip(*run_ranks(in_a_process, NODES), strict=True), strict=True):
        torch.testing.assert_close(torch.cat(rows), trained(name, stacked(NODES)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["gtloco", "streaming", "sparseloco", "gasloc"])
def test_at_equal_bytes_each_sends_within_three_percent_of_the_same(name):
    method, x = local_methods.METHODS[name], torch.zeros(4, 2**16, requires_grad=True)
    optimizer = method.build([x], stacked(4), **method.start, **method.equal_bytes(4, method.start))
    sent, x.grad = [], noise(0, *x.shape).float()
    for _ in range(180):
        optimizer.step()
        sent.append(8 * local_methods.bytes_sent(optimizer) / x.shape[1])
    assert (sent[179] - sent[89]) / 90 == pytest.approx(local_methods.BITS, rel=0.03)


def gradients_for_power_sgd(step):
    """For each node. The first matrix has rank 2, so the random basis that a run starts from drops out."""
    weight = noise(0, 20, 2) @ noise(1, NODES, 2, 30) if step == 0 else noise(step, NODES, 20, 30)
    return weight, noise(100 + step, NODES, 20)


def with_torchs_hook(rank):
    torch.nn.init.zeros_((model := torch.nn.Linear(30, 20).double()).weight)
    torch.nn.init.zeros_(model.bias)
    setup = entrants.ddp_power_sgd(model, lr=0.1, rank=2)
    for step in range(5):
        setup.give([each[rank] for each in gradients_for_power_sgd(step)])
        setup.optimizer.step()
    return [param.detach() for param in model.parameters()]


def test_stacked_power_sgd_takes_the_steps_of_torchs_hook():
    params = [torch.zeros_like(each) for each in gradients_for_power_sgd(0)]
    optimizer = adam_rivals.power_sgd(params, None, rank=2, lr=0.1, **stacked_gpt.ADAMW)
    for step in range(5):
        for param, gradient in zip(params, gradients_for_power_sgd(step), strict=True):
            param.grad = gradient
        optimizer.step()
    for node, real in enumerate(run_ranks(with_torchs_hook, NODES)):
        torch.testing.assert_close([param[node] for param in params], real, atol=1e-9, rtol=0)
