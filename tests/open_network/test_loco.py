"""GTLoCo at each node's own pace: its optimum, the sum of its corrections, and what it costs."""

import logging
import random
from datetime import timedelta

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import CURVATURES, TARGETS, Node, error, idle, loco, random_events
from torchgt import simulate_open
from torchgt.comm._p2p.protocol._messages import ANSWER, CALL, CLOSE, Card, Letter
from torchgt.comm._p2p.protocol._register import Register
from torchgt.comm._p2p.protocol._roster import Roster
from torchgt.comm._p2p.training._pairs._load import Load
from torchgt.comm._p2p.training._pairs._schedule import Schedule

SHORT = timedelta(seconds=3)
WIDE = 3 * 4096 + 100  # four fragments


def peer_of(comm):
    return comm._network.member.peer


def correction_of(optimizer):
    return optimizer.state_dict()["torchgt"]["state"][0]["correction"]


class Wide:
    """Several fragments, each number of which is pulled toward a target of this node's own."""

    def __init__(self, comm, size=WIDE, weight=1.0, **options):
        self.comm, self.weight = comm, weight
        self.x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
        self.target = torch.randn(
            size, generator=torch.Generator().manual_seed(comm.node), dtype=torch.float64
        )
        self.optimizer = loco([self.x], 0.1, comm, node_weight=weight, **options)
        torchgt.catch_up({"x": self.x, "optimizer": self.optimizer}, comm)

    def step(self):
        self.x.grad = self.x.detach() - self.target
        self.optimizer.step()

    def train_until(self, time):
        while self.comm.time < time:
            self.step()

    def settled_correction(self, time):
        """Times its weight, once the meetings under way have ended and no more begin."""
        self.comm._network.training.channel._call = lambda: None
        self.train_until(time)
        correction = self.weight * correction_of(self.optimizer)
        idle(self.comm, 2)
        return correction


def assert_sum_is_zero(corrections):
    assert sum(corrections).abs().max() < 1e-12 and all(each.abs().max() > 1e-3 for each in corrections)


def test_with_a_slow_node_deaths_arrivals_and_a_split_the_optimum_is_that_of_those_present():
    events = [
        (3, "kill", 0),
        (5, "start", 3),
        (8, "start", 0),
        (12, "cut", [1, 3]),
        (20, "cut", []),
        (25, "kill", 2),
    ]
    results = simulate_open(
        lambda comm: Node(comm, loco, 0.04).train(2000), 4, step_time={1: 0.2}, events=events, timeout=SHORT
    )
    assert list(results) == [0, 1, 3] and error(results) < 1e-20


def test_weights_count_and_two_nodes_that_are_never_linked_agree_through_a_third():
    weights = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
    results = simulate_open(
        lambda comm: Node(comm, loco, sync_every=2, node_weight=float(weights[comm.node])).train(1150),
        3,
        topology="path",
    )
    pulls = weights[:, None] * CURVATURES[:3]
    optimum = (pulls * TARGETS[:3]).sum(dim=0) / pulls.sum(dim=0)
    assert max((x - optimum).square().sum() for x in results.values()) < 1e-20


@pytest.mark.parametrize("seed", range(12))
def test_whatever_happens_the_weighted_corrections_sum_to_zero(seed):
    draws = random.Random(seed)
    nodes, bits = draws.randint(3, 5), draws.choice([2, 4, None])

    def worker(comm):
        node = Wide(comm, weight=1.0 + comm.node, bits=bits, sync_every=2)
        node.train_until(24)
        return node.settled_correction(30)

    results = simulate_open(
        worker,
        nodes,
        step_time=dict.fromkeys(range(nodes), 0.2) | {1: draws.uniform(0.2, 0.6)},
        delay=draws.uniform(0, 0.15),
        jitter=0.5,
        bandwidth=draws.choice([2e7, None]),
        events=random_events(nodes, draws),
        seed=seed,
        timeout=SHORT,
    )
    assert_sum_is_zero(results.values())


@pytest.mark.parametrize("nodes", [2, 4])
@pytest.mark.parametrize("stage", [CALL, ANSWER, CLOSE], ids=["call", "answer", "close"])
@pytest.mark.parametrize("arrives", [False, True], ids=["lost", "not acknowledged"])
def test_a_link_that_breaks_in_a_meeting_restarts_nothing_and_leaves_both_ends_right(nodes, stage, arrives):
    broken = []

    def worker(comm):
        node, peer = Wide(comm, sync_every=10), peer_of(comm)
        deliver = peer.mail.deliver_letter

        def or_break(link, letter, data):
            if letter.stage != stage or comm.time < 3 + 2 * len(broken) or comm.time > 8:
                return deliver(link, letter, data)
            broken.append(link)
            deliver(link, letter, data) if arrives else setattr(link, "received", link.received - 1)
            peer.closed(link.handle, "the test broke it")

        peer.mail.deliver_letter = or_break
        node.train_until(10)
        return node.settled_correction(12), peer.mail.generation

    corrections, generations = zip(*simulate_open(worker, nodes, delay=0.02).values(), strict=True)
    assert len(broken) == 3 and set(generations) == {0}
    assert_sum_is_zero(corrections)


