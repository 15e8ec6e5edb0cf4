"""The benchmark of open networks still runs, and its soak ends at the optimum. Nothing is timed."""

import math

import pytest

from tests.benchmarks.test_benchmarks import run
from tests.benchmarks.test_pretraining import corpora
from tests.support import tiny_pretrained

pytestmark = pytest.mark.alone


def test_a_short_soak_ends_at_the_optimum_and_the_costs_are_counted(tmp_path):
    data, _ = run("open_network", tmp_path, "--parts", "soak", "pace", "memory", "newcomer", draws=False)
    assert data["soak"]["right"] and len(data["pace"]["shares"]) == 1 and len(data["memory"]["float32"]) == 2
    assert not data["newcomer"] or 12e5 < data["newcomer"]["received"] < 15e5


def test_the_gpt_learns_with_a_slow_node_and_with_nodes_coming_and_going(tmp_path):
    flags = "--parts", "slow-node", "churn", "--fortunes", corpora(tmp_path)
    data, _ = run("open_network", tmp_path, *flags, draws=False)
    assert all(math.isfinite(each["seconds"]) for each in data["slow-node"].values())
    assert all(loss < 3 for loss, _ in data["churn"]["runs"][0])


def test_gtloco_ends_its_soak_at_the_optimum_and_learns_over_links_with_delay(tmp_path):
    flags = "--parts", "loco-soak", "thin-link", "two-sites", "--fortunes", corpora(tmp_path)
    model = tiny_pretrained.save(tmp_path / "model")
    data, _ = run("open_network", tmp_path, *flags, "--model", model, draws=False)
    assert data["loco-soak"]["right"]
    if data["two-sites"]:  # it takes root
        assert data["two-sites"]["equal"] and math.isfinite(data["thin-link"]["restarts"]["worst"])
        assert all(site["loss after"] < site["loss before"] for site in data["two-sites"]["sites"])
