"""Whatever bytes or messages come, a node raises nothing but the parser's own error, and its run goes on."""

import contextlib
import dataclasses
import json
import random
import tracemalloc
import typing
import warnings
from datetime import timedelta

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgt
from tests.support.open_network import Node, idle, loco
from torchgt._utils import _trees
from torchgt.comm._p2p.protocol import _connection, _messages
from torchgt.comm._p2p.protocol._messages import KINDS, Malformed, decode, encode

fuzz = settings(max_examples=300, deadline=None, derandomize=True, database=None)
WORDS = ["", "odd", "node-1:7000", "+average 0", "1first 0", "&gather 0"]


def values(kind):
    if items := typing.get_args(kind):
        return (
            st.lists(values(items[0]), max_size=3).map(tuple)
            if ... in items
            else st.tuples(*map(values, items))
        )
    return {
        bool: st.booleans(),
        int: st.integers(-1, 2) | st.just(2**61),
        float: st.floats(-9, 9),
        str: st.sampled_from(WORDS),
    }[kind]


messages = st.one_of(
    st.builds(kind, *(values(field.type) for field in dataclasses.fields(kind))) for kind in KINDS
)
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
names = st.sampled_from([*(kind.__name__ for kind in KINDS), "tensor", "dict", "set", "float32", "load"])
trees = st.recursive(leaves | names, lambda inner: st.lists(inner, max_size=5), max_leaves=12)


def framed(header, width=4):
    return len(text := json.dumps(header).encode()).to_bytes(width, "little") + text


