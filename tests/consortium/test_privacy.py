"""Opacus around our optimizers."""

import json
from functools import partial

import private_site
import pytest
import torch
from opacus import GradSampleModule, PrivacyEngine
from opacus.accountants import RDPAccountant
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgt
from tests.support.consortium import Group
from tests.support.open_network import in_threads, loco
from torchgt.comm._simulation._virtual import _End
from torchgt.optim._frameworks import _opacus

pytestmark = pytest.mark.filterwarnings(
    "ignore:Secure RNG", "ignore:Full backward hook", "ignore:Optimal order"
)
PAIR = torchgt.topology.complete(2)
KINDS = [torchgt.GTSGD, torchgt.GTAdamW, loco]


def site(comm, kind=torchgt.GTSGD, middle=nn.Tanh, noise=1.0, **options):
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(3, 4), middle(), torchgt.keep_local(nn.Linear(4, 1)))
    loader = DataLoader(TensorDataset(torch.randn(64, 3)), batch_size=16)
    ours = kind(plain.parameters(), lr=0.1, comm=comm)
    given = {"module": plain, "optimizer": ours, "data_loader": loader, **options}
    return plain, ours, *PrivacyEngine().make_private(**given, noise_multiplier=noise, max_grad_norm=1.0)


def step(model, optimizer, x):
    optimizer.zero_grad()
    model(x).square().mean().backward()
    optimizer.step()


@pytest.mark.parametrize("is_late", [False, True], ids=["imported first", "imported late"])
def test_sites_with_one_seed_draw_other_noise_and_other_samples(is_late):
    def worker(comm):
        plain, _, model, optimizer, loader = site(comm)
        if is_late:
            del _opacus._watches[optimizer]
            optimizer.generator = loader.batch_sampler.generator = None
        step(model, optimizer, torch.ones(4, 3))
        return plain[0].weight.grad.flatten().tolist(), list(loader.batch_sampler)

    noises, samples = zip(*torchgt.simulate(worker, PAIR), *torchgt.simulate(worker, PAIR), strict=True)
    assert len(set(map(str, noises))) == len(set(map(str, samples))) == 4


def test_a_private_generator_cannot_be_found_from_its_seed_and_a_given_one_is_replaced():
    generator = _opacus.private_generator(torch.device("cpu"))
    draws = torch.randn(10_000, generator=generator)
    assert abs(draws.std() - 1) < 0.05
    assert not torch.equal(
        draws, torch.randn(10_000, generator=generator.manual_seed(generator.initial_seed()))
    )
    with pytest.warns(UserWarning, match="noise_generator, so it has been replaced"):
        found = torchgt.simulate(lambda comm: site(comm, noise_generator=generator)[3].generator, PAIR)
    assert generator not in found


@pytest.mark.parametrize("kind", KINDS)
def test_all_that_is_sent_derives_from_the_noised_gradient(kind, monkeypatch):
    """Once the noised gradients are made equal, the data leave no trace on the wire."""

    def overwrite(optimizer):
        for param in optimizer.params:
            param.grad = param.detach().cos()

    def run(scale):
        def worker(comm):
            _, _, model, optimizer, _ = site(comm, kind)
            optimizer.attach_step_hook(overwrite)
            torchgt.catch_up({"model": model, "optimizer": optimizer}, comm)
            for _ in comm.steps(12):
                step(model, optimizer, scale * torch.randn(4, 3))
            torchgt.mean_model(model, comm)

        frames, send = [], _End.send
        with monkeypatch.context() as patch:
            patch.setattr(_End, "send", lambda self, frame: (frames.append(frame), send(self, frame)))
            torchgt.simulate_open(worker, 2, events=[(0.3, "start", 1)])
        return frames

    assert run(1) == run(50)


@pytest.mark.parametrize("kind", KINDS)
def test_the_wrapped_and_the_plain_objects_serve_alike(kind, tmp_path):
    def worker(comm):
        plain, ours, model, optimizer, _ = site(comm, kind)
        states = {"model": model, "optimizer": optimizer}, {"model": plain, "optimizer": ours}
        torchgt.catch_up(states[comm.node], comm)
        for _ in comm.steps(3):
            step(model, optimizer, torch.randn(4, 3))
        torchgt.save_checkpoint(tmp_path, states[comm.node])
        torchgt.load_checkpoint(tmp_path, states[1 - comm.node])
        before = [param.clone() for param in plain.parameters()]
        means = [torchgt.mean_model(each, comm) for each in (model, plain)]
        assert all(map(torch.equal, before, plain.parameters()))
        x, weight = torch.randn(4, 3), comm.average(plain[0].weight)
        assert torch.equal(*(each(x) for each in means)) and torch.allclose(means[1][0].weight, weight)
        step(model, optimizer, x)

    torchgt.simulate_open(worker, 2)


def raw_step(comm):
    _, ours, model, _, _ = site(comm)
    step(model, ours, torch.ones(4, 3))


def inner_wrapped_afterwards(comm):
    model = GradSampleModule(nn.Linear(3, 1))
    ours = torchgt.GTLoCo(inner := torch.optim.SGD(model.parameters()), comm=comm)
    DPOptimizer(inner, noise_multiplier=1, max_grad_norm=1, expected_batch_size=4)
    step(model, ours, torch.ones(4, 3))


def with_statistics(comm, training=True):
    plain, _, model, optimizer, _ = site(comm, middle=partial(nn.BatchNorm1d, 4, affine=False))
    plain[1].train(training)
    for _ in range(2):
        step(model, optimizer, torch.randn(4, 3))
    torchgt.mean_model(model, comm, batches=[torch.randn(4, 3)])


@pytest.mark.parametrize(
    ("worker", "words"),
    [
        (raw_step, "neither clipped nor noised"),
        (inner_wrapped_afterwards, "Give make_private the torchgt optimizer"),
        (with_statistics, "changes in training, but not by Opacus's noised step"),
        (partial(with_statistics, training=False), "statistics of `batches` would leave"),
        (
            partial(site, kind=lambda params, **given: torchgt.GTSVRG(list(params)[:2], **given)),
            "through a closure",
        ),
    ],
)
def test_a_set_up_that_would_leak_is_refused(worker, words):
    with pytest.raises(ValueError, match=words):
        torchgt.simulate(worker, PAIR)


def test_the_recipe_counts_every_step_that_a_site_ever_took(tmp_path, monkeypatch):
    group = Group(tmp_path, 2)

    def run(node, steps):
        flags = [group.file(node), "--key", group.key(node), "--steps", steps, "--out", tmp_path / str(node)]
        private_site.main(list(map(str, flags)))
        return json.loads((tmp_path / str(node) / "results.json").read_text())

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(torchgt, "mean_model", None)
        saves = iter([torchgt.save_checkpoint, lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)])
        patch.setattr(torchgt, "save_checkpoint", lambda *given: next(saves)(*given))
        run(0, 40)  # it takes steps 0 to 10, and has saved only the first
    assert run(0, 40)["steps"] == 11 + 39
    group.write(quorum=2)
    for result in in_threads(partial(run, 0, 100), partial(run, 1, 100)):
        (accountant := RDPAccountant()).history = [(3.0, 1 / 8, result["steps"])]
        assert result["epsilon"] == pytest.approx(accountant.get_epsilon(1e-4)) and result["accuracy"] > 50
