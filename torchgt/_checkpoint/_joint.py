"""The rounds of agreement that make a save or a load happen on every node or on none."""

import contextlib
import os
import uuid
from collections.abc import Mapping
from typing import Any

import torch.distributed as dist
from torch.optim import Optimizer

from .._utils._arguments import as_integer
from .._utils._warn import warn
from ..comm import Communicator
from ..comm._communicator import alone, network_of
from ..comm._default import resolve
from ..comm._p2p.training._open_network import OpenNetwork
from ..comm._protocol._network import Network
from ..optim._base import NetworkOptimizer, steps_of
from . import _open, _regroup, _runs
from ._entries import Restore, encode, flatten, kind_of, random_state, refuse_state_dicts, shards_in
from ._files import Files
from ._finite import refuse_diverged


def save_checkpoint(
    directory: str | os.PathLike[str],
    state: Mapping[str, Any],
    *,
    comm: Communicator | None = None,
    keep: int | None = 2,
) -> None:
    """Save every node's `state` and global random state as the newest checkpoint in `directory`.

    This is a collective call: make it on every node, after the same step. If it fails on one node it raises
    on all, and neither that nor a kill at any moment harms the checkpoints saved before. On an open network
    it is local: each node saves at any time, and records the network's step.

    Args:
        directory: A folder for this run, on a shared disk or on each host's own.
        state: By name, anything with `state_dict` and `load_state_dict` (model, optimizer, scheduler, scaler,
            loader), tensors, random generators, and plain values such as the epoch.
        comm: By default that of the optimizers in `state`.
        keep: How many of this run's newest checkpoints to keep, or None for all. Those that it neither
            saved nor resumed from are never removed.

    Raises:
        FloatingPointError: If a model's weights or an optimizer's state have turned NaN. Nothing is saved.
        OSError: If the file cannot be written, as on a full disk. Nothing is saved.

    Example:
        >>> import tempfile, torch, torchgt
        >>> model = torch.nn.Linear(2, 1)
        >>> state = {"model": model, "optimizer": torchgt.GTSGD(model.parameters(), lr=0.1)}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchgt.load_checkpoint(folder, state)
        ...     torchgt.save_checkpoint(folder, {**state, "epoch": 3})
        ...     torchgt.load_checkpoint(folder, state)
        {}
        {'epoch': 3}
    """
    call, state = "save_checkpoint", flatten(state)
    keep = None if keep is None else as_integer("keep", keep, 1)
    comm = _communicator(state, comm)
    network, files, extra = network_of(comm), Files(directory, comm.nodes), {}
    if isinstance(network, OpenNetwork):
        extra, files = {"network": _open.standing(network)}, _open.own_files(files)
        network = network_of(alone())
    steps = {name: steps_of(each) for name, each in _optimizers(state).items()}
    _meet(comm, network, state, call, {"step": steps, "number of checkpoints to keep": keep})

    run = _runs.run_of(state, comm)
    surveys = network.together(
        call, lambda: {**files.survey(), "id": uuid.uuid4().hex, "run": run.mark(files.directory)}
    )
    run.agree_on((first := surveys[min(surveys)])["run"])
    if any(survey["single"] for survey in surveys.values()):
        raise ValueError(f"{files.directory} is one checkpoint's own folder; save to the folder above it")
    # Past even the unfinished saves, so that a stale file is never taken for a part of this one.
    number = 1 + max(_union(surveys, "begun"), default=0)

    def write() -> None:
        refuse_diverged(state, entries := {name: encode(name, value) for name, value in state.items()})
        networks = {name: network_of(each) for name, each in _communicators(state, comm).items()}
        contents = {
            "id": first["id"],
            "run": {**first["run"], "number": number},
            "nodes": [comm.nodes.start, comm.nodes.stop],
            "num_nodes": comm.num_nodes,
            "shards": _ranks_per_node(state),
            "mixes": {name: each.mixes for name, each in networks.items()},
            "costs": {name: [int(n.bytes_sent), float(n.seconds_waited)] for name, n in networks.items()},
            "entries": entries,
            "random": random_state(),
            **extra,
        }
        files.write(number, contents)
        written.append(number)

    written: list[int] = []
    try:
        network.together(call, write)
    except Exception:
        if written and network.unusable is None:  # every node has heard of it, so none completes this save
            with contextlib.suppress(OSError):
                files.remove(number)
        raise
    completed = network.together(call, lambda: files.complete(number))
    if len(completed) == network.control.size:  # with a node gone, only older checkpoints have them all
        _prune(network, files, run, _union(surveys, "begun"), _union(surveys, "complete"), keep)


