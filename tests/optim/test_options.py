"""Every pair of options, and every method with every option, either works or is refused with a reason.

`REFUSALS` says from the mathematics what cannot work, and all the rest must converge. Both the package and
docs/options.md are held to that. `python -m tests.optim.test_options` prints the tables that it implies.
"""

import functools
import inspect
import re
import warnings
from typing import NamedTuple

import networkx as nx
import pytest
import torch

import torchgt
from tests.support import ROOT
from tests.support.stepping import take_step
from torchgt.compression import Quantize

NODES = 12
GRAPH = nx.circulant_graph(NODES, [1, 2, 3])
UNBALANCED = nx.DiGraph(GRAPH)
UNBALANCED.remove_edges_from([(0, 1), (0, 2), (5, 6), (7, 4)])
BIASED = {"DSGD", "QDGD", "SGP"}

OPTIONS = {
    "momentum": {"momentum": 0.3},
    "adapt then combine": {"adapt_then_combine": True},
    "overlap off": {"overlap": False},
    "max grad norm": {"max_grad_norm": 1.0},
    "compressor": {"compressor": Quantize(8)},
    "unbiased compressor": {"compressor": Quantize(8, stochastic=True)},
    "local steps": {"local_steps": 2},
    "gossip rounds": {"gossip_rounds": 2},
    "chebyshev": {"gossip_rounds": 2, "chebyshev": True},
    "faults": {"faults": torchgt.Faults(message_loss=0.1, departures={3: 10})},
    "one-peer schedule": {"topology": torchgt.topology.one_peer_exponential(NODES)},
    "undirected schedule": {"topology": torchgt.topology.base_graph(NODES, 2)},
    "DiGraph": {"topology": torchgt.Topology.from_graph(UNBALANCED)},
    "fastest weights": {"topology": torchgt.Topology.from_graph(nx.hypercube_graph(4), weights="fastest")},
}
METHODS = sorted(set(torchgt.optim.__all__) - {"GTLoCo"}, key=str.lower)


# Methods, by how they combine
GOSSIP = {"DSGD", "QDGD"}
TRACKING = {"GTSGD", "GTAdam", "GTSAGA", "GTSAG", "GTSVRG", "GTSARAH", "AB"}
EXTRAS, DIFFUSIONS = {"EXTRA", "DSA", "DEXTRA"}, {"ExactDiffusion", "DiffusionAVRG"}
CORRECTED = EXTRAS | DIFFUSIONS  # the parameters' disagreement feeds a correction
PUSH_SUM = {"SGP", "ADDOPT", "DEXTRA"}
TRACKERS = TRACKING | {"ADDOPT", "FROST"}
ANY = GOSSIP | TRACKERS | CORRECTED | PUSH_SUM | {"GTAdamW"}

# Options
COMPRESSORS = {"compressor", "unbiased compressor"}
ROUNDS = {"gossip rounds", "chebyshev"}
SCHEDULES = {"one-peer schedule", "undirected schedule"}
ONE_WAY = {"one-peer schedule", "DiGraph"}


class Refusal(NamedTuple):
    """The methods must refuse a choice with an option from each set in `given`, and none of `unless`."""

    reason: str
    methods: set
    given: list
    unless: frozenset | set = frozenset()

    def covers(self, method, names):
        return method in self.methods and all(names & each for each in self.given) and not names & self.unless


