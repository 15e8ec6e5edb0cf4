"""Members over real sockets on loopback, each in a thread."""

import contextlib
import itertools
import json
import logging
import threading
import time
from functools import partial

import pytest
import torch
import zmq

import torchgt
from tests.support.consortium import Group
from tests.support.open_network import Node, addresses, connect, error, eventually, in_threads, loco
from torchgt import CommunicationError
from torchgt.__main__ import main
from torchgt.comm._p2p.consortium._key_files import read_private
from torchgt.comm._p2p.protocol import _messages
from torchgt.comm._p2p.protocol._messages import Card, Cards, Hello, decode, encode, new_id

pytestmark = pytest.mark.alone


@pytest.fixture
def group(tmp_path):
    return Group(tmp_path)


@pytest.fixture
def status(group, capsys):
    def ask():
        main(["status", str(group.file()), "--key", str(group.key(0)), "--json"])
        return json.loads(capsys.readouterr().out)

    return ask


@pytest.mark.parametrize(
    ("kind", "sites"), [(torchgt.GTSGD, None), (loco, [0])], ids=["all files", "one file"]
)
def test_a_removed_member_is_shut_out_and_the_rest_reach_their_own_optimum(
    group, kind, sites, status, caplog
):
    del group.members[1]["address"]
    group.write()
    is_out = threading.Event()
    caplog.set_level(logging.INFO, "torchgt")

    def stay(number):
        with group.join(number, min_nodes=3) as comm:
            (node := Node(comm, kind)).catch_up()
            for step in itertools.count():
                node.step()
                time.sleep(0.002)
                if step == 50 and number == 0:
                    group.write([0, 1], sites)
                if is_out.is_set():
                    break
            eventually(lambda: comm.present == [0, 1])
            comm.average(0.0)
            x = node.train(900, 0.001)
            assert comm.average(number) == 0.5 and comm.covered == [0, 1]
            if number == 0:
                group.write(sites=[2])
                with pytest.raises(
                    CommunicationError, match=r"west \(node 2\) was not admitted.*lacks this site"
                ):
                    group.join(2, 1.5)
                assert [row["name"] for row in status() if row["present"]] == ["north", "south"]
            comm.average(0.0)
            return x

    def go():
        try:
            with group.join(2, min_nodes=3) as comm, pytest.raises(CommunicationError, match="members file"):
                (node := Node(comm, kind)).catch_up()
                for _ in range(5000):
                    node.step()
                    time.sleep(0.002)
        finally:
            is_out.set()

    *results, _ = in_threads(partial(stay, 0), partial(stay, 1), go)
    assert error(dict(enumerate(results))) < (1e-4 if kind is loco else 1e-16)
    # If west is the first to read its own file, it leaves before the others know why.
    reasons = ["is no longer in the members file", *["has left"] * (sites is None)]
    assert any(f"north (node 0): west (node 2) {reason}" in caplog.text for reason in reasons)


