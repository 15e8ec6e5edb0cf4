"""Finished runs on disk, each in a file that is named for all that decided it."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ._fingerprint import fingerprint, of_package


class Folder:
    """With no path it keeps nothing.

    Args:
        inputs: What runs are made from, by a key of the caller's.
    """

    def __init__(self, path: str | os.PathLike[str] | None, inputs: Mapping[Any, Any]) -> None:
        self._path, self._inputs = None if path is None else Path(path) / "runs", inputs
        found = {key: fingerprint(each) for key, each in inputs.items()} if self._path else {}
        self._digests = {key: self.read(f"{each}-was") or each for key, each in found.items()}

    def name(self, keys: Any, setting: Any) -> str:
        """The name of a run with these inputs and this setting."""
        if self._path is None:
            return ""
        return fingerprint([of_package(), [self._digests[key] for key in keys], setting])[:32]

    def read(self, name: str) -> Any:
        """Return None for a file that is missing or damaged, so that its run is made again."""
        try:
            return self._path and json.loads((self._path / f"{name}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def write(self, name: str, content: Any) -> None:
        if self._path:
            (partial := self._path / f"{uuid.uuid4().hex}.partial").write_text(json.dumps(content))
            partial.replace(self._path / f"{name}.json")

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Around runs. What they change in their own inputs, such as a counter or a cache, is no edit."""
        if self._path:
            self._path.mkdir(parents=True, exist_ok=True)
        try:
            yield
        finally:
            for key, before in self._digests.items():
                if (after := fingerprint(self._inputs[key])) != before:
                    self.write(f"{after}-was", before)