@fuzz
@given(messages, st.binary(max_size=9), st.data())
def test_a_message_comes_back_and_a_damaged_one_is_malformed_or_another_valid_one(message, payload, data):
    frame = bytearray(encode(message, payload))
    with contextlib.suppress(_messages.OtherProtocol):
        assert decode(bytes(frame)) == (message, payload)
    start = data.draw(st.integers(0, len(frame) - 1))
    frame[start : start + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    with contextlib.suppress(Malformed):
        damaged, _ = decode(bytes(frame))
        assert decode(encode(damaged))[0] == damaged


@fuzz
@given(
    st.binary(max_size=40)
    | st.builds(lambda name, rest: framed([name, *rest]), names, st.lists(trees, max_size=8))
)
def test_any_frame_is_malformed_or_a_valid_message(frame):
    with contextlib.suppress(Malformed):
        message, _ = decode(frame)
        assert decode(encode(message))[0] == message


@pytest.mark.parametrize(
    "header",
    [
        b"[" * 100_000,
        b'["Request",1' + b"0" * 5000 + b"]",
        b'["Request",true]',
        b'["Refusal","\\u001b[2J"]',
        b'["Welcome","a",0,NaN,""]',
    ],
    ids=["deep", "huge number", "wrong type", "terminal escape", "NaN"],
)
def test_these_are_malformed(header):
    with pytest.raises(Malformed):
        decode(len(header).to_bytes(4, "little") + header)


@fuzz
@given(trees | st.tuples(st.just("tensor"), names, trees, trees), st.binary(max_size=32))
def test_a_state_unpacks_to_plain_values_or_is_a_value_error(tree, body):
    with contextlib.suppress(ValueError):
        unpacked = _trees.unpack(np.frombuffer(bytearray(framed(tree, 8) + body), np.uint8))
        assert _trees.pack(unpacked)


def test_a_state_comes_back_and_tied_tensors_travel_once():
    tied = torch.randn(100, 50).T
    tree = {
        ("a", 1): [tied, tied.detach(), torch.tensor(3), torch.ones(0, 2).bfloat16()],
        "b": (None, 1.5, {2: "x"}),
    }
    data = np.concatenate(_trees.pack(tree))
    back = _trees.unpack(data)
    torch.testing.assert_close(back["a", 1], tree["a", 1], rtol=0, atol=0)
    assert back["b"] == tree["b"] and len(data) < 1.1 * tied.nbytes


@settings(fuzz, max_examples=60)
@given(st.lists(st.tuples(messages, st.binary(max_size=2)), max_size=6))
def test_a_member_that_talks_nonsense_does_not_stop_the_others(nonsense):
    def worker(comm):
        node = Node(comm)
        node.catch_up()
        if comm.node == 2:
            peer = comm._network.member.peer
            for link in peer.links.values():
                for message, payload in nonsense:
                    peer.driver.send(link.handle, encode(message, payload))
            return idle(comm, 0.3)
        for _ in range(8):
            node.step()
        return bool(node.x.isfinite().all())

    assert torchgt.simulate_open(worker, 3) == {0: True, 1: True, 2: None}


def damaged(frame, draws):
    """A real frame, with one field or its payload replaced. Such frames get far deeper than random ones."""
    message, payload = decode(frame)
    if type(message) is _messages.Cards:
        return encode(
            message, *(damaged(encode(card), draws)[4:] + b"\n" for card in _messages.cards_in(payload))
        )
    if not (fields := dataclasses.fields(message)) or (payload and draws.random() < 0.3):
        return encode(message, draws.randbytes(len(payload) + draws.choice([0, 0, 1])))

    def other(value):
        if isinstance(value, tuple):
            return tuple(draws.choice([each, other(each)]) for each in value)
        choices = {bool: [not value], float: [0.0, -1.0, 1e308, 5e-324], str: WORDS}.get(type(value))
        return draws.choice(choices or [-1, 0, 1, value + 1, 2**30, 2**61])

    name = draws.choice(fields).name
    return encode(dataclasses.replace(message, **{name: other(getattr(message, name))}), payload)


def survives_damaged_frames(seed):
    """A node may be told to leave, or refuse what it has been led to compute. Nothing else may stop it."""
    draws, kind = random.Random(seed), [torchgt.GTSGD, loco, compact][seed % 3]

    def worker(comm):
        driver = comm._network.member.driver
        if comm.node == 1:
            send = driver.send
            driver.send = lambda to, frame: send(to, damaged(frame, draws) if draws.random() < 0.1 else frame)
        node = Node(comm, kind)
        schedule = torch.optim.lr_scheduler.StepLR(node.optimizer, 5)
        with contextlib.suppress(torchgt.CommunicationError, FloatingPointError):
            torchgt.catch_up(node.state | {"schedule": schedule}, comm)
            for step in comm.steps(16, meet_every=8):
                node.step()
                schedule.step()
                if step % 8 == 0:
                    torchgt.consensus_error([node.x], comm)
        return comm._network.member.peer.failure

    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            failures = torchgt.simulate_open(
                worker, 3, events=[(0.4, "start", 2)], timeout=timedelta(seconds=4)
            )
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()
    assert all(each is None or isinstance(each, torchgt.CommunicationError) for each in failures.values())


def compact(params, **options):
    return torchgt.GTAdamW(params, **options, compressor=torchgt.compression.Compact())


@pytest.mark.parametrize("seed", range(12))
def test_damaged_frames_of_a_real_run_crash_no_node_and_claim_little_memory(seed):
    survives_damaged_frames(seed)


def test_a_parcels_announced_size_and_unread_answers_take_no_memory():
    link = _connection.Connection(0, None, "", "", 0.0)
    link.begin(_messages.Part(2**33, "", (0, 0, 0), "+", ()), 2**34)
    for _ in range(17):
        assert link.fill(memoryview(b"x" * _messages.CHUNK)) is None
    assert len(link.incoming.data) == 2**26 and (link.incoming.data[: link.incoming.filled] == ord("x")).all()
    with pytest.raises(Malformed, match="more requests"):
        for _ in range(2000):
            link.note(_messages.Chunk(), 0.0)
            link.post(_messages.Request(0), [])


def test_what_waits_for_a_frozen_neighbor_is_bounded():
    def worker(comm):
        x = torch.zeros(3_000_000, requires_grad=True)
        optimizer, most = torchgt.GTSGD([x], comm=comm), 0
        for _ in comm.steps(12):
            optimizer.step()
            for link in comm._network.member.peer.links.values():
                assert len(link.under_way()) <= 2 and len(link.inbox) <= 2
                most = max(most, len(link.handle.other.coming))
        return most

    most = torchgt.simulate_open(worker, 3, events=[(0.25, "freeze", 2)])[0]
    assert abs(most - _connection.WINDOW) < 10  # some came before it froze, and heartbeats need no room
