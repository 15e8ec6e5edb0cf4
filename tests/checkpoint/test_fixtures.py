"""Checkpoints written by earlier versions load, and their runs go on as they did then."""

import shutil

import pytest
import torch

import torchgt
from tests.fixtures.checkpoints import (
    HERE,
    LINEAR,
    RUNS,
    SAVED_AT,
    STEPS,
    JointNode,
    LinearNodes,
    Node,
    make_missing,
    simulate,
)
from tests.support.problems import assert_near
from torchgt._checkpoint import _files
from torchgt.optim import _state_dict

pytestmark = pytest.mark.quick

REMEDY = "add a row to RUNS in tests/fixtures/checkpoints.py if there is none, and run that file"


def label(path):
    return f"{path.parent.name}/{path.stem}"


def test_every_exported_optimizer_has_a_fixture_in_the_present_format():
    exported = [getattr(module, name) for module in (torchgt, torchgt.optim) for name in module.__all__]
    optimizers = {
        each for each in exported if isinstance(each, type) and issubclass(each, torch.optim.Optimizer)
    }
    assert torchgt.GTSGD in optimizers
    assert "GTLoCo" in RUNS and optimizers - {torchgt.GTLoCo} <= {
        row[0] for row in (RUNS | LINEAR).values()
    }, REMEDY
    assert set(LINEAR) == {
        path.stem for path in HERE.glob(f"format-{_state_dict.FORMAT_VERSION}/linear/*.pt")
    }, REMEDY
    assert set(RUNS) == {path.stem for path in HERE.glob(f"format-{_state_dict.FORMAT_VERSION}/*.pt")}, REMEDY
    assert (HERE / f"format-{_files.FORMAT_VERSION}" / "joint").is_dir(), REMEDY


@pytest.mark.parametrize("path", sorted(HERE.glob("format-*/*.pt")), ids=label)
def test_an_optimizers_old_checkpoint_continues_as_it_did(path):
    saved = torch.load(path, weights_only=True)

    def worker(comm):
        node = Node(comm, path.stem)
        node.model.load_state_dict(saved[comm.node]["model"])
        node.optimizer.load_state_dict(saved[comm.node]["optimizer"])
        return node.run(SAVED_AT, STEPS)

    # To rounding, as the file may be from another processor.
    for points, own in zip(simulate(worker, path.stem), saved, strict=True):
        assert_near(points, own["continuation"])


@pytest.mark.parametrize("path", sorted(HERE.glob("format-*/linear/*.pt")), ids=label)
def test_a_linear_solvers_old_checkpoint_continues_as_it_did(path):
    saved, nodes = torch.load(path, weights_only=True), LinearNodes(path.stem)
    nodes.model.load_state_dict(saved["model"])
    nodes.optimizer.load_state_dict(saved["optimizer"])
    assert_near(nodes.run(SAVED_AT, STEPS), saved["continuation"])


@pytest.mark.parametrize("folder", sorted(HERE.glob("format-*/joint")), ids=label)
def test_an_old_joint_checkpoint_continues_as_it_did(folder):
    def worker(comm):
        node = JointNode(comm)
        return node.run(torchgt.load_checkpoint(folder, node.state)["step"], STEPS)

    expected = torch.load(folder / "continuation.pt", weights_only=True)
    assert_near(torch.stack(torchgt.simulate(worker, JointNode.topology)), torch.stack(expected))


def test_the_script_writes_what_is_missing_and_overwrites_nothing(tmp_path):
    root = shutil.copytree(HERE, tmp_path / "fixtures")
    folder = root / f"format-{_state_dict.FORMAT_VERSION}"
    (folder / "DSGD.pt").unlink()
    (folder / "GTSGD.pt").write_text("old")
    assert make_missing(root) == [folder / "DSGD.pt"]
    assert (folder / "GTSGD.pt").read_text() == "old"
    assert len(torch.load(folder / "DSGD.pt", weights_only=True)) == 4
