"""Schedulers on nodes that skip steps, and settings that must be the same everywhere."""

import pytest
from torch.optim import lr_scheduler

import torchgt
from tests.support.open_network import Node
from torchgt import CommunicationError, simulate_open

CADENCES = {
    "every step": lambda step: True,
    "at meetings": lambda step: step % 20 == 0,
    "before meetings": lambda step: step % 20 == 19,
    "every seventh": lambda step: step % 7 == 3,
    "during a warm-up": lambda step: step < 12,
    "never": lambda step: False,
}


@pytest.mark.parametrize("cadence", CADENCES)
def test_slow_nodes_and_latecomers_have_the_rate_of_a_node_that_takes_every_step(cadence):
    def worker(comm):
        node, rates = Node(comm, torchgt.DSGD), {}
        scheduler = lr_scheduler.ExponentialLR(node.optimizer, 0.99)
        node.state["scheduler"] = scheduler = lr_scheduler.ChainedScheduler([scheduler])
        node.catch_up()
        for step in comm.steps(60, meet_every=20):
            rates[step] = node.optimizer.param_groups[0]["lr"]
            node.step()
            CADENCES[cadence](step) and scheduler.step()
            step % 20 or comm.average(0)
        return rates | {60: node.optimizer.param_groups[0]["lr"]}

    results = simulate_open(worker, 3, step_time={1: 0.35, 2: 0.2}, events=[(2.5, "start", 2)])
    assert len(results[1]) < 30
    for rates in results.values():
        assert rates == pytest.approx(
            {k: 0.15 * 0.99 ** sum(map(CADENCES[cadence], range(k))) for k in rates}
        )


def test_a_scheduler_that_is_stepped_between_loops_is_left_alone():
    def worker(comm):
        node = Node(comm)
        node.state["scheduler"] = scheduler = lr_scheduler.ExponentialLR(node.optimizer, 0.5)
        for end in (15, 30, 45):
            node.train(end), scheduler.step()
        return scheduler.last_epoch

    assert simulate_open(worker, 2, step_time={1: 0.4}) == {0: 3, 1: 3}


def test_nodes_that_count_epochs_of_their_own_do_not_drive_each_others_rates_down():
    def worker(comm):
        node = Node(comm)
        node.state["scheduler"] = scheduler = lr_scheduler.ExponentialLR(node.optimizer, 0.9)
        node.catch_up()
        for taken, _ in enumerate(comm.steps(200), 1):
            node.step()
            taken % 20 or scheduler.step()
        return scheduler.last_epoch

    assert all(
        7 <= count <= 11 for count in simulate_open(worker, 3, jitter=0.5, step_time={2: 0.13}).values()
    )


def test_a_schedule_may_trail_by_a_few_steps():
    def worker(comm):
        node = Node(comm, torchgt.DSGD)
        for step in comm.steps(60):
            node.optimizer.param_groups[0]["lr"] = 0.1 / max(step - 2 * comm.node, 1)
            node.step()
        return step

    assert simulate_open(worker, 3, step_time={1: 0.15})[2] == 59


@pytest.mark.parametrize(
    ("kind", "option", "nodes", "odd", "leaves"),
    [
        (torchgt.DSGD, "lr", 4, 0, True),
        (torchgt.DSGD, "lr", 2, 1, True),
        (torchgt.GTSGD, "momentum", 4, 2, True),
        (torchgt.GTSGD, "lr", 3, 1, False),
    ],
)
def test_the_node_whose_setting_would_move_the_optimum_leaves_alone(kind, option, nodes, odd, leaves):
    def worker(comm):
        node = Node(comm, kind)
        node.catch_up()
        try:
            for step in comm.steps(60):
                if comm.node == odd and step >= 10:
                    node.optimizer.param_groups[0][option] = 0.05
                node.step()
        except CommunicationError as error:
            return str(error)

    errors = {node: error for node, error in simulate_open(worker, nodes).items() if error}
    assert list(errors) == [odd] * leaves
    assert all(f"its {option}" in error and "another point" in error for error in errors.values())
