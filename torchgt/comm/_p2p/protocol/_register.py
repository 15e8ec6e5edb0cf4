"""Whom a node accepts as the holder of each place, and the terms of its run."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Entry:
    """One member. `key` is its public key in Z85, and `address` is empty if it can only dial out."""

    node: int
    name: str
    key: str
    address: str


@dataclasses.dataclass(frozen=True)
class Register:
    """Attributes:
    members: By node. With none, whoever knows the secret may take any place, and every key is empty.
    """

    run: str = ""
    quorum: int = 1
    members: Mapping[int, Entry] = dataclasses.field(default_factory=dict)

    def admits(self, node: int, key: str) -> bool:
        return not self.members or (node in self.members and self.members[node].key == key)

    def holder_of(self, key: str) -> Entry | None:
        return next((entry for entry in self.members.values() if entry.key == key), None)

    def key_at(self, address: str) -> str:
        return next((entry.key for entry in self.members.values() if entry.address == address), "")

    @functools.cached_property
    def digest(self) -> str:
        """It leaves out the addresses, as each site may reach a member by a tunnel of its own."""
        members = sorted((entry.node, entry.name, entry.key) for entry in self.members.values())
        text = json.dumps([self.run, self.quorum, members])
        return hashlib.sha256(text.encode()).hexdigest()[:16] if members else ""
