"""Lightning's strategy, with gossip in place of DDP."""

import contextlib
import functools
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.plugins import MixedPrecision, Precision
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import SIGTERMException

from .._checkpoint import load_checkpoint, save_checkpoint
from .._checkpoint._files import Files
from .._checkpoint._open import own_files, writers
from .._models._collectives import broadcast
from .._models._metrics import mean_metrics
from .._utils._internals import (
    goes_by_time,
    monitoring_methods,
    replace_sigterm_broadcasts,
    set_received_sigterm,
)
from ..comm import Communicator, DistributedCommunicator, OpenCommunicator, _default
from ..comm._communicator import network_of
from ..data._place import after_pass
from ..optim._base import NetworkOptimizer, facts_of, steps_of
from ._sites import Sites

_BATCHES_BETWEEN_CHECKS = 50  # for SIGTERM, where the optimizer's own messages cannot carry word of it


class GossipStrategy(DDPStrategy):
    """One node in each process, with no DDP wrapper: `Trainer(strategy=GossipStrategy("ring"))`.

    Return one of torchgt's optimizers from `configure_optimizers`. A fresh `fit` starts all nodes from node
    0's model; nothing else overwrites a node's model. A checkpoint is a folder with a file for each node.

    Args:
        topology, timeout: As for `DistributedCommunicator`. The process group gets that timeout too.
        comm: From `torchgt.connect`, in place of those two. Each site then runs the plain script on one
            device, at its own pace, and may join late or start again. All end `fit` with their mean model.
        options: `DDPStrategy`'s `accelerator`, `parallel_devices`, `cluster_environment`, `precision_plugin`
            and `process_group_backend`.

    Attributes:
        comm: The communicator, from the time the processes have started. It is what `comm=None` then means.
    """

    comm: Communicator

    def __init__(
        self,
        topology: Any = None,
        *,
        timeout: timedelta = timedelta(minutes=10),
        comm: OpenCommunicator | None = None,
        **options: Any,
    ) -> None:
        known = "accelerator parallel_devices cluster_environment precision_plugin process_group_backend"
        if unknown := sorted(options.keys() - set(known.split())):
            raise TypeError(
                f"GossipStrategy does not take {unknown[0]!r}: it has no DDP wrapper, writes its own "
                "checkpoints, and cannot use spawned processes, which hand back rank 0's model alone"
            )
        if comm is not None and not isinstance(comm, OpenCommunicator):
            raise TypeError(f"comm must be from torchgt.connect, got {type(comm).__name__}; or leave it out")
        if comm is not None and topology is not None:
            raise ValueError("comm has a topology of its own; give yours to torchgt.connect instead")
        super().__init__(timeout=timeout, **options)
        self._is_open = comm is not None
        self._sites: Sites | None = None
        if comm is not None:
            self.comm = comm
        self._topology, self._comm_timeout = topology, timeout
        self._undo = contextlib.ExitStack()

    @classmethod
    def register_strategies(cls, strategy_registry: Any) -> None:
        """DDP's names stay DDP's."""

    def _configure_launcher(self) -> None:
        if not self._is_open:
            super()._configure_launcher()

    def setup_distributed(self) -> None:
        if self._is_open:
            self.set_world_ranks()
            if self.world_size > 1:
                raise ValueError(
                    f"on an open network, GossipStrategy needs one process at each site, but here are "
                    f"{self.world_size}; pass devices=1 to Trainer"
                )
            self._undo.enter_context(_default.standing_for_none(self.comm))
            return
        super().setup_distributed()
        if not hasattr(self, "comm"):
            self.comm = DistributedCommunicator(self._topology, timeout=self._comm_timeout)
        _default.defaults[dist.group.WORLD] = self.comm

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            # DDP's would also copy rank 0's model over every other.
            assert self.accelerator is not None and self.model is not None
            self.accelerator.setup(trainer)
            self.precision_plugin.convert_module(self.model)
            self.model_to_device()
            self.setup_precision_plugin()
            return
        if self._is_open:
            self._sites = sites = Sites(trainer, self.comm)
            self._undo.callback(setattr, self, "_sites", None)
            self._wrap(trainer.fit_loop, "run", sites.fit)
            self._wrap(trainer.fit_loop.epoch_loop, "advance", sites.advance)
        super().setup(trainer)
        ours: list[Any] = self.optimizers
        for optimizer in ours:
            _check_options(trainer, optimizer)
        if self.world_size > 1:
            self._undo.callback(_Sigterm(trainer, self.comm, ours).undo)
        if self.world_size > 1 or self._is_open:
            self._decide_together(trainer)
        if isinstance(plugin := self.precision_plugin, MixedPrecision):
            # Its own refuses to clip for an optimizer that can unscale gradients itself.
            self._replace(plugin, "clip_gradients", functools.partial(Precision.clip_gradients, plugin))
            if plugin.scaler is not None and trainer.lightning_module.automatic_optimization:
                self._wrap(plugin, "optimizer_step", _step, plugin.scaler)
        if trainer.ckpt_path is None and trainer.global_step == 0 and not self._is_open:
            assert self.model is not None
            broadcast(self.model, self.comm)

    def process_dataloader(self, dataloader: Any) -> Any:
        assert self.lightning_module is not None
        is_for_training = self.lightning_module.trainer.training
        return self._sites.repeating(dataloader) if self._sites and is_for_training else dataloader

    def _company(self) -> Communicator:
        """The nodes that decide together now."""
        return self._sites.loop.company() if self._sites else self.comm

    def _decide_together(self, trainer: Trainer) -> None:
        """Lightning takes it for granted that all processes see much the same metrics, and equal weights."""
        ways = {"returns all": _return_means, "returns one": _return_mean, "takes one": _take_mean}
        for owner, name, way in monitoring_methods(trainer):
            # A checkpoint callback of another kind need not have it, and each site has its own clock.
            if hasattr(owner, name) and not (self._is_open and goes_by_time(owner)):
                self._wrap(owner, name, ways[way], self._company)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, ModelPruning):
                self._wrap(callback, "apply_pruning", self._prune)

    def _prune(self, prune: Callable[..., None], *args: Any, **options: Any) -> None:
        """All take node 0's masks, as under DDP."""
        prune(*args, **options)
        assert self.model is not None
        buffers = self.model.named_buffers()
        if masks := [buffer for name, buffer in buffers if name.endswith("_mask")]:
            broadcast(masks, self._company())

    def _wrap(self, owner: Any, name: str, around: Any, *given: Any) -> None:
        self._replace(owner, name, functools.partial(around, *given, getattr(owner, name)))

    def _replace(self, owner: Any, name: str, method: Callable[..., Any]) -> None:
        """Until `teardown`."""
        setattr(owner, name, method)
        self._undo.callback(vars(owner).pop, name, None)

    def configure_ddp(self) -> None:
        """Gradients stay on their node."""

    def teardown(self) -> None:
        self._undo.close()
        super().teardown()

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        for optimizer in self.optimizers:
            if not isinstance(optimizer, NetworkOptimizer):
                raise TypeError(
                    f"under GossipStrategy, {type(optimizer).__name__} would train each process alone; "
                    "return only torchgt's optimizers, such as GTSGD or GTAdamW, from configure_optimizers. "
                    "For parameters that are meant to be each node's own, step their optimizer in a hook"
                )

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if storage_options is not None:
            raise TypeError(
                "GossipStrategy writes to a local or mounted folder, and takes no storage_options"
            )
        self._agree_on(filepath, "save_checkpoint")
        loop = checkpoint.get("loops", {}).get("fit_loop", {})
        if loop.get("epoch_loop.batch_progress", {}).get("is_last_batch"):
            # Lightning resumes at the next epoch, which the rest of this pass would leave empty.
            loaders = loop["state_dict"].get("combined_loader", [])
            loaders[:] = map(after_pass, loaders)
        # With save_last="link" this may be a link to another checkpoint. It goes once the save is whole.
        path = Path(filepath).expanduser()
        folder = path.with_name(f"{path.name}.saving") if path.is_symlink() else filepath
        save_checkpoint(folder, {"lightning": checkpoint}, comm=self.comm, keep=1)
        if folder is not filepath:
            _remove_link(path)
            with contextlib.suppress(FileNotFoundError):  # on a shared disk, the first node does it
                folder.rename(path)

    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        if Path(checkpoint_path).is_file():  # one model from another strategy, which all nodes may evaluate
            return super().load_checkpoint(checkpoint_path, weights_only)
        self._agree_on(checkpoint_path, "load_checkpoint")
        # Lightning makes its links on node 0's disk alone.
        path = Path(checkpoint_path)
        own = path.is_symlink() and str(path.readlink())
        target = writers(self.comm).gather(own, "load_checkpoint")[0]
        values = load_checkpoint(path.parent / target if target else checkpoint_path, {}, comm=self.comm)
        if "lightning" not in values:
            raise FileNotFoundError(
                f"{checkpoint_path} holds no complete Lightning checkpoint. If it is left from a first save "
                "that was interrupted, delete it"
            )
        return values["lightning"]

    def remove_checkpoint(self, filepath: Any) -> None:
        self._agree_on(filepath, "remove_checkpoint")
        _remove_link(Path(filepath))
        files = Files(filepath, self.comm.nodes)
        (files := own_files(files) if self._is_open else files).prune(keep=())
        with contextlib.suppress(OSError):  # on a shared disk, the last node out succeeds
            files.directory.rmdir()
            Path(filepath).rmdir()

    def _agree_on(self, path: Any, call: str) -> None:
        """Saving or removing different checkpoints would break them all."""
        (network := writers(self.comm)).roll_call(call, {})
        if len(names := sorted(set(network.gather(Path(path).name, call).values()))) > 1:
            raise ValueError(
                f"the nodes mean different checkpoints in {call}() ({names[0]}, {names[1]}); give every "
                "node the same names for them, and the same ModelCheckpoint"
            )


