"""A member that breaks is left out and named, and one that is only different never is."""

import math
import warnings
from functools import partial

import pytest
import torch

import torchgt
from tests.support.harness import run_ranks
from tests.support.open_network import CURVATURES, TARGETS, Node, error, loco, optimum

KINDS = {
    "GTSGD": torchgt.GTSGD,
    "GTAdamW": partial(torchgt.GTAdamW, amsgrad=True, weight_decay=0),
    "GTLoCo": loco,
}


def hurry(node):
    node.optimizer.param_groups[0]["lr"] = 100.0


FAULTS = {
    "noise": (
        lambda node: node.x.data.add_(torch.randn_like(node.x)),
        "by far more than training moves them",
    ),
    "scale": (lambda node: node.x.data.mul_(10), "by far more than training moves them"),
    "rate": (hurry, "lr"),
    "NaN": (lambda node: node.x.data.fill_(math.nan), "not finite"),
}


def run(name, fault, steps=60, nodes=4, since=20, only_once=False, **network):
    """Node 1 breaks. Returns the others' results, how far off they ever were after that, and its error."""
    worst, errors = [0.0], []

    def worker(comm):
        (node := Node(comm, KINDS[name], 0.1)).catch_up()
        try:
            for step in comm.steps(steps):
                if comm.node == 1 and (step == since if only_once else step >= since):
                    fault(node)
                node.step()
                worst.append(0 if comm.node == 1 else node.x.abs().max().item())
        except (torchgt.CommunicationError, FloatingPointError) as caught:
            return errors.append(f"{comm.node}: {caught}")
        return node.x.detach()

    with warnings.catch_warnings(action="ignore"):
        results = torchgt.simulate_open(worker, nodes, **network)
    return {node: x for node, x in results.items() if x is not None}, max(worst), errors


@pytest.mark.parametrize("since", [0, 20])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", KINDS)
def test_it_is_stopped_and_named_before_its_values_spread(name, fault, since, caplog):
    strike, words = FAULTS[fault]
    results, worst, (message,) = run(name, strike, since=since or 1 * (fault == "scale") * 20)
    assert list(results) == [0, 2, 3] and message.startswith("1: ") and words in message
    assert worst < 1.3 * TARGETS[:4].abs().max() and "node 0: node 1 is left out" in caplog.text


@pytest.mark.parametrize("name", KINDS)
def test_after_one_accident_it_catches_up_afresh_and_all_reach_the_optimum(name, caplog):
    results, worst, errors = run(name, lambda node: node.x.data.add_(1e6), 700, only_once=True, delay=0.02)
    assert not errors and len(results) == 4 and error(results) < 1e-7 and worst < 4
    assert caplog.text.count("node 0: node 1 is left out") == 1


def test_the_others_reach_their_own_optimum_and_of_two_nodes_both_are_named():
    assert error(run("GTSGD", hurry, 500)[0]) < 1e-20
    (message,) = run("GTLoCo", hurry, nodes=2)[2]
    assert "node 1 is not in the network" in message and "the fault may lie with node 0" in message


def test_an_inner_optimizer_that_goes_wild_and_a_gradient_that_explodes_are_caught():
    def wild(node):
        if not vars(node).setdefault("hooks", []):
            (inner,) = node.optimizer._inner
            node.hooks.append(inner.register_step_post_hook(lambda *_: node.x.data.add_(50.0)))

    def steep(node):
        node.step = lambda: (setattr(node.x, "grad", 1000 * (node.x.detach() - 1)), node.optimizer.step())

    results, worst, (message,) = run("GTLoCo", wild, since=30)
    assert len(results) == 3 and worst < 4 and "in a step" in message
    results, _, (message,) = run("GTSGD", steep, 600)
    assert error(results) < 1e-20 and "its gradient has grown" in message


def test_a_mean_model_does_not_cover_a_node_that_is_left_out():
    def worker(comm):
        model = torch.nn.Linear(2, 1)
        optimizer = torchgt.GTSGD(model.parameters(), comm=comm)
        torchgt.catch_up({"model": model, "optimizer": optimizer}, comm)
        start = model.bias.item()
        for step in comm.steps(8, meet_every=5):
            model.bias.data += 100 * (step == 5 and comm.node == 1)
            optimizer.step()
            if step == 5:
                found = torchgt.mean_model(model, comm).bias.item() - start, comm.covered
        return found

    assert list(torchgt.simulate_open(worker, 3).values()) == [(pytest.approx(0, abs=1e-6), [0, 2])] * 3


@pytest.mark.parametrize("name", KINDS)
def test_nothing_honest_is_taken_for_a_fault(name, caplog):
    """Far data, a heavy weight, a higher rate, slowness, a long pause, a return, and edits that all make."""

    def worker(comm):
        node = Node(comm, KINDS[name], 0.1 if comm.node == 2 else 0.02, node_weight=1 + 99 * (comm.node == 3))
        schedule = torch.optim.lr_scheduler.LambdaLR(node.optimizer, lambda step: min(step / 100, 1))
        torchgt.catch_up(node.state | {"schedule": schedule}, comm)
        for step in comm.steps(260, meet_every=80):
            target = TARGETS[comm.node] * (1000 if comm.node == 0 or (comm.node == 1 and step > 130) else 1)
            node.x.grad = CURVATURES[comm.node] * (node.x.detach() - target)
            node.optimizer.step()
            schedule.step()
            node.x.data.clamp_(-30, 30)
            if step == 80:
                node.x.data[::2] = 5
        return True

    events = [(1, "start", 0), (9, "freeze", 4), (21, "wake", 4), (10, "kill", 5), (17, "start", 5)]
    assert len(torchgt.simulate_open(worker, 6, step_time={2: 0.5}, delay=0.05, events=events)) == 6
    assert "left out" not in caplog.text


def in_lockstep(comm, name, fault, since):
    node = Node(comm, KINDS[name], 0.1)
    try:
        for step in range(80):
            if comm.node == 1 and step >= since:
                FAULTS[fault][0](node)
            with warnings.catch_warnings(action="ignore"):
                node.step()
    except torchgt.CommunicationError as caught:
        return str(caught)
    return (node.x.detach() - optimum(range(4))).norm()


@pytest.mark.parametrize(("fault", "since"), [("rate", 0), ("rate", 30), ("noise", 30), ("scale", 30)])
@pytest.mark.parametrize("name", KINDS)
def test_in_lockstep_every_nodes_error_names_it(name, fault, since):
    worker = partial(in_lockstep, name=name, fault=fault, since=since)
    for message in torchgt.simulate(worker, torchgt.topology.one_peer_exponential(4)):
        assert f"the {'lr' if fault == 'rate' else 'parameters'} of node 1 " in message


def in_a_process(rank):
    return [
        in_lockstep(torchgt.DistributedCommunicator(), name, "rate", 30) for name in ("GTLoCo", "GTAdamW")
    ]


def test_also_in_real_processes():
    assert all(
        "the lr of node 1 has risen to 100" in each for own in run_ranks(in_a_process, 3) for each in own
    )
