"""Joining over real sockets on loopback, with each node in a thread: addresses, places and strangers."""

import contextlib
import logging
import os
import pickle
import random
import select
import socket
import threading
from datetime import timedelta
from functools import partial

import pytest
import torch
import zmq

import torchgt
from tests.support.open_network import SECRET, Node, addresses, connect, error, eventually, in_threads
from torchgt import CommunicationError
from torchgt.comm._p2p.protocol import _addresses, _messages
from torchgt.comm._p2p.protocol._addresses import split
from torchgt.comm._p2p.protocol._zeromq import _keys, _sockets

pytestmark = pytest.mark.alone


def train(node, num_nodes, steps=500, **options):
    with connect(node, num_nodes, min_nodes=num_nodes, **options) as comm:
        x = Node(comm).train(steps, pause=0.002)
        assert comm.average(node) == (num_nodes - 1) / 2
        return x


def has_ipv6():
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        return probe.bind(("::1", 0)) is None


def test_every_site_can_use_the_same_list_and_on_loopback_a_user_need_give_no_secret():
    everyone = addresses(3)
    jobs = (partial(train, node, 3, listen=everyone[node], peers=everyone, secret=None) for node in range(3))
    assert error(dict(enumerate(in_threads(*jobs)))) < 1e-20


def test_nodes_that_only_dial_out_train_through_one_that_listens():
    (hub,) = addresses(1)
    jobs = (
        partial(train, node, 3, 900, **({"peers": [hub]} if node else {"listen": hub})) for node in range(3)
    )
    assert error(dict(enumerate(in_threads(*jobs)))) < 1e-20


@pytest.mark.parametrize(
    ("listen", "dial"), [("localhost", "localhost"), ("[::1]", "[::1]"), ("[::1]", "both.test")]
)
def test_host_names_and_ipv6(listen, dial, monkeypatch):
    if "::" in listen and not has_ipv6():
        pytest.skip("this machine has no IPv6")
    look_up, port = socket.getaddrinfo, split(addresses(1)[0])[1]
    both = [(0, 0, 0, "", ("127.0.0.1", 0)), (0, 0, 0, "", ("::1", 0))]
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *a, **k: both if host == "both.test" else look_up(host, *a, **k)
    )
    with connect(0, 2, listen=f"{listen}:{port}") as first, connect(1, 2, peers=[f"{dial}:{port}"]) as second:
        assert in_threads(partial(first.average, 1), partial(second.average, 2)) == [1.5, 1.5]


def test_nodes_learn_addresses_and_outlive_the_one_that_they_called_which_is_found_when_it_returns():
    (seed,) = addresses(1)
    with connect(0, 3, listen=seed) as first:
        one, two = (connect(node, 3, listen="127.0.0.1:0", peers=[seed]) for node in (1, 2))
        eventually(lambda: first.present == [0, 1, 2])
    with one, two:
        eventually(lambda: one.present == two.present == [1, 2])
        with connect(0, 3, listen=seed, min_nodes=3) as again:
            assert again.present == [0, 1, 2]


def test_a_held_place_is_refused_and_a_free_one_is_taken_at_once():
    (seed,) = addresses(1)
    with connect(0, 2, listen=seed) as first:
        with connect(1, 2, peers=[seed]) as holder:
            for node in (0, 1):
                with pytest.raises(
                    CommunicationError, match=f"place of node {node} is held by a process that answers"
                ):
                    connect(node, 2, peers=[seed])
            assert in_threads(partial(first.average, 1), partial(holder.average, 3)) == [2, 2]
        with connect(1, 2, peers=[seed]) as heir:
            assert heir.present == [0, 1]


def test_another_size_topology_or_protocol_is_refused_with_the_cause(monkeypatch):
    (seed,) = addresses(1)
    with connect(0, 3, listen=seed) as first:
        with pytest.raises(CommunicationError, match="it has num_nodes 3, and this node 4"):
            connect(1, 4, peers=[seed])
        with pytest.raises(CommunicationError, match="it has the topology none"):
            connect(1, 3, peers=[seed], topology="path")
        hello = _messages.Hello
        monkeypatch.setattr("torchgt.comm._p2p.protocol._peer.Hello", lambda version, *rest: hello(99, *rest))
        with pytest.raises(CommunicationError, match=r"it speaks protocol version \d, and this node 99"):
            connect(1, 3, peers=[seed])
        assert first.present == [0]