def test_a_member_is_added_with_no_restart_and_checkpoints_of_the_smaller_group_load(group, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    group.write([0, 1])
    options = {"compressor": torchgt.compression.Quantize(8)}
    with group.join(0) as first, group.join(1) as second:
        nodes = [Node(comm, **options) for comm in (first, second)]
        in_threads(*(partial(node.train, 5) for node in nodes))
        torchgt.save_checkpoint(tmp_path / "saved", nodes[0].state)
        group.write()
        with group.join(2) as third:
            assert Node(third, **options).catch_up() == 5 and not list(third.steps(5))
            assert (
                in_threads(*(partial(each.average, each.node) for each in (first, second, third))) == [1] * 3
            )
    with group.join(0) as comm:
        torchgt.load_checkpoint(tmp_path / "saved", (node := Node(comm, **options)).state)
        assert comm.num_nodes == 3 and node.catch_up() == 5 and torch.equal(node.x, nodes[0].x)
    saved = b"".join(path.read_bytes() for path in tmp_path.glob("saved/**/*.pt"))
    for key in read_private(group.key(0)), group.key(0).read_bytes().split()[-1][-48:]:
        assert key not in saved and key.decode() not in caplog.text + repr(vars(comm._network.member.driver))


def test_status_shows_each_member_and_files_that_differ_are_named(group, status, caplog):
    assert [(row["present"], row["step"]) for row in status()] == [(False, None)] * 3
    group.members[2]["name"] = "far west"
    group.write(sites=[1])
    with group.join(0) as first, group.join(1) as second:
        in_threads(*(partial(Node(comm).train, 60, 0.02) for comm in (first, second)))
        eventually(
            lambda: "north (node 0): its members file differs from that of south (node 1)" in caplog.text
        )
        north, south, west = status()
        assert first.present == [0, 1] and first._network.member.roster.most == 2
    assert (north["node"], north["name"], north["present"], north["step"], north["notes"]) == (
        0,
        "north",
        True,
        60,
        [],
    )
    assert all(north[name] > 0 for name in ("steps_per_second", "bits_per_second", "delay_seconds"))
    assert south["notes"] == ["its members file differs from this one"]
    assert (
        not west["present"] and "has not joined" in west["notes"][0] and "nothing listens" in west["notes"][0]
    )


def test_a_site_with_an_outdated_file_cannot_drive_a_member_out(group):
    group.write([0, 2], sites=[2])
    with group.join(0) as first, group.join(1) as second:
        with pytest.raises(CommunicationError, match="the run includes node 1 with a key that this site's"):
            group.join(2, 1.5)
        assert first.present == second.present == [0, 1]


def test_on_a_link_no_member_can_pose_as_another(group):
    def answers(*frames):
        with zmq.Context() as context, context.socket(zmq.DEALER) as caller:
            caller.linger, caller.curve_secretkey = 0, read_private(group.key(1))
            caller.curve_publickey = zmq.curve_public(read_private(group.key(1)))
            caller.curve_serverkey = zmq.curve_public(read_private(group.key(0)))
            caller.connect(f"tcp://{group.members[0]['address']}")
            found = set()
            for frame in frames:
                caller.send(frame)
            while len(found) < 2 + len(frames) and caller.poll(200 if found else 500):
                found.add(type(decode(caller.recv())[0]).__name__)
            return found

    def hello(node, of):
        return encode(Hello(_messages.PROTOCOL, new_id(of, 2**40), node, 1000, "none", time.time(), ""))

    with group.join(0) as comm:
        assert answers(hello(2, 2)) == {"Exclusion"} and answers(hello(1, 2)) == set()
        own, key = comm._network.member.roster.id, comm._network.member.roster.register.members[2].key
        for node in 1, 2:
            card = Card(new_id(1, 2**40), node, 0.0, term=1, links=(own,), key=key)
            assert answers(hello(1, 1), encode(Cards(), card.line)) >= {"Welcome", "Goodbye"}
        assert comm.present == [0]


def test_below_its_quorum_a_node_waits_says_for_whom_and_goes_on_or_raises(group, caplog, status):
    group.write(quorum=2)

    def stay():
        with group.join(0, 6) as comm:
            (node := Node(comm)).catch_up()
            for _ in comm.steps(60):
                assert comm.present != [0] or len(steps) > 15
                steps.append(node.step())
                time.sleep(0.01)
            return comm.average(0.0).item(), comm.covered

    def come_and_go():
        with group.join(1) as comm:
            (node := Node(comm)).catch_up()
            for _ in itertools.takewhile(lambda step: step < 20, comm.steps(60)):
                node.step()
                time.sleep(0.01)
        eventually(
            lambda: "a quorum of 2 with 1 present. Missing: south (node 1), west (node 2)" in caplog.text
        )
        assert len(steps) < 45 and "waiting for a quorum of 2" in status()[0]["notes"]
        with group.join(2) as comm:
            Node(comm).train(60, 0.01)
            comm.average(1.0)

    steps = []
    assert in_threads(stay, come_and_go)[0] == (0.5, [0, 2])
    assert "average() covers north (node 0), west (node 2), and not south (node 1)" in caplog.text
    with connect(0, 3, 1, listen="127.0.0.1:0", quorum=2) as comm:
        for call in Node(comm).catch_up, partial(comm.average, 1.0):
            with pytest.raises(
                CommunicationError, match=r"waited 1 s for a quorum of 2.*Missing: nodes 1, 2"
            ):
                call()


def test_an_average_names_the_member_that_it_waits_for(group, caplog):
    def late(comm):
        eventually(lambda: "north (node 0): is waiting in average() for south (node 1)" in caplog.text)
        return comm.average(3.0)

    with group.join(0, 3) as first, group.join(1) as second:
        assert in_threads(partial(first.average, 1.0), partial(late, second)) == [2, 2]


def test_runs_of_different_names_never_merge_nor_do_their_checkpoints(group, tmp_path):
    (seed,) = addresses(1)
    with connect(0, 2, listen=seed, run="a") as first:
        (node := Node(first)).train(3)
        torchgt.save_checkpoint(tmp_path / "a", node.state)
        with pytest.raises(CommunicationError, match="it is in the run 'a', and this node in 'b'"):
            connect(1, 2, peers=[seed], run="b")
    with connect(0, 2, run="b") as comm:
        with pytest.raises(ValueError, match="is from the run 'a'"):
            torchgt.load_checkpoint(tmp_path / "a", (other := Node(comm)).state)
        assert not other.x.any()
        torchgt.load_checkpoint(tmp_path / "a", other.state, regroup=True)
        assert other.catch_up() == 3 and torch.equal(other.x, node.x)
    group.write(sites=[1], run="b")
    with group.join(0) as first, pytest.raises(CommunicationError, match="it is in the run ''"):
        group.join(1, 1)


def test_a_member_with_a_loopback_number_listens_there_alone(group):
    with group.join(0) as comm, contextlib.closing(comm):
        assert {host for host, _ in comm._network.member.driver._ends.own} == {"127.0.0.1"}
