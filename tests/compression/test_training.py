"""Optimizers with a compressor: their recursions, their exactness and their state."""

import functools
import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.modes import MODES
from tests.support.oracles import sending_less as oracle
from tests.support.problems import ONE_WAY, SCHEDULE, Separable, assert_near, residual, starts_apart
from tests.support.sending_less import (
    DEFAULT,
    NOISY,
    changed_by,
    expected,
    final_error,
    resuming,
    run_with_variants,
    separable,
    without_overlap,
)
from tests.support.training import Trainer, run_case, train
from torchgt.compression import Cast, Compressor, Quantize, RandomK, TopK
from torchgt.topology import ring

pytestmark = starts_apart


class Grid(Compressor):
    """A user's own, with parts of unlike sizes and types. It claims no bias, so that QDGD takes it."""

    unbiased = True

    def compress(self, values, generator):
        return values < 0, values.abs().mul(64).round().short(), values.new_full((len(values),), 1 / 64)

    def decompress(self, parts, size, generator):
        negative, steps, width = parts
        return torch.where(negative, -steps, steps) * width[:, None]


def grid(row):
    return np.rint(64 * row) / 64


def bits(count, method="GTSGD", gamma=1.0, network=SCHEDULE, common_start=False, **options):
    compressor = Quantize(count, block_size=8, gamma=gamma)
    case = separable(method, {"compressor": compressor, **options}, network, common_start=common_start)
    return case, oracle.quantize(count, 8), gamma


# name: (case, the oracle's compressor, gamma)
WITH_ORACLE = {
    "8 bits": bits(8),
    "3 bits, momentum, common start": bits(3, momentum=0.5, common_start=True),
    "1 bit, adapt first": bits(1, gamma=0.3, adapt_then_combine=True),
    "GTSAGA, one way": bits(4, "GTSAGA", network=torchgt.Topology.from_matrix(ONE_WAY[0])),
    "top 34%": (separable(options={"compressor": TopK(0.34)}), oracle.top(8), 0.34**0.7),
    "top 1, ring": (separable("GTSGD", {"compressor": TopK(0.01, gamma=0.2)}, ring(4)), oracle.top(1), 0.2),
    "bfloat16": (separable(options={"compressor": Cast(torch.bfloat16)}), oracle.bfloat16, 1),
    "a user's": (separable(options={"compressor": Grid(gamma=0.7)}), grid, 0.7),
    "CHOCO-SGD": bits(2, "DSGD", 0.5, adapt_then_combine=True, network=ring(4)),
    "DSGD": bits(5, "DSGD"),
    "QDGD": (separable("QDGD", {"compressor": Grid(gamma=0.4)}), grid, 0.4),
}
# No oracle shares their draws, or has their rule.
OTHERS = {
    "random 30%": separable(options={"compressor": RandomK(0.3)}),
    "stochastic": separable("EXTRA", {"compressor": Quantize(4, stochastic=True)}, ring(4)),
    "GTAdam": separable("GTAdam", {"compressor": Quantize(4)}),
    "GTAdamW": separable("GTAdamW", {"compressor": Quantize(4)}),
}
CASES = {name: entry[0] for name, entry in WITH_ORACLE.items()} | OTHERS
every_mode = pytest.mark.parametrize("mode", MODES)


@functools.cache
def results(mode):
    return run_with_variants(mode, CASES, ["3 bits, momentum, common start", "stochastic"])


@every_mode
def test_the_iterates_are_the_oracles(mode):
    for name, (case, compress, gamma) in WITH_ORACLE.items():
        np.testing.assert_allclose(
            results(mode)[name, train], expected(case, compress, gamma), 0, 1e-12, False, name
        )


@pytest.mark.parametrize("mode", ["processes", "simulate", "blocks"])
def test_random_choices_do_not_depend_on_where_the_nodes_are(mode):
    for name in OTHERS:
        assert_near(results(mode)[name, train], results("matrix")[name, train])


@every_mode
@pytest.mark.parametrize("worker", [without_overlap, resuming])
def test_neither_overlap_nor_a_checkpoint_changes_a_bit(mode, worker):
    assert changed_by(worker, results(mode)) == []


def test_the_message_is_under_way_when_a_step_returns():
    def posted_after_a_step(comm, overlap):
        trainer, posts = Trainer(bits(8, overlap=overlap)[0], comm), []
        trainer.step()
        session = trainer.optimizer._session
        post, wait = session.post, session.wait
        session.post = lambda *messages: posts.append("post") or post(*messages)
        session.wait = lambda line: posts.append("wait") or wait(line)
        trainer.step()
        return posts

    for overlap, order in [(True, ["wait", "post"]), (False, ["post", "wait"])]:
        assert torchgt.simulate(functools.partial(posted_after_a_step, overlap=overlap), ring(4))[0] == order


