"""Compact follows its oracle, stays exact, brings nodes back together, and keeps to its bits and memory."""

import copy
import functools
import pickle
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import torchgt
from tests.support.loops import noise
from tests.support.modes import MODES
from tests.support.oracles import compact
from tests.support.oracles import sending_less as oracle
from tests.support.oracles.clipping import Clip
from tests.support.problems import IRREGULAR, ONE_WAY, SCHEDULE, Separable, assert_near, starts_apart
from tests.support.sending_less import (
    DEFAULT,
    changed_by,
    final_error,
    gradient_of,
    resuming,
    run_with_variants,
    saga,
    separable,
    without_overlap,
)
from tests.support.training import Trainer, train
from torchgt.comm._codecs import _compact
from torchgt.compression import Compact
from torchgt.optim._engine import _cutting
from torchgt.topology import one_peer_exponential, ring

pytestmark = starts_apart
SIZE = 700


def case(method="GTSGD", bits=4, network=SCHEDULE, common_start=True, **options):
    options["compressor"] = Compact(bits)
    return separable(method, options, network, steps=24, size=SIZE, common_start=common_start)


CASES = {
    "4 bits": case(),
    "3 bits, apart, momentum": case(bits=3, network=ONE_WAY, common_start=False, momentum=0.5),
    "8 bits, clipped, momentum": case(bits=8, network=IRREGULAR, max_grad_norm=2.0, momentum=0.5),
    "DSGD": case("DSGD", 6, max_grad_norm=2.0),
    "GTSAGA": case("GTSAGA", 7),
    "GTAdamW": case("GTAdamW", 5, ONE_WAY, eps=1e-3),
    "GTAdamW, clipped": case("GTAdamW", max_grad_norm=2.0, eps=1e-3),
}
LONG = 13 * 256 + 300  # two blocks in the first turns, and one in the others
for name, each in {
    "1 bit, apart": case(bits=1, network=IRREGULAR, common_start=False),
    "GTAdamW, 1 bit, clipped": case("GTAdamW", 1, max_grad_norm=2.0, eps=1e-3),
}.items():
    CASES[name] = replace(each, steps=40).with_problem(size=LONG)


def expected(case):
    """The iterates, and how many blocks could not be decoded."""
    options, x, bits = case.options, case.problem.start, case.options["compressor"].bits
    gradient = saga(gradient_of(case)) if case.method == "GTSAGA" else gradient_of(case)
    gradient = oracle.with_momentum(gradient, options.get("momentum", 0))
    spans = slice(0, Separable.FIRST), slice(Separable.FIRST, x.shape[1])
    mix_x = compact.Modular(case.network, spans, bits - (case.method == "DSGD"))
    mix_u, gain, mixing = compact.rounded(case.network, spans, max(bits - 1, 1)), 0.1, 0.5
    if bits == 1:
        mix_x = compact.Modular(case.network, spans, 3, turns=13)
        mixing = min(2, 1 / max((1 - np.diag(w)).max() for w in case.network))
        gain = 0.015 * mixing
    clip = Clip(options.get("max_grad_norm"), {"GTAdamW": 0.9, "DSGD": 0.98}.get(case.method))
    points, (u, c, v) = [x], np.zeros((3, *x.shape))
    for k, lr in enumerate(case.lr * case.scales):
        g, e = gradient(k, x), mix_u(k, u, v)
        if case.method == "GTAdamW":
            c = c + gain * e
            u = 0.9 * (u + mixing * e) + 0.1 * clip(g + c)
            mean = clip.shrinkage * u / (1 - 0.9 ** (k + 1))
            v = 0.999 * v + 0.001 * mean**2 / 0.1
            direction = mean / (np.sqrt(v / (1 - 0.999 ** (k + 1))) + 1e-3) + 0.01 * x
        else:
            c = c if case.method == "DSGD" else c + e
            direction = clip(u := g + c)
        points.append(x := x + mix_x(k, x) - lr * direction)
    return np.array(points), mix_x.failures


@functools.cache
def results(mode):
    return run_with_variants(mode, CASES, ["3 bits, apart, momentum", "GTAdamW, clipped", "1 bit, apart"])


@pytest.mark.parametrize("mode", MODES)
def test_the_iterates_are_the_oracles(mode):
    for name, each in CASES.items():
        np.testing.assert_allclose(results(mode)[name, train], expected(each)[0], 0, 1e-10, False, name)
    assert expected(CASES["3 bits, apart, momentum"])[1] > 10


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("worker", [without_overlap, resuming])
def test_neither_overlap_nor_a_checkpoint_changes_a_bit(mode, worker):
    assert changed_by(worker, results(mode)) == []