def test_waits_end_at_the_timeout_with_the_cause_and_leave_nothing_behind():
    seed, nobody = addresses(2)
    threads, descriptors = threading.active_count(), len(os.listdir("/dev/fd"))
    with pytest.raises(
        CommunicationError, match=f"could not reach any of its peers .{nobody}: nothing listens"
    ):
        connect(0, 2, 0.5, peers=[nobody])
    with pytest.raises(CommunicationError, match=r"waited 0\.5 s for 2 nodes, but found only node 0"):
        connect(0, 2, 0.5, listen=seed, min_nodes=2)
    with connect(0, 2, listen=seed) as comm, pytest.raises(CommunicationError, match="cannot listen on"):
        connect(1, 2, listen=seed)
    with pytest.raises(CommunicationError, match="has been closed"):
        comm.average(1)
    assert (threading.active_count(), len(os.listdir("/dev/fd"))) == (threads, descriptors)


class Relay:
    """Passes TCP on to an address, records it, and can break all connections."""

    def __init__(self, target):
        self.server, self.target = socket.create_server(("127.0.0.1", 0)), split(target)
        self.address, self.seen = f"127.0.0.1:{self.server.getsockname()[1]}", bytearray()
        self.breaks, self.is_on = threading.Event(), True
        self.thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.is_on = False
        self.thread.join(10)

    def _run(self):
        pairs = {}
        while self.is_on or pairs:
            if self.breaks.is_set() or not self.is_on:
                [each.close() for each in pairs], pairs.clear(), self.breaks.clear()
            for source in select.select([self.server, *pairs], [], [], 0.01)[0]:
                with contextlib.suppress(OSError):
                    if source is self.server:
                        near = source.accept()[0]
                        with contextlib.ExitStack() as unless_connected:
                            unless_connected.enter_context(near)
                            far = socket.create_connection(self.target)
                            unless_connected.pop_all()
                        pairs |= {near: far, far: near}
                        for each in (near, far):
                            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    elif data := source.recv(2**16):
                        self.seen += data
                        pairs[source].sendall(data)
                    else:
                        self.breaks.set()
        self.server.close()


@pytest.mark.parametrize("secret", [SECRET, None], ids=["given", "the user's own"])
def test_a_link_that_drops_returns_and_never_shows_its_traffic(secret):
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        for step in comm.steps(900, meet_every=50):
            node.step()
            if comm.node == 1 and step in (50, 100):
                relay.breaks.set()
            if step % 50 == 0:
                threading.Event().wait(0.4 * (step in (50, 100)))
                eventually(lambda: comm.present == [0, 1])
        return node.x.detach()

    with (
        Relay(inside := addresses(1)[0]) as relay,
        connect(0, 2, listen=inside, advertise=relay.address, secret=secret) as first,
        connect(1, 2, peers=[relay.address], secret=secret) as second,
    ):
        results = in_threads(partial(worker, first), partial(worker, second))
        assert first._network.member.peer.mail.generation >= 2
    assert error(dict(enumerate(results))) < 1e-20
    assert b"CURVE" in relay.seen and b"Update" not in relay.seen and SECRET.encode() not in relay.seen


def test_another_user_of_the_machine_cannot_join(home, monkeypatch):
    (seed,) = addresses(1)
    with connect(0, 2, listen=seed, secret=None) as first:
        monkeypatch.setenv("HOME", str(home / "another"))
        with pytest.raises(CommunicationError, match="it has another secret"):
            connect(1, 2, 1, peers=[seed], secret=None)
        assert first.present == [0]


def dealer(context, address, keys=None, own=None):
    result = context.socket(zmq.DEALER)
    result.linger = 0
    if keys:
        result.curve_serverkey, result.curve_secretkey = zmq.curve_public(keys.listener), own or keys.caller
        result.curve_publickey = zmq.curve_public(own or keys.caller)
    result.connect(f"tcp://{address}")
    return result


