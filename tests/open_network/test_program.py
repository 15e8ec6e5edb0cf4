"""The loop, meetings, catching up and monitoring, in simulation."""

import logging
from datetime import timedelta

import networkx as nx
import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import Node, error, idle
from torchgt import CommunicationError, simulate_open

SHORT = timedelta(seconds=4)


class Learner:
    def __init__(self, comm, width=3, kind=torchgt.GTAdamW, **options):
        torch.manual_seed(comm.node)
        self.comm, self.model = (
            comm,
            nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Linear(width, 1)),
        )
        self.optimizer = kind(self.model.parameters(), lr=0.01, comm=comm, **options)
        self.scheduler = torch.optim.lr_scheduler.MultiStepLR(self.optimizer, [15, 40], 0.5)
        self.draws = torch.Generator().manual_seed(comm.node)
        self.state = {name: vars(self)[name] for name in ("model", "optimizer", "scheduler", "draws")}

    def catch_up(self):
        return torchgt.catch_up(self.state, self.comm)

    def step(self):
        self.optimizer.zero_grad()
        (self.model(torch.randn(8, 2, generator=self.draws)) - 1).square().mean().backward()
        self.optimizer.step()
        self.scheduler.step()

    def flat(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


def test_a_slow_node_skips_numbers_but_no_meeting_and_its_scheduler_follows():
    def worker(comm):
        node, seen, means = Learner(comm), [], []
        node.catch_up()
        for step in comm.steps(60, meet_every=20):
            assert node.scheduler.last_epoch == step
            assert node.optimizer.param_groups[0]["lr"] == 0.01 / 2 ** ((step >= 15) + (step >= 40))
            seen.append(step), node.step()
            if step % 20 == 0:
                means.append(comm.average(comm.node + step).item())
        return seen, means, comm.time

    results = simulate_open(worker, 3, step_time={2: 0.5}, jitter=0)
    assert results[0][0] == list(range(60)) and {0, 20, 40} < set(results[2][0]) and len(results[2][0]) < 20
    assert all(means == [1, 21, 41] and end < 9 for _, means, end in results.values())


def test_a_new_run_begins_at_step_0_with_the_lowest_nodes_model_even_if_that_is_late():
    def worker(comm):
        node = Learner(comm)
        own = node.flat()
        idle(comm, 2 * (comm.node == 0))
        return own, node.catch_up(), node.flat(), comm.present

    results = simulate_open(worker, 5, topology="path", delay=0.05)
    for _, step, start, present in results.values():
        assert step == 0 and torch.equal(start, results[0][0]) and present == [0, 1, 2, 3, 4]


def test_a_newcomer_takes_model_moments_and_schedule_and_keeps_what_is_its_own():
    copies = []

    def worker(comm):
        node = Learner(comm)
        draws, start = node.draws.get_state(), node.catch_up()
        weight = node.model[0].weight
        if comm.node == 1:
            assert start == node.scheduler.last_epoch > 15 and node.optimizer.param_groups[0]["lr"] == 0.005
            assert torch.equal(draws, node.draws.get_state())
            assert not node.optimizer.state[weight]["correction"].any()
            own = node.flat(), node.model[1].running_mean, node.optimizer.state[weight]["exp_avg_sq"]
            assert any(all(map(torch.equal, own, copy)) for copy in copies)
        for _ in comm.steps(50):
            node.step()
            copies.append(
                [
                    node.flat(),
                    node.model[1].running_mean.clone(),
                    node.optimizer.state[weight]["exp_avg_sq"].clone(),
                ]
            )
        return node.scheduler.last_epoch

    assert simulate_open(worker, 2, events=[(2, "start", 1)]) == {0: 50, 1: 50}


def test_a_node_that_arrives_after_the_last_step_gets_the_final_model_and_an_empty_loop():
    def worker(comm):
        node = Learner(comm)
        start, taken = node.catch_up(), [node.step() for _ in comm.steps(10)]
        mean = torchgt.average_state_dict(node.model, comm)
        idle(comm, 5)
        return start, len(taken), mean

    results = simulate_open(worker, 3, events=[(3, "start", 2)])
    assert results[2][:2] == (10, 0)
    torch.testing.assert_close(results[2][2], results[0][2], rtol=0, atol=0)


def test_a_node_that_started_afresh_takes_an_older_runs_state_even_if_it_is_further_on(caplog):
    def worker(comm):
        node, seen = Node(comm), []
        node.catch_up()
        for step in comm.steps(400):
            node.step(), seen.append(step)
            idle(comm, 0.1 * (comm.node == 2 and comm.time > 4))
        return node.x.detach(), seen

    events = [(0.5, "cut", 2), (1, "start", 2), (4, "cut", [])]
    results = simulate_open(worker, 3, step_time={2: 0.01}, events=events)
    assert results[0][1] == sorted(results[0][1]) and len(results[0][1]) > 300
    assert results[2][1] != sorted(results[2][1]) and "began before its own" in caplog.text
    assert error({node: x for node, (x, _) in results.items()}) < 1e-20


def test_a_wrong_clock_does_not_make_a_new_run_pass_for_an_old_one():
    def worker(comm):
        node = Node(comm)
        if comm.node == 1:
            driver = comm._network.member.driver
            driver.date = lambda: driver.now() - 3600
        node.catch_up()
        idle(comm, 20 - comm.time)
        list(comm.steps(1)), idle(comm, 1)
        return node.x[0].item()

    events = [(0.5, "cut", 1), (1, "start", 1), (16, "cut", [])]
    assert simulate_open(worker, 2, events=events) == {0: 0.0, 1: 0.0}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"width": 4}, r"model.0.weight is of shape \(3, 2\).* there, and of shape \(4, 2\)"),
        ({"kind": torchgt.GTSGD}, "the method of 'optimizer' is GTAdamW there, and GTSGD here"),
        ({"compressor": torchgt.compression.Compact()}, "option compressor of 'optimizer' is missing there"),
    ],
)
def test_a_newcomer_that_differs_is_refused_with_the_cause_and_harms_nobody(options, words):
    def worker(comm):
        node = Learner(comm, **options) if comm.node == 2 else Learner(comm)
        if comm.node == 2:
            before = node.flat()
            with pytest.raises(CommunicationError, match=words):
                node.catch_up()
            return torch.equal(before, node.flat())
        node.catch_up()
        return [node.step() or comm.average(1).item() for _ in comm.steps(30, meet_every=1)] == [1] * 30

    assert simulate_open(worker, 3, events=[(1, "start", 2)]) == dict.fromkeys(range(3), True)