class _Sigterm:
    """Stops all nodes before the same batch when any gets SIGTERM, so that they can still save together.

    Lightning does so with a broadcast before every batch, which would make each node wait for all others.
    """

    def __init__(self, trainer: Trainer, comm: Communicator, ours: list[NetworkOptimizer]) -> None:
        self._trainer, self._comm, self._optimizers = trainer, comm, ours
        self._received, self._batches = False, 0
        self.undo = replace_sigterm_broadcasts(trainer, self._on_signal, self._before_batch)

    def _on_signal(self, number: int, _: Any) -> None:
        launcher = self._trainer.strategy.launcher
        if launcher is not None and not self._received:
            launcher.kill(number)  # passes it on to the processes that Lightning started
        self._received = True

    def _before_batch(self) -> None:
        self._batches += 1
        sessions = [facts_of(each).herald for each in self._optimizers if steps_of(each)]
        if sessions and all(sessions):
            stops = any([each.agree_to_stop(self._received) for each in filter(None, sessions)])
        else:
            is_time = self._batches % _BATCHES_BETWEEN_CHECKS == 0
            stops = is_time and self._comm.average(float(self._received)).item() > 0
        if stops:
            set_received_sigterm(self._trainer)
            raise SIGTERMException


Company = Callable[[], Communicator]