HELLO = _messages.encode(_messages.Hello(_messages.PROTOCOL, _messages.new_id(2, 0), 2, 3, "none", 0.0, ""))


def test_only_holders_of_the_secret_are_answered():
    (seed,), keys = addresses(1), _keys.from_secret(SECRET.encode())
    with connect(0, 3, listen=seed), zmq.Context() as context:
        callers = {
            "no encryption": dealer(context, seed),
            "another secret": dealer(context, seed, _keys.from_secret(b"x" * 32)),
            "the listener's public key alone": dealer(context, seed, keys, zmq.curve_keypair()[1]),
            "the secret": dealer(context, seed, keys),
        }
        for caller in callers.values():
            with contextlib.suppress(zmq.Again):
                caller.send(HELLO, zmq.NOBLOCK)
        assert callers["the secret"].poll(10_000)
        assert [name for name, caller in callers.items() if caller.poll(200)] == ["the secret"]
        [caller.close() for caller in callers.values()]
        with pytest.raises(CommunicationError, match="it has another secret"):
            connect(1, 3, 1, peers=[seed], secret=SECRET[::-1])


def test_strangers_and_nonsense_cost_the_run_nothing():
    (seed,), keys, draws = addresses(1), _keys.from_secret(SECRET.encode()), random.Random(0)
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(20, b"\0") + bytes(32)
    claims_a_terabyte = greeting + b"\x06" + (2**40).to_bytes(8, "big") + bytes(1000)

    def pester():
        with contextlib.ExitStack() as stack, zmq.Context() as context:
            for data in (
                b"",
                claims_a_terabyte,
                greeting + draws.randbytes(300),
                *(draws.randbytes(4**n) for n in range(10)),
            ):
                with contextlib.suppress(OSError):
                    stack.enter_context(socket.create_connection(split(seed), 5)).sendall(data)
            for frames in ([bytes(2**22)], [pickle.dumps(print)], [HELLO, HELLO], [HELLO[:-3]]):
                with dealer(context, seed, keys) as member:
                    member.send_multipart(frames)
                    assert not member.poll(100)

    with connect(0, 3, listen=seed) as first, connect(1, 3, peers=[seed]) as second:
        jobs = (partial(Node(comm).train, 400, 0.002) for comm in (first, second))
        *results, _ = in_threads(*jobs, pester)
        assert first.present == [0, 1] and first._network.member.peer.mail.generation == 0
    assert error(dict(enumerate(results))) < 1e-20


