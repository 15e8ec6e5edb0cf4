"""Starting other nodes than those that saved a checkpoint from the mean of its files."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils import _trees
from .._utils._warn import warn
from ..comm import Communicator
from ..comm._protocol._network import Network
from ..optim import _moments
from ..optim._interface._local import is_local
from ..optim._interface._local import shared as without_local
from ..optim._state_dict import shared_numbers
from ._entries import is_saved_as, kind_of, shards_in
from ._files import read_any
from ._modules import named_as, plain_name
from ._runs import origin
from ._shared import Shared, Tensors

_CALL = "load_checkpoint"


def regroup(
    network: Network, find: Callable[[], Mapping[str, Path]], state: Mapping[str, Any], comm: Communicator
) -> dict[str, Any]:
    """A collective. `find` gives the checkpoint's files that this process can see, by name.

    Returns what the first file says of itself, with its plain values under "values".
    """
    if shards_in(state):
        raise ValueError("regroup=True cannot load a sharded model; resume on the mesh that saved it")
    mean = _Mean(Shared(state), state, network, comm.stacked)
    paths: dict[str, Path] = {}
    network.together(_CALL, lambda: paths.update(find()))
    seen = network.gather(sorted(paths), _CALL)
    names = sorted({name for each in seen.values() for name in each}, key=lambda name: (len(name), name))
    readers = {name: [rank for rank in seen if name in seen[rank]] for name in names}
    read, damaged = dict[str, Any](), dict[str, str]()
    while turns := {name: ranks[names.index(name) % len(ranks)] for name, ranks in readers.items() if ranks}:
        own = {name: paths[name] for name, rank in turns.items() if rank == network.control.rank}
        for rank, reports in network.together(_CALL, lambda own=own: mean.add(own)).items():  # type: ignore[misc]
            for name, report in reports.items():
                if isinstance(report, str):
                    damaged[name] = report
                else:
                    read[name], readers[name] = {**report, "rank": rank}, []
        readers = {name: [rank for rank in ranks if rank != turns[name]] for name, ranks in readers.items()}
    if not read:
        raise ValueError(f"no node can read any file of this checkpoint. {next(iter(damaged.values()), '')}")
    if len({each["id"] for each in read.values()}) > 1:
        raise ValueError("the checkpoint's files are from different saves; give each run a folder of its own")
    for name in sorted(damaged.keys() - read.keys()) if network.control.warns else ():
        warn(f"regrouping without one file: {damaged[name].partition('. To ')[0]}")
    first = next(name for name in names if name in read)
    tensors, plain, about = mean.combine(
        first, read[first]["rank"], sum(each["rows"] for each in read.values())
    )
    commits = []
    network.together(_CALL, lambda: commits.append(mean.shared.prepare(tensors, plain)))
    commits[0]()
    _restore_local(mean.shared, state, paths, comm)
    for name, value in about["values"].items():
        if isinstance(target := state.get(name), Tensor) and target.shape == getattr(value, "shape", None):
            target.copy_(value)
    costs = _share_of_costs(list(read.values()), len(comm.nodes) / comm.num_nodes)
    return {**about, "costs": costs, "values": about["values"] | mean.shared.tensors}


@torch.no_grad()
def _restore_local(
    shared: Shared, state: Mapping[str, Any], paths: Mapping[str, Path], comm: Communicator
) -> None:
    """No mean stands in for a local module. It comes from the node's own file, or stays as it is."""
    targets = {(name, ""): each for name, each in state.items() if torch.is_tensor(each) and is_local(each)}
    for name, module in shared.modules.items():
        own = {plain_name(key): each for key, each in module.state_dict().items() if torch.is_tensor(each)}
        targets |= {(name, key): each for key, each in own.items() if shared.is_own[name](key)}
    lacking = {(node, key) for node in comm.nodes for key in targets}
    for path in paths.values() if targets else ():
        try:
            contents = read_any(path)
        except (ValueError, OSError):
            continue
        nodes, entries = range(*contents["nodes"]), named_as(contents["entries"], state)
        for node, (name, key) in [each for each in lacking if each[0] in nodes and each[1][0] in entries]:
            saved = named_as(entries[name]["state"], [key]).get(key) if key else entries[name]["state"]
            target = targets[name, key][node - comm.nodes.start] if comm.stacked else targets[name, key]
            if saved is not None and saved.shape in [
                (len(nodes), *target.shape),
                *[target.shape] * (len(nodes) == 1),
            ]:
                target.copy_(saved.reshape(len(nodes), *target.shape)[node - nodes.start])
                lacking.remove((node, (name, key)))
    if lacking:
        node, parts = min(lacking)
        warn(
            f"no file here has node {node}'s own {'.'.join(filter(None, parts))}, so it keeps its present "
            "values"
        )


def _share_of_costs(reports: list[dict[str, Any]], share: float) -> dict[str, Any]:
    """The network's total of bytes and its mean wait stay as they were."""
    costs = {}
    for name in reports[0]["costs"]:
        sent, waited = zip(*(each["costs"].get(name, (0, 0.0)) for each in reports), strict=True)
        costs[name] = round(sum(sent) * share), sum(waited) / len(waited)
    return costs


