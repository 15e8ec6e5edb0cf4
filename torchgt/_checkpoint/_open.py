"""Checkpoints on an open network, where each node saves and loads by itself."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..comm._communicator import Communicator, alone, network_of
from ..comm._p2p.training._open_network import OpenNetwork
from ..comm._protocol._network import Network
from ._files import Files, read_any

_OWN_FOLDER = re.compile(r"node-([0-9]+)")
_UNNAMED = "unnamed"  # the run of a node that has not caught up


def writers(comm: Communicator) -> Network:
    """The nodes whose checkpoints belong together. Each site of an open network has its own."""
    return network_of(alone() if network_of(comm).is_open else comm)


def own_files(files: Files) -> Files:
    """Nodes save at different times, so on a shared disk each needs a series of its own."""
    return Files(files.directory / f"node-{files.nodes[0]}", files.nodes)


def has_own_folders(directory: Path) -> bool:
    return any(directory.glob("node-*/checkpoint-*/node-*.pt"))


def newest_of_all(directory: Path) -> dict[str, Path]:
    """Of the files that an open network's nodes last saved under `directory`, those of the latest step.

    A file that cannot be read is among them, so that the caller reports it as it does any other.
    """
    damaged: dict[str, Path] = {}
    found: dict[int, dict[str, Path]] = {}
    for name in os.listdir(directory) if directory.is_dir() else ():
        if match := _OWN_FOLDER.fullmatch(name):
            files = Files(directory / name, range(int(match[1]), int(match[1]) + 1))
            for number in files.survey()["complete"][-1:]:
                for key, path in files.all_of(number).items():
                    try:
                        found.setdefault(read_any(path).get("network", {}).get("step", 0), {})[key] = path
                    except (ValueError, OSError):
                        damaged[key] = path
    return damaged | (found[max(found)] if found else {})


def standing(network: OpenNetwork) -> dict[str, Any]:
    """What a save records of the network. The run counts as saved from then on."""
    network.handover.note_save()
    own = network.member.roster.own
    run, born = (own.run, own.born) if own.run else network.handover.saved or (_UNNAMED, own.started)
    place = {"step": network.progress.position, "work": network.member.peer.work}
    return {**place, "run": run, "born": born, "name": network.member.roster.register.run}


def _is_of_another_name(network: Network, saved: Mapping[str, Any] | None) -> bool:
    """A run that had no name may be given one."""
    name = saved.get("name") if saved else None
    return bool(name) and isinstance(network, OpenNetwork) and name != network.member.roster.register.run


def check_name(network: Network, saved: Mapping[str, Any] | None, folder: Path) -> None:
    if saved and _is_of_another_name(network, saved):
        raise ValueError(
            f"{folder} is from the run {saved['name']!r}, and runs of different names never merge. Use "
            "another folder, or to begin this run from that model, pass regroup=True"
        )


def check_may_load(network: OpenNetwork) -> None:
    network.check_usable()
    if network.progress.total is not None:
        raise RuntimeError("load_checkpoint() belongs before catch_up and the loop over comm.steps()")


def resume(network: OpenNetwork, saved: Mapping[str, Any] | None, name: str, step: int) -> None:
    """`saved` is a `standing`. A checkpoint of nodes in lockstep has none, and counts as the oldest run."""
    saved = saved or {"step": step, "work": 0, "run": name, "born": 0.0}
    if _is_of_another_name(network, saved):  # it is no older than a run of this name that has begun
        run = f"{saved['run']}+{network.member.roster.register.run}"
        saved = {**saved, "run": run, "born": network.member.driver.date()}
    network.progress.position, network.member.peer.work = int(saved["step"]), int(saved["work"])
    has_begun = saved["run"] != _UNNAMED or saved["step"] or step
    network.handover.saved = (str(saved["run"]), float(saved["born"])) if has_begun else None