@pytest.mark.parametrize(
    ("others_catch_up", "words"), [(True, "Call torchgt.catch_up"), (False, r"of shape \(40,\).* there")]
)
def test_a_newcomer_that_does_not_catch_up_cannot_spoil_the_run(others_catch_up, words):
    def worker(comm):
        if comm.node == 2:
            optimizer = torchgt.GTSGD([torch.zeros(26, requires_grad=True)], comm=comm)
            with pytest.raises(CommunicationError, match=words):
                for _ in range(5):
                    optimizer.step()
            return None
        node = Node(comm)
        others_catch_up and node.catch_up()
        for _ in comm.steps(250):
            node.step()
        return node.x.detach()

    results = simulate_open(worker, 3, events=[(1, "start", 2)])
    assert error({0: results[0], 1: results[1]}) < 1e-20


def test_a_newcomer_whose_donor_dies_copies_another():
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        for _ in comm.steps(2):
            idle(comm, 1.5)
            asked.extend(
                comm.node for link in comm._network.member.peer.links.values() if link.request is not None
            )
            idle(comm, 3)
        return node.x[0].item()

    asked = []
    simulate_open(worker, 3, events=[(1, "start", 2)])
    (donor,) = asked
    assert simulate_open(worker, 3, events=[(1, "start", 2), (2, "kill", donor)]) == {1 - donor: 0, 2: 0}


def test_a_newcomer_whose_only_donor_dies_says_so_and_does_not_start_afresh():
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        for _ in comm.steps(5):
            idle(comm, 10)

    with pytest.raises(CommunicationError, match="node 0 went away while node 1 was copying"):
        simulate_open(worker, 2, events=[(1, "start", 1), (3, "kill", 0)])


@pytest.mark.parametrize(
    "events",
    [
        [(2, "freeze", 1), (3, "wake", 1)],
        [(2, "freeze", 1), (9, "wake", 1)],
        [(2, "cut", [0, 3]), (9, "cut", [])],
        [(2, "kill", [0, 1, 2, 3]), (4, "start", [0, 1, 2, 3])],
        [(2, "freeze", 4), (3, "kill", 4), (3, "start", 4)],
    ],
    ids=["short freeze", "long freeze", "split", "all but one", "replaced"],
)
def test_an_untidy_network_ends_whole_and_exact(events):
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        for step in comm.steps(360, meet_every=10):
            node.step()
            if step % 10 == 0:
                shares = comm.average(torch.eye(5)[comm.node])
                assert shares.sum().item() == pytest.approx(1) and len(shares[shares > 0].unique()) == 1
        assert comm.average(comm.node) == 2
        return node.x.detach()

    results = simulate_open(worker, 5, delay=0.01, events=events, timeout=SHORT)
    assert len(results) == 5 and error(results) < 1e-20


