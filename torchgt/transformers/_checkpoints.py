"""The nodes' part of Trainer's checkpoints, on a shared disk or on one each.

Trainer's `checkpoint-500` holds the mean model, which node 0 writes, and a joint checkpoint in `nodes`.
Every disk also gets Trainer's state, before the nodes' files, so a complete `nodes` proves that all is there.
"""

import contextlib
import dataclasses
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerState
from transformers.trainer_callback import ExportableState

from .._checkpoint import load_checkpoint, save_checkpoint
from .._checkpoint._files import Files
from .._checkpoint._open import own_files, writers
from ..comm import Communicator
from ..comm._communicator import network_of
from . import _adalora
from ._weights import changing

_NODES, _STATE = "nodes", "trainer_state.json"


def save_nodes(trainer: Trainer, folder: str, comm: Communicator) -> None:
    def write_state() -> None:
        callbacks = [*trainer.callback_handler.callbacks, trainer.control]
        stateful: Any = [each for each in callbacks if isinstance(each, ExportableState)]
        partial = os.path.join(folder, f"{_STATE}.{comm.node}")  # others may write the same file
        dataclasses.replace(trainer.state, stateful_callbacks=stateful).save_to_json(partial)
        os.replace(partial, os.path.join(folder, _STATE))

    writers(comm).together("save_checkpoint", write_state)
    save_checkpoint(
        Path(folder, _NODES), _node_state(trainer) | _adalora.state_of(trainer.model), comm=comm, keep=1
    )


def load_nodes(trainer: Trainer, folder: str, comm: Communicator) -> None:
    _adalora.restore(trainer.model, load_checkpoint(Path(folder, _NODES), _node_state(trainer), comm=comm))


def _node_state(trainer: Any) -> dict[str, Any]:
    state = {"optimizer": trainer.optimizer, "scheduler": trainer.lr_scheduler}
    if trainer.accelerator.scaler is not None:
        state["scaler"] = trainer.accelerator.scaler
    if getattr(trainer.model, "peft_config", None):  # as in Trainer, the base model is not saved
        return state | {f"model.{name}": t for name, t in changing(trainer.model, trainer.optimizer).items()}
    return state | {"model": trainer.model}


def find(given: Any, output_dir: str, comm: Communicator) -> str | None:
    """The checkpoint that `resume_from_checkpoint` means. If any node cannot resume from it, all raise."""
    network = writers(comm)
    candidates = [Path(output_dir, name) for name in _names(output_dir)] if given is True else [Path(given)]
    reports = network.together("train", lambda: [each.name for each in candidates if _complete(each, comm)])
    if not (complete := [name for names in reports.values() for name in names]):
        if given is True and network_of(comm).is_open:
            return None  # one script starts a site, and starts it again
        raise ValueError(
            f"{output_dir if given is True else given} holds no complete checkpoint of the nodes' states; "
            "Trainer and save_only_model=True write none. To start a new run from a saved model, load it "
            "with from_pretrained and leave out resume_from_checkpoint"
        )
    folder = Path(output_dir, max(complete, key=_step)) if given is True else Path(given)

    def check() -> None:
        if not (folder / _STATE).is_file():
            raise ValueError(
                f"{folder / _STATE} is missing. Keep ranks tied to hosts, or copy the files over"
            )
        TrainerState.load_from_json(str(folder / _STATE))

    network.together("train", check)
    return str(folder)


@contextlib.contextmanager
def removing_alike(output_dir: str, comm: Communicator) -> Iterator[None]:
    """Remove from this node's disk the checkpoints that Trainer, in the block, removes from node 0's."""
    before = _names(output_dir)
    yield
    removed = writers(comm).gather(sorted(before - _names(output_dir)), "rotate_checkpoints")[0]
    for name in before.intersection(removed):
        shutil.rmtree(Path(output_dir, name), ignore_errors=True)


def _complete(folder: Path, comm: Communicator) -> bool:
    files = Files(folder / _NODES, comm.nodes)
    return bool((own_files(files) if network_of(comm).is_open else files).survey()["complete"])


def _names(output_dir: str) -> set[str]:
    paths = Path(output_dir).glob("checkpoint-*")
    return {path.name for path in paths if re.fullmatch(r"checkpoint-[0-9]+", path.name)}


def _step(name: str) -> int:
    return int(name.removeprefix("checkpoint-"))
