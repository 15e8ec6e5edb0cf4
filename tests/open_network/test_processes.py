"""Real processes that are killed, frozen and started again."""

import os
import signal
import time

import pytest
import torch
from _open.crew import assembled

import torchgt
from tests.support.open_network import Node, error, eventually, loco

pytestmark = pytest.mark.alone


def work(site, steps, min_nodes, slow=None, listen=None):
    """It never calls close(): the end of the process must do."""
    comm = site.connect(6, min_nodes=min_nodes, listen=listen or site.addresses[site.node])
    node = Node(comm)
    site.report(start=node.catch_up())
    try:
        for step in comm.steps(steps):
            time.sleep(0.1 if site.node == slow else 0.01)
            node.step()
            site.report(step=step)
    except torchgt.CommunicationError as failure:
        return site.report(failure=str(failure))
    site.report(x=node.x.tolist())


def results(crew):
    crew.finish()
    return {each["node"]: torch.tensor(each["x"], dtype=torch.float64) for each in crew.reports("x")}


def test_with_a_node_ten_times_slower_and_the_first_nodes_death_and_return_the_optimum_is_exact():
    with assembled(5) as crew:
        for node in range(4):
            crew.start(node, work, 1000, 4, 1)
        crew.wait_for_step(30), crew.kill(0), crew.start(4, work, 1000, 2)
        crew.wait_for_step(80), crew.kill(2), crew.start(0, work, 1000, 2)
        final = results(crew)
        assert [each["start"] > 0 for each in crew.reports("start")] == [False] * 4 + [True] * 2
    assert sorted(final) == [0, 1, 3, 4] and error(final) < 1e-20


def test_a_frozen_node_that_wakes_returns_unless_its_place_has_been_taken():
    with assembled(4) as crew:
        for node in range(4):
            crew.start(node, work, 1000, 4)
        crew.wait_for_step(20), crew.freeze(2), crew.freeze(3)
        crew.running[-1] = crew.running[3]
        crew.start(3, work, 1000, 2, None, "127.0.0.1:0")
        crew.wait(lambda: len(crew.reports("start")) == 5)
        crew.wake(2), crew.wake(-1)
        final = results(crew)
        (failure,) = crew.reports("failure")
    assert "place of node 3 has been taken by another process" in failure["failure"]
    assert len(final) == 4 and error(final) < 1e-20


def with_a_child(site):
    comm = site.connect(min_nodes=2)
    if not (child := os.fork()):  # as a DataLoader's worker, which outlives a killed parent for a while
        time.sleep(20)
        os._exit(0)
    site.report(child=child, mean=comm.average(site.node).item())
    time.sleep(60)


@pytest.mark.parametrize("calls", [True, False], ids=["it calls", "it is called"])
def test_a_forked_child_keeps_neither_the_links_nor_the_port(calls):
    with assembled(2) as crew:
        crew.start(1, with_a_child)
        with crew.site(0).connect(min_nodes=2, **{"peers": []} if calls else {"listen": None}) as comm:
            assert comm.average(0) == 0.5
            crew.wait(lambda: crew.reports("child"))
            try:
                crew.kill(1)
                eventually(lambda: comm.present == [0], 3)
                crew.site(1).connect().close()
            finally:
                os.kill(crew.reports("child")[0]["child"], signal.SIGKILL)


def test_two_sites_that_only_dial_out_reach_one_model_with_gtloco():
    with assembled(3) as crew:
        for node in range(3):
            crew.start(node, dialing_out)
        assert error(results(crew)) < 1e-4  # from 20; simulated networks are run to the end


def dialing_out(site):
    comm = site.connect(min_nodes=3, **({"listen": None, "peers": site.addresses[:1]} if site.node else {}))
    x = Node(comm, loco).train(2000, pause=0.001)
    site.report(x=x.tolist())