@pytest.mark.parametrize("victim", [0, 1, 4])
@pytest.mark.parametrize("when", [0.05, 0.15, 0.25, 0.35, 0.45])
def test_survivors_agree_on_an_average_whoever_dies_in_it(victim, when):
    def worker(comm):
        mean = comm.average(torch.eye(6)[comm.node])
        idle(comm, 5)
        return mean

    results = simulate_open(worker, 6, delay=0.1, topology="ring", events=[(when, "kill", victim)])
    assert len({tuple(mean.tolist()) for mean in results.values()}) == 1
    assert len(results[2][list(results)].unique()) == 1 and results[2].sum().item() == pytest.approx(1)


def test_a_node_that_was_frozen_in_an_average_does_not_blame_the_others_for_that_time():
    def worker(comm):
        idle(comm, 5.5 * comm.node)
        return comm.average(comm.node).item()

    events = [(1, "freeze", 0), (2.9, "wake", 0), (3.2, "freeze", 0), (5, "wake", 0)]
    assert simulate_open(worker, 2, events=events, timeout=timedelta(seconds=4.5)) == {0: 0.5, 1: 0.5}


def test_the_mean_model_and_broadcast_cover_those_present():
    def worker(comm):
        node = Learner(comm)
        node.model[1].num_batches_tracked += 5 + comm.node
        mean = torchgt.mean_model(node.model, comm, batches=[torch.randn(4, 2)])
        own, spread = node.flat(), torchgt.consensus_error(node.model, comm)
        torchgt.broadcast(node.model, comm)
        return own, mean, spread, node.flat()

    results = simulate_open(worker, 4, events=[(9, "start", 0)])
    own = torch.stack([results[node][0] for node in (1, 2, 3)])
    for _, mean, spread, copied in (results[node] for node in (1, 2, 3)):
        torch.testing.assert_close(nn.utils.parameters_to_vector(mean.parameters()), own.mean(dim=0))
        assert mean[1].num_batches_tracked == 6 and torch.equal(copied, own[0])
        assert spread == pytest.approx((own - own.mean(dim=0)).square().sum().item() / 3)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda node: node.comm.average(1.0),
        lambda node: torchgt.mean_model(node.model, node.comm),
        lambda node: (node.model[0].requires_grad_(False), node.step()),
        lambda node: node.optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)]}),
    ],
    ids=["average", "mean_model", "freeze", "add"],
)
def test_between_meetings_these_raise_at_once(misuse):
    def worker(comm):
        node = Learner(comm)
        for step in comm.steps(5, meet_every=3):
            misuse(node) if step == 1 else node.step()

    with pytest.raises(RuntimeError, match="meet_every=N"):
        simulate_open(worker, 2)


@pytest.mark.parametrize(
    ("worker", "words"),
    [
        (lambda comm: comm.average(torch.ones(1 + comm.node)), "other shapes or dtypes"),
        (
            lambda comm: [
                idle(comm, 1) if comm.node else comm.average(1) for _ in comm.steps(9, meet_every=1)
            ],
            "went on without it",
        ),
        (
            lambda comm: (
                (node := Node(comm)).catch_up(),
                [node.step() for _ in range(120)] if comm.node else comm.average(1),
            ),
            "waited 4 s in average.*node 1 did not call it",
        ),
    ],
)
def test_a_collective_that_is_not_the_same_everywhere_raises(worker, words):
    with pytest.raises(CommunicationError, match=words):
        simulate_open(worker, 2, timeout=SHORT)


def test_nodes_that_break_out_at_different_steps_still_meet_and_can_go_on():
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        for step in comm.steps(300):
            node.step()
            if step > 5 + 4 * comm.node:
                break
        assert comm.average(comm.node) == 1
        return node.train(300)

    assert error(simulate_open(worker, 3)) < 1e-20


