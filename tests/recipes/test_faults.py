"""The recipe that shows the repair."""

import json

import faulty_network
import pytest
from PIL import Image


def test_the_repair_shows_in_the_results(tmp_path):
    faulty_network.main(["--nodes", "5", "--topology", "complete", "--epochs", "70", "--out", str(tmp_path)])
    final = {
        name: run["residual"][70] for name, run in json.loads((tmp_path / "results.json").read_text()).items()
    }
    for fault in "20% of messages are lost", "2 of 5 nodes leave":
        assert final[f"{fault}, with the repair"] < 1e-2 * final[f"{fault}, without"]
    assert final["20% of links fail, without"] == pytest.approx(final["20% of links fail, with the repair"])
    assert Image.open(tmp_path / "faults.png").width > 1000


@pytest.mark.parametrize(
    ("flags", "reason"),
    [("--message-loss 20", "below 1"), ("--leaving 16", "empty"), ("--topology exponential", "symmetric")],
)
def test_a_mistake_gets_one_line(flags, reason, tmp_path, capsys):
    with pytest.raises(SystemExit):
        faulty_network.main([*flags.split(), "--out", str(tmp_path / "out")])
    (line,) = capsys.readouterr().err.splitlines()
    assert reason in line and not (tmp_path / "out").exists()