PACKERS = _compact._ByLoops, _compact.CompactCodec


@pytest.fixture(params=PACKERS)
def either_packer(request, monkeypatch):
    monkeypatch.setattr(_compact.CompactCodec, "quickest", request.param)


def test_without_numba_the_iterates_are_the_oracles_too(monkeypatch):
    assert type(Trainer(CASES["4 bits"]).train(1).optimizer._engine.schedule.early._codec) is PACKERS[0]
    monkeypatch.setattr(_compact, "has_numba", _compact.has_numba.__wrapped__)
    monkeypatch.setitem(sys.modules, "numba", None)
    for each in CASES.values():
        assert_near((trainer := Trainer(each)).points(), expected(each)[0], 1e-10)
        assert type(trainer.optimizer._engine.schedule.early._codec) is PACKERS[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [1, *range(3, 9)])
@pytest.mark.parametrize("method", [torchgt.GTSGD, torchgt.GTAdamW])
def test_both_packers_write_the_same_bytes(method, bits, dtype, monkeypatch):
    """Or hosts with and without numba could not share a run."""

    def message(packer):
        monkeypatch.setattr(_compact.CompactCodec, "quickest", packer)
        x = noise(0, 2, 1500, dtype=dtype) * torch.logspace(-20, 20, 1500, dtype=dtype)
        x[:, 256:512] = 0
        x.requires_grad_().grad = x.detach().flip(1).clamp(-1e9, 1e9)
        comm = torchgt.MatrixCommunicator(one_peer_exponential(2))
        optimizer = method([x], 0.0, comm=comm, compressor=Compact(bits))
        for _ in range(3):
            optimizer.step()
        return optimizer._engine.schedule.early.wire.own.clone()

    by_loops, by_operations = map(message, PACKERS)
    assert torch.equal(by_loops, by_operations) and len(by_loops.unique()) > 150


def test_hosts_with_and_without_numba_share_a_run(monkeypatch):
    each, taken = CASES["3 bits, apart, momentum"], {}

    def quickest(*arguments):
        return taken.setdefault(threading.get_ident(), PACKERS[len(taken) % 2])(*arguments)

    monkeypatch.setattr(_compact.CompactCodec, "quickest", quickest)
    points = run_with_variants("simulate", {"mixed": each}, [])["mixed", train]
    assert set(taken.values()) == set(PACKERS)
    np.testing.assert_allclose(points, expected(each)[0], 0, 1e-10)


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 3e38])
def test_a_parameter_that_is_not_finite_does_not_reach_the_neighbors(bad, either_packer):
    x = torch.zeros(4, 600, requires_grad=True)
    optimizer = torchgt.DSGD([x], 0.1, comm=torchgt.MatrixCommunicator(ring(4)), compressor=Compact())
    x.grad = torch.ones_like(x)
    optimizer.step()
    x.data[1, 300] = bad
    with pytest.raises(FloatingPointError, match="node 1"):
        for _ in range(3):
            optimizer.step()
    assert (x[[0, 2, 3]] + 0.3).abs().max() < 0.3


@pytest.mark.quick
def test_the_width_of_a_tile_changes_nothing(monkeypatch, either_packer):
    monkeypatch.setattr(_cutting, "_FEWEST", 1)
    for name in ("8 bits, clipped, momentum", "GTAdamW, clipped", "GTAdamW, 1 bit, clipped"):
        trainer = Trainer(CASES[name])
        assert_near(trainer.points(), expected(CASES[name])[0], 1e-10)
        assert trainer.optimizer._engine.store.buffers.width == 256


def steady(bits=4, network=DEFAULT, method="GTSGD", steps=2000, **options):
    return separable(
        method, {"compressor": Compact(bits), **options}, network, 0.15, steps, size=270, noisy=False
    )


ONE_WAY_RING = torchgt.Topology.from_matrix((np.eye(12) + np.roll(np.eye(12), 1, axis=0)) / 2)


@pytest.mark.parametrize(
    "each",
    [
        steady(3),
        steady(1, one_peer_exponential(4), steps=12000),
        steady(4, ring(6), max_grad_norm=1.0),
        steady(4, one_peer_exponential(25)).with_problem(offset=1e3),
        steady(4, method="GTSVRG"),
        steady(4, method="GTAdamW", amsgrad=True, eps=1.0, betas=(0.5, 0.9), weight_decay=0),
    ],
    ids=lambda each: f"{each.method} {each.options}",
)
def test_it_is_exact_at_a_constant_step(each):
    assert final_error(Trainer(each)) < 1e-18


