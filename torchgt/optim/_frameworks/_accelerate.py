"""Accelerate's schedulers and checkpoints, which assume one divided data set and one model."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._utils._internals import prepared_by
from ...comm._communicator import network_of
from ._networked import among

# Accelerate's own record of these keeps a loader for ever once a loop has broken out of it.
_being_read: list[Any] = []


@functools.cache
def adapt(accelerate: Any) -> None:
    for owner, name, replacement in [
        (accelerate.data_loader.DataLoaderShard, "__iter__", _read),
        (accelerate.data_loader.DataLoaderDispatcher, "__iter__", _read),
        (accelerate.scheduler.AcceleratedScheduler, "step", _step),
        (accelerate.Accelerator, "save_state", _save_state),
        (accelerate.Accelerator, "load_state", _load_state),
    ]:
        setattr(owner, name, _around(getattr(owner, name), replacement))


def _around(method: Callable[..., Any], replacement: Any) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **options: Any) -> Any:
        return replacement(self, functools.partial(method, self, *args, **options))

    return wrapper


def _read(loader: Any, read: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    _being_read.append(loader)
    try:
        yield from read()
    finally:
        _being_read.remove(loader)


def _step(scheduler: Any, step: Callable[[], None]) -> None:
    """Accelerate steps a scheduler once for each process, as a loader that it divides is so much shorter.

    A node's own loader has kept its length, and the schedule would run that many times too fast.
    """
    before = scheduler.split_batches
    scheduler.split_batches = before or (bool(among(scheduler.optimizers)) and not _being_read)
    try:
        step()
    finally:
        scheduler.split_batches = before


def _save_state(accelerator: Any, save: Callable[[], Any]) -> Any:
    """Accelerate writes the first process's state. Each node adds a file with what differs from that."""
    if not (ours := _spanning(accelerator)):
        return save()
    network = network_of(ours[0].comm)
    network.roll_call("save_state", {})
    folder = save()

    def write() -> None:
        path = _file(folder, accelerator)
        states = [each.state_dict() for each in _stateful(accelerator)]
        torch.save((states, [t.detach().clone() for t in _tensors(accelerator)]), f"{path}.partial")
        os.replace(f"{path}.partial", path)

    network.together("save_state", write)
    return folder


def _load_state(accelerator: Any, load: Callable[[], None]) -> None:
    if not (ours := _spanning(accelerator)):
        return load()
    network, saved = network_of(ours[0].comm), []

    def read(folder: str) -> None:
        if not (path := _file(folder, accelerator)).is_file():
            raise ValueError(
                f"{path} is missing, so this node cannot resume. To start a new run from the weights in "
                f"{folder}, use accelerate.load_checkpoint_in_model"
            )
        saved.extend(torch.load(path, map_location="cpu", weights_only=True))

    def read_on_all(_: Any, folder: str) -> None:
        network.roll_call("load_state", {})
        network.together("load_state", lambda: read(folder))

    with accelerator.register_load_state_pre_hook(read_on_all), _without_optimizers(accelerator):
        load()
    with torch.no_grad():
        for tensor, value in zip(_tensors(accelerator), saved[1], strict=True):
            tensor.copy_(value)
    for each, state in zip(_stateful(accelerator), saved[0], strict=True):
        each.load_state_dict(state)


def _spanning(accelerator: Any) -> list[Any]:
    """A site of an open network has an accelerator to itself, which saves all of that site's state."""
    return among(prepared_by(accelerator)[1]) if accelerator.num_processes > 1 else []


def _file(folder: Any, accelerator: Any) -> Path:
    return Path(folder, f"node_state_{accelerator.process_index}.pt")


def _stateful(accelerator: Any) -> list[Any]:
    return [*prepared_by(accelerator)[1], *filter(None, [accelerator.scaler])]


def _tensors(accelerator: Any) -> list[Tensor]:
    models, optimizers = prepared_by(accelerator)
    params = [param for each in optimizers for group in each.param_groups for param in group["params"]]
    for model in models:
        kept = model.state_dict().keys()
        params += [buffer for name, buffer in model.named_buffers() if name in kept]
    return params


@contextlib.contextmanager
def _without_optimizers(accelerator: Any) -> Iterator[None]:
    """Accelerate would give every node the state of node 0."""
    optimizers = prepared_by(accelerator)[1]
    before, optimizers[:] = optimizers[:], []
    try:
        yield
    finally:
        optimizers[:] = before
