"""A run that is saved and loaded continues bit for bit, and a state that does not fit is refused."""

import copy
import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import MODES, launch
from tests.support.problems import (
    SCHEDULE,
    Case,
    LeastSquares,
    Trace,
    Trainer,
    assert_near,
    assert_same_bits,
    join,
    run_case,
    starts_apart,
)

pytestmark = starts_apart

# In the middle of the schedule's period of 3, and of GTSVRG's second outer loop of 4.
SAVED_AT = 7
BASE = Case("DSGD", {"momentum": 0.5, "weight_decay": 0.1}, network=SCHEDULE, steps=21)
CASES = {
    "DSGD": BASE,
    "GTSGD, groups": replace(BASE, method="GTSGD", bias_options={"lr": 0.02, "momentum": 0}),
    "GTSGD, adapt then combine": replace(BASE.with_options(adapt_then_combine=True), method="GTSGD"),
    "GTSAGA": replace(BASE.with_options(dampening=0.3), method="GTSAGA"),
    **{
        f"GTSVRG, {anchor}": replace(BASE.with_options(anchor=anchor), method="GTSVRG")
        for anchor in ("last", "average", "random")
    },
}


def save(trainer):
    file = io.BytesIO()
    torch.save({"model": trainer.model.state_dict(), "optimizer": trainer.optimizer.state_dict()}, file)
    return file.getvalue()


def load(trainer, saved):
    state = torch.load(io.BytesIO(saved), weights_only=True)
    trainer.model.load_state_dict(state["model"])
    trainer.optimizer.load_state_dict(state["optimizer"])


def save_and_roll_back(comm, case):
    """Save, run on, then load into the same optimizer while its next exchange is in flight."""
    trainer = Trainer(comm, case)
    trainer.run(stop=SAVED_AT)
    saved = save(trainer)
    continued = trainer.run(first=SAVED_AT)
    load(trainer, saved)
    return saved, continued, trainer.run(first=SAVED_AT)


def resume(comm, case, files):
    trainer = Trainer(comm, case)
    load(trainer, files[comm.nodes])
    return trainer.run(first=SAVED_AT)


def first_run(comm, case):
    undisturbed = Trainer(comm, case).run()
    return comm.nodes, Trace(*(part[SAVED_AT:] for part in undisturbed)), *save_and_roll_back(comm, case)


@pytest.fixture(scope="module", params=MODES)
def runs(request):
    first = launch(request.param, {name: (case.topology, first_run, case) for name, case in CASES.items()})
    runs, jobs = {}, {}
    for name, case in CASES.items():
        nodes, undisturbed, files, continued, rolled_back = zip(*first[name], strict=True)
        runs[name] = {"undisturbed": undisturbed, "continued": continued, "rolled back": rolled_back}
        jobs[name] = (case.topology, resume, case, dict(zip(nodes, files, strict=True)))
    for name, resumed in launch(request.param, jobs).items():
        runs[name]["resumed"] = resumed
    return runs


@pytest.mark.parametrize("name", CASES)
def test_saving_does_not_disturb_a_run(runs, name):
    assert_same_bits(join(runs[name]["continued"]), join(runs[name]["undisturbed"]))


@pytest.mark.parametrize("name", CASES)
def test_a_new_launch_continues_bit_for_bit(runs, name):
    assert_same_bits(join(runs[name]["resumed"]), join(runs[name]["undisturbed"]))


@pytest.mark.parametrize("name", CASES)
def test_a_running_optimizer_rolls_back_bit_for_bit(runs, name):
    assert_same_bits(join(runs[name]["rolled back"]), join(runs[name]["undisturbed"]))


def trained(case, steps=SAVED_AT):
    trainer = Trainer(torchgt.MatrixCommunicator(case.topology), case)
    trainer.run(stop=steps)
    return trainer


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("steps", [0, 1, 8])
def test_a_run_resumes_from_its_very_start_and_from_the_end_of_an_outer_loop(name, steps):
    case = CASES[name]
    trainer = trained(case, steps=0)
    load(trainer, save(trained(case, steps)))
    assert_near(trainer.run(first=steps).points, run_case(case).points[steps:], 0)


@pytest.mark.parametrize("name", CASES)
def test_loading_changes_no_parameter_and_keeps_no_hold_on_its_input(name):
    case = CASES[name]
    source, trainer = trained(case), trained(case, steps=0)
    state = copy.deepcopy(source.optimizer.state_dict())
    trainer.optimizer.load_state_dict(state)
    assert_near(trainer.point(), case.problem.start, 0)
    trainer.run(first=SAVED_AT)
    source.optimizer.load_state_dict(state)
    assert_near(source.run(first=SAVED_AT).points, run_case(case).points[SAVED_AT:], 0)


def test_loading_restores_the_groups_options():
    source, trainer = trained(CASES["GTSGD, groups"]), trained(CASES["GTSGD, groups"], steps=0)
    source.optimizer.param_groups[1].update(lr=0.007, momentum=0.25)
    load(trainer, save(source))
    assert [(g["lr"], g["momentum"]) for g in trainer.optimizer.param_groups] == [(0.05, 0.5), (0.007, 0.25)]


def test_one_node_may_build_save_and_load_while_the_others_do_not():
    case = CASES["GTSAGA"]

    def worker(comm):
        trainer = Trainer(comm, case)
        trainer.run(stop=SAVED_AT)
        if comm.node != 2:
            return None
        spare = Trainer(comm, case)
        load(spare, save(trainer))
        return spare.tracker()

    tracker = torchgt.simulate(worker, case.topology)[2]
    assert_near(tracker[0], run_case(case).trackers[SAVED_AT - 1, 2])


@pytest.mark.parametrize("name", ["DSGD", "GTSGD, groups", "GTSVRG, last"])
def test_another_nodes_state_is_refused_and_changes_nothing(name):
    case, states = CASES[name], {}

    def worker(comm):
        trainer = Trainer(comm, case)
        trainer.run(stop=SAVED_AT)
        states[comm.node] = copy.deepcopy(trainer.optimizer.state_dict())
        comm.average(0.0)  # every state is there once this returns
        if comm.node == 3:
            with pytest.raises(ValueError, match=r"node 0.*node 3|node 3.*node 0"):
                trainer.optimizer.load_state_dict(states[0])
        return trainer.run(first=SAVED_AT)

    points = join(torchgt.simulate(worker, case.topology)).points
    assert_near(points, run_case(case, "simulate").points[SAVED_AT:], 0)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (replace(BASE, method="GTSGD"), "GTSGD"),
        (
            replace(BASE, method="GTSAGA", problem=LeastSquares([3, 5]), network=[np.full((2, 2), 0.5)]),
            "node",
        ),
        (replace(BASE, method="GTSAGA", problem=LeastSquares([3, 3, 3, 3])), "num_components"),
    ],
    ids=["method", "network", "components"],
)
def test_the_state_of_another_kind_of_run_is_refused_and_changes_nothing(other, cause):
    case = CASES["GTSAGA"]
    trainer = trained(case)
    with pytest.raises(ValueError, match=cause):
        trainer.optimizer.load_state_dict(trained(other, steps=2).optimizer.state_dict())
    assert_near(trainer.run(first=SAVED_AT).points, run_case(case).points[SAVED_AT:], 0)
