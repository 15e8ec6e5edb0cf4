"""`keep_local`: what it marks trains with the rest, and never leaves its node."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

import torchgt
from tests.support.open_network import loco
from torchgt.comm._simulation._virtual import _End

KINDS = {
    "GTSGD": (
        partial(torchgt.GTSGD, momentum=0.5, weight_decay=0.1),
        partial(torch.optim.SGD, momentum=0.5, weight_decay=0.1),
    ),
    "GTAdamW": (torchgt.GTAdamW, torch.optim.AdamW),
    "GTLoCo": (partial(loco, inner=torch.optim.AdamW), torch.optim.AdamW),
}
RING = torchgt.topology.ring(3)


class Site(nn.Module):
    """Its own part comes first, and has other shapes and another number of tensors on each node."""

    def __init__(self, node):
        super().__init__()
        torch.manual_seed(node)
        layers = nn.BatchNorm1d(4), nn.Linear(4, 2 + node, bias=node != 1)
        self.head, self.body = torchgt.keep_local(nn.Sequential(*layers)), nn.Linear(3, 4)
        self.inputs = torch.randn(8, 3, dtype=torch.float64)
        self.double()

    def backward(self):
        self.zero_grad()
        (self.head(self.body(self.inputs).tanh()) - 1).square().mean().backward()


def flat(module):
    return torch.cat([each.flatten().double() for each in module.state_dict().values()])


def train(model, optimizer, steps):
    for _ in steps:
        model.backward()
        optimizer.step()


@pytest.mark.parametrize("limit", [None, "argument", "call"])
@pytest.mark.parametrize("name", KINDS)
def test_a_local_module_takes_the_steps_of_torchs_optimizer_with_a_norm_of_its_own(name, limit):
    def worker(comm):
        twin, (ours, theirs) = copy.deepcopy((model := Site(comm.node)).head), KINDS[name]
        options = {"max_grad_norm": 0.1 if limit == "argument" else None, "node_weight": 1 + comm.node}
        optimizer, reference = (
            ours(model.parameters(), lr=0.05, comm=comm, **options),
            theirs(twin.parameters(), 0.05),
        )
        for _ in range(12):
            model.backward()
            for own, other in zip(model.head.parameters(), twin.parameters(), strict=True):
                other.grad = own.grad.clone()
            if limit == "call":
                clip_grad_norm_(model.parameters(), 0.1)
            clip_grad_norm_(twin.parameters(), 0.1 if limit else 1e9)
            optimizer.step()
            reference.step()
        return (
            (parameters_to_vector(model.head.parameters()) - parameters_to_vector(twin.parameters()))
            .abs()
            .max()
        )

    assert max(torchgt.simulate(worker, RING)) < 1e-12


@pytest.mark.parametrize("name", KINDS)
def test_collectives_pass_over_it_and_a_checkpoint_resumes_it_exactly(name, tmp_path):
    def build(comm):
        model = Site(comm.node)
        return {"model": model, "optimizer": KINDS[name][0](model.parameters(), lr=0.05, comm=comm)}

    def worker(comm):
        model, optimizer = (state := build(comm)).values()
        train(model, optimizer, range(5))
        torchgt.save_checkpoint(tmp_path, state)
        saved = flat(model.head)
        train(model, optimizer, range(5))
        torchgt.load_checkpoint(tmp_path, again := build(comm))
        train(*again.values(), range(5))
        assert torch.equal(flat(again["model"]), flat(model))

        own, mean = flat(model.head), torchgt.mean_model(model, comm, batches=None)
        assert (
            torch.equal(flat(mean.head), own)
            and mean.head[1].weight.data_ptr() != model.head[1].weight.data_ptr()
        )
        torch.testing.assert_close(flat(mean.body), comm.average(flat(model.body)))
        assert (
            torchgt.consensus_error(model.parameters(), comm) == torchgt.consensus_error(model.body, comm) > 0
        )
        for each in model, copy.deepcopy(mean), pickle.loads(pickle.dumps(model)).float():
            before = flat(each.head)
            torchgt.broadcast(each, comm)
            assert torch.equal(flat(each.head), before) and torchgt.consensus_error(each, comm) < 1e-12
        return saved

    def regrouped(comm):
        torchgt.load_checkpoint(tmp_path, state := build(comm), regroup=True)
        head = flat(state["model"].head)
        train(*state.values(), range(2))
        return head

    saved = torchgt.simulate(worker, RING)
    with pytest.warns(UserWarning, match="no file here has node 3's own model.head"):
        heads = torchgt.simulate(regrouped, torchgt.topology.ring(4))
    assert all(map(torch.equal, heads, [*saved, flat(Site(3).head)]))


@pytest.mark.parametrize("name", KINDS)
def test_the_bytes_on_the_wire_are_the_same_whatever_the_local_modules_hold(name, monkeypatch):
    """Here no shared gradient depends on them, so any difference would be a leak."""

    def run(secret):
        def worker(comm):
            model = nn.ModuleDict(
                {"own": nn.BatchNorm1d(secret), "body": nn.Linear(3, 4), "frozen": nn.Linear(secret, 1)}
            )
            nn.init.constant_(model.body.weight, comm.node), nn.init.zeros_(model.body.bias)
            torchgt.keep_local(model.own), torchgt.keep_local(model.frozen).requires_grad_(False)
            optimizer = KINDS[name][0](model.named_parameters(), lr=0.05, comm=comm, max_grad_norm=0.1)
            before = flat(model.own)
            torchgt.catch_up({"optimizer": optimizer} | ({"model": model} if name != "GTSGD" else {}), comm)
            assert torch.equal(flat(model.own), before)
            for step in comm.steps(20, meet_every=10):
                model.zero_grad()
                inputs = secret * torch.randn(5, secret)
                (model.body(torch.ones(3)).square().sum() + model.own(inputs).exp().sum()).backward()
                optimizer.step()
                if step == 10:
                    model.own.bias.requires_grad_(False)
            (
                torchgt.mean_model(model, comm),
                torchgt.broadcast(model, comm),
                torchgt.consensus_error(model, comm),
            )
            return not torch.equal(flat(model.own), before)

        frames, send = [], _End.send
        with monkeypatch.context() as patch:
            patch.setattr(_End, "send", lambda self, frame: (frames.append(frame), send(self, frame)))
            assert all(torchgt.simulate_open(worker, 3, events=[(0.5, "start", 2)]).values())
        return frames

    assert (frames := run(5)) == run(7) and any(b'["Reply"' in frame for frame in filter(None, frames))


def test_in_lockstep_only_the_shared_numbers_are_counted_and_the_whole_objective_is_solved():
    models = torchgt.StackedModule(
        nn.Sequential(nn.Linear(2, 1, bias=False), torchgt.keep_local(Shift())), 3
    ).double()
    optimizer = torchgt.GTSGD(models.parameters(), lr=0.1, comm=(comm := torchgt.MatrixCommunicator(RING)))
    inputs, offsets = torch.randn(3, 20, 2, dtype=torch.float64), torch.arange(3.0).view(3, 1, 1)
    for _ in range(400):
        optimizer.zero_grad()
        models.loss(
            nn.functional.mse_loss, models(inputs), inputs.sum(dim=2, keepdim=True) + offsets
        ).backward()
        optimizer.step()
    weight, shift = models.parameters()
    assert (weight - 1).abs().max() < 1e-9 and (shift - offsets.view(3)).abs().max() < 1e-9
    assert comm.bytes_sent == 400 * 6 * 2 * 2 * 8


class Shift(nn.Module):
    def __init__(self):
        super().__init__()
        self.by = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x + self.by


@pytest.mark.parametrize("name", KINDS)
def test_a_scaled_loss_is_undone_and_a_local_overflow_is_skipped(name):
    def run(scale):
        optimizer = KINDS[name][0]((model := Site(0)).parameters(), lr=0.05, comm=None)
        optimizer.grad_scale, optimizer.found_inf = torch.tensor(scale), torch.tensor(0.0)
        for step in range(3):
            model.backward()
            before = parameters_to_vector(model.head.parameters())
            for param in model.parameters():
                param.grad *= scale
            if step == 2:
                model.head[1].bias.grad[0], optimizer.found_inf = torch.inf, torch.tensor(1.0)
            optimizer.step()
        assert torch.equal(before, parameters_to_vector(model.head.parameters()))
        return before

    torch.testing.assert_close(run(1024.0), run(1.0))


def test_what_cannot_keep_a_module_local_says_so():
    with pytest.raises(ValueError, match="GTSVRG cannot train a module that keep_local has marked"):
        torchgt.GTSVRG(Site(0).parameters())
    with pytest.raises(TypeError, match="takes a module"):
        torchgt.keep_local(Site(0).body.weight)