def test_the_secret_is_in_no_log_repr_or_checkpoint(tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("TORCHGT_SECRET", SECRET)
    (seed,) = addresses(1)
    with (
        caplog.at_level(logging.DEBUG),
        connect(0, 2, 3, listen=seed, secret=None) as comm,  # its step waits that long for the idle node
        connect(1, 2, peers=[seed]),
    ):
        node = Node(comm)
        node.step()
        torchgt.save_checkpoint(tmp_path, node.state)
        with pytest.raises(TypeError, match="cannot be pickled"):
            pickle.dumps(node.optimizer)
    (file,) = tmp_path.rglob("*.pt")
    shown = f"{comm!r} {vars(comm)} {node.optimizer!r} {caplog.text}".encode() + file.read_bytes()
    assert b"has joined" in shown and SECRET.encode() not in shown


def test_a_large_state_arrives_whole_while_its_donor_does_something_else():
    (seed,) = addresses(1)
    models = [torch.nn.Linear(2000, 2500) for _ in range(2)]
    with connect(0, 2, listen=seed) as first:
        torchgt.catch_up({"model": models[0]}, first)
        with connect(1, 2, peers=[seed]) as second:
            assert torchgt.catch_up({"model": models[1]}, second) == 0
    assert torch.equal(models[0].weight, models[1].weight)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"secret": "x" * 31}, ValueError, "at least 32 characters.*token_urlsafe"),
        ({"secret": "password" * 4}, ValueError, "not random.*token_urlsafe"),
        ({"listen": "0.0.0.0:7000"}, ValueError, "0.0.0.0 is not a loopback address.*TORCHGT_SECRET"),
        ({"peers": ["lab-a.example:7000"]}, ValueError, "lab-a.example is not a loopback address"),
        ({"peers": "127.0.0.1:7000"}, TypeError, "peers must be a list"),
        ({"peers": ["::1:7000"]}, ValueError, "a host and a port"),
        ({"listen": "127.0.0.1:70000"}, ValueError, "a host and a port"),
        ({"listen": 7000}, TypeError, "listen must be a string"),
        ({"advertise": "127.0.0.1:7000"}, ValueError, "advertise must be"),
        ({"node": 3}, ValueError, "node must be below num_nodes"),
        ({"min_nodes": 4}, ValueError, "only 3 places"),
        ({"min_nodes": 2}, ValueError, "can never meet another"),
        ({"timeout": 60}, TypeError, "timedelta"),
        ({"timeout": timedelta(0)}, ValueError, "positive"),
        ({"topology": "exponential", "num_nodes": 8}, ValueError, "two-way"),
    ],
)
def test_bad_arguments_are_refused_before_any_socket_opens(options, kind, words, monkeypatch):
    monkeypatch.setattr(_sockets, "Sockets", None)
    with pytest.raises(kind, match=words):
        torchgt.connect(**{"node": 0, "num_nodes": 3, **options})


def fake_dns(monkeypatch, names):
    look_up = socket.getaddrinfo

    def answer(host, *args, **options):
        return (
            [(0, 0, 0, "", (each, 0)) for each in names[host]]
            if host in names
            else look_up(host, *args, **options)
        )

    monkeypatch.setattr(socket, "getaddrinfo", answer)


def test_one_name_may_stand_for_several_nodes_even_before_dns_knows_them_all(monkeypatch):
    port, hosts = split(addresses(1)[0])[1], ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
    fake_dns(monkeypatch, names := {"all.test": hosts[:1]})
    with connect(0, 3, listen=f"{hosts[0]}:{port}", peers=[f"all.test:{port}"]) as first:
        names["all.test"] = [hosts[1], hosts[0]]  # it reaches itself first
        with connect(1, 3, listen=f"{hosts[1]}:{port}", peers=[f"all.test:{port}"]) as second:
            assert second.present == [0, 1]
        names["all.test"] = hosts
        with connect(2, 3, listen=f"{hosts[2]}:{port}"):
            eventually(lambda: first.present == [0, 2])


def test_a_node_listens_on_all_addresses_of_its_name(monkeypatch):
    port = split(addresses(1)[0])[1]
    fake_dns(monkeypatch, {"two.test": ["127.0.0.2", "127.0.0.3"], "own.test": ["127.0.1.1"]})
    with connect(0, 3, listen=f"two.test:{port}"), connect(1, 3, peers=[f"127.0.0.3:{port}"]) as second:
        assert second.present == [0, 1]
    assert _addresses.to_listen_on("own.test") == ["127.0.1.1"]
    monkeypatch.setattr(socket, "gethostname", lambda: "own")
    assert _addresses.to_listen_on("own.test") == ["0.0.0.0"]  # as Debian's /etc/hosts has it


def test_a_tunnel_whose_far_end_is_not_up_is_waited_for_and_not_taken_for_another_secret(monkeypatch, caplog):
    monkeypatch.setattr("torchgt.comm._p2p.training._member._REJECTED_SECONDS", 0.3)
    (inside,) = addresses(1)
    with Relay(inside) as relay:
        with pytest.raises(CommunicationError, match="as a tunnel does whose far end is not up"):
            connect(1, 2, 0.7, peers=[relay.address])

        def late():
            threading.Event().wait(1.5)
            return connect(0, 2, listen=inside, advertise=relay.address)

        first, second = in_threads(late, partial(connect, 1, 2, peers=[relay.address]))
        with first, second:
            assert second.present == [0, 1] and "secret" not in caplog.text
