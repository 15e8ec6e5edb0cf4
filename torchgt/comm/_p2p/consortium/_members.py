"""The members file: reading it, and noticing when it changes."""

import difflib
import os
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ...._utils._arguments import as_text
from ..protocol import _addresses
from ..protocol._register import Entry, Register
from ..protocol._roster import log
from ..training._connect import checked_run
from ..training._open_communicator import MOST_NODES
from . import _key_files

_LONGEST_FILE, _LONGEST_NAME = 2**20, 200
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_KINDS = {int: "a whole number without quotes", str: "text in quotes"}


class MembersFile:
    """Attributes:
    register: From the last good reading.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"the first argument is the members file's path, got {type(path).__name__}")
        self._path = Path(path).expanduser().absolute()  # the program may change its working folder
        self._in_force = self._seen = self._bytes()
        self.register, self._fault = self._parse(self._in_force), ""

    def _bytes(self) -> bytes:
        with self._path.open("rb") as file:
            return file.read(_LONGEST_FILE + 1)

    def _parse(self, data: bytes) -> Register:
        try:
            return _register(_table(data))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self._path}: {error}") from None

    def read(self) -> Register:
        """A file may be read while it is half written. So all but an addition must be read twice to count."""
        before = self._seen
        try:
            self._seen = b""
            data = self._seen = self._bytes()
            if data != self._in_force:
                new = self._parse(data)
                if new.run != self.register.run:
                    raise ValueError(f"{self._path}: its run has changed, which takes a restart")
                if data == before or self.register.members.items() <= new.members.items():
                    self.register, self._in_force = new, data
            self._fault = ""
        except (OSError, ValueError) as error:
            if self._seen == before and str(error) != self._fault:
                self._fault = str(error)
                log.warning("%s. The last good members file stays in force", as_text(self._fault))
        return self.register


def _table(data: bytes) -> dict[str, Any]:
    import charset_normalizer

    if len(data) > _LONGEST_FILE:
        raise ValueError("it is over 1 MB, so it is no members file")
    if (match := charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()) is None:
        raise ValueError("it is not text; save it as UTF-8")
    text = unicodedata.normalize("NFC", str(match))
    if text.lstrip().startswith("# The private key"):
        raise ValueError("it is a key file, and not a members file")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ". Use plain quotes, and not typographic ones" * any(each in text for each in "“”„")
        raise ValueError(f"it is not valid TOML: {error}{hint}") from None


def _fields(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for given, value in table.items():
        if (name := given.lower()) not in known:
            guess = "".join(f"; did you mean {each!r}?" for each in difflib.get_close_matches(name, known, 1))
            if name in ("run", "quorum"):
                guess = "; put it above the first [[member]]."
            shown = "" if _key_files.PRIVATE.lower() in name else f" {given[:40]!r}"
            raise ValueError(f"unknown field{shown}{guess or '.'} The fields are {', '.join(known)}")
        if name in fields:
            raise ValueError(f"{name} is spelled in two ways; write it in lower case throughout")
        if name != "key" and isinstance(value, str) and _key_files.PRIVATE in value:
            raise ValueError(f"{name} holds a private key, which must never leave its site. Make a new one")
        fields[name] = value
    return fields


def _value(fields: Mapping[str, Any], name: str, kind: type, default: Any = None) -> Any:
    if (value := fields.get(name, default)) is None:
        raise ValueError(f"{name} is missing")
    if type(value) is not kind:
        raise ValueError(f"{name} must be {_KINDS[kind]}")
    return value


def _entry(table: Mapping[str, Any]) -> Entry:
    fields = _fields(table, ("node", "name", "key", "address"))
    if not 0 <= (node := _value(fields, "node", int)) < MOST_NODES:
        raise ValueError(f"node must be from 0 to {MOST_NODES - 1}, got {node}")
    if not (name := _value(fields, "name", str)).strip() or len(name) > _LONGEST_NAME:
        raise ValueError(f"name must have from 1 to {_LONGEST_NAME} characters")
    text, address = _value(fields, "key", str), _value(fields, "address", str, "").strip()
    try:
        key = _key_files.parse_public(text)
    except ValueError as error:
        raise ValueError(f"its key {error}") from None
    if address:
        host, port = _addresses.split(address, "address")
        if _addresses.is_wildcard(host):
            raise ValueError(f"address must be one that the others can dial, which {address!r} is not")
        address = _addresses.join(host.lower(), port)
    return Entry(node, name, key, address)


def _register(table: Mapping[str, Any]) -> Register:
    fields = _fields(table, ("run", "quorum", "member"))
    tables = fields.get("member")
    if not (isinstance(tables, list) and tables and all(isinstance(each, dict) for each in tables)):
        raise ValueError("it lists no member. Begin each with the line [[member]], in double brackets")
    members: dict[int, Entry] = {}
    owners: dict[tuple[str, Any], str] = {}
    for number, each in enumerate(tables, 1):
        name = next((value for field, value in each.items() if field.lower() == "name"), None)
        is_named = isinstance(name, str) and name.strip() and _key_files.PRIVATE not in name
        who = f'member "{as_text(str(name)[:_LONGEST_NAME])}"' if is_named else f"[[member]] number {number}"
        try:
            entry = _entry(each)
            for field in ("node", "name", "key", "address")[: 3 + bool(entry.address)]:
                if (value := (field, getattr(entry, field))) in owners:
                    raise ValueError(f"its {field} is also that of {owners[value]}. Give each member its own")
                owners[value] = who
        except ValueError as error:
            raise ValueError(f"{who}: {error}") from None
        members[entry.node] = entry
    if not 1 <= (quorum := _value(fields, "quorum", int, 1)) <= MOST_NODES:
        raise ValueError(f"quorum must be from 1 to the number of members, got {quorum}")
    return Register(checked_run(_value(fields, "run", str, "")), quorum, dict(sorted(members.items())))
