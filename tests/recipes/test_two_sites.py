"""The recipe of the two-site tutorial. The test of its benchmark runs it at two sites, with a restart."""

import json

import pytest
import transformers
import two_sites

from tests.support import tiny_pretrained
from tests.support.open_network import SECRET


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHGT_SECRET", SECRET)
    (tmp_path / "a.txt").write_text("The ferry leaves at noon.\n" * 50)
    usual = ["--model", tiny_pretrained.save(tmp_path / "start"), "--data", tmp_path / "a.txt", "--node", 0]
    usual += ["--listen", "127.0.0.1:0", "--steps", 4, "--context", 8, "--lr", 0.01, "--out", tmp_path]
    return lambda *flags: two_sites.main(list(map(str, [*usual, *flags])))


def test_a_site_trains_saves_and_resumes_only_its_own_run(run, tmp_path, capsys):
    def results():
        return json.loads((tmp_path / "results.json").read_text())

    run()
    first = results()
    assert first["after"] < first["before"] and transformers.pipeline(
        "text-generation", str(tmp_path / "model")
    )
    run()
    assert "already reached its last step" in capsys.readouterr().out and results() == first
    run("--steps", 12)
    assert results()["after"] < first["after"]
    with pytest.raises(SystemExit, match="2"):
        run("--lr", 0.1)
    assert "holds the checkpoints of a run with --lr 0.01" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--node", 2], "from 0 to 1"), (["--context", 64], "lower --context"), (["--data", "none"], "none")],
)
def test_a_mistake_ends_in_one_line(run, flags, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(*flags)
    assert words in capsys.readouterr().err.splitlines()[-1]
