"""Members files and keys for nodes on loopback."""

import json
from datetime import timedelta

import torchgt
from tests.support.open_network import addresses
from torchgt.comm._p2p.consortium._key_files import generate

NAMES = ["north", "south", "west", "east"]


class Group:
    """Each site has a file of its own."""

    def __init__(self, folder, count=3, names=NAMES):
        self.folder = folder
        self.members = [
            {"node": node, "name": names[node], "key": generate(self.key(node)), "address": address}
            for node, address in enumerate(addresses(count))
        ]
        self.write()

    def key(self, node):
        return self.folder / f"{node}.key"

    def file(self, node=0):
        return self.folder / f"members-{node}.toml"

    def text(self, listed=None, **terms):
        def lines(fields):
            return "".join(
                f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in fields.items()
            )

        members = self.members if listed is None else [self.members[node] for node in listed]
        return lines(terms) + "".join(f"\n[[member]]\n{lines(each)}" for each in members)

    def write(self, listed=None, sites=None, **terms):
        for site in range(len(self.members)) if sites is None else sites:
            self.file(site).write_text(self.text(listed, **terms), encoding="utf-8")

    def join(self, node, seconds=20, **options):
        return torchgt.join(self.file(node), self.key(node), timeout=timedelta(seconds=seconds), **options)
