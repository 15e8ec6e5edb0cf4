"""The methods on an open network: their iterates, their optimum, and what is refused."""

import inspect
import random
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest
import torch

import torchgt
from tests.support.loops import noise
from tests.support.open_network import CURVATURES, SIZE, TARGETS, Node, error, idle, optimum, random_events
from tests.support.oracles.own_pace import alternating
from torchgt.comm._codecs import _compact
from torchgt.compression import Cast, Compact, Quantize, RandomK, TopK
from torchgt.optim._engine import _cutting

CHURN = [(1, "kill", 0), (2, "start", 3), (3, "start", 0), (4, "kill", 2)]


@pytest.mark.parametrize("beta", [None, 0.9], ids=["GTSGD", "GTAdamW"])
@pytest.mark.parametrize("times", [(0.1, 0.1013), (0.1, 0.3371)], ids=["even", "one slow"])
def test_the_iterates_are_those_of_the_plain_recursion(times, beta, monkeypatch):
    order, iterates, slowness = [], [], round(times[1] / times[0])
    monkeypatch.setattr("torchgt.comm._p2p.training._training.Training.slowness", lambda *_: slowness)

    def worker(comm):
        node = Node(comm, *((torchgt.GTAdamW, 0.05) if beta else ()), weight_decay=0)
        node.catch_up()
        for _ in range(1000):
            node.step()
            order.append(comm.node), iterates.append(node.x.detach().numpy().copy())
            if len(order) > 60:
                return

    torchgt.simulate_open(worker, 2, step_time=dict(enumerate(times)), jitter=0)

    def gradient(i, x):
        return CURVATURES[i].numpy() * (x - TARGETS[i].numpy())

    expected = alternating(
        gradient, np.zeros(SIZE), 0.05 if beta else 0.15, order[:60], beta, slowness if beta else 1
    )
    np.testing.assert_allclose(iterates[:60], expected, rtol=0, atol=1e-12)


