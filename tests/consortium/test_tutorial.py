"""The tutorial's commands and script, as they are written but for the ports."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.integration.test_docs import blocks
from tests.support import ROOT
from tests.support.open_network import addresses

pytestmark = pytest.mark.alone


def test_three_sites_set_up_a_run_watch_it_and_remove_one(tmp_path):
    page = ROOT / "docs" / "consortium.md"
    (set_up, start, status), (script,) = blocks(page, "sh"), blocks(page, "py")
    for port, free in zip((7000, 7001), addresses(2), strict=True):
        set_up = set_up.replace(f"127.0.0.1:{port}", free)
    (tmp_path / "train.py").write_text(script)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = {"shell": True, "cwd": tmp_path, "text": True, "env": os.environ | {"PATH": path}}
    subprocess.run(set_up, **shell, check=True, timeout=120)
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(f"{start}wait", **shell, **piped, start_new_session=True) as sites:
        try:
            deadline, table = time.monotonic() + 90, ""
            while not re.search(r"3 of 3 members present(.*\n)+ +2  west +yes +\d\d+ +\d", table):
                assert time.monotonic() < deadline, table
                time.sleep(3)  # so that the sites, which are still starting, get the processor
                table = subprocess.check_output(status, **shell, timeout=60)
            members = tmp_path / "members.toml"
            members.write_text("".join(members.read_text().splitlines(keepends=True)[:-4]))
            printed = sites.communicate(timeout=120)[0]
        except BaseException:
            os.killpg(sites.pid, signal.SIGKILL)
            raise
    results = re.findall(r"Node (\d): ([\d.]+)% right, with the mean of nodes \[0, 1\]", printed)
    assert sorted(node for node, _ in results) == ["0", "1"] and all(
        float(each) > 85 for _, each in results
    ), printed
    assert "CommunicationError: west (node 2) is not in the network" in printed
    print(table, printed)
