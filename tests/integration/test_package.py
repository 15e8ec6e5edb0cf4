"""The shape of the package: its layers, and its public names."""

import ast
import collections
import importlib.util
import re

import networkx as nx

import torchgt
from tests.support import ROOT

PACKAGE = ROOT / "torchgt"
# A module may import from its own line and from those above it. All else comes after the last.
LAYERS = [
    "_utils",
    "topology",
    "compression",
    "comm._errors",
    "comm._transports",
    "comm._protocol",
    "comm._codecs",
    "comm._exchange",
    "comm._p2p.protocol",
    "comm",
    "optim._interface",
    "optim._estimators",
    "optim._rules",
    "optim",
]


def import_graph(package):
    """An edge for each import statement, wherever it stands: in a function, or under TYPE_CHECKING."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    graph = nx.DiGraph()
    graph.add_nodes_from(name.removesuffix(".__init__") for name in paths)
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), name.rpartition(".")[0]
                )
                targets = [f"{base}.{a.name}" if f"{base}.{a.name}" in graph else base for a in node.names]
            graph.add_edges_from((name.removesuffix(".__init__"), each) for each in targets if each in graph)
    return graph


def test_there_is_no_circle_of_imports():
    graph = import_graph(PACKAGE)
    assert graph.has_edge("torchgt.optim._guards._settings", "torchgt.comm._protocol._session")
    assert list(nx.simple_cycles(graph)) == []


def test_a_circle_that_only_a_type_checker_would_see_is_found(tmp_path):
    (package := tmp_path / "ring").mkdir()
    (package / "a.py").write_text("from . import b")
    (package / "b.py").write_text("if TYPE_CHECKING:\n    from .a import A")
    assert [set(cycle) for cycle in nx.simple_cycles(import_graph(package))] == [{"ring.a", "ring.b"}]


def test_imports_run_down_the_layers():
    def layer(module):
        within = (rank for rank, name in enumerate(LAYERS) if f"{module}.".startswith(f"torchgt.{name}."))
        return next(within, len(LAYERS))

    edges = import_graph(PACKAGE).edges
    assert [(a, b) for a, b in edges if layer(b) > layer(a)] == []
    assert [(a, b) for a, b in edges if ".compression" in a and ".topology" in b] == []
    assert [(a, b) for a, b in edges if ".optim" in a and "._transports" in b] == []


def test_no_folder_holds_more_than_a_dozen_modules():
    sizes = collections.Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    assert max(sizes.values()) <= 12, sizes


def test_the_package_shows_no_name_that_it_does_not_export():
    shown = {name for name in vars(torchgt) if not name.startswith("_")}
    assert shown - {"check", "comm", "optim", "lightning", "transformers"} == set(torchgt.__all__)


def test_the_api_reference_lists_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.rst"))
    listed = set(re.findall(r"auto(?:class|function):: (\w+)", pages))
    for module in re.findall(r"automodule:: torchgt\.(\w+)", pages):
        listed |= {module, *getattr(torchgt, module).__all__}
    assert set(torchgt.__all__) - listed == set()
