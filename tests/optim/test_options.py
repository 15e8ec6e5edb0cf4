"""Every pair of options, and every method with every option, either works or is refused with a reason.

The tables in docs/options.md are the expected outcomes.
`python tests/optim/test_options.py` prints them afresh.
"""

import functools
import inspect
import re
import warnings

import networkx as nx
import pytest
import torch

import torchgt
from tests.support import ROOT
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
METHODS = sorted(torchgt.optim.__all__, key=str.lower)


@functools.cache
def outcome(method, *names):
    """Gives "yes" once it has converged, "no" if it is refused, or "-" for two values of one argument."""
    settings = [OPTIONS[name] for name in names]
    if len(settings) == 2 and settings[0].keys() & settings[1].keys():
        return "-"
    options = {key: value for each in settings for key, value in each.items()}
    kind = getattr(torchgt, method)
    if "num_components" in inspect.signature(kind).parameters:
        options["num_components"] = 1
    if method == "GTAdam":
        options |= {"betas": (options.pop("momentum", 0), 0.9), "eps": 1.0}
    try:
        comm = torchgt.MatrixCommunicator(options.pop("topology", GRAPH), faults=options.pop("faults", None))
        x = torch.zeros(comm.num_nodes, 3, dtype=torch.float64, requires_grad=True)
        with warnings.catch_warnings(action="error"):
            optimizer = kind([x], lr=0.1, comm=comm, **options)
    except ValueError as refusal:
        assert re.search(r"\b([Uu]se|Pass|Send|[Ll]eave|Give|its \w+ form is) ", str(refusal)), "no advice"
        return "no"
    assert converges(optimizer, x, tolerance=0.5 if method in BIASED else 1e-10), (method, names)
    return "yes"


def converges(optimizer, x, tolerance):
    generator = torch.Generator().manual_seed(0)
    curvatures = 0.7 + 0.3 * torch.rand(x.shape, generator=generator, dtype=x.dtype)
    targets = 2 + torch.randn(x.shape, generator=generator, dtype=x.dtype)

    def closure():
        x.grad = curvatures * (x.detach() - targets)

    for _ in range(25):
        for step in range(40):
            if hasattr(optimizer, "snapshot") and step % 20 == 0:
                optimizer.snapshot(closure)
            if hasattr(optimizer, "set_index"):
                optimizer.set_index(0)
            optimizer.step(closure)
        present = optimizer.comm.present
        optimum = (curvatures * targets)[present].sum(0) / curvatures[present].sum(0)
        if (x.detach()[present] - optimum).square().sum(1).mean() < tolerance:
            return True
    return False


def line(row):
    if row in OPTIONS:
        cells = [outcome("GTSGD", *sorted({row, name})) for name in OPTIONS]
    else:
        cells = [outcome(row, name) for name in OPTIONS]
    return f"| {row if row in OPTIONS else f'`{row}`'} | {' | '.join(cells)} |".replace("| no ", "| **no** ")


def header(title):
    return f"| {title} | {' | '.join(OPTIONS)} |\n|{'---|' * (1 + len(OPTIONS))}"


@pytest.mark.parametrize("row", [*OPTIONS, *METHODS])
def test_each_pair_converges_or_is_refused_as_the_docs_say(row):
    page = (ROOT / "docs" / "options.md").read_text()
    assert header("GTSGD with" if row in OPTIONS else "Method") in page
    assert line(row) in page.splitlines()


if __name__ == "__main__":
    for title, rows in ("GTSGD with", OPTIONS), ("Method", METHODS):
        print(header(title), *map(line, rows), "", sep="\n")
