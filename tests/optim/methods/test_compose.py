"""A user's own rule or estimator gets all that the named ones do, and a clear error for each usual slip."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgt
from tests.integration.test_docs import blocks
from tests.support import ROOT
from tests.support.family import DIGRAPH, GRAPH, composed, expected
from tests.support.modes import launch_one
from tests.support.oracles import textbook
from tests.support.problems import assert_near, starts_apart
from tests.support.training import Trainer
from torchgt.compose import Estimator, Gossip, Optimizer, PushSum, Rule, Tracking

pytestmark = starts_apart

BETA = 0.6


@functools.cache
def documented(name):
    """The class of that name in docs/compose.md."""
    examples = blocks(ROOT / "docs" / "compose.md", "python")
    (code,), names = [code for code in examples if f"class {name}" in code], {}
    exec(code.split("def error")[0], names)
    return names[name]


def storm(G, m, start):
    past = []

    def estimate(j, x):
        g = G(j, x) + (1 - BETA) * (past[-1][1] - G(j, past[-1][0])) if past else G(j, x)
        past.append((x, g))
        return g

    return estimate


def quasi_global(x, g, a, A, B):
    m = 0
    while True:
        yield x
        x_old, x = x, A(0) @ (x - a * (g(x) + BETA * m))
        m = BETA * m + (1 - BETA) * (x_old - x) / a


def stopped_and_resumed(comm, case):
    parts = {"estimator": documented("STORM")(BETA), "rule": documented("QuasiGlobal")(BETA)}
    first, resumed = (Trainer(case.with_options(**parts), comm) for _ in range(2))
    before = first.points(7)[:-1]
    resumed.optimizer.load_state_dict(first.optimizer.state_dict())
    resumed.model.load_state_dict(first.model.state_dict())
    resumed.steps = first.steps
    return np.concatenate([before, resumed.points(13)])


@pytest.mark.parametrize("mode", ["matrix", "simulate", "processes"])
def test_the_documented_parts_follow_their_equations_through_a_checkpoint(mode):
    case = composed(storm, quasi_global, GRAPH)
    parts = launch_one(mode, GRAPH.topology, stopped_and_resumed, case)
    assert_near(np.concatenate(parts, axis=1), expected(case, 20))


class OwnTracking(Rule):
    def setup(self, work):
        self.x, self.d, self.last = work.stream("parameters"), work.stream("d"), work.vector("last")

    def update(self, step, x, gradient):
        self.d.mix_into(self.d.sent)
        self.d.sent += gradient - self.last
        self.last.copy_(gradient)
        step.descend(x, self.d.sent)
        self.x.mix_into(x)


def test_a_users_rule_with_overlapped_streams_runs_alone_or_inside_push_sum():
    case = composed(textbook.sgd, textbook.ab, GRAPH, {"rule": OwnTracking(), "momentum": 0.3})
    directed = replace(case, recursion=textbook.addopt, network=DIGRAPH).with_options(
        rule=PushSum(OwnTracking())
    )
    for each in (case, directed):
        assert_near(Trainer(each).points(20), expected(each, 20))


def rule(update=lambda *_: None, setup=lambda *_: None):
    """Has a blocking stream `s` and a vector `v`."""

    class Mine(Rule):
        def setup(self, work):
            self.work, self.s, self.v = work, work.stream("s", blocking=True), work.vector("v")
            setup(self, work)

        def update(self, step, x, gradient):
            return update(self, step, x, gradient)

    return {"rule": Mine()}


def estimator(**methods):
    methods.setdefault("setup", lambda self, work: setattr(self, "v", work.vector("v")))
    return {"estimator": type("Mine", (Estimator,), methods)(), "rule": Tracking()}


def mixes_a_step_late(self, step, x, gradient):
    if step.number:
        self.s.mix_into(x)
    step.exchange()


SLIPS = {
    "must be an instance of torchgt.compose.Rule": {"rule": Tracking},
    "must be an instance of torchgt.compose.Estimator": {"rule": Gossip(), "estimator": Tracking()},
    "must define setup": {"rule": Rule()},
    "must define update": {"rule": type("Mine", (Rule,), {"setup": lambda self, work: None})()},
    "update returned a value.*in place": rule(lambda self, step, x, g: x - g),
    "update changed `gradient`": rule(lambda self, step, x, g: step.descend(x, g.mul_(2))),
    r"new tensor to self\.v.*copy_": rule(lambda self, step, x, g: setattr(self, "v", self.v + g)),
    r"fixed buffer.*sent\.copy_": rule(lambda self, step, x, g: setattr(self.s, "sent", g)),
    r"call step\.exchange\(\) before": rule(mixes_a_step_late),
    "too late.*in setup": rule(lambda self, step, x, g: self.work.vector("late")),
    "no `sent` until setup": rule(setup=lambda self, work: self.s.sent),
    "already.*'s'": rule(setup=lambda self, work: work.vector("s")),
    "already.*'momentum_buffer'": rule(setup=lambda self, work: work.vector("momentum_buffer")),
    "already.*'correction'": estimator(setup=lambda self, work: work.vector("correction")),
    "blocking=True": {"rule": type("Mine", (Gossip,), {"update": lambda self, step, *_: step.exchange()})()},
    "estimate returned a value": estimator(estimate=lambda self, step, out: 2 * step.read_gradient(out)),
    r"Mine assigned a new tensor": estimator(commit=lambda self, step: setattr(self, "v", self.v + 1)),
    r"evaluate\(\) after gradient_at": estimator(
        evaluate=lambda self, step: step.gradient_at(self.v, torch.zeros_like(self.v))
    ),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        Trainer(composed(textbook.full, textbook.ab, GRAPH, SLIPS[message])).run(2)


def test_an_estimator_that_only_says_it_calls_the_closure_does():
    case = composed(textbook.sgd, textbook.ab, GRAPH, estimator(calls_closure=True))
    assert_near(Trainer(case).points(5), expected(case, 5))


def test_calls_and_checkpoints_of_another_pair_are_refused():
    plain, other = (
        Optimizer([torch.zeros(2, requires_grad=True)], rule=r) for r in (Gossip(), OwnTracking())
    )
    with pytest.raises(TypeError, match=r"no snapshot\(\)"):
        plain.snapshot(lambda: None)
    with pytest.raises(ValueError, match="Gossip saved it, not Estimator x OwnTracking"):
        other.load_state_dict(plain.state_dict())
    with pytest.raises(TypeError, match="PushSum takes a rule"):
        torchgt.compose.PushSum(Tracking)
