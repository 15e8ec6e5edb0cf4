"""A mean is never silently a node's own value, whoever comes late or goes early."""

from datetime import timedelta

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import Node, error, idle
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


@pytest.mark.parametrize("nodes", [2, 3])
def test_the_others_go_on_without_a_node_whose_evaluation_outlasts_the_timeout(nodes, caplog):
    def worker(comm):
        node, means = Node(comm), {}
        node.catch_up()
        for step in comm.steps(700, meet_every=20):
            node.step()
            if step % 20 == 0:
                idle(comm, 20 * (step == 20 and comm.node == 1))
                means[step] = [comm.average(scale * (comm.node == 1)).item() for scale in (6, 12)]
        return means, node.x.detach()

    results = simulate_open(worker, nodes, timeout=SHORT)
    assert results[0][0][20] == results[1][0][20] == results[0][0][40] == [0, 0]
    assert results[0][0][680] == results[1][0][680] == [6 / nodes, 12 / nodes]
    assert error({node: x for node, (_, x) in results.items()}) < 1e-20
    assert caplog.text.count("node 0: waited 4 s in average() for node 1, and goes on without it") == 1


@pytest.mark.parametrize("stays", [True, False])
def test_after_the_loop_such_a_node_gets_the_others_mean_or_an_error_but_never_its_own_value(stays):
    def worker(comm):
        Node(comm).train(20)
        idle(comm, 20 * comm.node)
        try:
            return comm.average(5 + comm.node).item()
        except CommunicationError as failure:
            return str(failure)
        finally:
            idle(comm, 30 * stays)

    first, late = simulate_open(worker, 2, timeout=SHORT).values()
    assert first == 5 and (late == 5 if stays else "the others had given up waiting for it" in late)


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


def test_a_mean_waits_for_a_node_that_is_linked_but_has_yet_to_introduce_itself():
    def worker(comm):
        member = comm._network.member
        member.driver.wait(lambda: member.peer.links, 5)
        return comm.average(comm.node).item()

    assert simulate_open(worker, 2, delay=0.02, events=[(2, "start", 1)]) == {0: 0.5, 1: 0.5}
