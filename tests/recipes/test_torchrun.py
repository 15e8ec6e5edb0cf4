"""The recipes in real processes, over the loopback interface."""

import argparse
import contextlib
import io
import json
import sys

import mnist_logistic
import pytest
import torch
import torchrun_logistic

import torchgt
from tests.support import ROOT
from tests.support.harness import run_ranks, run_script

RECIPES = ROOT / "recipes"


def launch(processes, script, *flags):
    return run_script(processes, RECIPES / script, *flags)


def last_residual(printed):
    return float(printed.split()[-1])


def test_gt_saga_reaches_the_centralized_optimum_on_four_ranks(tmp_path):
    (ring := tmp_path / "ring.txt").write_text("0 1\n1 2\n2 3\n3 0\n")
    printed = launch(4, "torchrun_logistic.py", "--lr", 3, "--epochs", 100, "--topology", ring)
    assert last_residual(printed) < 1e-20
    assert len(set(printed.splitlines())) == len(printed.splitlines())  # one rank prints


def train_with_each(rank, methods):
    printed = {}
    for method in methods:
        args = argparse.Namespace(method=method, epochs=40, lr=1.5)
        with contextlib.redirect_stdout(io.StringIO()) as output:
            torchrun_logistic.train(args, torchgt.topology.path(3), torch.device("cpu"))
        printed[method] = output.getvalue()
    return printed


def test_the_other_optimizers_rank_as_theory_says():
    first, *others = run_ranks(train_with_each, 3, ["dsgd", "gt-dsgd", "gt-svrg"], timeout=200)
    residual = {method: last_residual(printed) for method, printed in first.items()}
    assert residual["gt-svrg"] < 1e-4
    assert residual["gt-svrg"] < residual["gt-dsgd"] < residual["dsgd"] < 5  # from about 20
    assert not any(text for printed in others for text in printed.values())


def test_without_torchrun_it_says_how_to_launch(monkeypatch, capsys):
    monkeypatch.delenv("WORLD_SIZE", raising=False)
    monkeypatch.setattr(sys, "argv", ["torchrun_logistic.py"])
    with pytest.raises(SystemExit):
        torchrun_logistic.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert "torchrun --nproc-per-node 4" in line


def test_a_file_must_have_a_node_for_each_rank(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "path.txt").write_text("0 1\n1 2\n")
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setattr(sys, "argv", ["torchrun_logistic.py", "--topology", str(path)])
    with pytest.raises(SystemExit):
        torchrun_logistic.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert "has 3 nodes, but this run has 4" in line


def test_the_experiment_gives_the_same_results_across_processes(tmp_path):
    flags = ["--nodes", "7", "--samples", "3", "--epochs", "8", "--constant-steps"]
    printed = launch(2, "mnist_logistic.py", *flags, "--out", tmp_path / "two")
    assert printed.count("Centralized optimum") == printed.count("GT-SAGA") == 1
    mnist_logistic.main([*flags, "--out", str(tmp_path / "one")])

    one, two = (json.loads((tmp_path / name / "results.json").read_text()) for name in ("one", "two"))
    assert list(one) == list(two) == ["dsgd", "gt-dsgd", "gt-saga", "gt-svrg"]
    for method, result in one.items():
        assert two[method].pop("step_size") == result.pop("step_size")
        assert two[method].pop("diverged") == result.pop("diverged")
        for key, value in result.items():
            slack = 16 * (key == "bytes_sent")  # processes also average their numbers of samples
            assert two[method][key] == pytest.approx(value, rel=1e-12, abs=slack), (method, key)
