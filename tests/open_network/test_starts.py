"""All nodes train one model, and a run that has been saved is never replaced by another."""

import pytest
import torch
from torch import nn

import torchgt
from tests.support.open_network import Node, error
from torchgt import CommunicationError, simulate_open


def run(comm, folder, steps, saves=lambda comm, step: step % 10 == 0):
    """The numbers of its steps, and its parameters or its error."""
    node, seen = Node(comm), []
    torchgt.load_checkpoint(folder, node.state)
    try:
        node.catch_up()
        for step in comm.steps(steps, meet_every=10):
            node.step(), seen.append(step)
            if saves(comm, step):
                torchgt.save_checkpoint(folder, node.state)
    except CommunicationError as failure:
        return seen, str(failure)
    return seen, node.x.detach()


@pytest.fixture
def old(tmp_path):
    """The folder of an earlier run, whose last checkpoint is from before step 11."""
    simulate_open(lambda comm: run(comm, tmp_path / "old", 15), 3, events=[(0, "kill", 0)])
    return tmp_path / "old"


def start(old, events, saves, steps=150):
    """Node 2 has the old run's checkpoint, and the others begin a run that is younger by the clock."""

    def worker(comm):
        comm._network.member.driver.date = lambda: comm.time + 5
        return run(comm, old, steps) if comm.node == 2 else run(comm, old.parent / "new", steps, saves)

    return simulate_open(worker, 3, events=events)


@pytest.mark.parametrize(
    ("events", "saver"),
    [
        ([(3, "start", 2)], 0),
        ([(2, "kill", 0), (3, "start", 2)], 0),
        ([(2.5, "cut", 2), (3, "start", 2), (6, "cut", [])], 1),
    ],
    ids=["in catch_up", "when the node that saved has gone", "after it has begun alone"],
)
def test_a_newcomer_with_another_runs_checkpoint_alone_gets_an_error(old, events, saver):
    results = start(old, events, lambda comm, step: comm.node == saver and step == 10, 250)
    _, failure = results.pop(2)
    assert "To join the run that is training" in failure and "To go on with this node's run" in failure
    assert all(seen == sorted(seen) and seen[0] == 0 for seen, _ in results.values())
    assert error({node: x for node, (_, x) in results.items()}) < 1e-9


def test_a_run_that_has_saved_nothing_goes_over_to_the_older_one(old):
    results = start(old, [(3, "start", 2)], lambda comm, step: False)
    assert results[2][0][0] == 11 and results[0][0] != sorted(results[0][0])
    assert error({node: x for node, (_, x) in results.items()}) < 1e-9


def test_a_saved_run_is_not_lost_to_an_older_one_that_has_saved_nothing(old):
    def worker(comm):
        if comm.node == 2:
            return run(comm, old, 30)
        comm._network.member.driver.date = lambda: comm.time - 5
        return run(comm, old.parent / "new", 30, lambda comm, step: False)

    results = simulate_open(worker, 3, events=[(1, "start", 2)])
    assert results[2][0] == [] and "never replaced" in results[2][1] and results[0][0][-1] == 29


def test_a_checkpoint_that_is_not_finite_is_offered_to_nobody(old):
    def worker(comm):
        node = Node(comm)
        torchgt.load_checkpoint(old, node.state)
        node.x.data[0] = torch.nan  # as an earlier release would have saved it
        node.catch_up()

    with pytest.raises(FloatingPointError, match="in the checkpoint that node 1 has loaded, 'x' holds NaN"):
        simulate_open(worker, 3, events=[(9, "start", [0, 2])])


def pair(seed):
    torch.manual_seed(seed)
    return nn.ParameterDict({"key": torch.randn(3), "query": torch.randn(3)})


@pytest.mark.parametrize("loop", ["steps", "range"])
def test_nodes_that_forget_to_catch_up_share_their_start_and_frozen_parameters(loop):
    def worker(comm):
        model = pair(comm.node)
        model["key"].requires_grad_(False)
        optimizer = torchgt.GTSGD(model.parameters(), lr=0.1, comm=comm)
        for _ in comm.steps(20) if loop == "steps" else range(20):
            optimizer.step()
        return model.state_dict()

    for state in simulate_open(worker, 3, events=[(1, "start", 2)]).values():
        torch.testing.assert_close(state, pair(0).state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("named", ["nothing", "the optimizer", "the model"])
@pytest.mark.parametrize("differs", [False, True])
def test_a_frozen_parameter_outside_the_optimizer_is_equal_or_copied_or_refused(named, differs):
    def worker(comm):
        model = pair(comm.node * differs)
        model["key"].requires_grad_(False)
        state = {"optimizer": torchgt.GTSGD([model["query"]], lr=0.1, comm=comm)}
        try:
            named == "nothing" or torchgt.catch_up(
                state | {"model": model} if "model" in named else state, comm
            )
            list(comm.steps(2))
        except CommunicationError as failure:
            return "refused" * ("frozen parameter key has other values" in str(failure))
        return "equal" * torch.equal(model["key"], pair(0)["key"])

    assert simulate_open(worker, 2)[1] == ("refused" if differs and "model" not in named else "equal")


def test_a_second_model_gets_one_start_too():
    def worker(comm):
        Node(comm).train(5)
        (second := Node(comm)).catch_up()
        return second.x.sum().item()

    assert simulate_open(worker, 3) == dict.fromkeys(range(3), 0)


@pytest.mark.parametrize("events", [[], [(1, "start", 2)]], ids=["together", "late"])
@pytest.mark.parametrize(
    "known_by", ["the model", "the model alone", "its owner", "names", "values", "no catch_up"]
)
def test_parameters_of_one_shape_in_another_order_are_refused_on_that_node_alone(known_by, events):
    def worker(comm):
        model = pair(0 if known_by in ("values", "no catch_up") else comm.node)
        named = dict(model) if known_by == "its owner" else {k: nn.Parameter(p) for k, p in model.items()}
        order = sorted(named, reverse=comm.node == 2)
        params = [(key, named[key]) if known_by == "names" else named[key] for key in order]
        state = {"optimizer": (optimizer := torchgt.GTSGD(params, lr=0.1, comm=comm))}
        if "model" in known_by:
            state = {"model": nn.ParameterDict(named), **({} if "alone" in known_by else state)}
        try:
            known_by == "no catch_up" or torchgt.catch_up(state, comm)
            for _ in comm.steps(20):
                optimizer.step()
        except CommunicationError as failure:
            return "order" in str(failure)

    assert simulate_open(worker, 3, events=events) == {0: None, 1: None, 2: True}


def test_so_are_groups_that_are_added_in_another_order():
    def worker(comm):
        node, model = Node(comm), pair(0)
        node.state["model"] = model
        node.catch_up()
        for step in comm.steps(30, meet_every=10):
            if step == 10:
                node.optimizer.add_param_group({"params": [*model.values()][:: -1 if comm.node else 1]})
            node.step()

    with pytest.raises(CommunicationError, match="in the same order"):
        simulate_open(worker, 2)
