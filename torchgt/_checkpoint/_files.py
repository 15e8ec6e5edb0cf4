"""One process's files in a folder of checkpoints. Nothing here communicates.

A file is written as `checkpoint-000007/node-3.partial`, and renamed to `node-3.pt` only once every node has
its own on disk. So one `.pt` file, of any node, proves that the whole checkpoint exists, even if a kill left
the other files under their first names.
"""

import contextlib
import errno
import io
import os
import pickle
import re
import zipfile
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import torch

from .._utils._arguments import name_nodes

FORMAT_VERSION = 1

_FOLDER = re.compile(r"checkpoint-([0-9]{6,})")
_FINAL = re.compile(r"nodes?-[0-9-]+\.pt")
_FIELDS = {"id": str, "nodes": list, "num_nodes": int, "mixes": dict, "random": dict, "entries": dict}
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_GO_BACK = "To resume from the checkpoint before it, delete that checkpoint's folder on every host"


class Files:
    """The files of `nodes` under `directory`."""

    def __init__(self, directory: str | os.PathLike[str], nodes: range) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise TypeError(f"the first argument is the checkpoints' folder, got {type(directory).__name__}")
        if "://" in str(directory):
            raise ValueError(f"checkpoints go to a local or mounted folder, not to a URL such as {directory}")
        self.directory, self.nodes = Path(directory).expanduser(), nodes
        self._stem = f"node-{nodes[0]}" if len(nodes) == 1 else f"nodes-{nodes[0]}-{nodes[-1]}"

    def folder(self, number: int | None) -> Path:
        """A checkpoint's folder. None stands for `directory`, where that is itself one checkpoint."""
        return self.directory if number is None else self.directory / f"checkpoint-{number:06d}"

    def survey(self) -> dict[str, Any]:
        """The checkpoints that were begun and completed, as far as this disk shows."""
        if self.directory.exists() and not self.directory.is_dir():
            raise ValueError(f"{self.directory} is a file; pass the folder that holds the checkpoints")
        begun = self._numbers()
        complete = [number for number in begun if _finals(self.folder(number))]
        single = bool(_finals(self.directory) or _FOLDER.fullmatch(self.directory.name))
        return {"begun": begun, "complete": complete, "single": single}

    def write(self, number: int, contents: dict[str, Any]) -> None:
        """Write our file under its first name. If that fails, nothing of it is left."""
        path = self._path(number, ".partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not self._path(number, ".pt").exists():
                with contextlib.suppress(FileExistsError):
                    return _write(path, contents)
        except Exception as error:
            with contextlib.suppress(OSError):  # no node will complete this one
                self.remove(number)
            # torch reports a failed write as a wrong position in its archive.
            if not isinstance(cause := error if isinstance(error, OSError) else error.__context__, OSError):
                raise
            full = "Free some space there, or save" if cause.errno in _NO_ROOM else "Save"
            raise OSError(
                cause.errno,
                f"could not write {path}: {cause.strerror or cause}. Nothing was saved, and the earlier "
                f"checkpoints are kept. {full} to another folder",
            ) from error
        raise ValueError(f"another run is saving to {self.directory} too; give each run a folder of its own")

    def complete(self, number: int) -> None:
        self._path(number, ".partial").replace(self._path(number, ".pt"))
        _sync(self.folder(number))

    def remove(self, number: int) -> None:
        for suffix in (".pt", ".partial"):
            self._path(number, suffix).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # on a shared disk, the last node out succeeds
            self.folder(number).rmdir()

    def prune(self, keep: Collection[int]) -> None:
        """Remove our files from all other checkpoints."""
        for number in set(self._numbers()) - set(keep):
            self.remove(number)

    def headers(self, numbers: Iterable[int]) -> dict[int, dict[str, Any]]:
        """Which save and run each of our files is from. Those that cannot be read are left out."""
        found = {}
        for number in numbers:
            with contextlib.suppress(Exception):  # a missing or damaged archive fails in many ways
                contents = _map(self._find(number))
                found[number] = {"id": contents["id"], "run": contents.get("run")}
        return found

    def read(self, number: int | None, num_nodes: int | None, shards: int) -> dict[str, Any]:
        """Our file of a complete checkpoint, checked to be whole and ours, and of any given `num_nodes`."""
        path = self._find(number)
        contents = read_any(path)
        num_nodes = num_nodes or contents["num_nodes"]
        if (theirs := contents.get("shards", 1)) != shards and contents["num_nodes"] != num_nodes:
            raise ValueError(
                f"{path} is of another sharding: it is from {contents['num_nodes']} processes with {theirs} "
                f"for each node, not {num_nodes} with {shards}. Resume on the mesh that saved it, or start a "
                "new run, in another folder, from the old run's mean model"
            )
        if contents["num_nodes"] != num_nodes:
            raise ValueError(
                f"{path} is from a network of {contents['num_nodes']} nodes, not {num_nodes}. Resume at that "
                "size, or pass regroup=True to start every node from the mean model"
            )
        if (nodes := range(*contents["nodes"])) != self.nodes:
            raise ValueError(
                f"{path} belongs to {name_nodes(nodes)}, but this is {name_nodes(self.nodes)}. Nodes are not "
                "replicas: each needs the file that it saved"
            )
        return contents

    def all_of(self, number: int | None) -> dict[str, Path]:
        """Every node's file of a complete checkpoint that this disk has, by the name of its nodes."""
        paths = (self.folder(number) / name for name in _names(self.folder(number)))
        return {path.stem: path for path in paths if _FINAL.fullmatch(path.name.replace(".partial", ".pt"))}

    def _numbers(self) -> list[int]:
        return sorted(int(match[1]) for name in _names(self.directory) if (match := _FOLDER.fullmatch(name)))

    def _path(self, number: int | None, suffix: str) -> Path:
        return self.folder(number) / (self._stem + suffix)

    def _find(self, number: int | None) -> Path:
        for suffix in (".pt", ".partial"):
            if (path := self._path(number, suffix)).exists():
                return path
        found = _finals(self.folder(number))
        raise ValueError(
            f"{self._path(number, '.pt')} is missing; that folder has {', '.join(found[:4]) or 'no files'}"
            f"{', ...' * (len(found) > 4)}. Resume with a network of the same size, in as many processes. If "
            f"each host has its own disk, keep ranks tied to hosts or copy the files over. To go on without "
            f"that node's file, pass regroup=True. {_GO_BACK}"
        )


def read_any(path: Path) -> dict[str, Any]:
    """Any node's file, checked to be whole."""
    contents = _load(path)
    if not isinstance(contents, dict) or not isinstance(contents.get("format_version"), int):
        raise ValueError(f"{path} was not written by torchgt.save_checkpoint")
    if contents["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {contents['format_version']}, but this torchgt reads up to "
            f"{FORMAT_VERSION}; install the newer release that wrote it"
        )
    for field, kind in _FIELDS.items():
        if not isinstance(contents.get(field), kind):
            raise ValueError(f"{path} is damaged: it has no {field!r}. {_GO_BACK}")
    return contents


def _write(path: Path, contents: dict[str, Any]) -> None:
    checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with path.open("xb") as file:
            torch.save({"format_version": FORMAT_VERSION, **contents}, file)
            file.flush()
            os.fsync(file.fileno())
        _map(path)  # find out now, and not after a crash, that it could not be loaded
    except (pickle.PickleError, TypeError, AttributeError):
        for name, entry in contents["entries"].items():
            _check_loadable(name, entry)
        raise
    finally:
        torch.serialization.set_crc32_options(checksums)
    for folder in path.parents[:3]:
        _sync(folder)


def _map(path: Path) -> Any:
    """A file's contents, without reading its tensors."""
    return torch.load(path, map_location="cpu", weights_only=True, mmap=True)


def _names(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):  # never made, or just pruned by another node
        return []


def _finals(folder: Path) -> list[str]:
    return list(filter(_FINAL.fullmatch, _names(folder)))


def _sync(folder: Path) -> None:
    """Make a new name survive a power cut, where the file system lets folders be synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        try:
            # torch.load does not compare the checksums that torch.save writes.
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum for {member}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds objects that weights_only=True refuses. If they are yours, allow them with "
                "torch.serialization.add_safe_globals, as when it was saved"
            ) from error
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(f"{path} is truncated or damaged ({error}). {_GO_BACK}") from error


def _check_loadable(name: str, entry: Any) -> None:
    buffer, culprits = io.BytesIO(), []
    try:
        torch.save(entry, buffer)
        buffer.seek(0)
        culprits = sorted(torch.serialization.get_unsafe_globals_in_checkpoint(buffer))
        buffer.seek(0)
        torch.load(buffer, map_location="cpu", weights_only=True)
    except (pickle.PickleError, TypeError, AttributeError) as error:
        cause = f"it needs {', '.join(culprits[:4])}" if culprits else str(error).partition("\n")[0]
        raise TypeError(
            f"{name!r} cannot be saved in a form that loads with weights_only=True ({cause}). Pass tensors, "
            "numbers, strings, lists and dicts, or an object whose state_dict() holds only those; or allow a "
            "class of your own with torch.serialization.add_safe_globals"
        ) from error
