"""The shape of the package: its layers, and its public names."""

import ast
import importlib.util
import runpy

import torch

import torchgt
from tests.support import ROOT

HELPERS = ["_arguments", "_memory", "_random_state", "_registry"]
LAYERS = {**dict.fromkeys(HELPERS, 0), "topology": 1, "compression": 1, "comm": 2, "optim": 3}


def imported_parts(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{module}.{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "torchgt")


def test_imports_run_one_way():
    edges = {
        (path.relative_to(ROOT / "torchgt").parts[0].removesuffix(".py"), part)
        for path in (ROOT / "torchgt").rglob("*.py")
        for part in imported_parts(path)
    }
    assert ("optim", "comm") in edges
    backward = [(a, b) for a, b in edges if a != b and a in LAYERS and LAYERS.get(b, 4) >= LAYERS[a]]
    assert backward == []


def test_the_package_shows_no_name_that_it_does_not_export():
    shown = {name for name in vars(torchgt) if not name.startswith("_")}
    assert shown - {"comm", "optim", "lightning"} == set(torchgt.__all__)


def test_the_api_reference_is_that_of_the_docstrings():
    torchgt.DSGD([torch.zeros(1, requires_grad=True)])  # torch then patches the class, which must not show
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["PAGE"].read_text() == script["render"](), "run python docs/make_api.py"
    assert all(f"\n### {name}\n" in script["render"]() for name in torchgt.optim.__all__)