class _Mean:
    """Sums the floating-point tensors of the files that this process reads. The rest is the first file's."""

    def __init__(self, shared: Shared, state: Mapping[str, Any], network: Network, stacked: bool) -> None:
        self.shared, self._state, self._network, self._stacked = shared, state, network, stacked
        self._sums: Tensors = {}
        self._rest: dict[str, np.ndarray] = {}

    def add(self, paths: Mapping[str, Path]) -> dict[str, Any]:
        """For each file, what it is or why it cannot be read. One of another model raises."""
        reports: dict[str, Any] = {}
        for name, path in paths.items():
            try:
                contents = read_any(path)
            except (ValueError, OSError) as error:
                reports[name] = str(error)
                continue
            if contents.get("shards", 1) > 1:
                raise ValueError(f"{path} holds a shard, which regroup=True cannot load; resume on its mesh")
            rows = len(range(*contents["nodes"]))
            self._rest[name] = np.concatenate(_trees.pack(self._add(contents, rows)))
            save = "" if "network" in contents else contents["id"]
            reports[name] = {"rows": rows, "id": save, "costs": contents.get("costs", {})}
        return reports

    def _add(self, contents: Mapping[str, Any], rows: int) -> list[Any]:
        shared, entries = self.shared, named_as(contents["entries"], self._state)
        for name in (*shared.modules, *shared.tensors, *shared.optimizers, *shared.schedulers):
            if name not in entries:
                raise ValueError(f"this checkpoint has no {name!r}; it has {', '.join(map(repr, entries))}")
            kind, target = entries[name]["kind"], self._state[name]
            if kind != kind_of(target) or (kind == "object" and not is_saved_as(entries[name], target)):
                raise ValueError(
                    f"the saved {name!r} is a {entries[name]['type']}, not a {type(target).__name__}"
                )
        saved: dict[Any, Any] = {(name,): entries[name]["state"] for name in shared.tensors}
        saved |= {
            (name, key): each
            for name in shared.modules
            for key, each in shared.shared_part(name, entries[name]["state"]).items()
        }
        shapes = {key: each.shape[self._stacked :] for key, each in shared.weights().items()}
        saved = {key: each for key, each in saved.items() if torch.is_tensor(each)}
        plain = {name: entries[name]["state"] for name in shared.schedulers}
        for name, optimizer in shared.optimizers.items():
            numbers = shared_numbers(own := entries[name]["state"])
            sizes = [
                [sum(number in numbers for number in g["params"]) for g in own["param_groups"]],
                [len(without_local(g["params"])) for g in optimizer.param_groups],
            ]
            if sizes[0] != sizes[1]:
                raise ValueError(
                    f"the saved {name!r} has parameter groups of sizes {sizes[0]}, not {sizes[1]}"
                )
            moments, plain[name] = _moments.split(optimizer, own)
            for (number, moment), value in moments.items():
                saved[name, number, moment] = value
                shapes[name, number, moment] = _moments.node_shape(optimizer, number, moment)
        others = {}
        for key in {**saved, **shapes}:
            there, here = (tuple(saved[key].shape) if key in saved else None), shapes.get(key)
            if here is None or there not in [(rows, *here), *[tuple(here)] * (rows == 1)]:
                raise ValueError(
                    f"this checkpoint is of another model: {'.'.join(map(str, key))} has shape {there} for "
                    f"{rows} node(s) there, and {here and tuple(here)} for one here"
                )
            each = saved[key].reshape(rows, *here)
            if each.is_floating_point():
                total = each.sum(dim=0, dtype=torch.float64)
                self._sums[key] = total.add_(self._sums[key]) if key in self._sums else total
            else:
                others[key] = each[0]
        values = {
            name: each["state"] for name, each in entries.items() if each["kind"] in ("value", "tensor")
        }
        kept = {name for name, each in self._state.items() if torch.is_tensor(each) and is_local(each)}
        about = {
            **origin(contents),
            "values": {name: value for name, value in values.items() if name not in {*shared.tensors, *kept}},
        }
        return [{key: tuple(shapes[key]) for key in saved if key not in others}, others, plain, about]

    def combine(self, first: str, reader: int, rows: int) -> tuple[Tensors, dict[str, Any], dict[str, Any]]:
        own = self._rest[first] if reader == self._network.control.rank else np.empty(0, np.uint8)
        padded = np.zeros(max(self._network.gather(len(own), _CALL).values()), np.uint8)
        padded[: len(own)] = own  # and zeros from the others, so that a sum delivers it
        shapes, tensors, plain, about = _trees.unpack(
            self._sum(torch.from_numpy(padded.view(np.int64))).numpy().view(np.uint8)
        )
        for key, shape in shapes.items():
            total = (
                self._sums.pop(key)
                if key in self._sums
                else torch.zeros(shape, dtype=torch.float64, device="cpu")
            )
            tensors[key] = self._sum(total).div_(rows)
        return tensors, plain, about

    def _sum(self, tensor: Tensor) -> Tensor:
        transport = self._network.transport(tensor.device)
        total = tensor.to(transport.device_for(tensor.device))
        with self._network.talking(f"{_CALL}()"):
            transport.all_reduce(total)
        return total.cpu()
