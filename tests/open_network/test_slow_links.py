"""Links that are thin, that break, or that are too many; and sending only what is trained."""

import re
from datetime import timedelta

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import idle
from torchgt import CommunicationError, simulate_open

SHORT = timedelta(seconds=4)


def copying(comm, size=100_000):
    """Node 0 trains for a minute. The others take its 400 kB."""
    x = torch.randn(size, generator=torch.Generator().manual_seed(comm.node), requires_grad=True)
    torchgt.catch_up({"x": x}, comm)
    found = x.detach().sum().item(), comm.time
    idle(comm, 70 - comm.time)
    return *found, comm.bytes_sent


def test_a_copy_that_takes_many_timeouts_arrives_once_and_shows_its_progress(caplog):
    results = simulate_open(copying, 3, bandwidth=160e3, delay=0.05, timeout=SHORT, topology="path")
    assert len({total for total, *_ in results.values()}) == 1 and 40 < results[2][1] < 50
    assert results[0][2] < 401_000 and "is lost" not in caplog.text
    assert re.search(
        r"node 1: copying the run's state from node 0: 0\.2 of 0\.4 MB, about 1\d s to go", caplog.text
    )


def test_a_copy_goes_on_where_its_link_broke():
    events = [
        (1, "start", 1),
        *((time + gap, "cut", side) for time in (6, 16, 26) for gap, side in ((0, 1), (3, []))),
    ]
    results = simulate_open(copying, 2, bandwidth=160e3, events=events, timeout=timedelta(seconds=5))
    assert results[0][0] == results[1][0] and results[1][1] < 36 and results[0][2] < 450_000


def test_a_link_that_never_gets_any_further_is_given_up_at_the_timeout():
    def worker(comm):
        if comm.node == 0:
            peer = comm._network.member.peer
            peer.on_request = lambda: [peer.closed(link.handle, "") for link in list(peer.links.values())]
            return copying(comm)
        with pytest.raises(CommunicationError, match=r"the link keeps failing|went away"):
            copying(comm)
        return comm.time

    assert simulate_open(worker, 2, delay=0.05, events=[(1, "start", 1)], timeout=SHORT)[1] < 12


@pytest.mark.parametrize("seed", range(2))
def test_when_one_message_outlasts_the_timeout_the_steps_wait_and_the_link_is_blamed(caplog, seed):
    def worker(comm):
        x = torch.zeros(3000, requires_grad=True)
        optimizer = torchgt.GTSGD([x], lr=0.2, comm=comm)
        for _ in comm.steps(300):
            x.grad = x.detach() - 2 * comm.node
            optimizer.step()
        return x[0].item(), comm.average(torch.full((8000,), float(comm.node)))[0].item()

    for x, mean in simulate_open(worker, 2, bandwidth=32e3, timeout=SHORT, seed=seed).values():
        assert x == pytest.approx(1, abs=0.03) and mean == 0.5
    assert caplog.text.count("node 0: its links are so slow") == 1
    assert "no neighbor has stepped" not in caplog.text and "is lost" not in caplog.text


def test_a_wide_link_with_a_long_delay_is_filled():
    def worker(comm):
        return copying(comm, 10_000_000)[1]

    assert simulate_open(worker, 2, bandwidth=1e8, delay=0.05)[1] < 40e6 * 8 / 1e8 + 1.5


@pytest.mark.parametrize("slow", [0, 3])
def test_with_a_slow_node_gtadamw_arrives_as_soon_as_without(slow):
    def worker(comm):
        x = torch.zeros(1, requires_grad=True)
        optimizer = torchgt.GTAdamW([x], lr=0.1, weight_decay=0, comm=comm)
        for _ in comm.steps(400):
            x.grad = x.detach() - 4 * (comm.node == 3)
            optimizer.step()
        return x.item()

    assert list(simulate_open(worker, 4, step_time={slow: 0.4}, delay=0.025).values()) == pytest.approx(
        [1] * 4, abs=0.01
    )


def test_no_node_ever_has_more_than_six_links_while_many_come_and_go(caplog):
    most = []

    def worker(comm):
        peer = comm._network.member.peer
        peer.on_review.append(lambda now: most.append(len(peer.links)))
        most.append(len(peer.links))
        idle(comm, 9 - comm.time)
        present = len(comm.present)
        idle(comm, 1)
        return present

    events = [
        (2, "kill", range(1, 20)),
        (3, "start", range(1, 20)),
        (4, "kill", [0, 25]),
        (5, "start", [0, 25]),
    ]
    assert set(simulate_open(worker, 30, delay=0.02, events=events).values()) == {30} and max(most) == 6


def test_many_nodes_agree_on_a_mean_and_leave_without_accusing_any(caplog):
    assert set(simulate_open(lambda comm: comm.average(comm.node).item(), 40, delay=0.02).values()) == {19.5}
    assert not caplog.messages


def with_adapter(node, base_seed=0):
    torch.manual_seed(base_seed)
    base = nn.Linear(300, 300).requires_grad_(False)
    torch.manual_seed(1 + node)
    model = nn.Sequential(base, nn.Linear(300, 4), nn.Linear(300, 4))
    model[2].weight = model[1].weight
    return model


BASE, ADAPTER = 4 * 301 * 300, 4 * (1200 + 8)


@pytest.mark.parametrize("differs", [False, True])
@pytest.mark.parametrize(
    "call", ["catch_up", "mean_model", "broadcast", "lockstep mean_model", "lockstep broadcast"]
)
def test_frozen_weights_travel_only_if_they_differ_and_every_byte_is_counted(call, differs):
    def worker(comm):
        model = with_adapter(comm.node, comm.node * differs)
        given = {"model": model} if call == "catch_up" else model
        result = getattr(torchgt, call.split()[-1])(given, comm)
        return (result if "mean" in call else model).state_dict(), comm.bytes_sent

    results = torchgt.simulate(worker, [[0.5] * 2] * 2) if "lockstep" in call else simulate_open(worker, 2)
    own = [with_adapter(node, node * differs).state_dict() for node in (0, 1)]
    expected = {name: (own[0][name] + own[1][name]) / 2 for name in own[0]} if "mean" in call else own[0]
    for node in (0, 1):
        torch.testing.assert_close(dict(results[node][0]), dict(expected))
    needed = (ADAPTER + BASE * differs) * (
        2 if call == "lockstep mean_model" else 1
    )  # that one sums in float64
    assert needed <= results[0][1] < needed + 1500
