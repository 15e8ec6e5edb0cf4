"""Build docs/api.md from the docstrings: `python docs/make_api.py`. A test checks that it is up to date."""

import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
MODULES = ["", ".topology", ".compression", ".data", ".linear", ".compose", ".lightning", ".transformers"]
FIRST = ["GTSGD", "GTAdamW", "GTAdam", "DSGD", "GTSAGA", "GTSVRG"]
# Users are handed these, and their constructors are private.
RECEIVED = {
    "CommunicationError",
    "Communicator",
    "OpenCommunicator",
    "Segment",
    "Step",
    "Stream",
    "Workspace",
}


def render() -> str:
    modules = [importlib.import_module(f"torchgt{name}") for name in MODULES]
    parts = [
        "# API reference",
        "Every public name, built from the docstrings by `python docs/make_api.py`. `help()` also shows "
        "their examples. A method that classes share is listed under the first. Anything that is not here is "
        "private.",
    ]
    seen: set[Any] = set()
    for module in modules:
        parts += [f"## {module.__name__}", *_prose(module.__doc__)]
        for name in sorted(module.__all__, key=lambda name: ([*FIRST, name].index(name), name.lower())):
            value = getattr(module, name)
            if not callable(value):
                parts += [] if inspect.ismodule(value) else [f"### {name}", f"`{value!r}`"]
            elif value not in seen:
                seen.add(value)
                parts += [f"### {name}", *_entry(name, value, seen)]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, value: Any, seen: set[Any]) -> Iterator[str]:
    if name not in RECEIVED:
        yield f"```text\n{textwrap.fill(name + _signature(value), 110, subsequent_indent='    ')}\n```"
    yield from _prose(value.__doc__)
    if inspect.isclass(value):
        yield from filter(None, ["\n".join(_members(value, seen))])


def _members(kind: type, seen: set[Any]) -> Iterator[str]:
    """Those that have not been listed for an earlier class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchgt")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = inspect.getattr_static(kind, name)
        if inspect.isfunction(member):  # torch wraps a class's `step` once it has an instance
            member = inspect.unwrap(member)
        is_property = isinstance(member, property | functools.cached_property)
        if not (is_property or inspect.isroutine(member)) or not member.__doc__ or member in seen:
            continue
        seen.add(member)
        call = name if is_property else name + _signature(getattr(kind, name))
        text = "\n\n".join(_prose(member.__doc__))
        yield f"- `{call}`: {textwrap.indent(text, '  ').lstrip()}"


def _signature(value: Any) -> str:
    """Without annotations, which an editor shows better."""
    parameters = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.name != "self" and not parameter.name.startswith("_"):
            made = dataclasses.is_dataclass(value) and repr(parameter.default) == "<factory>"
            default = {} if made else parameter.default
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def _prose(docstring: str | None) -> Iterator[str]:
    """Markdown paragraphs, with each section's entries as a list and its examples left out."""
    for paragraph in inspect.cleandoc(docstring or "").split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:", "Raises:"):
            entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
            items = (re.sub(r"^([^:]+):", r"- `\1`:", " ".join(entry.split())) for entry in entries)
            yield "\n".join([title, "", *items])
        elif title == "Returns:":
            yield " ".join(paragraph.split())
        elif paragraph and title != "Example:":
            yield paragraph


if __name__ == "__main__":
    PAGE.write_text(render())
