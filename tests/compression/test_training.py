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
from tests.support.problems import ONE_WAY, assert_near, starts_apart
from tests.support.quadratics import (
    DEFAULT,
    FIRST,
    Nodes,
    Run,
    changed_by,
    together,
    train,
    train_all,
    train_resuming,
    train_without_overlap,
)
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


def bits(count, method="GTSGD", gamma=1.0, **options):
    compressor = Quantize(count, block_size=8, gamma=gamma)
    return Run(method, {"compressor": compressor, **options}), oracle.quantize(count, 8), gamma


def changed(case, **fields):
    return replace(case[0], **fields), *case[1:]


# name: (run, the oracle's compressor, gamma)
CASES = {
    "8 bits": bits(8),
    "3 bits, momentum, common start": changed(bits(3, momentum=0.5), common_start=True),
    "1 bit, adapt first": bits(1, gamma=0.3, adapt_then_combine=True),
    "GTSAGA, one way": changed(bits(4, "GTSAGA"), topology=torchgt.Topology.from_matrix(ONE_WAY[0])),
    "top 34%": (Run(options={"compressor": TopK(0.34)}), oracle.top(8), 0.34**0.7),
    "top 1, ring": (Run(options={"compressor": TopK(0.01, gamma=0.2)}, topology=ring(4)), oracle.top(1), 0.2),
    "bfloat16": (Run(options={"compressor": Cast(torch.bfloat16)}), oracle.bfloat16, 1),
    "a user's": (Run(options={"compressor": Grid(gamma=0.7)}), grid, 0.7),
    "CHOCO-SGD": changed(bits(2, "DSGD", 0.5, adapt_then_combine=True), topology=ring(4)),
    "DSGD": bits(5, "DSGD"),
    "QDGD": (Run("QDGD", {"compressor": Grid(gamma=0.4)}), grid, 0.4),
}
# No oracle shares their draws, or has their rule.
OTHERS = {
    "random 30%": Run(options={"compressor": RandomK(0.3)}),
    "stochastic": Run("EXTRA", {"compressor": Quantize(4, stochastic=True)}, ring(4)),
    "GTAdam": Run("GTAdam", {"compressor": Quantize(4)}),
}
RUNS = {name: case[0] for name, case in CASES.items()} | OTHERS
every_way = pytest.mark.parametrize("way", MODES)


@functools.cache
def results(way):
    return train_all(way, RUNS, ["3 bits, momentum, common start", "stochastic"])


@every_way
def test_the_iterates_are_the_oracles(way):
    for name, (run, compress, gamma) in CASES.items():
        np.testing.assert_allclose(
            results(way)[name, train], run.expected(compress, gamma), 0, 1e-12, False, name
        )


@pytest.mark.parametrize("way", ["processes", "simulate", "blocks"])
def test_random_choices_do_not_depend_on_where_the_nodes_are(way):
    for name in OTHERS:
        assert_near(results(way)[name, train], results("matrix")[name, train])


@every_way
@pytest.mark.parametrize("loop", [train_without_overlap, train_resuming])
def test_neither_overlap_nor_a_checkpoint_changes_a_bit(way, loop):
    assert changed_by(loop, results(way)) == []


def test_the_message_is_under_way_when_a_step_returns():
    def posted_after_a_step(comm, overlap):
        nodes, posts = Nodes(comm, bits(8, overlap=overlap)[0]), []
        nodes.step(0)
        session = nodes.optimizer._session
        post, wait = session.post, session.wait
        session.post = lambda *messages: posts.append("post") or post(*messages)
        session.wait = lambda: posts.append("wait") or wait()
        nodes.step(1)
        return posts

    for overlap, order in [(True, ["wait", "post"]), (False, ["post", "wait"])]:
        assert torchgt.simulate(functools.partial(posted_after_a_step, overlap=overlap), ring(4))[0] == order


def exact(compressor, method="GTSGD", topology=DEFAULT, steps=2000, **options):
    return Run(method, {"compressor": compressor, **options}, topology, 0.15, steps, size=270, noisy=False)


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
    assert together(exact(compressor, topology=topology)).converge() < 1e-18


def on_the_default_topology(rank):
    comm = torchgt.DistributedCommunicator()
    runs = [
        replace(exact(each, steps=400), size=22, common_start=True) for each in (Quantize(bits=8), TopK(0.34))
    ]
    return [run.error(Nodes(comm, run).steps()[-1]) for run in runs]


def test_twelve_processes_reach_the_optimum_on_the_default_topology():
    assert np.max(run_ranks(on_the_default_topology, 12, timeout=180)) < 1e-18


@pytest.mark.parametrize(
    "run",
    [
        replace(exact(Quantize(4), "GTSAGA"), noisy=True),
        replace(exact(Quantize(4), momentum=0.5), lr=0.05),
        exact(Quantize(4), adapt_then_combine=True),
        replace(exact(Quantize(4), "GTAdam", amsgrad=True, eps=1.0, betas=(0.5, 0.9)), size=22),
        *(
            exact(Quantize(count, stochastic=True), method, ring(6))
            for method in ("EXTRA", "ExactDiffusion")
            for count in (8, 3)
        ),
    ],
    ids=lambda run: f"{run.method} {run.options}",
)
def test_other_methods_stay_exact(run):
    assert together(run).converge() < 1e-18


def test_choco_sgd_keeps_the_mean_and_agrees_on_it():
    run = replace(exact(TopK(0.34), "DSGD", ring(6), 500, adapt_then_combine=True), lr=0.0)
    points = together(run).steps()
    assert_near(points.mean(axis=1), np.tile(points[0].mean(axis=0), (501, 1)))
    assert points[-1].std(axis=0).max() < 1e-12