@pytest.mark.parametrize("leavers", [[2], [1, 3]])
def test_a_node_that_leaves_in_good_order_hands_on_its_correction(leavers):
    def worker(comm):
        node = Wide(comm, weight=1.0 + comm.node)
        for _ in comm.steps(140):
            node.step()
            if comm.node in leavers and comm.time > 4 + comm.node:
                return None
        return node.settled_correction(16), peer_of(comm).mail.generation

    corrections, generations = zip(*filter(None, simulate_open(worker, 5, delay=0.02).values()), strict=True)
    assert set(generations) == {0} and len(corrections) == 5 - len(leavers)
    assert_sum_is_zero(corrections)


def test_a_step_that_is_interrupted_in_a_meeting_restarts_the_corrections():
    def worker(comm):
        node = Wide(comm)
        node.train_until(3)
        if comm.node == 0:
            fragments = comm._network.training.channel._fragments
            fragments.finish = lambda *_: (vars(fragments).pop("finish"), 1 / 0)
            with pytest.raises(ZeroDivisionError):
                node.train_until(6)
        node.train_until(10)
        return node.settled_correction(12)

    assert_sum_is_zero(simulate_open(worker, 3).values())


def test_no_step_waits_for_a_peer_that_is_slow_frozen_or_dead():
    def worker(comm):
        node, times = Wide(comm), []
        for _ in comm.steps(150):
            node.step(), times.append(comm.time)
        return torch.tensor(times).diff().max()

    events = [(3, "freeze", 2), (5, "kill", 3), (9, "kill", 1)]
    pauses = simulate_open(worker, 4, step_time={1: 2.0}, delay=0.3, jitter=0, bandwidth=3e5, events=events)
    assert pauses[0] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.parametrize("nodes", [2, 7])
def test_the_bytes_are_those_of_lockstep_whatever_the_number_of_links(nodes):
    def worker(comm):
        node = Wide(comm, 4 * 4096, sync_every=20)
        before = comm.bytes_sent
        for _ in comm.steps(200):
            node.step()
        return 8 * (comm.bytes_sent - before) / (4 * 4096) / 10

    lockstep = 4 + 64 * 18 / 4096  # with a card of 18 float64 numbers for each block
    bits = simulate_open(worker, nodes, delay=0.02).values()
    assert 0.75 * lockstep < sum(bits) / nodes and max(bits) < 1.1 * lockstep


@pytest.mark.parametrize(("bandwidth", "is_thin"), [(2.5e5, True), (2e6, False)])
def test_on_a_thin_link_meetings_become_rarer_and_one_warning_gives_the_rate(bandwidth, is_thin, caplog):
    def worker(comm):
        node = Wide(comm, 32 * 4096, sync_every=10)
        before = comm.bytes_sent, comm.time
        node.train_until(40)
        return node.x.detach(), node.target, 8 * (comm.bytes_sent - before[0]) / (40 - before[1])

    (one, first, rate), (other, second, _) = simulate_open(
        worker, 2, bandwidth=bandwidth, delay=0.02
    ).values()
    assert max((x - (first + second) / 2).square().mean() for x in (one, other)) < 0.15  # alone, 0.5
    warnings = [text for text in caplog.messages if text.startswith("node 0")]
    assert len(warnings) == is_thin
    if is_thin:
        assert "too slow for sync_every=10" in warnings[0] and "needs 0.84" in warnings[0]
        assert rate > 0.7 * bandwidth


@pytest.mark.parametrize("partner_stays", [True, False])
def test_a_busy_link_is_not_blamed_for_the_meetings_that_a_dead_partner_missed(partner_stays, caplog):
    roster = Roster(Card("", 0, 0.0), 2, Register())
    load, link = Load(roster, schedule := Schedule(1, 10, 0, random.Random(0)), 1000), nn.Module()
    for step in range(50):
        schedule.tick(1.0, 2)
        if step in (9, 19):
            load.note_meeting(link, 1, {})
        load.note_step([1] * (step < 20 or partner_stays), now=step)
    assert ("too slow" in caplog.text) == partner_stays


def test_a_slow_node_hardly_holds_the_others_back():
    def distance(step_time):
        def worker(comm):
            x = torch.zeros(8, requires_grad=True)
            optimizer = loco([x], 0.01, comm, sync_every=20, inner=torch.optim.Adam)
            for _ in comm.steps(500):
                x.grad = torch.randn(8) - 0.5
                optimizer.step()
            return x.mean().item()

        return min(simulate_open(worker, 4, step_time=step_time).values())

    assert distance({1: 0.4}) > 0.75 * distance({})  # the harmonic mean of the speeds is 0.57