def test_float32_reaches_its_own_precision_and_stays(either_packer):
    trainer = Trainer(replace(steady(steps=600), dtype=torch.float32))
    assert final_error(trainer, target=0) < 1e-8


@pytest.mark.parametrize("bits", [1, 4])
def test_weights_beside_one_with_a_far_larger_gradient_reach_the_optimum(bits):
    """The nodes pull them toward 0 and 2."""
    x, targets = torch.zeros(4, 16, requires_grad=True), torch.tensor([[0.0], [2], [0], [2]])
    comm = torchgt.MatrixCommunicator(one_peer_exponential(4))
    optimizer = torchgt.GTAdamW([x], weight_decay=0, compressor=Compact(bits), comm=comm)
    for k in range(600):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - k / 600)
        x.grad = x.detach() - targets + noise(k, 4, 16).float() / 3
        x.grad[:, 0] *= 1000
        optimizer.step()
    assert x[:, 1:].mean().item() == pytest.approx(1, abs=0.05)


def edit(trainer):
    trainer.params[1].data[3] += 1024


def edit_one_number(trainer):
    trainer.params[1].data[3, 7] += 1e-6


def spike(trainer):
    trainer.after_backward = lambda: trainer.params[1].grad[5].add_(1e6)
    trainer.step()
    trainer.after_backward = None


def jump(trainer):
    trainer.case = replace(calm := trainer.case, lr=20.0)
    trainer.train(trainer.steps + 12)
    trainer.case = calm


@pytest.mark.parametrize("upset", [edit, edit_one_number, spike, jump])
def test_after_an_upset_the_nodes_meet_at_the_optimum_again(upset):
    trainer = Trainer(steady(steps=3000))
    assert final_error(trainer) < 1e-18
    upset(trainer)
    assert np.abs(trainer.point() - trainer.case.problem.optimum()).max() > 5e-7
    assert final_error(trainer) < 1e-18


@pytest.mark.parametrize("upset", [edit, spike])
def test_they_meet_again_with_one_bit_too(upset):
    trainer = Trainer(steady(1, one_peer_exponential(8), steps=12000)).train(300)
    upset(trainer)
    assert np.abs(trainer.point() - trainer.case.problem.optimum()).max() > 1000
    assert final_error(trainer, target=1e-4) < 1e-4


@pytest.mark.parametrize("topology", [ONE_WAY_RING, one_peer_exponential(12), ring(12)])
def test_nodes_that_start_apart_agree_with_no_gradient_to_help(topology):
    x = 100.0 * (torch.arange(12) >= 6)[:, None] + noise(0, 1, 300)
    optimizer = torchgt.DSGD(
        [x.requires_grad_()], 0.1, comm=torchgt.MatrixCommunicator(topology), compressor=Compact()
    )
    for _ in range(1200):
        optimizer.step()
    assert (x - x.mean(dim=0)).abs().max() < 1e-6
    assert (x[0] - noise(0, 300)).min() >= 0 and (x[0] - noise(0, 300)).max() <= 100


def test_with_one_bit_a_block_meets_every_entry_of_a_schedule_as_long_as_the_turns():
    first, second = np.eye(4), np.eye(4)
    first[:2, :2] = first[2:, 2:] = second[1:3, 1:3] = 0.5
    comm = torchgt.MatrixCommunicator(torchgt.Topology.from_schedule([first, second] * 6 + [first]))
    x = (torch.arange(4.0)[:, None] + noise(0, 1, 200)).requires_grad_()
    optimizer = torchgt.GTSGD([x], 0.1, comm=comm, compressor=Compact(1))
    for _ in range(2500):
        optimizer.step()
    assert (x - x.mean(dim=0)).abs().max() < 1e-3


@pytest.mark.parametrize("method", [torchgt.GTAdamW, torchgt.DSGD])
@pytest.mark.parametrize("bits", range(4, 9))
def test_a_vector_takes_no_more_than_its_bits(method, bits):
    x, comm = torch.zeros(2, 2**14, requires_grad=True), torchgt.MatrixCommunicator(one_peer_exponential(2))
    method([x], 0.1, comm=comm, compressor=Compact(bits)).step()
    assert bits - 1 < 8 * comm.bytes_sent / x.numel() / (1 if method is torchgt.DSGD else 2) <= bits