def _prune(
    network: Network, files: Files, run: _runs.Run, begun: list[int], complete: list[int], keep: int | None
) -> None:
    """Remove this run's old checkpoints, and what is left of saves that were cut off."""
    call = "save_checkpoint"
    earlier = begun if keep is not None else sorted(set(begun) - set(complete))
    reports = network.together(call, lambda: _runs.sort_out(files, run, earlier))
    whole, others = {*complete, *_union(reports, "complete")}, _union(reports, "others")
    ours = [number for number in _union(reports, "ours") if number in whole and number not in others]
    old = [] if keep is None else ours[: max(len(ours) - (keep - 1), 0)]

    def remove() -> None:
        try:
            for number in (*old, *(each for each in earlier if each not in whole and each not in others)):
                files.remove(number)
        except OSError as error:
            warn(f"saved, but could not remove an old checkpoint: {error}")

    network.together(call, remove)
    if network.control.rank == 0:
        _runs.report_others(files, run, sorted(whole.intersection(others)))


def load_checkpoint(
    directory: str | os.PathLike[str],
    state: Mapping[str, Any],
    *,
    comm: Communicator | None = None,
    regroup: bool = False,
) -> dict[str, Any]:
    """Restore every node from the newest complete checkpoint in `directory`, if there is one.

    This is a collective call. Objects and tensors in `state` are restored in place, and so is the global
    random state. If any node's file is missing, damaged or does not fit, all nodes raise `ValueError` and
    nothing changes. On an open network it is local, and comes before `catch_up`.

    Args:
        directory: The folder given to `save_checkpoint`, or one checkpoint's folder inside it.
        state: The objects, under the names they were saved by. Plain values serve as defaults.
        comm: By default that of the optimizers in `state`.
        regroup: Also take a checkpoint of another number of nodes, or one that lacks a node's file. Every
            node then starts from the mean model and moments of the files that any node can read, with
            corrections at zero. The step, schedulers and plain values carry over, and other objects, such as
            loaders, stay as they are. A checkpoint that fits resumes exactly, as without this option.

    Returns:
        The saved plain values and tensors, by name. With no checkpoint yet there are only the defaults, so
        `load_checkpoint(directory, state).get("epoch", 0)` starts afresh or resumes.
    """
    call, state = "load_checkpoint", flatten(state)
    refuse_state_dicts(state)
    comm = _communicator(state, comm)
    own = network = network_of(comm)
    files = Files(directory, comm.nodes)
    if isinstance(own, OpenNetwork):
        _open.check_may_load(own)
        network, series = network_of(alone()), _open.own_files(files)
        files = series if series.survey()["complete"] else files
    _meet(comm, network, state, call, {"regroup": bool(regroup)})
    values = {name: value for name, value in state.items() if kind_of(value) in ("value", "tensor")}

    surveys = network.together(call, files.survey)
    single, complete = any(survey["single"] for survey in surveys.values()), _union(surveys, "complete")
    if single or complete:
        number = None if single else complete[-1]
        try:
            about = _load_exactly(network, files, number, state, comm)
        except ValueError:
            if not regroup:
                raise
            about = _regroup.regroup(network, lambda: files.all_of(number), state, comm)
    elif not any(network.together(call, lambda: _open.has_own_folders(files.directory)).values()):
        return values
    elif regroup:
        about = _regroup.regroup(network, lambda: _open.newest_of_all(files.directory), state, comm)
    elif own.is_open:  # the others' are no use to it, and it will catch up from them
        return values
    else:
        raise ValueError(f"{files.directory} holds the checkpoints of an open network; pass regroup=True")
    # Taking a run's model without its optimizer, as for evaluation or fine-tuning, does not resume it.
    if not about["has optimizer"] or any(isinstance(each, Optimizer) for each in state.values()):
        _runs.resume(state, about["ancestors"])
        if not about["marked"]:
            series = Files(files.directory.parent, comm.nodes) if single else files
            older = network.together(call, lambda: _runs.unmarked(series, about["id"]))
            _runs.resume(state, {name: {} for names in older.values() for name in names})
        _count_on(state, comm, about["costs"])
    if isinstance(own, OpenNetwork):
        step = max(map(steps_of, _optimizers(state).values()), default=0)
        _open.resume(own, about["network"], about["id"], step)
    return values | about["values"]


