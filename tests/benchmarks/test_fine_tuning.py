"""The fine-tuning benchmark runs, and compares like with like."""

import json
import sys

import fine_tuning
import pytest

from tests.support import tiny_pretrained


@pytest.fixture
def run(tmp_path, monkeypatch):
    model = tiny_pretrained.save(tmp_path / "model")
    (tmp_path / "fortunes" / "de").mkdir(parents=True)
    (tmp_path / "fortunes" / "literature").write_text("The ferry leaves at noon.\n" * 1000)
    (tmp_path / "fortunes" / "de" / "saetze").write_bytes("Die Fähre fährt um zwölf.\n".encode() * 1000)

    def run(*flags):
        flags = ["--quick", "--model", model, "--fortunes", tmp_path / "fortunes", "--out", tmp_path, *flags]
        monkeypatch.setattr(sys, "argv", ["fine_tuning.py", *map(str, flags)])
        fine_tuning.main()
        return json.loads((tmp_path / "fine_tuning.json").read_text())["data"]

    return run


def test_both_contenders_lower_the_perplexity(run):
    data = run()
    assert list(data["tried"]) == ["all-reduce", "GTAdamW"]
    assert all(perplexity < data["start"] for each in data["tried"].values() for perplexity in each.values())


def test_given_adamw_on_one_node_the_contenders_have_the_same_start_and_batches(run, monkeypatch):
    def adamw(params, comm, **options):
        return fine_tuning.torch.optim.AdamW(params, **options)

    monkeypatch.setattr(fine_tuning.torchgt, "GTAdamW", adamw)
    tried = run("--nodes", 1)["tried"]
    assert tried["GTAdamW"] == pytest.approx(tried["all-reduce"], rel=1e-5)


def test_a_missing_corpus_names_the_packages(run, capsys):
    with pytest.raises(SystemExit):
        run("--nodes", 3)
    assert "apt-get install fortunes" in capsys.readouterr().err
