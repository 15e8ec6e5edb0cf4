"""Ranks that disagree all raise, before any payload, and say who differs in what."""

import functools
import pickle
import re
import sys
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import torchgt
from tests.support.harness import run_ranks
from tests.support.loops import REPRESENTATIVES, accepted, assert_close, backward_of, build, flat, mlp, train
from tests.support.stepping import take_step
from torchgt.comm._protocol._roll_call import roll_call
from torchgt.comm._transports._base import ROLL_CALL_TAG, Transport

pytestmark = pytest.mark.alone

SIZE, ODD = 5, 3  # node 3 is the one that differs. On a ring, nodes 0 and 1 are not its neighbors
OTHERS = "nodes 0, 1, 2, 4"
NEVER = timedelta(hours=1)  # longer than the harness waits: these errors need no timeout


def ring(**options):
    return torchgt.DistributedCommunicator("ring", **{"timeout": NEVER, **options})


def message_of(action):
    with pytest.raises(torchgt.CommunicationError) as caught:
        action()
    return str(caught.value)


class Traffic(TorchDispatchMode):
    """Every operation that reaches a process group, with the peer and tag of point-to-point ones."""

    def __init__(self):
        super().__init__()
        self.collectives, self.messages = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("send.default", "recv_.default"):
            self.messages.append(args[2:4])
        elif function.namespace == "c10d":
            self.collectives.append(function.__name__)
        return function(*args, **kwargs or {})


# What node 3 has, what the others have, and what the message must say.
FIRST_STEPS = {
    "size": ({"shapes": [(2, 3), (5,)]}, {}, f"shape of parameter 1 ((4,) on {OTHERS}; (5,) on node 3)"),
    "shape of equal size": ({"shapes": [(3, 2), (4,)]}, {}, "shape of parameter 0"),
    "order": ({"shapes": [(4,), (2, 3)]}, {}, "shape of parameter 0"),
    "one more parameter": ({"shapes": [(2, 3), (4,), (0,)]}, {}, f"parameter 2 (none on {OTHERS}"),
    "dtype": ({"dtype": torch.float64}, {}, "dtype of parameter 0"),
    "dtype of equal size": ({"dtype": torch.float16}, {"dtype": torch.bfloat16}, "torch.float16 on node 3"),
    "method": ({"method": "GTAdam"}, {}, f"method (GTSGD on {OTHERS}; GTAdam on node 3)"),
    "option": ({"adapt_then_combine": True}, {}, "adapt_then_combine"),
    "anchor": ({"method": "GTSVRG", "anchor": "average"}, {"method": "GTSVRG"}, "anchor"),
    "links": ({"topology": "path"}, {}, "topology"),
    "weights": ({"topology": (torchgt.topology.ring(SIZE).matrix() + torch.eye(SIZE)) / 2}, {}, "topology"),
    "schedule": ({"topology": None}, {}, "topology"),
    "step": ({"resume_at": 7}, {"resume_at": 6}, f"step (6 on {OTHERS}; 7 on node 3)"),
}


