"""The MNIST experiment: its data, its centralized solver, its command line and its results."""

import contextlib
import gzip
import io
import json
import struct
from pathlib import Path

import mnist_logistic
import numpy as np
import pytest
import torch
from _common import cli, mnist, stability
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgt

FASHION = Path("/usr/share/datasets/fashion-mnist")  # from Debian's dataset-fashion-mnist
METHODS = ["dsgd", "gt-dsgd", "gt-saga", "gt-svrg"]


def write_idx(path, array):
    content = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def write_folder(folder, suffix=""):
    """Write random 4 x 4 images in MNIST's format, and return the training images."""
    folder.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(0)
    for part, count in (("t10k", 50), ("train", 400)):
        pixels = generator.integers(256, size=(count, 4, 4), dtype=np.uint8)
        write_idx(folder / f"{part}-images-idx3-ubyte{suffix}", pixels)
        write_idx(folder / f"{part}-labels-idx1-ubyte{suffix}", (np.arange(count) % 10).astype(np.uint8))
    return pixels


def run(out, *flags):
    """Run the recipe, and return its results and what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        mnist_logistic.main(["--out", str(out), *map(str, flags)])
    return json.loads((out / "results.json").read_text()), printed.getvalue()


@pytest.fixture
def tiny(tmp_path):
    """Flags for a run that takes no time."""
    write_folder(tmp_path / "data")
    return ["--data", tmp_path / "data", "--nodes", 4, "--epochs", 3, "--constant-steps"]


@pytest.fixture(scope="module")
def real_run(tmp_path_factory):
    """All four methods on real digits, with few nodes and a larger L2 weight to converge soon."""
    out = tmp_path_factory.mktemp("real_run")
    flags = ["--nodes", 6, "--samples", 4, "--topology", "ring", "--l2", 0.2, "--epochs", 200]
    return out, *run(out, *flags, "--constant-steps", 0.2)


def test_variance_reduction_reaches_the_optimum_while_sgd_levels_off(real_run):
    _, results, _ = real_run
    assert list(results) == METHODS
    assert all(len(result["residual"]) == 201 for result in results.values())
    assert len({result["residual"][0] for result in results.values()}) == 1
    assert results["gt-saga"]["residual"][-1] < 1e-20
    assert results["gt-svrg"]["residual"][-1] < 1e-9
    for method in ("dsgd", "gt-dsgd"):
        residual = results[method]["residual"]
        assert 1e-6 < residual[-1] < residual[0] / 10


def test_tracking_lowers_the_floor_at_a_constant_step(real_run):
    runs = json.loads((real_run[0] / "constant_steps.json").read_text())
    floor = {method: np.mean(results[0]["residual"][-50:]) for method, results in runs.items()}
    assert floor["gt-dsgd"] < floor["dsgd"]


def test_an_epoch_counts_every_gradient_and_each_step_sends_its_vectors(real_run):
    _, results, _ = real_run
    # 800 gradients: GT-SAGA's table takes 4, and each 12 of GT-SVRG's are a snapshot and 4 steps.
    steps = {"dsgd": 800, "gt-dsgd": 800, "gt-saga": 796, "gt-svrg": 266}
    for method, result in results.items():
        assert result["gradients"] == list(range(0, 801, 4))
        step_bytes = 2 * 785 * 8 * (1 if method == "dsgd" else 2)  # to two neighbors
        # One more exchange is in flight at the end.
        assert result["bytes_sent"][-1] / step_bytes == pytest.approx(steps[method], abs=1.01)


def test_the_table_figures_and_logs_show_the_results(real_run):
    out, results, printed = real_run
    for method, result in results.items():
        (row,) = [line for line in printed.splitlines() if line.startswith(f"{method.upper()}, ")]
        assert f"{result['residual'][-1]:.1e}" in row
        assert f"{result['unseen_accuracy']:.4f}" in row
        assert result["unseen_accuracy"] > 0.7
        logged = EventAccumulator(str(out / "tensorboard" / method)).Reload().Scalars("residual")
        assert [event.value for event in logged] == pytest.approx(result["residual"], rel=1e-6, abs=1e-37)
    for name in ("graph", "constant_steps", "convergence"):
        with Image.open(out / f"{name}.png") as image:
            assert np.ptp(np.asarray(image.convert("RGB")), axis=2).max() > 100  # something in color


def test_the_defaults_are_the_papers_thousand_digits_on_a_hundred_nodes(tmp_path):
    results, printed = run(tmp_path, "--epochs", 3, "--methods", "gt-saga")
    assert "Digits 3 and 8: 100 nodes with 10 images" in printed
    assert "unseen" not in printed
    assert results["gt-saga"]["residual"][-1] < results["gt-saga"]["residual"][0]


def test_the_seed_decides_the_run(tmp_path, tiny):
    first, again, other = (run(tmp_path, *tiny, "--methods", "dsgd", "--seed", s)[0] for s in (1, 1, 2))
    assert first == again != other


def test_lr_replaces_the_presets_step_sizes(tmp_path, tiny):
    paper, _ = run(tmp_path, *tiny, "--preset", "paper")
    assert [result["step_size"] for result in paper.values()] == ["2/(k+1)", "3/(k+1)", "6e-05", "5e-05"]
    fixed, _ = run(tmp_path, *tiny, "--preset", "paper", "--lr", 0.01)
    for method in METHODS:
        assert fixed[method]["step_size"] == "0.01"
        assert fixed[method]["residual"][-1] != paper[method]["residual"][-1]


@pytest.mark.parametrize("name", torchgt.topology.NAMES)
def test_every_named_topology_is_built_at_the_size_asked_for(name):
    args = mnist_logistic.make_parser().parse_args(["--topology", name, "--nodes", "7"])
    assert mnist_logistic.make_topology(args).num_nodes == 7


def test_a_file_sets_the_graph_and_the_number_of_nodes(tmp_path):
    write_folder(tmp_path / "data")
    flags = ["--data", tmp_path / "data", "--epochs", 3, "--methods", "gt-saga"]
    (star := tmp_path / "LINKS.CSV").write_bytes("From;To\r\n1;2\r\n1;3\r\n4;1\r\n1;5\r\n".encode("utf-16"))
    results, printed = run(tmp_path, *flags, "--topology", star)
    assert "5 nodes with" in printed
    assert results == run(tmp_path, *flags, "--topology", "star", "--nodes", 5)[0]


@pytest.mark.parametrize(
    ("flags", "links"),
    [([], 6), (["--directed"], 3), (["--header"], 4), (["--no-header"], 6)],
)
def test_flags_say_how_to_read_a_file(tmp_path, flags, links):
    (path := tmp_path / "cycle.txt").write_text("0 1\n1 2\n2 0\n")
    args = mnist_logistic.make_parser().parse_args(["--topology", str(path), *flags])
    assert mnist_logistic.make_topology(args).matrix().fill_diagonal_(0).count_nonzero() == links


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.txt", b"", "empty.txt"),
        ("photo.png", b"\x89PNG\r\n\x1a\n\0\0\1", "not text"),
        ("cut.graphml", b"<graphml><graph>", "not valid GraphML"),
        ("cut.npy", b"\x93NUMPY", "numpy.save"),
        ("unclear.csv", b"p,q\na,b\nb,c\nc,d\n", "--header to skip it or --no-header"),
        ("halves.txt", b"0 1\n2 3\n", "not connected"),
        ("three.txt", b"0 1\n1 2\n", "has 3 nodes, but this run has 4"),
    ],
)
def test_a_bad_topology_file_gets_one_line(tmp_path, tiny, capsys, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SystemExit):
        run(tmp_path / "out", *tiny, "--topology", tmp_path / name)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["complete", "ring", "torus", "hypercube"])
def test_the_step_is_cut_to_just_below_the_limit_that_theory_gives(name):
    topology = torchgt.topology.as_topology(name, 16)
    limit = (1 + torch.linalg.eigvalsh(topology.matrix())[0].item()) ** 2 / 2
    assert 0.6 * limit < 0.9 * stability.safe_factor(topology, 0.45, curvature=2) < limit
    assert stability.safe_factor(topology, 0.9 * limit, curvature=1) == 1


def test_a_diverging_run_is_reported_and_leaves_valid_json(tmp_path, tiny, capsys):
    results, printed = run(tmp_path, *tiny, "--methods", "gt-saga", "--lr", 1e9, "--epochs", 10)
    assert results["gt-saga"]["diverged"]
    assert np.isfinite(results["gt-saga"]["residual"]).all()
    assert "diverged" in printed
    assert "smaller step" in capsys.readouterr().err


def test_a_figure_of_an_earlier_run_does_not_stay(tmp_path, tiny):
    (tmp_path / "constant_steps.png").touch()
    run(tmp_path, *tiny, "--methods", "gt-svrg")
    assert not (tmp_path / "constant_steps.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--digits 3 3", "two different digits"),
        ("--digits 3 12", "at most 9"),
        ("--digits 3", "expected 2 arguments"),
        ("--methods adam", "gt-saga"),
        ("--epochs 0", "at least 1"),
        ("--epochs many", "whole number"),
        ("--seed -1", "at least 0"),
        ("--nodes 1", "at least 2"),
        ("--nodes 9", "need 50 images of the digit 3, but there are 40"),
        ("--topology moebius", "'ring'"),
        ("--topology ring --radius 0.3", "--radius is for the geometric"),
        ("--topology nowhere.csv", "neither a file nor"),
        ("--topology data", "cannot read data"),
        ("--topology ring --directed", "for a topology in a file"),
        ("--lr -1", "above 0"),
        ("--lr nan", "finite"),
        ("--device abacus", "--device abacus"),
        ("--device cuda:99", "--device cuda:99"),
        ("--preset fast", "paper"),
        ("--data nowhere", "found no train-images"),
        ("--out data/train-labels-idx1-ubyte", "cannot write to --out"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, tiny, capsys, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as exit_info:
        run(tmp_path / "out", *tiny, *flags.split())
    assert exit_info.value.code == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("nodes", [2, 7])
def test_nodes_hold_one_digit_each_and_share_no_image(nodes):
    data = mnist.deal(*mnist.load(), (1, 7), nodes=nodes, samples=10)
    assert (data.targets == data.targets[:, :1]).all()
    assert data.targets[:, 0].sum() == nodes // 2
    everything = torch.cat([data.features.flatten(0, 1), data.unseen_features])
    assert len(everything) == len(everything.unique(dim=0)) == 1000
    assert everything.mean(dim=1).abs().max() < 1e-15
    assert (everything.norm(dim=1) - 1).abs().max() < 1e-14


def test_standard_scaling_standardizes_each_pixel_that_varies():
    data = mnist.deal(*mnist.load(), (3, 8), nodes=10, samples=10, scaling="standard")
    deviation, mean = torch.std_mean(data.features, dim=(0, 1), correction=0)
    assert mean.abs().max() < 1e-14
    assert set(deviation.round(decimals=12).tolist()) == {0, 1}
    assert data.unseen_features.isfinite().all()


@pytest.mark.parametrize(("scaling", "l2"), [("unit-norm", 0.01), ("unit-norm", 1e-6), ("standard", 5.0)])
def test_the_solver_zeroes_the_gradient_of_the_papers_objective(scaling, l2):
    data = mnist.deal(*mnist.load(), (3, 8), nodes=9, samples=10, scaling=scaling)
    point = mnist.problem(data.features, data.targets, l2).optimum.requires_grad_()
    margins = (data.features @ point[:-1] + point[-1]) * (2 * data.targets - 1)
    (torch.log1p(torch.exp(-margins)).mean() + l2 / 2 * point[:-1].square().sum()).backward()
    assert point.grad.norm() < 1e-14


@pytest.mark.parametrize(("inside", "suffix"), [("", ""), ("", ".gz"), ("MNIST/raw", "")])
def test_idx_files_are_read_plain_gzipped_or_in_torchvisions_layout(tmp_path, inside, suffix):
    pixels = write_folder(tmp_path / inside, suffix)
    train, test = mnist.load(tmp_path)
    assert np.array_equal(train.pixels, pixels.reshape(400, 16))
    assert train.labels.tolist() == [i % 10 for i in range(400)]
    assert len(mnist.deal(train, test, (3, 8), nodes=2, samples=5).unseen_targets) == 10


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("length", [0, 100])
def test_a_truncated_file_is_named(tmp_path, suffix, length):
    write_folder(tmp_path, suffix)
    path = tmp_path / f"train-images-idx3-ubyte{suffix}"
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(cli.InputError, match=r"train-images.*fetch it again"):
        mnist.load(tmp_path)


def test_download_goes_through_torchvision_and_a_failure_gets_one_line(tmp_path, tiny, monkeypatch, capsys):
    def offline(dataset):
        raise RuntimeError("Error downloading:\nno route")

    flags = [*tiny, "--methods", "dsgd", "--download", "--data", tmp_path / "fetched"]
    monkeypatch.setattr("torchvision.datasets.MNIST.download", offline)
    with pytest.raises(SystemExit):
        run(tmp_path, *flags)
    (line,) = capsys.readouterr().err.splitlines()
    assert "could not download MNIST" in line

    monkeypatch.setattr(
        "torchvision.datasets.MNIST.download", lambda self: write_folder(Path(self.raw_folder))
    )
    assert run(tmp_path, *flags)[0] == run(tmp_path, *tiny, "--methods", "dsgd")[0]


@pytest.mark.skipif(not FASHION.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_real_idx_files_train_and_are_scored_on_their_test_set(tmp_path):
    flags = ["--data", FASHION, "--digits", 1, 7, "--nodes", 6, "--epochs", 5, "--methods", "gt-saga"]
    results, printed = run(tmp_path, *flags)
    assert "2,000 unseen" in printed
    assert results["gt-saga"]["unseen_accuracy"] > 0.95
