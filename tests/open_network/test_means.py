"""A mean is never silently a node's own value, whoever comes late or goes early."""

from datetime import timedelta

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import Node, idle
from torchgt import CommunicationError, simulate_open

SHORT = timedelta(seconds=4)


def test_latecomers_get_the_means_from_before_the_loop_also_from_each_other_and_after_the_end():
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        before = [comm.average(scale * (1 + comm.node)).item() for scale in (1, 10)]
        for step in comm.steps(40, meet_every=5):
            node.step()
            step % 5 or comm.average(step)
        after = comm.average(-comm.node).item()
        idle(comm, 10 - comm.time)
        return before, after

    events = [(1, "start", 2), (2, "kill", [0, 1]), (2.5, "start", 3), (8, "start", 4)]
    assert simulate_open(worker, 5, events=events) == dict.fromkeys([2, 3, 4], ([1.5, 15], -2.5))


def test_a_latecomer_gets_the_mean_of_each_epoch_that_it_has_missed():
    def worker(comm):
        node, means = Node(comm), []
        node.catch_up()
        for end in (10, 20, 30, 40):
            for _ in comm.steps(end):
                node.step()
            means.append(comm.average(end + comm.node).item())
        return means

    assert simulate_open(worker, 3, events=[(2.5, "start", 2)])[2] == [10.5, 20.5, 31, 41]


@pytest.mark.parametrize("call", [torchgt.broadcast, torchgt.mean_model, torchgt.average_state_dict])
def test_a_latecomer_is_not_given_a_model_from_before_the_loop(call):
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        call(nn.Linear(1, 1), comm)
        node.train(30)

    with pytest.raises(CommunicationError, match=r"in node 2: .*had passed it.*only if catch_up returned 0"):
        simulate_open(worker, 3, events=[(1, "start", 2)])


def test_a_node_that_was_frozen_in_a_meeting_gets_the_others_means():
    def worker(comm):
        node, model, found = Node(comm), nn.ParameterList([torch.full((200_000,), float(comm.node))]), {}
        node.catch_up()
        for step in comm.steps(120, meet_every=20):
            node.step()
            if step % 20 == 0:
                idle(comm, 0.5)
                mean = torchgt.average_state_dict(model, comm)["0"][0].item()
                found[step] = mean, comm.average(step + comm.node).item()
        return found

    results = simulate_open(worker, 3, events=[(2.8, "freeze", 2), (10, "wake", 2)], timeout=SHORT)
    assert results[2][20] == results[0][20] == (0.5, 20.5) and results[2][100] == (1, 101)


@pytest.mark.parametrize("meet_every", [None, 10], ids=["after the loop", "in it"])
def test_after_an_evaluation_that_outlasts_the_timeout_both_nodes_raise(meet_every):
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        with pytest.raises(CommunicationError) as caught:
            for step in comm.steps(20, meet_every=meet_every):
                node.step()
                idle(comm, 20 * (step == 0 and comm.node == 1))
                if step == meet_every:
                    comm.average(comm.node)
            comm.average(comm.node)
        return str(caught.value)

    results = simulate_open(worker, 2, timeout=SHORT)
    assert "node 1 did not call it" in results[0] and "node 0 had given up waiting" in results[1]


def test_a_node_that_wakes_to_find_the_others_gone_has_no_mean():
    def worker(comm):
        Node(comm).train(20)
        return comm.average(comm.node)

    with pytest.raises(CommunicationError, match=r"in node 2: .*unresponsive.*only its own value"):
        simulate_open(worker, 3, events=[(1, "freeze", 2), (20, "wake", 2)], timeout=SHORT)


def test_an_average_waits_for_a_node_that_is_about_to_be_present():
    def worker(comm):
        roster = comm._network.member.roster
        while len(roster.reachable) < 2:
            idle(comm, 0.01)
        return comm.present, comm.average(comm.node).item()

    assert simulate_open(worker, 2, delay=0.1, events=[(1, "start", 1)])[0] == ([0], 0.5)


def test_a_node_that_ends_at_once_after_an_average_has_delivered_it():
    def worker(comm):
        mean = comm.average(torch.full((2_000_000,), float(comm.node)))  # more than a link has room for
        comm._network.member.driver.stop()
        comm._network.member.is_closed = True
        return mean[-1].item()

    assert simulate_open(worker, 2, delay=0.01) == {0: 0.5, 1: 0.5}


def test_nodes_that_leave_together_do_not_accuse_each_other(caplog):
    simulate_open(lambda comm: Node(comm).train(10), 8)
    assert not caplog.messages
