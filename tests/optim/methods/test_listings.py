"""Every method, in every way to run it, takes the steps of a plain loop over the nodes."""

from dataclasses import replace

import numpy as np
import pytest

import torchgt
from tests.support.modes import MODES
from tests.support.oracles import listings
from tests.support.oracles.textbook import full
from tests.support.problems import ONE_WAY, SCHEDULE, LeastSquares, Logistic, assert_near, starts_apart
from tests.support.training import Case, assert_same_bits, falling, run_case, run_cases

pytestmark = starts_apart

METHODS = {
    "DSGD": Case("DSGD"),
    "GTSGD": Case("GTSGD"),
    "GTSAGA": Case("GTSAGA"),
    "GTSVRG-last": Case("GTSVRG"),
    "GTSVRG-average": Case("GTSVRG", {"anchor": "average"}),
    "GTSVRG-random": Case("GTSVRG", {"anchor": "random"}),
}

LISTINGS = {
    **METHODS,
    **{
        f"{name}, logistic, one-way links, falling step": replace(
            case, problem=Logistic(), network=ONE_WAY, lr=0.2, schedule=falling
        )
        for name, case in METHODS.items()
    },
}

VARIANTS = {
    "momentum and decay": ({"momentum": 0.6, "dampening": 0.2, "weight_decay": 0.1}, {}),
    "groups on a schedule": (
        {"momentum": 0.5, "nesterov": True, "weight_decay": 0.1},
        {
            "second_group": {"lr": 0.02, "momentum": 0, "nesterov": False, "weight_decay": 0.3},
            "network": SCHEDULE,
            "schedule": falling,
        },
    ),
    "adapt then combine": ({"adapt_then_combine": True, "momentum": 0.5}, {"network": SCHEDULE}),
}

DOCUMENTED = {
    "DGD": Case("DSGD", estimator=full),
    "GT-DGD": Case("GTSGD", estimator=full),
    "GTSAGA, table from zero": Case("GTSAGA", {"weight_decay": 0.1}, initialize=False),
    "GTSVRG, a snapshot every step": Case("GTSVRG", {"anchor": "average"}, inner_steps=1, steps=6),
    **{
        f"{name}, {variant}": replace(case.with_options(**options), steps=14, **fields)
        for name, case in METHODS.items()
        for variant, (options, fields) in VARIANTS.items()
    },
}

BLOCKING = [name for name in DOCUMENTED if "schedule" in name or "adapt" in name]


@pytest.fixture(scope="module", params=MODES)
def traces(request):
    blocking = {f"{name}, blocking": DOCUMENTED[name].with_options(overlap=False) for name in BLOCKING}
    return run_cases(request.param, LISTINGS | DOCUMENTED | blocking)


def draws_of(case, points):
    """The positions that a random anchor drew, read from node 0 alone: the oracle holds the rest to them."""
    if case.options.get("anchor") != "random":
        return []
    size = case.inner_steps
    return [
        int(np.abs(points[k - size : k, 0] - points[k, 0]).max(axis=1).argmin())
        for k in range(size, case.steps, size)
    ]


def listing(case, draws):
    arguments = (case.problem, *case.network, case.lr * case.scales, case.samples)
    if case.method == "GTSVRG":
        return listings.gt_svrg(*arguments, case.inner_steps, case.options.get("anchor", "last"), draws)
    return {"DSGD": listings.dsgd, "GTSGD": listings.gt_dsgd, "GTSAGA": listings.gt_saga}[case.method](
        *arguments
    )


def documented(case, draws):
    def move_to_anchor(k, x, points):
        outer, position = divmod(k, case.inner_steps)
        if position or not outer:
            return x
        draw = draws[outer - 1] if draws else None
        return listings.next_anchor(case.options["anchor"], x, points[-case.inner_steps :], draw)

    return listings.documented_steps(
        case.problem.start,
        case.network,
        listings.estimators_of(case),
        listings.groups_of(case),
        case.scales,
        case.samples,
        tracking=case.method != "DSGD",
        adapt_then_combine=case.options.get("adapt_then_combine", False),
        move=move_to_anchor if "anchor" in case.options else None,
    )


def assert_follows(reference, case, trace):
    points, directions = reference(case, draws_of(case, trace.points))
    assert_near(trace.points, points)
    if case.method != "DSGD":
        assert_near(trace.trackers, directions)


@pytest.mark.parametrize("name", LISTINGS)
def test_iterates_and_trackers_are_those_of_the_papers_listing(traces, name):
    assert_follows(listing, LISTINGS[name], traces[name])


@pytest.mark.parametrize("name", DOCUMENTED)
def test_options_follow_the_documented_step(traces, name):
    assert_follows(documented, DOCUMENTED[name], traces[name])


@pytest.mark.parametrize("name", BLOCKING)
def test_overlap_on_and_off_give_the_same_bits(traces, name):
    assert_same_bits(traces[name], traces[f"{name}, blocking"])


def test_a_random_anchor_draws_the_same_positions_in_every_way(traces):
    case = METHODS["GTSVRG-random"]
    assert_near(traces["GTSVRG-random"].points, run_case(case).points)


def test_a_random_anchor_draws_every_position_and_depends_on_its_seed():
    case = Case("GTSVRG", {"anchor": "random"}, steps=120, inner_steps=3)
    first, second = (draws_of(case, run_case(case.with_options(seed=seed)).points) for seed in (0, 1))
    assert first != second
    for draws in (first, second):
        assert all(draws.count(position) >= 4 for position in range(3))


@pytest.mark.parametrize("mode", ["matrix", "blocks"])
def test_eight_stacked_nodes_follow_the_documented_step(mode):
    topology = torchgt.topology.one_peer_exponential(8)
    network = [topology.matrix(k).numpy() for k in range(3)]
    case = Case("GTSAGA", {"momentum": 0.5}, problem=LeastSquares((3, 2, 4, 3, 1, 2, 5, 3)), network=network)
    assert_follows(documented, case, run_case(case, mode))


@pytest.mark.parametrize("name", ["GTSGD", "GTSAGA"])
def test_a_large_sparse_network_follows_the_listing(name):
    # Large enough for the communicator to prefer a sparse product to a dense one.
    size = 200
    network = [0.7 * np.eye(size) + 0.3 * np.roll(np.eye(size), 1, axis=1)]
    case = replace(METHODS[name], problem=LeastSquares([2] * size), network=network, steps=3)
    assert_follows(listing, case, run_case(case))


@pytest.mark.parametrize("counts", [(3, 3, 3, 3), (3, 5, 4, 2)], ids=["equal", "unequal"])
def test_saga_follows_the_listing_over_many_epochs(counts):
    # Long enough for the table's running mean to be recomputed, and slow enough to be still on the way.
    case = Case("GTSAGA", problem=LeastSquares(counts), lr=0.01, steps=200)
    assert_follows(listing, case, run_case(case))