def test_parameters_frozen_at_a_meeting_reach_newcomers_and_nodes_that_were_away():
    def worker(comm):
        node = Learner(comm)
        node.catch_up()
        for step in comm.steps(100, meet_every=10):
            node.step()
            if step == 30:
                node.model[0].requires_grad_(False)
            step % 10 or comm.average(1)
        return node.model[0].weight.requires_grad, node.model[2].bias.item()

    events = [(1.5, "freeze", 1), (7, "start", 3), (8.5, "wake", 1)]
    results = simulate_open(worker, 4, step_time={2: 0.25}, events=events, timeout=SHORT)
    assert [trained for trained, _ in results.values()] == [False] * 4
    assert torch.tensor([bias for _, bias in results.values()]).std() < 0.02


def test_a_node_that_freezes_parameters_alone_is_told():
    def worker(comm):
        node = Learner(comm)
        node.catch_up()
        for step in comm.steps(50, meet_every=10):
            node.model[0].requires_grad_(step < 10 or comm.node != 1)
            node.step()

    with pytest.raises(CommunicationError, match=r"in node 1: .*freeze or add parameters on all"):
        simulate_open(worker, 3)


def test_a_step_waits_only_far_ahead_of_every_neighbor_and_never_beyond_the_timeout(caplog):
    def worker(comm):
        node, times = Node(comm), []
        node.catch_up()
        for step in comm.steps(60):
            node.step(), times.append(comm.time)
            idle(comm, 30 * (comm.node == 1 and step == 5))
        return torch.tensor(times).diff()

    pauses = simulate_open(worker, 2, jitter=0, timeout=SHORT)[0]
    assert pauses[:12].max() < 0.11 and pauses[pauses > 0.11].tolist() == pytest.approx([4.1], abs=0.01)
    assert "no neighbor has stepped for 4 s" in caplog.text
    assert simulate_open(worker, 3, jitter=0, timeout=SHORT)[0].max() < 0.11


def test_links_stay_few_and_connected_although_all_called_one_node():
    def worker(comm):
        idle(comm, 12)
        roster = comm._network.member.roster
        links = [card.node for card in roster.of(roster.own.links)]
        idle(comm, 1)
        return links

    graph = nx.Graph(simulate_open(worker, 20, delay=0.02, events=[(3, "kill", [5, 6, 7])]))
    degrees = [degree for _, degree in graph.degree]
    assert len(graph) == 17 and nx.is_connected(graph) and 3 <= min(degrees) <= max(degrees) <= 6


def test_a_topology_limits_the_links_and_a_gap_in_it_closes_when_its_node_comes():
    def worker(comm):
        x, roster = Node(comm).train(600), comm._network.member.roster
        return x, seen.update({comm.node: {card.node for card in roster.of(roster.own.links)}})

    seen = {}
    results = simulate_open(worker, 4, topology="path", events=[(2, "start", 2)])
    assert all(abs(node - other) == 1 for node in seen for other in seen[node])
    assert error({node: x for node, (x, _) in results.items()}) < 1e-20


def test_arrivals_are_logged_and_the_monitor_shows_presence_and_pace_without_waiting(caplog):
    class Writer(dict):
        def add_scalar(self, tag, value, step):
            self.setdefault(tag.removeprefix("torchgt/"), []).append((step, value))

    def worker(comm):
        node, writer = Node(comm), Writer()
        comm.node == 1 and torchgt.Monitor(node.optimizer, writer, every=10)
        node.train(80)
        return writer, comm.seconds_waited

    with caplog.at_level(logging.INFO, "torchgt"):
        writer, waited = simulate_open(
            worker, 4, step_time={2: 0.4}, events=[(2, "start", 3), (5, "kill", 0)]
        )[1]
    assert [value for _, value in writer["nodes_present"]][::3] == [3, 4, 3] and waited < 0.1
    assert writer["present/node_0"][-1][1] == 0 and writer["neighbor_distance"][-1][1] > 0
    assert [writer[f"pace/node_{node}"][-1][1] for node in (0, 1, 2)] == pytest.approx([0, 10, 2.5], rel=0.25)
    for words in ("node 1: node 3 has joined; 4 present", "node 1: node 0 is lost", "has left"):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": [(1, "wake", 0)]}, "cannot wake node 0 at 1 s, as it is running"),
        ({"events": [(1, "explode", 0)]}, "an event's name must be one of"),
        ({"events": [(1, "kill", 2)]}, "must be below num_nodes"),
        ({"step_time": {0: 0}}, "step_time must be finite and above 0"),
        ({"jitter": 1}, "below 1"),
    ],
)
def test_a_bad_simulation_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        simulate_open(print, 2, **options)