@pytest.mark.parametrize("how", ["frozen", "evaluating"])
def test_a_node_that_was_away_takes_the_others_values_and_does_not_pull_them_back(how):
    def worker(comm):
        x, path = torch.zeros(1, requires_grad=True), []
        optimizer = loco([x], 0.1, comm, sync_every=5)
        for step in comm.steps(500):
            x.grad = -torch.ones(1)
            optimizer.step(), path.append(x.item())
            idle(comm, 40 * (how == "evaluating" and comm.node == 1 and step == 10))
        return torch.tensor(path)

    events = [(1, "freeze", 1), (41, "wake", 1)] * (how == "frozen")
    paths = simulate_open(worker, 2, events=events, timeout=SHORT)
    assert paths[0].diff().min() > -1.5 and paths[0][-1] > 80 and abs(paths[0][-1] - paths[1][-1]) < 3


class Learner:
    def __init__(self, comm):
        torch.manual_seed(comm.node)
        self.model = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1))
        self.optimizer = loco(self.model.parameters(), 0.01, comm, inner=torch.optim.AdamW)
        self.scheduler = torch.optim.lr_scheduler.MultiStepLR(self.optimizer, [15, 70], 0.5)
        self.state = dict(vars(self))

    def step(self):
        self.optimizer.zero_grad()
        (self.model(torch.randn(8, 2)) - 1).square().mean().backward()
        self.optimizer.step(), self.scheduler.step()


def test_a_newcomer_takes_the_model_and_the_schedule_but_not_the_inner_state():
    def worker(comm):
        node = Learner(comm)
        start = torchgt.catch_up(node.state, comm)
        found = (
            start,
            node.optimizer.param_groups[0]["lr"],
            len(node.optimizer.state),
            node.model[1].bias.item(),
        )
        for step in comm.steps(90, meet_every=10):
            node.step(), biases.append(node.model[1].bias.item())
            node.model[0].requires_grad_(step < 50)
        return found, node.optimizer.param_groups[0]["lr"], node.model[0].weight.detach()

    biases = []
    results = simulate_open(worker, 3, step_time={0: 0.25}, events=[(3, "start", 2)])
    start, rate, states, bias = results[2][0]
    assert start > 20 and rate == 0.005 and states == 0 and bias in biases
    assert all(rate == 0.0025 and torch.equal(frozen, results[0][2]) for _, rate, frozen in results.values())


def test_a_whole_network_resumes_from_its_checkpoints_and_the_monitor_shows_its_spread(tmp_path):
    def worker(comm, steps):
        node = Learner(comm)
        torchgt.load_checkpoint(tmp_path, node.state)
        start, monitor = torchgt.catch_up(node.state, comm), torchgt.Monitor(node.optimizer, None, every=10)
        states = len(node.optimizer.state)
        for step in comm.steps(steps, meet_every=20):
            node.step()
            step % 20 or torchgt.save_checkpoint(tmp_path, node.state)
        return start, states, monitor.latest["neighbor_distance"] > 0

    simulate_open(lambda comm: worker(comm, 50), 2)
    assert simulate_open(lambda comm: worker(comm, 80), 2) == dict.fromkeys([0, 1], (41, 4, True))


def test_a_node_that_diverges_alone_gets_the_error_and_the_others_stay_finite():
    def worker(comm):
        node = Wide(comm)
        node.train_until(3)
        if comm.node == 1:
            node.x.data[5] = torch.nan
            with pytest.raises(FloatingPointError, match="parameters of node 1 are not finite"):
                node.train_until(6)
            return True
        node.train_until(10)
        return bool(node.x.isfinite().all())

    with pytest.warns(RuntimeWarning, match="gradient of node 1 is not finite"):
        assert simulate_open(worker, 3) == dict.fromkeys(range(3), True)


def test_letters_that_make_no_sense_cost_the_others_only_a_link(caplog):
    def worker(comm):
        node, peer, draws = Wide(comm), peer_of(comm), random.Random(0)
        while comm.time < 8:
            node.step()
            for link in peer.links.values() if comm.node == 2 and comm.time < 4 else ():
                size, session = draws.choice([0, 7, 160, 2048, 2208]), peer.roster.cards[link.peer].session
                letter = Letter(
                    size, session, draws.randrange(7), draws.randint(-1, 4), draws.randrange(2), 0
                )
                link.post(letter, [torch.full((size,), 255, dtype=torch.uint8).numpy()])
        return node.settled_correction(10)

    with caplog.at_level(logging.WARNING):
        assert_sum_is_zero(simulate_open(worker, 3).values())
    assert "a letter that does not fit the model" in caplog.text