def _load_exactly(
    network: Network, files: Files, number: int | None, state: dict[str, Any], comm: Communicator
) -> dict[str, Any]:
    call = "load_checkpoint"
    contents: dict[str, Any] = {}
    restore = Restore(state)

    def prepare() -> str:
        size = None if network_of(comm).is_elastic else comm.num_nodes
        contents.update(files.read(number, size, _ranks_per_node(state)))
        _open.check_name(network_of(comm), contents.get("network"), files.folder(number))
        restore.prepare(contents)
        return contents["id"]

    try:
        ids = network.together(call, prepare)
        if others := [rank for rank in ids if ids[rank] != ids[min(ids)]]:
            raise ValueError(
                f"the files in {files.folder(number)} are from different saves: {network.name_ranks(others)} "
                f"and {network.name_ranks([min(ids)])} differ. Give each run a folder of its own, on every "
                "host"
            )
        network.together(call, restore.attempt)
    except BaseException:
        restore.undo()
        raise
    network.together(call, restore.commit)
    for name, each in _communicators(state, comm).items():
        network_of(each).mixes = contents["mixes"].get(name, network_of(each).mixes)
    entries = contents["entries"].items()
    values = {name: entry["state"] for name, entry in entries if entry["kind"] in ("value", "tensor")}
    return {**_runs.origin(contents), "costs": contents.get("costs", {}), "values": values}


def _count_on(state: Mapping[str, Any], comm: Communicator, costs: Mapping[str, Any]) -> None:
    """The counts go back only with an optimizer, as other state may be loaded in the middle of a run."""
    for name, each in _communicators(state, comm).items():
        if name in costs and (_optimizers(state) or costs[name][0] > each.bytes_sent):
            each.bytes_sent, each.seconds_waited = costs[name]


def _optimizers(state: Mapping[str, Any]) -> dict[str, NetworkOptimizer]:
    return {name: state[name] for name in sorted(state) if isinstance(state[name], NetworkOptimizer)}


def _communicators(state: Mapping[str, Any], comm: Communicator) -> dict[str, Communicator]:
    """Each optimizer's under its name, and the call's own under the empty name."""
    return {"": comm, **{name: optimizer.comm for name, optimizer in _optimizers(state).items()}}


def _ranks_per_node(state: Mapping[str, Any]) -> int:
    return max((len(shards.ranks) for shards in shards_in(state)), default=1)


def _communicator(state: Mapping[str, Any], comm: Communicator | None) -> Communicator:
    """That of the processes which checkpoint together. Each has a file under its number there."""
    comm = _choose_communicator(state, comm)
    for shards in shards_in(state):
        if not set(shards.ranks) <= set(network_of(comm).ranks or [dist.get_rank()]):
            raise ValueError(
                f"ranks {shards.ranks} hold the shards of one node, but `comm` lacks some of them, so they "
                "would take the same file. Leave it out, or pass comm=torchgt.DistributedCommunicator()"
            )
    return comm


def _choose_communicator(state: Mapping[str, Any], comm: Communicator | None) -> Communicator:
    if comm is not None or not (optimizers := _optimizers(state)):
        return resolve(comm)
    per_node = _ranks_per_node(state)
    if per_node > 1 and any(
        per_node * o.comm.num_nodes == dist.get_world_size() for o in optimizers.values()
    ):
        return resolve(None)
    for name, optimizer in optimizers.items():
        # Other groups have nodes of the same numbers, and would overwrite these files or resume apart.
        if (ranks := network_of(optimizer.comm).ranks) and len(ranks) < dist.get_world_size():
            raise ValueError(
                f"{name!r} gossips within a part of the processes, so say which of them checkpoint together: "
                "comm=torchgt.DistributedCommunicator() for all (as with DDP inside each host), or "
                "comm=optimizer.comm, with a folder for each group"
            )
    return max(
        (optimizer.comm for optimizer in optimizers.values()), key=lambda each: network_of(each).control.size
    )


def _meet(
    comm: Communicator, network: Network, state: Mapping[str, Any], call: str, description: dict[str, Any]
) -> None:
    network.follow(_runs.parameters_in(state.values()))
    for each in _communicators(state, comm).values():
        if network_of(each).ranks != network_of(comm).ranks:
            each.wait()  # a transfer in flight is unsafe beside another NCCL group's
    network.roll_call(call, description, during=f"{call}(), which every node must call")


def _union(surveys: Mapping[int, Any], key: str) -> list[Any]:
    return sorted({number for survey in surveys.values() for number in survey[key]})
