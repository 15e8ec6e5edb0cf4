"""Every name and argument of every release is still accepted, in its place and with its default."""

import ast
import inspect
import json

import pytest

import torchgt
from tests.fixtures import signatures

RELEASES = {path.stem: json.loads(path.read_text()) for path in signatures.HERE.glob("signatures-*.json")}


def value_of(text):
    """So that a default may go from 0 to 0.0."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def check_arguments(function, released):
    parameters = {
        name: each for name, each in inspect.signature(function).parameters.items() if name != "self"
    }
    kinds = {name: each.kind for name, each in parameters.items()}
    positional, keyword = released.get("positional", []), released.get("keyword", [])
    defaults = {name: value_of(text) for name, text in released.get("defaults", {}).items()}

    in_order = [name for name, kind in kinds.items() if kind == inspect.Parameter.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(positional)] == positional
    assert set(keyword) <= parameters.keys()
    assert set(released.get("variadic", [])) <= set(map(str, kinds.values()))
    for name, each in parameters.items():
        if name in defaults:
            assert value_of(repr(each.default)) == defaults[name], f"the default of {name}"
        elif each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            assert name in positional + keyword, f"{name} is now required"
    # Whether or not the signature shows these, only a call proves that they are taken.
    if "options" in released:
        signatures.call(function, **{name: defaults[name] for name in released["options"]})


def check(name, released):
    value = signatures.find(name)
    if "same as" in released:
        assert value is signatures.find(released["same as"])
    elif "holds" in released:
        assert set(released["holds"]) <= set(value)
    elif released:
        check_arguments(value, released)


@pytest.mark.parametrize("lightning", [False, True], ids=["core", "lightning"])
@pytest.mark.parametrize("release", RELEASES)
def test_released_names_and_arguments_are_still_accepted(release, lightning):
    exported, broken = signatures.exported(lightning), {}
    for name, released in RELEASES[release].items():
        if name.startswith("torchgt.lightning") == lightning:
            try:
                assert name in exported or isinstance(exported.get(name.rpartition(".")[0]), type)
                check(name, released)
            except (AssertionError, AttributeError, TypeError, ValueError) as error:
                broken[name] = str(error).partition("\n")[0]
    assert not broken, json.dumps(broken, indent=2)


def test_the_present_version_is_on_record():
    assert f"signatures-{torchgt.__version__}" in RELEASES, "run `python -m tests.fixtures.signatures`"


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=3, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ],
    ids=["order", "keyword only", "default", "removed", "required"],
)
def test_a_changed_signature_is_noticed(changed):
    released = signatures.arguments(lambda a, b=1, *, c=2: None)
    check_arguments(lambda a, b=1.0, e=0, *, c=2, d=4: None, released)
    with pytest.raises(AssertionError):
        check_arguments(changed, released)