def exact(compressor, method="GTSGD", network=DEFAULT, steps=2000, **options):
    return separable(
        method, {"compressor": compressor, **options}, network, 0.15, steps, size=270, noisy=False
    )


@pytest.mark.parametrize("topology", [DEFAULT, ring(6)], ids=["default", "ring"])
@pytest.mark.parametrize(
    "compressor",
    [
        *(Quantize(count) for count in (8, 3, 2, 1)),
        Quantize(3, stochastic=True),
        *(Cast(dtype) for dtype in (torch.bfloat16, torch.float16, torch.float8_e5m2)),
        TopK(0.34),
        RandomK(0.34),
    ],
    ids=repr,
)
def test_every_compressor_reaches_the_optimum_on_default_settings(compressor, topology):
    assert final_error(Trainer(exact(compressor, network=topology))) < 1e-18


def on_the_default_topology(rank):
    comm = torchgt.DistributedCommunicator()
    cases = [
        exact(each, steps=400).with_problem(size=22, common_start=True)
        for each in (Quantize(bits=8), TopK(0.34))
    ]
    return [residual(Trainer(case, comm).train(case.steps).point(), case.problem.optimum()) for case in cases]


def test_twelve_processes_reach_the_optimum_on_the_default_topology():
    assert np.max(run_ranks(on_the_default_topology, 12, timeout=180)) < 1e-18


@pytest.mark.parametrize(
    "case",
    [
        replace(exact(Quantize(4), "GTSAGA"), **NOISY),
        replace(exact(Quantize(4), momentum=0.5), lr=0.05),
        exact(Quantize(4), adapt_then_combine=True),
        exact(Quantize(4), "GTAdam", amsgrad=True, eps=1.0, betas=(0.5, 0.9)).with_problem(size=22),
        exact(Quantize(4), "GTAdamW", amsgrad=True, eps=1.0, betas=(0.5, 0.9), weight_decay=0),
        *(
            exact(Quantize(count, stochastic=True), method, ring(6))
            for method in ("EXTRA", "ExactDiffusion")
            for count in (8, 3)
        ),
    ],
    ids=lambda case: f"{case.method} {case.options}",
)
def test_other_methods_stay_exact(case):
    assert final_error(Trainer(case)) < 1e-18


def test_choco_sgd_keeps_the_mean_and_agrees_on_it():
    case = replace(exact(TopK(0.34), "DSGD", ring(6), 500, adapt_then_combine=True), lr=0.0)
    points = run_case(case).points
    assert_near(points.mean(axis=1), np.tile(points[0].mean(axis=0), (501, 1)))
    assert points[-1].std(axis=0).max() < 1e-12


def test_qdgd_gets_closer_as_its_steps_shrink():
    def error(gamma, lr, steps):
        case = exact(Quantize(4, stochastic=True, gamma=gamma), "QDGD", ring(4), steps)
        return final_error(Trainer(replace(case, lr=lr).with_problem(size=22)))

    assert 1e-6 < error(0.1, 0.01, 700) < error(1, 0.3, 100) / 2
    assert "stochastic=True" in repr(Trainer(separable("QDGD")).optimizer)


@pytest.mark.parametrize("compressor", [Quantize(8), TopK(0.34)], ids=repr)
def test_float32_does_not_drift(compressor):
    case = replace(exact(compressor, network=ring(4), steps=1500), dtype=torch.float32)
    case = case.with_problem(size=22, offset=3)
    errors = residual(run_case(case).points, case.problem.optimum())
    assert errors[300:].max() < 1e-9
    assert errors[-500:].mean() < 2 * errors[300:800].mean()


def test_bfloat16_parameters_get_as_close_as_without_a_compressor():
    case = replace(exact(Quantize(8), steps=150), dtype=torch.bfloat16)
    trainer = Trainer(case)
    assert final_error(trainer) < 2 * final_error(Trainer(case.with_options(compressor=None)))
    assert {value.dtype for value in trainer.optimizer.state[trainer.params[0]].values()} == {torch.float32}


@pytest.mark.parametrize("local_steps", [1, 2])
def test_freezing_and_broadcasting_in_mid_run_keep_it_exact(local_steps):
    trainer = Trainer(replace(exact(Quantize(4), local_steps=local_steps), lr=0.15 / local_steps))
    trainer.train(5)
    trainer.params[0].requires_grad_(False)
    points = trainer.points(6)
    before, *frozen = points[..., : Separable.FIRST]
    assert abs(frozen - before.mean(axis=0)).max() < 1e-14 < abs(before - before.mean(axis=0)).max()
    trainer.params[0].requires_grad_(True)
    trainer.train(17)
    torchgt.broadcast(trainer.model, trainer.comm)
    assert final_error(trainer) < 1e-18