# These would diverge, or end at the wrong point.
UNSOUND = [
    Refusal(
        "Gossip on unbalanced weights minimizes a weighted sum of the nodes' losses", GOSSIP, [{"DiGraph"}]
    ),
    Refusal("The correction is stable only under one fixed matrix", CORRECTED, [SCHEDULES]),
    Refusal("Without push-sum, that matrix must be symmetric too", CORRECTED - PUSH_SUM, [{"DiGraph"}]),
    Refusal("The correction winds up while clipping holds the step back", CORRECTED, [{"max grad norm"}]),
    Refusal("A biased compressor's error gathers in the correction", CORRECTED, [{"compressor"}]),
    Refusal("With no references, a biased compressor's error never shrinks", {"QDGD"}, [{"compressor"}]),
    Refusal("FROST estimates the left eigenvector of one fixed matrix", {"FROST"}, [SCHEDULES]),
    Refusal("FROST divides by a share that Chebyshev's weights can make zero", {"FROST"}, [{"chebyshev"}]),
    Refusal(
        "Chebyshev's coefficients come from the real spectrum of one symmetric matrix",
        ANY,
        [{"chebyshev"}, SCHEDULES | ONE_WAY],
    ),
    Refusal(
        "Tracking needs lr L < (1 + lmin)^2 / 2, which is 0.08 at lmin = -0.6. Two rounds square lmin, and "
        "adapting first raises the limit to (1 - lmin^2) / |lmin|",
        TRACKERS,
        [{"fastest weights"}],
        unless=ROUNDS | {"adapt then combine"},
    ),
    Refusal(
        "Overlapped local steps are corrected afterwards, so they must be linear in the gradient",
        TRACKING,
        [{"local steps"}, {"max grad norm"}],
        unless={"adapt then combine"},
    ),
    Refusal("Nor is Adam's step linear", {"GTAdam"}, [{"local steps"}], unless={"adapt then combine"}),
    Refusal(
        "A node that keeps a silent neighbor's weight preserves the sum only if the weights are symmetric",
        ANY,
        [{"faults"}, ONE_WAY],
    ),
    Refusal("After a lost message, a link's ends hold different references", ANY, [{"faults"}, COMPRESSORS]),
    Refusal(
        "Only a tracker's correction is repaired. Any other sum, or FROST's shares, would stay wrong",
        CORRECTED | {"FROST"},
        [{"faults"}],
    ),
]

# For these, no recursion is known to be exact.
UNKNOWN = [
    Refusal("EXTRA that adapts first is another method, ExactDiffusion", EXTRAS, [{"adapt then combine"}]),
    Refusal(
        "Local steps have a form for gossip and for tracking alone", CORRECTED | {"FROST"}, [{"local steps"}]
    ),
    Refusal("Nor have they one for a momentum that is mixed", {"GTAdamW"}, [{"local steps"}]),
    Refusal("That form needs one doubly stochastic matrix", ANY, [{"local steps"}, {"DiGraph"}]),
    Refusal("So does compression", ANY, [COMPRESSORS, {"DiGraph"}]),
    Refusal("FROST would divide by a share that holds compression's error", {"FROST"}, [COMPRESSORS]),
]

# These would work on the graphs used here, and are refused all the same. To allow one, delete its row.
WITHHELD = [
    Refusal(
        "The check for a negative eigenvalue does not ask whether the method adapts first",
        TRACKERS,
        [{"fastest weights"}, {"adapt then combine"}],
    ),
    Refusal("On balanced weights AB is GTSGD, but it is judged as on any others", {"AB"}, [{"local steps"}]),
    Refusal(
        "Likewise push-sum, whose mass there stays at 1",
        PUSH_SUM - {"DEXTRA"},
        [COMPRESSORS | {"local steps", "faults"}],
    ),
    Refusal("Likewise DEXTRA, which there is EXTRA", {"DEXTRA"}, [{"unbiased compressor"}]),
    Refusal("More rounds send again what compression saves", ANY, [COMPRESSORS, ROUNDS]),
    Refusal("Likewise for QDGD, which always compresses", {"QDGD"}, [ROUNDS]),
    Refusal("QDGD has no references to lose, but counts as compressed", {"QDGD"}, [{"faults"}]),
    Refusal("The repair is written for one round a step", ANY, [{"faults"}, ROUNDS]),
]
REFUSALS = UNSOUND + UNKNOWN + WITHHELD


def cells(row):
    """The method and the options of each cell in a row of the tables."""
    return [
        ("GTSGD", frozenset({row, name})) if row in OPTIONS else (row, frozenset({name})) for name in OPTIONS
    ]


def reasons(method, names):
    return [refusal.reason for refusal in REFUSALS if refusal.covers(method, names)]


def expected(method, names):
    """Gives "yes", "no", or "-" for two values of one argument."""
    arguments = [argument for name in names for argument in OPTIONS[name]]
    if len(set(arguments)) < len(arguments):
        return "-"
    return "no" if reasons(method, names) else "yes"


