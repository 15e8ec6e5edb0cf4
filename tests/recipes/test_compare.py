"""The comparison recipe: its accounts, its search and its command line."""

import json
from pathlib import Path

import compare
import pytest
from PIL import Image

import torchgt
from tests.recipes.test_mnist import write_folder

SAMPLES, EPOCHS = 3, 12
VECTOR = 17 * 8  # 4 x 4 pixels and an intercept
DIGRAPH = "0 1\n1 2\n2 3\n3 0\n0 2\n"


@pytest.fixture
def run(tmp_path):
    write_folder(tmp_path / "data")

    def run(*flags):
        small = ["--data", tmp_path / "data", "--samples", SAMPLES, "--epochs", EPOCHS, "--l2", 0.3]
        compare.main(list(map(str, ["--out", tmp_path / "out", *small, *flags])))
        return json.loads((tmp_path / "out" / "results.json").read_text())

    return run


def test_every_exported_method_can_be_compared():
    exported = {getattr(torchgt, name) for name in torchgt.__all__}
    methods = {each for each in exported if isinstance(each, type) and hasattr(each, "step")}
    methods.remove(torchgt.GTLoCo)  # which is no method by itself, but wraps another optimizer
    solvers = {"GTSGD": "gt-dsgd", "ExactDiffusion": "exact-diffusion"}  # the others have the same letters
    letters = {name.replace("-", "") for name in compare.LABELS}
    compared = {
        each
        for each in methods
        if solvers.get(each.__name__, each.__name__).lower().replace("-", "") in letters
    }
    assert {torchgt.GTSGD, torchgt.ADFS} < methods <= compared


def test_each_method_pays_for_every_gradient_and_every_vector(run, tmp_path, capsys):
    results = run("--methods", "all", "--nodes", 4, "--topology", "ring")
    assert list(results) == list(compare.LABELS)
    table = capsys.readouterr().out
    for name, result in results.items():
        assert result["epochs"][-1] == pytest.approx(EPOCHS, abs=0.5)
        assert result["residual"][0] == results["dsgd"]["residual"][0]
        assert f"\n{compare.LABELS[name]} " in table

    # Of 36 gradients, a table takes 3, and a snapshot with its 3 steps 9. AVRG's steps take 2 after 3 of 1.
    expected = {
        "dsgd d2": 36 * VECTOR,
        "gt-dsgd gt-adam gt-adamw s-ab": 36 * 2 * VECTOR,
        "sgp": 36 * (VECTOR + 8),
        "extra exact-diffusion": 12 * VECTOR,
        "gt-dgd ab gt-svrg gt-sarah": 12 * 2 * VECTOR,
        "dextra": 12 * (VECTOR + 8),
        "add-opt": 12 * (2 * VECTOR + 8),
        "frost": 12 * (2 * VECTOR + 4 * 8),
        "dsa dsba": 33 * VECTOR,
        "gt-saga gt-sag": 33 * 2 * VECTOR,
        "push-saga": 33 * (2 * VECTOR + 8),
        "diffusion-avrg": 20 * VECTOR,
    }
    for names, on_a_link in expected.items():
        for name in names.split():
            assert results[name]["bytes_sent"][-1] == 2 * on_a_link, name
    assert 0 < results["qdgd"]["bytes_sent"][-1] < results["dsgd"]["bytes_sent"][-1] / 2
    assert results["adfs"]["lr"] is None
    assert not results["adfs"]["diverged"]
    assert Image.open(tmp_path / "out" / "compare.png").width > 1000


def test_the_exact_methods_share_one_optimum_and_stop_at_the_target(run):
    names = ["extra", "gt-saga", "gt-svrg", "diffusion-avrg", "dsba", "adfs"]
    results = run(
        "--methods", *names, "dsgd", "--nodes", 4, "--topology", "complete", "--epochs", 400, "--lr", 0.4
    )
    for name in names:
        assert results[name]["reached_target"], name
        assert results[name]["residual"][-1] <= 1e-20 < results[name]["residual"][-2]
    assert results["dsgd"]["residual"][-1] > 1e-6


def test_on_a_directed_file_the_methods_that_refuse_it_are_left_out(run, tmp_path, capsys):
    (tmp_path / "links.txt").write_text(DIGRAPH)
    results = run("--topology", tmp_path / "links.txt", "--directed", "--lr", 0.3)
    assert list(results) == ["gt-dsgd", "ab", "gt-saga", "gt-svrg"]
    assert results["gt-saga"]["residual"][-1] < results["gt-saga"]["residual"][0] / 10
    assert "dsgd, extra, dsa, diffusion-avrg, dsba, adfs" in capsys.readouterr().out


def test_a_step_that_diverges_is_reported_and_the_search_recovers_from_it(run, capsys):
    flags = "--methods", "gt-saga", "--nodes", 4, "--topology", "ring", "--lr", 50
    assert run(*flags)["gt-saga"]["diverged"]
    assert "--search" in capsys.readouterr().err
    found = run(*flags, "--search")["gt-saga"]
    assert not found["diverged"]
    assert found["residual"][-1] < found["residual"][0] / 10
    assert found["lr"] == min(found["tried"], key=lambda each: (each["diverged"], each["residual"]))["lr"]
    assert found["residual"] == run(*flags, "--lr", found["lr"])["gt-saga"]["residual"]


def test_an_optimizer_that_stops_on_values_that_are_not_finite_has_diverged(run, monkeypatch):
    steps = torchgt.linear.Solver.run

    def stop_at_large_rates(solver, *args, **options):
        if solver.param_groups[0]["lr"] > 0.3:
            raise FloatingPointError
        steps(solver, *args, **options)

    monkeypatch.setattr(torchgt.linear.Solver, "run", stop_at_large_rates)
    found = run("--methods", "dsgd", "--nodes", 4, "--topology", "ring", "--lr", 0.4, "--search")["dsgd"]
    assert not found["diverged"] and all(each["diverged"] == (each["lr"] > 0.3) for each in found["tried"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--methods gt-saga dsba --nodes 4 --topology one_peer_exponential", "dsba refuses"),
        ("--methods adfs --topology links.txt --directed", "both ways"),
        ("--topology apart.txt", "not connected"),
        ("--topology links.txt --nodes 5", "the file has 4 nodes"),
        ("--topology nowhere.txt", "neither a file"),
        ("--methods newton", "invalid choice"),
        ("--nodes 100", "fewer nodes"),
        ("--nodes 4 --out links.txt", "cannot write"),
    ],
)
def test_a_mistake_gets_one_line(run, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("links.txt").write_text(DIGRAPH)
    Path("apart.txt").write_text("0 1\n2 3\n")
    with pytest.raises(SystemExit, match="2"):
        run(*flags.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()