def awkward(comm, compressor, dtype=torch.float64):
    """A loop with strided, missing, sparse and bad gradients, a loss scale, and a layer frozen on the way."""
    torch.manual_seed(0)
    model = nn.ModuleList(
        [nn.Conv2d(8, 16, 3), nn.Linear(5, 70), nn.Embedding(40, 9, sparse=True), nn.Linear(2, 2)]
    )
    model.to(dtype).to(memory_format=torch.channels_last)
    optimizer = torchgt.GTSGD(
        model.parameters(), 0.05, 0.5, comm=comm, compressor=compressor, max_grad_norm=3.0
    )
    scaler = torch.amp.GradScaler("cpu", 8.0, enabled=dtype != torch.bfloat16)
    before = [param.detach().clone() for param in model.parameters()]
    for k in range(12):
        model[1].requires_grad_(k < 8)
        inputs = (
            noise(comm.node, 2, 8, 3, 3, dtype=dtype),
            noise(comm.node, 5, dtype=dtype),
            torch.tensor([comm.node]),
        )
        loss = sum(
            (layer(each) - comm.node).square().mean() for layer, each in zip(model, inputs, strict=False)
        )
        optimizer.zero_grad()
        scaler.scale(loss * (torch.inf if (k, comm.node) == (3, 1) else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert not model[0].weight.is_contiguous()
    return [(param.detach() - old).double() for param, old in zip(model.parameters(), before, strict=True)]


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 0.05), (torch.bfloat16, 0.1)])
def test_with_eight_bits_an_awkward_loop_stays_near_the_uncompressed_one(
    dtype, tolerance, monkeypatch, either_packer
):
    monkeypatch.setattr(_cutting, "_FEWEST", 1)
    plain, compressed = (
        torchgt.simulate(lambda comm, c=c: awkward(comm, c, dtype), ring(4))[1] for c in (None, Compact(8))
    )
    for wanted, move in zip(plain[:5], compressed[:5], strict=True):
        assert (move - wanted).norm() < tolerance * wanted.norm()
    assert max(move.abs().max() for move in compressed[5:]) < 0.01  # the layer that has no gradient


def test_an_optimizer_is_copied_and_pickled_whole():
    trainer = Trainer(CASES["GTAdamW, clipped"]).train(5)
    copies = copy.deepcopy(trainer.optimizer), pickle.loads(pickle.dumps(trainer.optimizer))
    ends = []
    for optimizer in (trainer.optimizer, *copies):
        params = [param for group in optimizer.param_groups for param in group["params"]]
        for _ in range(3):
            for param in params:
                param.grad = param.detach() ** 2
            optimizer.step()
        ends.append(torch.cat(params, dim=1))
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2])


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("GTSGD", {"adapt_then_combine": True}, "Compact with adapt_then_combine"),
        ("GTSGD", {"local_steps": 2}, "Compact with local_steps"),
        ("EXTRA", {}, "Compact"),
        ("QDGD", {}, "Compact"),
        ("DSGD", {"compressor": Compact(3)}, "Use bits=4"),
        ("DSGD", {"compressor": Compact(1)}, "Use bits=4"),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_changes(method, options, cause):
    x, comm = torch.ones(4, 3, requires_grad=True), torchgt.MatrixCommunicator(ring(4))
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match=cause):
        getattr(torchgt, method)([x], 0.1, comm=comm, **{"compressor": Compact(), **options}).step()
    assert (x == 1).all()


def test_nodes_whose_groups_differ_are_told_so():
    def step(comm):
        params = [torch.zeros(size, requires_grad=True) for size in (3, 4)]
        groups = [{"params": [param]} for param in params] if comm.node else params
        torchgt.GTSGD(groups, 0.1, comm=comm, compressor=Compact()).step()

    with pytest.raises(torchgt.CommunicationError, match="Compact needs the same groups"):
        torchgt.simulate(step, ring(2))


def test_on_one_node_it_changes_nothing():
    def trained(**options):
        params = [noise(0, *shape).requires_grad_() for shape in [(), (0,), (300,)]]
        optimizer = torchgt.GTAdamW(params, 0.1, max_grad_norm=1.0, **options)
        for _ in range(5):
            for param in params:
                param.grad = param.detach() - 1
            optimizer.step()
        return params

    torch.testing.assert_close(trained(compressor=Compact()), trained(), rtol=0, atol=1e-14)


@pytest.mark.parametrize("bits", [2, 9])
def test_bits_out_of_range_are_refused(bits):
    with pytest.raises(ValueError, match="from 3 to 8"):
        Compact(bits)