@functools.cache
def outcome(method, names):
    return attempt(method, **{key: value for name in names for key, value in OPTIONS[name].items()})


def attempt(method, topology=GRAPH, faults=None, **options):
    """Gives "yes" once it has converged, "no" if it is refused, and otherwise "astray"."""
    kind = getattr(torchgt, method)
    if "num_components" in inspect.signature(kind).parameters:
        options["num_components"] = 1
    if method in ("GTAdam", "GTAdamW"):
        options |= {"betas": (options.pop("momentum", 0), 0.9), "eps": 1.0, "weight_decay": 0}
    try:
        comm = torchgt.MatrixCommunicator(topology, faults=faults)
        x = torch.zeros(comm.num_nodes, 3, dtype=torch.float64, requires_grad=True)
        with warnings.catch_warnings(action="error"):
            optimizer = kind([x], lr=0.1, comm=comm, **options)
    except ValueError as refusal:
        assert re.search(r"\b([Uu]se|Pass|Send|[Ll]eave|Give|its \w+ form is) ", str(refusal)), "no advice"
        return "no"
    return "yes" if converges(optimizer, x, tolerance=0.5 if method in BIASED else 1e-10) else "astray"


def converges(optimizer, x, tolerance):
    generator = torch.Generator().manual_seed(0)
    curvatures = 0.7 + 0.3 * torch.rand(x.shape, generator=generator, dtype=x.dtype)
    targets = 2 + torch.randn(x.shape, generator=generator, dtype=x.dtype)

    def closure():
        x.grad = curvatures * (x.detach() - targets)

    for _ in range(25):
        for step in range(40):
            take_step(optimizer, closure, step, inner_steps=20)
        present = optimizer.comm.present
        optimum = (curvatures * targets)[present].sum(0) / curvatures[present].sum(0)
        if (x.detach()[present] - optimum).square().sum(1).mean() < tolerance:
            return True
    return False


def line(row):
    refused = [name for name, cell in zip(OPTIONS, cells(row), strict=True) if expected(*cell) == "no"]
    return f"| {row if row in OPTIONS else f'`{row}`'} | {', '.join(refused) or 'nothing'} |"


def table(title, rows):
    return "\n".join([f"| {title} | Refuses |\n|---|---|", *map(line, rows), ""])


TABLES = {"GTSGD with": list(OPTIONS), "Method": METHODS}


def test_every_optimizer_is_classed_by_how_it_combines():
    assert set(METHODS) == ANY


@pytest.mark.parametrize("row", [*OPTIONS, *METHODS])
def test_what_ought_to_work_converges_and_the_rest_is_refused(row):
    for method, names in cells(row):
        if (wanted := expected(method, names)) != "-":
            assert outcome(method, names) == wanted, (method, sorted(names), reasons(method, names))


@pytest.mark.quick
@pytest.mark.parametrize("title", TABLES)
def test_the_docs_say_what_ought_to_work(title):
    assert table(title, TABLES[title]) in (ROOT / "docs" / "options.md").read_text()


def test_every_refusal_decides_some_cell_alone():
    deciding = [reasons(*cell) for row in [*OPTIONS, *METHODS] for cell in cells(row)]
    assert [refusal.reason for refusal in REFUSALS if [refusal.reason] not in deciding] == []


@pytest.mark.parametrize("method", ["GTSGD", "GTAdam"])
def test_adapting_first_makes_local_steps_take_a_step_that_is_not_linear(method):
    names = frozenset({"local steps", "max grad norm", "adapt then combine"})
    assert outcome(method, names) == expected(method, names) == "yes"


def test_tracking_on_the_fastest_weights_diverges_unless_it_adapts_first():
    unlabeled = torchgt.Topology.from_matrix(OPTIONS["fastest weights"]["topology"].matrix())
    assert attempt("GTSGD", unlabeled) == "astray"
    assert attempt("GTSGD", unlabeled, adapt_then_combine=True) == "yes"


if __name__ == "__main__":
    print(*(table(*each) for each in TABLES.items()), sep="\n")
