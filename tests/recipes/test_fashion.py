"""The Fashion-MNIST recipe, on small idx files in which each class is a bright bar."""

import contextlib
import gzip
import io
import json
import os
import struct
from pathlib import Path

import fashion_cnn
import pytest
import torch
from _common import fashion
from _common.jobs import Job

from tests.support.harness import run_ranks

SMALL = ["--nodes", "5", "--batch-size", "8"]


def write_idx(path, values):
    header = struct.pack(f">{1 + values.ndim}I", 0x800 + values.ndim, *values.shape)
    content = header + values.byte().numpy().tobytes()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def write_data(folder, suffix=".gz"):
    folder.mkdir(parents=True)
    generator = torch.Generator().manual_seed(0)
    for part, count in (("train", 200), ("t10k", 50)):
        labels = torch.arange(count) % 10
        images = torch.randint(100, (count, 28, 28), generator=generator)
        images[torch.arange(count), 2 + 2 * labels] = 255
        write_idx(folder / f"{part}-images-idx3-ubyte{suffix}", images)
        write_idx(folder / f"{part}-labels-idx1-ubyte{suffix}", labels)
    return folder


@pytest.fixture
def data(tmp_path):
    return write_data(tmp_path / "data")


def run(data, *flags):
    out = data.parent / "out"
    fashion_cnn.main(["--data", str(data), "--out", str(out), *SMALL, *map(str, flags)])
    return json.loads((out / "results.json").read_text())


def test_every_method_learns_classes_that_no_node_has_all_of(data, capsys):
    results = run(data, "--steps", 80, "--seeds", 0)
    assert list(results) == ["all-reduce", "dsgd", "gt-sgd", "gt-adam"]
    runs = {name: result["runs"][0] for name, result in results.items()}
    assert min(run["test_accuracy"][-1] for run in runs.values()) > 60  # a node alone could reach 20
    assert runs["gt-sgd"]["bytes_sent"] > 1.9 * runs["dsgd"]["bytes_sent"] > 0
    assert capsys.readouterr().out.count("GTSGD") == 1
    assert (data.parent / "out" / "fashion_cnn.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:the gradient of")
def test_the_first_seed_chooses_a_step_size_and_survives_divergence(data):
    flags = ["--methods", "all-reduce", "--steps", 20, "--seeds", 3, 4]
    result = run(data, *flags, "--lr", 1e-6, 0.05, 1e30)["all-reduce"]
    assert result["lr"] == 0.05
    assert [run["diverged"] for run in result["search"].values()] == [False, False, True]
    assert result["runs"][0] == result["search"]["0.05"] != result["runs"][1]


@pytest.mark.filterwarnings("ignore:the gradient of")
def test_a_method_that_only_diverges_is_reported_as_that(data, capsys):
    (result,) = run(data, "--methods", "gt-sgd", "--steps", 10, "--seeds", 0, "--lr", 1e30).values()
    assert result["runs"][0]["diverged"]
    assert capsys.readouterr().out.count("diverged") == 1


def test_options_reach_the_optimizer_and_the_baseline_sees_the_same_batches(data):
    flags = "--topology", "complete", "--steps", 10, "--seeds", 0, "--lr", 0.1, "--momentum", 0
    # Stepping and then mixing over a complete graph is all-reduce.
    pooled, mixed = (
        each["runs"][0] for each in run(data, *flags, "--methods", "all-reduce", "dsgd").values()
    )
    assert mixed["test_accuracy"] == pooled["test_accuracy"] and len(set(pooled["test_accuracy"])) > 1
    assert max(mixed["consensus_error"]) < 1e-10


def test_a_file_gives_the_results_of_the_graph_that_it_holds(data, tmp_path):
    (path := tmp_path / "ring.txt").write_text("0 1\n1 2\n2 3\n3 4\n4 0\n")
    flags = ["--methods", "dsgd", "--steps", 3, "--seeds", 0]
    assert (
        run(data, *flags, "--topology", path) == run(data, *flags, "--topology", "ring") != run(data, *flags)
    )


def share_the_runs(rank, flags):
    args = fashion_cnn.make_parser().parse_args(flags)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        fashion_cnn.experiment(args, Job(torch.device("cpu"), rank, rank, 2))
    return printed.getvalue()


def test_two_processes_give_the_results_of_one(data, tmp_path):
    flags = ["--steps", "8", "--seeds", "0", "--split", "dirichlet", "--methods", "all-reduce", "gt-sgd"]
    places = ["--data", str(data), "--out", str(tmp_path / "two")]
    first, second = run_ranks(share_the_runs, 2, [*places, *SMALL, *flags], timeout=200)
    assert "GTSGD" in first and not second
    two = json.loads((tmp_path / "two" / "results.json").read_text())
    for name, result in run(data, *flags).items():
        for key, value in result["runs"][0].items():
            assert two[name]["runs"][0][key] == pytest.approx(value, rel=1e-3), (name, key)


def test_torchvisions_own_layout_is_read_too(data, tmp_path):
    write_data(tmp_path / "root" / "FashionMNIST" / "raw", suffix="")
    packed, unpacked = fashion.load(data), fashion.load(tmp_path / "root")
    assert packed.train.tensors[0].shape == (200, 1, 28, 28)
    torch.testing.assert_close(packed.test.tensors, unpacked.test.tensors)


def error_of(capsys, data, *flags):
    with pytest.raises(SystemExit) as caught:
        run(data, *flags)
    (line,) = capsys.readouterr().err.splitlines()
    assert caught.value.code == 2
    return line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--nodes", 201], "200 images"),
        (["--topology", "wheel"], "'ring'"),
        (["--alpha", 1], "--split dirichlet"),
        (["--momentum", 1], "below 1"),
        (["--out", os.devnull], "cannot write"),
    ],
)
def test_a_bad_flag_ends_in_one_line(data, capsys, flags, message):
    assert message in error_of(capsys, data, *flags)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "--download"),
        (lambda path: path.write_bytes(path.read_bytes()[:99]), "fetch it again"),
        (lambda path: path.write_bytes(gzip.compress(b"<html>not found</html>")), "fetch it again"),
        (lambda path: write_idx(path, torch.zeros(50, 8, 8)), "28 x 28"),
    ],
    ids=["missing", "cut short", "not idx", "another size"],
)
def test_a_bad_file_ends_in_one_line(data, capsys, damage, message):
    damage(data / "t10k-images-idx3-ubyte.gz")
    assert message in error_of(capsys, data)
