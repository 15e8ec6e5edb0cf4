"""A file's name stays text in every figure."""

import os

import networkx as nx
import pytest
from _common import plots
from matplotlib.figure import Figure
from PIL import Image


def curve():
    (figure := Figure()).subplots().plot([1, 2])
    return figure


CURVES = [plots.Curve("a", [1, 0.1], "black")]
FIGURES = {
    "panels": lambda path, name: plots.panels(path, {"a": CURVES}, name),
    "network": lambda path, name: plots.network(path, nx.path_graph(2), [0, 0], ["a"], name),
    "losses": lambda path, name: plots.validation_losses(path, [0, 1], {name: [2, 1]}, name),
    "title": lambda path, name: plots.save(path, curve(), name),
}


@pytest.mark.parametrize("figure", FIGURES)
def test_a_name_that_is_no_formula_and_no_unicode_is_drawn(figure, tmp_path):
    FIGURES[figure](tmp_path / "a.png", os.fsdecode(b"$x_$ \xe4.csv"))
    assert Image.open(tmp_path / "a.png").width > 300