@pytest.mark.parametrize("local_steps", [1, 2])
def test_parameters_that_all_nodes_hold_already_are_never_sent(local_steps):
    """So their size does not matter, whether they train from the start or thaw later, within a round."""

    def moves(offset):
        trainer = Trainer(bits(3, common_start=True, local_steps=local_steps)[0].with_problem(offset=offset))
        trainer.params[0].requires_grad_(False)
        trainer.train(3)
        trainer.params[0].requires_grad_(True)
        return trainer.points() - offset

    assert_near(moves(1000), moves(0), 1e-9)


def test_a_broadcast_discards_the_message_in_flight():
    def worker(comm, overlap):
        trainer = Trainer(bits(4, overlap=overlap)[0], comm)
        trainer.train(4)
        torchgt.broadcast(trainer.model, comm)
        return trainer.points()

    both = [torchgt.simulate(functools.partial(worker, overlap=each), ring(4)) for each in (True, False)]
    assert_near(*both, tolerance=0)


def test_a_node_holds_two_references_for_each_stream_and_entry_of_the_default_schedule():
    def rows(comm):
        trainer = Trainer(exact(Quantize()), comm)
        trainer.step()
        state = trainer.optimizer.state[trainer.params[0]]
        return sum(value.numel() for name, value in state.items() if "reference" in name) / Separable.FIRST

    assert torchgt.simulate(rows, DEFAULT) == [2 * 2 * 4] * 12


@pytest.mark.parametrize(
    "make", [functools.partial(RandomK, 0.3), functools.partial(Quantize, stochastic=True)]
)
def test_only_the_compressors_own_seed_decides_its_draws(make):
    def points(seed, global_seed):
        torch.manual_seed(global_seed)
        before = torch.get_rng_state(), random.getstate()
        result = run_case(separable(options={"compressor": make(seed=seed)})).points
        assert torch.equal(torch.get_rng_state(), before[0])
        assert random.getstate() == before[1]
        return result

    assert (points(0, 0) == points(0, 1)).all()
    assert (points(0, 0) != points(1, 0)).any()


def broken(compress=None, decompress=None):
    methods = {
        "compress": compress or (lambda self, values, generator: (values.clone(),)),
        "decompress": decompress or (lambda self, parts, size, generator: parts[0]),
    }
    return type("Mine", (Compressor,), methods)()


@pytest.mark.parametrize(
    ("compressor", "error", "words"),
    [
        (Compressor(), NotImplementedError, "must define compress"),
        (broken(lambda self, values, g: values), TypeError, "Mine.compress must return a tuple"),
        (broken(lambda self, values, g: (values, values.max())), TypeError, "a row for each row"),
        (broken(lambda self, values, g: (values[:, values[0] > 0],)), ValueError, "same shapes"),
        (
            broken(None, lambda self, parts, size, g: parts),
            ValueError,
            "Mine.decompress must return a tensor",
        ),
        (broken(None, lambda self, parts, size, g: parts[0][0]), ValueError, r"shape \(1, 22\)"),
        (
            broken(None, lambda self, parts, size, g: parts[0] * torch.rand(parts[0].shape, generator=g)),
            ValueError,
            "once for all rows",
        ),
    ],
)
def test_a_mistake_in_a_users_compressor_is_named_before_anything_changes(compressor, error, words):
    trainer = Trainer(separable(options={"compressor": compressor}, common_start=True))
    with pytest.raises(error, match=words):
        trainer.step()
    assert (trainer.point() == trainer.case.problem.start).all()


def test_a_subclass_of_quantize_is_decoded_by_its_own_method():
    class Halved(Quantize):
        def decompress(self, parts, size, generator):
            return super().decompress(parts, size, generator) / 2

    case = separable(options={"compressor": Halved()})
    assert_near(run_case(case).points, expected(case, lambda row: oracle.quantize(8)(row) / 2))


@pytest.mark.parametrize(
    ("case", "error", "words"),
    [
        (exact(Quantize), TypeError, "must be an instance"),
        (exact(TopK(0.5), "EXTRA", ring(4)), ValueError, "biased"),
        (exact(Quantize(), "ExactDiffusion", ring(4)), ValueError, "biased"),
        (exact(RandomK(0.5), "QDGD"), ValueError, "biased"),
        (exact(Quantize(), "ADDOPT"), ValueError, "no mass"),
        (exact(Quantize(), gossip_rounds=2), ValueError, "gossip_rounds"),
    ],
)
def test_what_cannot_be_exact_is_refused(case, error, words):
    with pytest.raises(error, match=words):
        Trainer(case)


def test_nodes_and_checkpoints_must_agree_on_the_compressor():
    with pytest.raises((ValueError, torchgt.CommunicationError), match="compressor"):
        torchgt.simulate(lambda comm: train(comm, bits(4 + comm.node % 2)[0]), ring(4))
    case = bits(8)[0]
    trainer = Trainer(case)
    trainer.run()
    for other, words in [(bits(4)[0], "compressor"), (replace(case, network=ring(4)), "topology")]:
        with pytest.raises(ValueError, match=words):
            Trainer(other).optimizer.load_state_dict(trainer.optimizer.state_dict())
