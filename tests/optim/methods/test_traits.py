"""What a user's own part declares is honored, as a built-in one's is."""

import inspect
from dataclasses import replace

import pytest
import torch

import torchgt
from torchgt.compose import Gossip, Optimizer, PushSum, Tracking, Traits
from torchgt.compression import Quantize

FAULTS = torchgt.Faults(message_loss=0.2, departures={3: 20})


def declaring(**traits):
    return type("Mine", (Gossip,), {"declare": lambda self: Traits(**traits)})()


def build(rule, faults=None, **options):
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    comm = torchgt.MatrixCommunicator(torchgt.topology.complete(4), faults=faults)
    return x, Optimizer([x], 0.05, rule=rule, comm=comm, **options)


class Halved(Tracking):
    def update(self, step, x, gradient):
        super().update(step, x, gradient / 2)


class HalvedAndDeclared(Halved):
    def declare(self):
        return replace(super().declare(), supports={"local_steps", "faults"})


@pytest.mark.parametrize("options", [{"local_steps": 3}, {"faults": FAULTS}])
def test_a_subclass_with_its_own_update_must_opt_in_again(options):
    with pytest.raises(ValueError, match=f"Halved cannot take {next(iter(options))}"):
        build(Halved(), **options)
    ends = []
    for rule, scale in (HalvedAndDeclared(), 1), (Tracking(), 0.5):
        x, optimizer = build(rule, **options)
        for _ in range(40):
            x.grad = scale * (x.detach() - torch.arange(4))
            optimizer.step()
        ends.append(x.detach())
    assert torch.equal(*ends)


def test_features_that_are_refused_together_are_taken_apart():
    rule = declaring(refuses={("nonlinear", "compressor"): "it stalls. Leave one out"})
    build(rule, max_grad_norm=1), build(rule, compressor=Quantize())
    with pytest.raises(ValueError, match="Mine cannot take max_grad_norm with a compressor: it stalls"):
        build(rule, max_grad_norm=1, compressor=Quantize())


def test_push_sum_keeps_the_refusals_and_warnings_of_the_rule_inside():
    with pytest.raises(ValueError, match=r"PushSum\(Mine\) cannot take gossip_rounds: no"):
        build(PushSum(declaring(refuses={"gossip_rounds": "no"})), gossip_rounds=2)
    with pytest.warns(UserWarning, match="wobbles on 4 nodes in 2 rounds"):
        rule = declaring(
            risk=lambda topology, rounds: f"wobbles on {topology.num_nodes} nodes in {rounds} rounds"
        )
        build(PushSum(rule), gossip_rounds=2)


def test_a_checkpoint_must_match_the_declared_options():
    saved = build(declaring(options={"beta": 0.5}))[1].state_dict()
    with pytest.raises(ValueError, match=r"saved with beta=0\.5, but this optimizer has 0\.9"):
        build(declaring(options={"beta": 0.9}))[1].load_state_dict(saved)


@pytest.mark.parametrize("traits", [{"supports": {"fault"}}, {"refuses": {("faults", "clipping"): "no"}}])
def test_a_misspelled_feature_is_named(traits):
    with pytest.raises(ValueError, match=r"must be one of .*'faults'.* got '(fault|clipping)'"):
        Traits(**traits)


@pytest.mark.parametrize(
    "kind",
    [
        *(getattr(torchgt, name) for name in torchgt.optim.__all__),
        Optimizer,
        torchgt.linear.Solver,
        torchgt.DSBA,
    ],
)
def test_a_signature_hides_no_argument(kind):
    parameters = inspect.signature(kind).parameters
    assert {
        "comm",
        "same_start",
        *(() if kind is torchgt.GTLoCo else ("compressor", "nonfinite")),
    } <= parameters.keys()
    assert all(each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL) for each in parameters.values())
