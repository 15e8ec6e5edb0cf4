"""Objects that earlier versions pickled whole load, and their runs go on as they did then."""

import functools
import pickle
import pickletools
import shutil
import zipfile

import pytest
import torch
from torch.utils import _pytree as pytree

import torchgt
from tests.fixtures import signatures, whole
from torchgt import compose

pytestmark = pytest.mark.quick

PATHS = sorted(whole.HERE.glob("format-*/whole/*"))
REMEDY = "add a case to tests/fixtures/whole.py if there is none, and run `python -m tests.fixtures.whole`"

NEVER_PICKLED = {
    torchgt.DistributedCommunicator,  # it refuses, or if alone is saved as a plain `Communicator`
    torchgt.OpenCommunicator,  # it refuses
    *(
        compose.Segment,
        compose.Step,
        compose.Stream,
        compose.Traits,
        compose.Workspace,
    ),  # made afresh on loading
}

# The classes that the first release's objects hold without exporting them, by their modules of that time.
PRIVATE = {
    "comm._errors": ["Disagreement"],
    "comm._exchange": ["Exchange"],
    "comm._faults": ["SimulatedConditions"],
    "comm._transport": ["Transport"],
    "data._even": ["_Counted", "_Voted"],
    "data._samples": ["Reader"],
    "linear._adfs": ["_Vertices"],
    "linear._dsba": ["Implicit", "Proximal"],
    "linear._estimators": ["Full", "Sampled", "SAGA", "SAG", "SVRG"],
    "optim._engine": ["Method"],
    "optim._filters": ["Filter", "Momentum", "Adam"],
    "optim._rules": ["LocalTracking"],
    "optim._table": ["Components"],
}


def names_in(path):
    """The `(module, name)` of each class or function that a file refers to, found without loading it."""
    if path.suffix == ".pt":
        with zipfile.ZipFile(path) as archive:
            content = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    else:
        content = path.read_bytes()
    pushed, memo = [], []
    for opcode, argument, _ in pickletools.genops(content):
        if opcode.name == "GLOBAL":
            yield tuple(argument.split())
        elif opcode.name == "STACK_GLOBAL":
            yield tuple(pushed[-2:])
        if opcode.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif opcode.name != "FRAME":
            pushed.append(memo[argument] if opcode.name.endswith("BINGET") and memo else argument)


@functools.cache
def names_of_saved_objects():
    names = {name for path in PATHS if path.stem != "references" for name in names_in(path)}
    return {(module, name) for module, name in names if module.startswith(("torchgt", "tests."))}


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path.parents[1].name}/{path.name}")
def test_objects_pickled_whole_continue_as_they_did(path):
    saved = whole.load(path)
    actual, layout = pytree.tree_flatten(whole.go_on(path.stem, saved["objects"]))
    expected, expected_layout = pytree.tree_flatten(saved["continuation"])
    assert layout == expected_layout
    # To rounding, as the file may be from another processor.
    assert actual == pytest.approx(expected, abs=whole.CASES[path.stem].tolerance)


@pytest.mark.parametrize("name", ["GTAdam", "GTSAGA-index_set", "GTSGD-faults", "Solver-svrg", "loaders"])
def test_old_objects_can_be_saved_again(name, tmp_path):
    path = whole.HERE / whole.FOLDER / f"{name}.pt"
    torch.save(whole.load(path), tmp_path / path.name)
    again = whole.load(tmp_path / path.name)
    assert whole.go_on(name, again["objects"]) == whole.go_on(name, whole.load(path)["objects"])


def test_every_case_has_its_files():
    assert {path.name for path in (whole.HERE / whole.FOLDER).iterdir()} == set(whole.FILES), REMEDY


def test_every_exported_class_is_in_some_file():
    saved = {pickle.loads(f"c{module}\n{name}\n.".encode()) for module, name in names_of_saved_objects()}
    exported = {each for each in signatures.exported(lightning=False).values() if isinstance(each, type)}
    abstract = {compose.Rule, torchgt.compression.Compressor}
    assert exported - saved == NEVER_PICKLED | abstract, REMEDY
    assert abstract <= {kind.__base__ for kind in saved if kind.__module__.startswith("tests.")}


def test_every_private_class_that_the_first_release_pickled_is_in_some_file():
    expected = {(f"torchgt.{module}", name) for module, names in PRIVATE.items() for name in names}
    assert expected <= names_of_saved_objects()


def test_the_script_writes_what_is_missing_and_overwrites_nothing(tmp_path):
    folder = shutil.copytree(whole.HERE / whole.FOLDER, tmp_path / whole.FOLDER)
    (folder / "DSGD.pt").unlink()
    (folder / "GTSGD.pt").write_text("old")
    assert whole.make_missing(tmp_path) == [folder / "DSGD.pt"]
    assert (folder / "GTSGD.pt").read_text() == "old"
    test_objects_pickled_whole_continue_as_they_did(folder / "DSGD.pt")
