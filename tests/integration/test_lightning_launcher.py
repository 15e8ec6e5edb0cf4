"""A script that Lightning's own launcher runs on two processes."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.support.harness import LOOPBACK

pytest.importorskip("lightning")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("launcher")
    command = [sys.executable, ROOT / "tests" / "support" / "lightning_script.py", folder]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": LOOPBACK}
    job = subprocess.run(
        command, env=os.environ | loopback, cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert job.returncode == 0, job.stderr
    first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    return first


def test_it_trains_to_the_optimum(found):
    assert found["x"] == pytest.approx(0.5, abs=1e-4)


def test_no_batch_waits_for_a_broadcast(found):
    assert found["broadcasts"][0] == found["broadcasts"][1]


def test_saving_last_does_not_write_through_its_link_into_the_best(found):
    assert found["is link"] == [True, False]
    assert found["best and last"] == [2, 6]
    assert found["names"] == ["epoch=0-step=2.ckpt", "last.ckpt"]


def test_early_stopping_goes_by_the_mean_of_the_nodes_metrics(found):
    assert found["stopped early at"] == 6


def test_sigterm_on_one_node_stops_all_at_one_step_where_they_can_save(found):
    received, step, saved = found["terminated"]
    assert received and 5 < step == saved < 15