EXACT = {
    "plain": ({}, 450),
    "momentum": ({"momentum": 0.5, "lr": 0.05}, 600),
    "no overlap, clipped": ({"overlap": False, "max_grad_norm": 2.0}, 500),
    "Compact(4)": ({"compressor": Compact(4)}, 450),
    "Compact(3)": ({"compressor": Compact(3)}, 550),
    "bfloat16": ({"compressor": Cast()}, 450),
    "stochastic": ({"compressor": Quantize(4, stochastic=True)}, 450),
    "1 bit": ({"compressor": Quantize(1), "lr": 0.1}, 750),
    "TopK": ({"compressor": TopK(0.5)}, 550),
    "RandomK": ({"compressor": RandomK(0.7)}, 550),
    "GTAdamW": (
        {"kind": torchgt.GTAdamW, "lr": 0.1, "weight_decay": 0, "amsgrad": True, "betas": (0.5, 0.9)},
        700,
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_with_a_slow_node_deaths_and_arrivals_the_optimum_is_that_of_those_present(name):
    options, steps = EXACT[name]
    results = torchgt.simulate_open(
        lambda comm: Node(comm, **options).train(steps), 4, step_time={1: 0.3}, delay=0.03, events=CHURN
    )
    assert list(results) == [0, 1, 3]
    assert error(results) < 1e-20


@pytest.mark.parametrize("name", ["GTSAGA", "GTSVRG"])
def test_variance_reduction_stays_exact(name):
    def worker(comm):
        node = Node(comm, getattr(torchgt, name), 0.1, **({"num_components": 3} if name == "GTSAGA" else {}))
        offsets = torch.tensor([-2.0, 0.5, 1.5], dtype=torch.float64) * (1 + comm.node)

        def closure(offset):
            loss = CURVATURES[comm.node] * (node.x - TARGETS[comm.node] - offset) ** 2 / 2
            loss.sum().backward()

        node.catch_up()
        for step in comm.steps(600, meet_every=10):
            j = int(torch.randint(3, ()))
            if name == "GTSAGA":
                node.optimizer.zero_grad(), closure(offsets[j]), node.optimizer.step(index=j)
            else:
                if step % 10 == 0:
                    node.optimizer.snapshot(lambda: closure(0.0))
                node.optimizer.step(lambda j=j: closure(offsets[j]))
        return node.x.detach()

    assert error(torchgt.simulate_open(worker, 4, step_time={1: 0.3}, events=CHURN)) < 1e-20


@pytest.mark.parametrize("compressor", [None, Compact(4)])
def test_dsgd_rests_where_it_does_in_lockstep_whoever_is_fast(compressor):
    results = torchgt.simulate_open(
        lambda comm: (Node(comm, torchgt.DSGD, compressor=compressor).train(900), comm.average(0))[0],
        4,
        step_time={0: 0.5, 1: 0.2},
        topology="ring",
    )
    laplacian = nx.laplacian_matrix(nx.cycle_graph(4)).toarray() / 3
    for k in range(SIZE):
        curvature = 0.15 * CURVATURES[:4, k].numpy()
        rest = np.linalg.solve(laplacian + np.diag(curvature), curvature * TARGETS[:4, k].numpy())
        np.testing.assert_allclose([x[k] for x in results.values()], rest, atol=1e-7)
    assert error(results) > 1e-3


def corrections_sum(nodes, events, seed, options, step_time, delay):
    """And the largest correction, once faults have ended and all that was under way has been used."""

    def worker(comm):
        node = Node(comm, **options)
        node.catch_up()
        while comm.time < 18:
            node.step()
        channel = comm._network.training.channel
        channel._choose = lambda: channel._forget_shares() or []  # the last is in the correction by then
        for _ in range(2):
            idle(comm, 3)
            node.step()
        correction = node.optimizer.state[node.x]["correction"].clone()
        idle(comm, 40 - comm.time)
        return correction

    results = torchgt.simulate_open(
        worker,
        nodes,
        step_time=step_time,
        delay=delay,
        jitter=0.5,
        events=events,
        seed=seed,
        timeout=timedelta(seconds=3),
    )
    return sum(results.values()).abs().max(), max(each.abs().max() for each in results.values())


@pytest.mark.parametrize("seed", range(24))
def test_whatever_happens_the_corrections_sum_to_zero(seed):
    draws = random.Random(seed)
    nodes, delay = draws.randint(3, 6), draws.uniform(0, 0.15)
    options = draws.choice([{}, {"compressor": Quantize(3)}, {"kind": torchgt.GTAdamW, "lr": 0.01}])
    options = options if seed % 4 else {**options, "compressor": Compact()}
    step_time = dict.fromkeys(range(nodes), 0.3) | {1: draws.uniform(0.3, 1.5)}
    total, largest = corrections_sum(nodes, random_events(nodes, draws), seed, options, step_time, delay)
    assert total < 1e-12 and largest > 1e-3


def test_a_simulation_repeats_bit_for_bit_and_follows_its_seed():
    def run(seed):
        results = torchgt.simulate_open(
            lambda comm: Node(comm).train(50), 4, delay=0.05, events=CHURN, seed=seed
        )
        return torch.stack(list(results.values()))

    assert torch.equal(run(0), run(0)) and not torch.equal(run(0), run(1))


@pytest.mark.parametrize("compressor", [None, Compact()])
def test_parameters_from_long_ago_do_not_pull_the_others_back(compressor):
    worst = []

    def worker(comm):
        node = Node(comm, lr=0.01, compressor=compressor)
        node.x.data.fill_(100)
        node.catch_up()
        for _ in comm.steps(330):
            before = node.x.detach().mean().item()
            node.step()
            worst.append((node.x.detach().mean().item() - before) * (comm.node != 2))

        return node.x.detach()

    ends = torchgt.simulate_open(worker, 3, events=[(0.5, "freeze", 2), (30, "wake", 2)])
    assert (ends[2] - ends[0]).abs().max() < 1
    assert max(worst) < 1.5  # of about 80 that the frozen node is behind


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        *(
            (name, {}, "every step together")
            for name in ("EXTRA", "ExactDiffusion", "AB", "SGP", "FROST", "ADDOPT")
        ),
        ("GTAdam", {}, "Use GTAdamW"),
        ("GTSAG", {"num_components": 2}, "Use GTSAGA"),
        ("GTSARAH", {}, "Use GTSVRG"),
        ("QDGD", {}, "Use DSGD"),
        ("GTSGD", {"adapt_then_combine": True}, "never waits"),
        ("GTSGD", {"local_steps": 2}, "only what its links can carry"),
        ("GTSGD", {"gossip_rounds": 2}, "every round together"),
        ("GTAdamW", {"compressor": Compact(1)}, r"Compact\(bits=3\)"),
    ],
)
def test_what_needs_lockstep_is_refused_with_the_reason(kind, options, words):
    with pytest.raises(ValueError, match=f"{kind} cannot take an open network.*{words}"):
        torchgt.simulate_open(lambda comm: Node(comm, getattr(torchgt, kind), **options), 1)