def _return_means(company: Company, find: Callable[..., Any], *args: Any) -> dict[str, Any]:
    metrics = find(*args)
    return metrics | _means(metrics, company())


def _return_mean(company: Company, find: Callable[..., Any], name: str) -> Any:
    return _means({name: find(name)}, company()).get(name)


def _take_mean(company: Company, judge: Callable[..., Any], value: torch.Tensor) -> Any:
    """Early stopping. A site that came late has waited for less long, and stops with the others."""
    stops, reason = judge(_means({"": value}, company())[""])
    if (network := network_of(company())).is_open:
        stops = any(network.gather(bool(stops), "early_stopping").values())
    return stops, reason


def _means(metrics: dict[str, Any], comm: Communicator) -> dict[str, torch.Tensor]:
    means = mean_metrics(metrics, comm, "average_metrics")
    return {
        name: own.new_full(own.shape, mean)
        if torch.is_tensor(own := metrics.get(name))
        else torch.tensor(mean)
        for name, mean in means.items()
    }


def _step(
    scaler: Any,
    step: Callable[..., Any],
    optimizer: Any,
    model: Any,
    closure: Callable[[], Any],
    **options: Any,
) -> Any:
    """Unscale before hooks and clipping see the gradients, as Lightning does for torch's optimizers."""

    def unscaled() -> Any:
        if (loss := closure()) is not None:
            scaler.unscale_(optimizer)
        return loss

    return step(optimizer, model=model, closure=unscaled, **options)


def _remove_link(path: Path) -> None:
    if path.is_symlink():
        # On a shared disk, another node may have removed it, and even put a folder in its place.
        with contextlib.suppress(FileNotFoundError, IsADirectoryError, PermissionError):
            path.unlink()


def _check_options(trainer: Trainer, optimizer: NetworkOptimizer) -> None:
    name = type(optimizer).__name__
    if trainer.accumulate_grad_batches > 1 and facts_of(optimizer).calls_closure:
        raise ValueError(
            f"{name} evaluates each step's batch itself, and would lose what accumulate_grad_batches had "
            "gathered before; use larger batches, or manual optimization with a closure over several"
        )