def test_qdgd_gets_closer_as_its_steps_shrink():
    def error(gamma, lr, steps):
        run = exact(Quantize(4, stochastic=True, gamma=gamma), "QDGD", ring(4), steps)
        return together(replace(run, lr=lr, size=22)).converge()

    assert 1e-6 < error(0.1, 0.01, 700) < error(1, 0.3, 100) / 2
    assert "stochastic=True" in repr(together(Run("QDGD")).optimizer)


@pytest.mark.parametrize("compressor", [Quantize(8), TopK(0.34)], ids=repr)
def test_float32_does_not_drift(compressor):
    run = replace(exact(compressor, topology=ring(4), steps=1500), dtype=torch.float32, size=22, offset=3)
    errors = run.error(together(run).steps())
    assert errors[300:].max() < 1e-9
    assert errors[-500:].mean() < 2 * errors[300:800].mean()


def test_bfloat16_parameters_get_as_close_as_without_a_compressor():
    run = replace(exact(Quantize(8), steps=150), dtype=torch.bfloat16)
    nodes = together(run)
    assert nodes.converge() < 2 * together(run.but(compressor=None)).converge()
    assert {value.dtype for value in nodes.optimizer.state[nodes.params[0]].values()} == {torch.float32}


@pytest.mark.parametrize("local_steps", [1, 2])
def test_freezing_and_broadcasting_in_mid_run_keep_it_exact(local_steps):
    nodes = together(replace(exact(Quantize(4), local_steps=local_steps), lr=0.15 / local_steps))
    nodes.steps(0, 5)
    nodes.params[0].requires_grad_(False)
    points = nodes.steps(5, 11)
    assert (points[..., :FIRST] == points[0, :, :FIRST]).all()
    nodes.params[0].requires_grad_(True)
    nodes.steps(11, 17)
    torchgt.broadcast(nodes.model, nodes.comm)
    assert nodes.converge(17) < 1e-18


@pytest.mark.parametrize("local_steps", [1, 2])
def test_parameters_that_all_nodes_hold_already_are_never_sent(local_steps):
    """So their size does not matter, whether they train from the start or thaw later, within a round."""

    def moves(offset):
        nodes = together(replace(bits(3, local_steps=local_steps)[0], common_start=True, offset=offset))
        nodes.params[0].requires_grad_(False)
        nodes.steps(0, 3)
        nodes.params[0].requires_grad_(True)
        return nodes.steps(3) - offset

    assert_near(moves(1000), moves(0), 1e-9)


def test_a_broadcast_discards_the_message_in_flight():
    def worker(comm, overlap):
        nodes = Nodes(comm, bits(4, overlap=overlap)[0])
        nodes.steps(0, 4)
        torchgt.broadcast(nodes.model, comm)
        return nodes.steps(4)

    both = [torchgt.simulate(functools.partial(worker, overlap=each), ring(4)) for each in (True, False)]
    assert_near(*both, tolerance=0)


def test_a_node_holds_two_references_for_each_stream_and_entry_of_the_default_schedule():
    def rows(comm):
        nodes = Nodes(comm, exact(Quantize()))
        nodes.step(0)
        state = nodes.optimizer.state[nodes.params[0]]
        return sum(value.numel() for name, value in state.items() if "reference" in name) / FIRST

    assert torchgt.simulate(rows, DEFAULT) == [2 * 2 * 4] * 12


@pytest.mark.parametrize(
    "make", [functools.partial(RandomK, 0.3), functools.partial(Quantize, stochastic=True)]
)
def test_only_the_compressors_own_seed_decides_its_draws(make):
    def points(seed, global_seed):
        torch.manual_seed(global_seed)
        before = torch.get_rng_state(), random.getstate()
        result = together(Run(options={"compressor": make(seed=seed)})).steps()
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
    nodes = together(Run(options={"compressor": compressor}, common_start=True))
    with pytest.raises(error, match=words):
        nodes.step(0)
    assert (nodes.rows(nodes.params) == nodes.run.data[2]).all()


def test_a_subclass_of_quantize_is_decoded_by_its_own_method():
    class Halved(Quantize):
        def decompress(self, parts, size, generator):
            return super().decompress(parts, size, generator) / 2

    run = Run(options={"compressor": Halved()})
    assert_near(together(run).steps(), run.expected(lambda row: oracle.quantize(8)(row) / 2))


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (exact(Quantize), TypeError, "must be an instance"),
        (exact(TopK(0.5), "EXTRA", ring(4)), ValueError, "biased"),
        (exact(Quantize(), "ExactDiffusion", ring(4)), ValueError, "biased"),
        (exact(RandomK(0.5), "QDGD"), ValueError, "biased"),
        (exact(Quantize(), "ADDOPT"), ValueError, "no mass"),
        (exact(Quantize(), gossip_rounds=2), ValueError, "gossip_rounds"),
    ],
)
def test_what_cannot_be_exact_is_refused(run, error, words):
    with pytest.raises(error, match=words):
        together(run)


def test_nodes_and_checkpoints_must_agree_on_the_compressor():
    with pytest.raises((ValueError, torchgt.CommunicationError), match="compressor"):
        torchgt.simulate(lambda comm: train(comm, bits(4 + comm.node % 2)[0]), ring(4))
    run = bits(8)[0]
    nodes = together(run)
    nodes.steps()
    for other, words in [(bits(4)[0], "compressor"), (replace(run, topology=ring(4)), "topology")]:
        with pytest.raises(ValueError, match=words):
            together(other).optimizer.load_state_dict(nodes.optimizer.state_dict())