def test_only_six_optimizers_are_accepted():
    def accepts(comm, kind):
        options = {"num_components": 2} if "num_components" in inspect.signature(kind).parameters else {}
        try:
            if kind is torchgt.GTLoCo:
                return bool(kind(torch.optim.SGD([torch.zeros(1, requires_grad=True)]), comm=comm))
            return bool(Node(comm, kind, **options))
        except ValueError as refusal:
            assert "open network" in str(refusal)

    kinds = [getattr(torchgt, name) for name in torchgt.optim.__all__]
    kinds = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)]
    (names,) = torchgt.simulate_open(lambda comm: {k.__name__ for k in kinds if accepts(comm, k)}, 1).values()
    assert names == {"GTAdamW", "GTSGD", "DSGD", "GTSAGA", "GTSVRG", "GTLoCo"}


def test_gossip_on_plain_tensors_is_refused():
    for call in (lambda comm: comm.mix(torch.ones(1)), lambda comm: torchgt.push_sum(1.0, comm, rounds=1)):
        with pytest.raises(ValueError, match="lockstep"):
            torchgt.simulate_open(call, 2)


def test_compression_sends_fewer_bytes_and_low_precision_parameters_train():
    def worker(comm, compressor):
        x = torch.zeros(4096, dtype=torch.bfloat16, requires_grad=True)
        optimizer = torchgt.GTSGD([x], lr=0.2, comm=comm, compressor=compressor)
        sent = []
        for _ in comm.steps(60):
            sent.append(comm.bytes_sent)
            x.grad = x.detach() - comm.node
            optimizer.step()
        assert (x - 0.5).abs().max() < 0.02
        return 8 * (comm.bytes_sent - sent[-20]) / (20 * 2 * 4096)

    assert torchgt.simulate_open(lambda comm: worker(comm, None), 2, jitter=0)[0] == 32
    assert torchgt.simulate_open(lambda comm: worker(comm, Compact(4)), 2, jitter=0)[0] == 3.75


@pytest.mark.parametrize("compressor", [None, Compact(), Quantize(4)], ids=str)
def test_the_width_of_a_tile_changes_nothing(compressor, monkeypatch):
    def worker(comm):
        params = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (900, 3, 400)]
        groups = [{"params": params[:2]}, {"params": params[2:]}]
        optimizer = torchgt.GTAdamW(groups, 0.05, comm=comm, compressor=compressor, max_grad_norm=9.0)
        for _ in comm.steps(25):
            for param in params:
                param.grad = param.detach() - noise(comm.node, len(param))
            optimizer.step()
        return torch.cat(params).detach(), len(optimizer._engine.tiles.all)

    wide = torchgt.simulate_open(worker, 3, delay=0.05)
    for name in ("LARGE", "_IN_CACHE", "_FEWEST"):
        monkeypatch.setattr(_cutting, name, 256)
    monkeypatch.setattr(_compact, "has_numba", lambda: False)
    for node, (x, tiles) in torchgt.simulate_open(worker, 3, delay=0.05).items():
        torch.testing.assert_close(x, wide[node][0], rtol=0, atol=1e-10)
        assert tiles > 5 > wide[node][1]


def test_with_compact_a_node_keeps_no_copy_of_the_model_for_a_link():
    def worker(comm):
        x = torch.zeros(2**16, requires_grad=True)
        optimizer = torchgt.GTAdamW([x], comm=comm, compressor=Compact())
        for step in comm.steps(30):
            x.grad = x.detach() - comm.node
            optimizer.step()
            if step <= 20:
                books = list(comm._network.training.channel._books.values())
        return len(books), sum(each.told.nbytes + each.heard.nbytes for each in books) / x.nbytes

    links, copies = torchgt.simulate_open(worker, 7, topology=nx.star_graph(6))[0]
    assert links == 6 and copies < 0.05


def test_a_second_optimizer_takes_over_and_the_first_then_says_so():
    def worker(comm):
        first, second = Node(comm), Node(comm)
        first.step(), second.step()
        with pytest.raises(RuntimeError, match="one optimizer at a time"):
            first.step()
        return second.train(200)

    assert torch.allclose(torchgt.simulate_open(worker, 1)[0], optimum([0]))
