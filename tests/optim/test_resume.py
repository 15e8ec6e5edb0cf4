"""A run that is saved and loaded continues bit for bit, and a state that does not fit is refused."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from tests.support.modes import MODES, launch, launch_one
from tests.support.problems import SCHEDULE, LeastSquares, assert_near, starts_apart
from tests.support.training import Case, Trace, Trainer, assert_same_bits, join, run_case

pytestmark = starts_apart

# In the middle of the schedule's period of 3, and of GTSVRG's second outer loop of 4.
SAVED_AT = 7
BASE = Case("DSGD", {"momentum": 0.5, "weight_decay": 0.1}, network=SCHEDULE, steps=21)
CASES = {
    "DSGD": BASE,
    "GTSGD, groups": replace(BASE, method="GTSGD", second_group={"lr": 0.02, "momentum": 0}),
    "GTSGD, adapt then combine": replace(BASE.with_options(adapt_then_combine=True), method="GTSGD"),
    "GTSAGA": replace(BASE.with_options(dampening=0.3), method="GTSAGA"),
    **{
        f"GTSVRG, {anchor}": replace(BASE.with_options(anchor=anchor), method="GTSVRG")
        for anchor in ("last", "average", "random")
    },
}


def save_and_roll_back(comm, case):
    """Save, run on, then load into the same optimizer while its next exchange is in flight."""
    trainer = Trainer(case, comm).train(SAVED_AT)
    saved = trainer.dumps()
    continued = trainer.run()
    trainer.loads(saved)
    return saved, continued, trainer.run()


def resume(comm, case, files):
    return Trainer(case, comm).loads(files[comm.nodes]).run()


def first_run(comm, case):
    undisturbed = Trainer(case, comm).run()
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
    return Trainer(case).train(steps)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("steps", [0, 1, 8])
def test_a_run_resumes_from_its_very_start_and_from_the_end_of_an_outer_loop(name, steps):
    case = CASES[name]
    trainer = Trainer(case).loads(trained(case, steps).dumps())
    assert_near(trainer.points(), run_case(case).points[steps:], 0)


@pytest.mark.parametrize("name", CASES)
def test_loading_changes_no_parameter_and_keeps_no_hold_on_its_input(name):
    case = CASES[name]
    source, trainer = trained(case), trained(case, steps=0)
    state = copy.deepcopy(source.optimizer.state_dict())
    trainer.optimizer.load_state_dict(state)
    assert_near(trainer.point(), case.problem.start, 0)
    trainer.steps = SAVED_AT
    trainer.run()
    source.optimizer.load_state_dict(state)
    assert_near(source.points(), run_case(case).points[SAVED_AT:], 0)


def test_loading_restores_the_groups_options():
    source, trainer = trained(CASES["GTSGD, groups"]), trained(CASES["GTSGD, groups"], steps=0)
    source.optimizer.param_groups[1].update(lr=0.007, momentum=0.25)
    trainer.loads(source.dumps())
    assert [(g["lr"], g["momentum"]) for g in trainer.optimizer.param_groups] == [(0.05, 0.5), (0.007, 0.25)]


def test_one_node_may_build_save_and_load_while_the_others_do_not():
    case = CASES["GTSAGA"]

    def worker(comm):
        trainer = Trainer(case, comm).train(SAVED_AT)
        if comm.node != 2:
            return None
        return Trainer(case, comm).loads(trainer.dumps()).tracker()

    tracker = launch_one("simulate", case.topology, worker)[2]
    assert_near(tracker[0], run_case(case).trackers[SAVED_AT - 1, 2])


@pytest.mark.parametrize("name", ["DSGD", "GTSGD, groups", "GTSVRG, last"])
def test_another_nodes_state_is_refused_and_changes_nothing(name):
    case, states = CASES[name], {}

    def worker(comm):
        trainer = Trainer(case, comm).train(SAVED_AT)
        states[comm.node] = copy.deepcopy(trainer.optimizer.state_dict())
        comm.average(0.0)  # every state is there once this returns
        if comm.node == 3:
            with pytest.raises(ValueError, match=r"node 0.*node 3|node 3.*node 0"):
                trainer.optimizer.load_state_dict(states[0])
        return trainer.run()

    points = join(launch_one("simulate", case.topology, worker)).points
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
    assert_near(trainer.points(), run_case(case).points[SAVED_AT:], 0)