def first_step(method="GTSGD", shapes=((2, 3), (4,)), dtype=None, topology="ring", resume_at=0, **options):
    params = [torch.ones(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    optimizer = build(
        method, params, comm=torchgt.DistributedCommunicator(topology, timeout=NEVER), **options
    )
    saved = optimizer.state_dict()
    saved["torchgt"]["step"] = resume_at
    optimizer.load_state_dict(saved)
    with Traffic() as traffic:
        message = message_of(lambda: take_step(optimizer, lambda: sum(map(torch.sum, params)).backward(), 0))
    untouched = all((param == 1).all() for param in params)
    return SimpleNamespace(message=message, tags={tag for _, tag in traffic.messages}, untouched=untouched)


def freeze(model, optimizer):
    model[0].bias.requires_grad_(False)


def add_a_group(model, optimizer):
    optimizer.add_param_group({"params": [torch.zeros(2, dtype=torch.float64, requires_grad=True)]})


def load(model, optimizer):
    optimizer.load_state_dict(optimizer.state_dict())


# What node 3 alone does before step 3, and in what loop.
MID_RUN = {
    "frozen": (freeze, {}),
    "frozen, two rounds": (freeze, {"adapt_then_combine": True}),
    "frozen, no overlap": (freeze, {"overlap": False}),
    "frozen, on a schedule": (freeze, {"topology": None}),
    "frozen, logging every step": (freeze, {"logs": True}),
    "frozen, logging on a schedule": (freeze, {"logs": True, "topology": None}),
    "added": (add_a_group, {}),
    "loaded": (load, {}),
}


def mid_run(comm, change, logs=False, **options):
    model = mlp()
    optimizer = build("GTSGD", model.parameters(), comm=comm, **options)
    for k in range(20):
        if (comm.node, k) == (ODD, 3):
            change(model, optimizer)
        try:
            before = flat(model)
            take_step(optimizer, backward_of(model, comm.node), k)
            before = flat(model)
            if logs:
                comm.average(k)
        except torchgt.CommunicationError as error:
            return SimpleNamespace(message=str(error), step=k, untouched=torch.equal(flat(model), before))
    raise AssertionError("the change went unnoticed")


CALLS = {
    "average": lambda comm, state, folder: comm.average(1.0),
    "broadcast": lambda comm, state, folder: torchgt.broadcast(state["model"], comm),
    "save_checkpoint": lambda comm, state, folder: torchgt.save_checkpoint(folder, state, comm=comm),
    "close": lambda comm, state, folder: comm.close(),
}


def unequal_steps(comm, call, odd_steps, folder=None, logs=False):
    """The others take 6 steps."""
    model = mlp()
    state = {"model": model, "optimizer": build("GTSGD", model.parameters(), comm=comm)}

    def script():
        for k in range(odd_steps if comm.node == ODD else 6):
            take_step(state["optimizer"], backward_of(model, comm.node), k)
            if logs:
                comm.average(k)
        CALLS[call](comm, state, folder)

    return message_of(script)


def harmless_differences(comm):
    """Neither changes the messages."""
    model = mlp()
    optimizer = build("GTSGD", model.parameters(), comm=comm, lr=0.01 * comm.node, overlap=comm.node != ODD)
    train(optimizer, backward_of(model, comm.node))
    return comm.average(flat(model))


def normal_steps(rank, method, two_rounds):
    model = mlp()
    optimizer = build(
        method, model.parameters(), comm=ring(), **accepted(method, adapt_then_combine=two_rounds)
    )
    train(optimizer, backward_of(model, rank), 1)
    with Traffic() as traffic:
        train(optimizer, backward_of(model, rank), 5, first=1)
    return traffic.collectives, traffic.messages


def forbid_unpickling(patch):
    """Refuse what torch's object collectives use, and note each class that any other unpickler loads."""

    def refuse(*args, **options):
        raise AssertionError("something was unpickled")

    for owner, name in [(dist.distributed_c10d, "_unpickler"), (pickle, "loads")]:
        patch.setattr(owner, name, refuse)
    classes_loaded = []
    sys.addaudithook(lambda event, args: event == "pickle.find_class" and classes_loaded.append(args))
    return classes_loaded


def every_scenario(rank, folder):
    results, odd = {}, rank == ODD
    patch = pytest.MonkeyPatch()
    classes_loaded = forbid_unpickling(patch)
    for name, (ours, theirs, _) in FIRST_STEPS.items():
        results[name] = first_step(**ours if odd else theirs)
    for call in CALLS:
        results[call] = [unequal_steps(ring(), call, steps, folder) for steps in (5, 7)]
    results["close far apart"] = [unequal_steps(ring(), "close", steps) for steps in (1, 12)]
    results["average of another shape"] = message_of(
        lambda: ring().average(torch.ones((2, 3)[:: 1 - 2 * odd]))
    )
    results["broadcast of another dtype"] = message_of(
        lambda: torchgt.broadcast(mlp(torch.float32 if odd else torch.float64), ring())
    )
    results["another call"] = message_of(
        lambda: CALLS["broadcast" if odd else "average"](ring(), {"model": mlp()}, None)
    )
    everyone = torchgt.DistributedCommunicator("complete", timeout=NEVER)
    results["mix of another shape"] = message_of(lambda: everyone.mix(torch.ones(2 + odd)))
    results["harmless"] = harmless_differences(ring())
    results["normal"] = [
        normal_steps(rank, method, two) for method in REPRESENTATIVES for two in (False, True)
    ]
    with Traffic() as traffic:
        ring().average(1.0)
    results["an average's traffic"] = traffic.collectives

    # These may end with a group's connections closed, so each has its own.
    for name, (change, options) in MID_RUN.items():
        options = dict(options)
        topology = options.pop("topology", "ring")
        comm = torchgt.DistributedCommunicator(topology, group=dist.new_group(), timeout=NEVER)
        results[name] = mid_run(comm, change, **options)
    results["close while others log"] = unequal_steps(ring(group=dist.new_group()), "close", 4, logs=True)
    impatient = ring(group=dist.new_group(), timeout=timedelta(seconds=4))
    dist.barrier()
    results["timeout"] = unequal_steps(impatient, "average", 2)
    dist.barrier()

    with pytest.raises(AssertionError, match="unpickled"):
        dist.all_gather_object([None] * SIZE, rank)
    patch.undo()
    return results | {"classes loaded": list(classes_loaded)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture(scope="module")
def ranks(folder):
    results = run_ranks(every_scenario, SIZE, folder, timeout=120)
    return {name: [result[name] for result in results] for name in results[0]}


@pytest.mark.parametrize("name", FIRST_STEPS)
def test_a_difference_at_the_first_step_is_named_on_every_rank_before_any_payload(ranks, name):
    for outcome in ranks[name]:
        assert FIRST_STEPS[name][2] in outcome.message
        assert f"on {OTHERS}; " in outcome.message and "on node 3)" in outcome.message
        assert outcome.tags == {ROLL_CALL_TAG} and outcome.untouched
    if name != "one more parameter":
        assert ranks[name][0].message.count("on node 3") == 1  # nothing else is blamed


def assert_caught(outcomes, name):
    what = f"the frozen parameters (none on {OTHERS}; parameter 1 on node 3). Freeze"
    if name == "added":
        what = f"the shape of parameter 4 (none on {OTHERS}; (2,) on node 3)"
    elif name == "loaded" or "logging" in name:
        what = "since a load, or since parameters were frozen or added) after 3 steps on node 3"
    assert all(what in outcome.message and outcome.untouched for outcome in outcomes)
    # With no collective, the news travels a link a step, and on a schedule a link must wait for its turn.
    steps = [outcome.step for outcome in outcomes]
    if name == "frozen, on a schedule":
        assert sorted(steps)[:2] == [3, 4] and max(steps) <= 6
    else:
        assert steps[ODD] == 3 and max(steps[2], steps[4]) <= 4 and max(steps) <= 5


@pytest.mark.parametrize("name", MID_RUN)
def test_a_change_on_one_node_alone_is_caught_within_two_steps_and_named_on_every_rank(ranks, name):
    assert_caught(ranks[name], name)


@pytest.mark.parametrize("name", MID_RUN)
def test_a_change_on_one_node_alone_is_caught_alike_in_simulate(name):
    change, options = MID_RUN[name][0], dict(MID_RUN[name][1])
    topology = torchgt.topology.as_topology(options.pop("topology", "ring") or "one_peer_exponential", SIZE)
    assert_caught(torchgt.simulate(functools.partial(mid_run, change=change, **options), topology), name)


@pytest.mark.parametrize("call", CALLS)
def test_unequal_step_counts_raise_at_the_next_joint_call(ranks, call):
    for messages in ranks[call]:
        for steps, message in zip((5, 7), messages, strict=True):
            assert (
                re.search(rf"6\]? on {OTHERS}; \[?{steps}\]? on node 3", message)
                and "even_batches" in message
            )


def test_a_refused_save_writes_nothing(ranks, folder):
    assert list(folder.iterdir()) == []


def test_close_ends_the_wait_of_nodes_that_have_many_steps_to_go(ranks):
    for fewer, more in ranks["close far apart"]:
        assert "close() after 1 step on node 3" in fewer and "even_batches" in fewer
        assert "after 7 steps on node 3" in more and f"close() after 6 steps on {OTHERS}" in more
    for message in ranks["close while others log"]:
        assert "close() after 4 steps on node 3" in message and "average() after 5 steps" in message


def test_step_counts_that_are_far_apart_otherwise_end_by_timeout(ranks):
    assert all("even_batches" in message for message in ranks["timeout"])
    assert any("timeout of 4 s" in message for message in ranks["timeout"])


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("average of another shape", "(3, 2) on node 3"),
        ("broadcast of another dtype", "torch.float32 on node 3"),
        ("another call", "broadcast() after 0 steps on node 3"),
        ("mix of another shape", "node 3"),
    ],
)
def test_other_calls_compare_their_arguments_too(ranks, name, what):
    assert all(what in message for message in ranks[name])


def test_the_group_works_after_those_errors_and_options_that_change_no_message_may_differ(ranks):
    assert_close(ranks["harmless"], torchgt.simulate(harmless_differences, torchgt.topology.ring(SIZE)))


def test_a_normal_step_uses_no_collective_and_reaches_neighbors_only(ranks):
    for rank, runs in enumerate(ranks["normal"]):
        for collectives, messages in runs:
            assert collectives == []
            assert {peer for peer, _ in messages} == {(rank - 1) % SIZE, (rank + 1) % SIZE}
    assert ranks["an average's traffic"] == [["allreduce_.default"]] * SIZE  # so one would have been seen


def test_nothing_from_a_peer_is_unpickled(ranks):
    # All the scenarios above ran with unpickling forbidden. This covers the code that they do not reach.
    assert ranks["classes loaded"] == [[]] * SIZE
    pattern = (
        r"pickle\.(load|Unpickler)|from pickle|weights_only=False|(gather|scatter|broadcast|send|recv)_object"
    )
    sources = Path(torchgt.__file__).parent.rglob("*.py")
    # An executor's process unpickles the runs of its own user's sweep, which has no peers.
    assert [path.name for path in sources if re.search(pattern, path.read_text())] == ["_running.py"]


@pytest.mark.parametrize(
    "text", [b"\x80\x04N.", b"[1]", b"{}", None], ids=["binary", "list", "empty", "huge"]
)
def test_a_peer_that_sends_no_description_is_a_clear_error(text):
    class Confused(Transport):
        size, calls = 2, 0

        def all_gather(self, data):
            self.calls += 1
            card = (b"\xff" if text is None else b"\0") * len(data)
            return {0: data, 1: card if self.calls == 1 else text.ljust(len(data))}

    with pytest.raises(torchgt.CommunicationError, match="garbled"):
        roll_call(Confused(), {"call": "average", "steps taken": []}, (b"", b""), str)
