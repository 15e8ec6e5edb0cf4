"""Training with Lightning, which `import torchgt` alone does not load."""

import contextlib
import functools
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.callbacks import ModelPruning
    from lightning.pytorch.plugins import MixedPrecision, Precision
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.trainer.states import TrainerFn
    from lightning.pytorch.utilities.exceptions import SIGTERMException
except ImportError as error:
    raise ImportError("torchgt.lightning needs Lightning: pip install 'torchgt[lightning]'") from error

from ._checkpoint import load_checkpoint, save_checkpoint
from ._checkpoint._files import Files
from ._models._collectives import broadcast
from ._models._metrics import mean_metrics
from ._utils._internals import monitoring_methods, replace_sigterm_broadcasts, set_received_sigterm
from .comm import DistributedCommunicator, _default
from .comm._communicator import network_of
from .data._place import after_pass
from .optim._base import NetworkOptimizer, facts_of, steps_of

__all__ = ["GossipStrategy"]

_BATCHES_BETWEEN_CHECKS = 50  # for SIGTERM, where the optimizer's own messages cannot carry word of it


class GossipStrategy(DDPStrategy):
    """One node in each process, with no DDP wrapper: `Trainer(strategy=GossipStrategy("ring"))`.

    Return one of torchgt's optimizers from `configure_optimizers`. A fresh `fit` starts all nodes from node
    0's model; nothing else overwrites a node's model. A checkpoint is a folder with a file for each node.

    Args:
        topology, timeout: As for `DistributedCommunicator`. The process group gets that timeout too.
        options: `DDPStrategy`'s `accelerator`, `parallel_devices`, `cluster_environment`, `precision_plugin`
            and `process_group_backend`.

    Attributes:
        comm: The communicator, from the time the processes have started. It is what `comm=None` then means.
    """

    comm: DistributedCommunicator

    def __init__(
        self, topology: Any = None, *, timeout: timedelta = timedelta(minutes=10), **options: Any
    ) -> None:
        known = "accelerator parallel_devices cluster_environment precision_plugin process_group_backend"
        if unknown := sorted(options.keys() - set(known.split())):
            raise TypeError(
                f"GossipStrategy does not take {unknown[0]!r}: it has no DDP wrapper, writes its own "
                "checkpoints, and cannot use spawned processes, which hand back rank 0's model alone"
            )
        super().__init__(timeout=timeout, **options)
        self._topology, self._comm_timeout = topology, timeout
        self._undo = contextlib.ExitStack()

    @classmethod
    def register_strategies(cls, strategy_registry: Any) -> None:
        """DDP's names stay DDP's."""

    def setup_distributed(self) -> None:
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
        super().setup(trainer)
        ours: list[Any] = self.optimizers
        for optimizer in ours:
            _check_options(trainer, optimizer)
        if self.world_size > 1:
            self._undo.callback(_Sigterm(trainer, self.comm, ours).undo)
            self._decide_together(trainer)
        if isinstance(plugin := self.precision_plugin, MixedPrecision):
            # Its own refuses to clip for an optimizer that can unscale gradients itself.
            self._replace(plugin, "clip_gradients", functools.partial(Precision.clip_gradients, plugin))
            if plugin.scaler is not None and trainer.lightning_module.automatic_optimization:
                self._wrap(plugin, "optimizer_step", _step, plugin.scaler)
        if trainer.ckpt_path is None and trainer.global_step == 0:
            assert self.model is not None
            broadcast(self.model, self.comm)

    def _decide_together(self, trainer: Trainer) -> None:
        """Lightning takes it for granted that all processes see much the same metrics, and equal weights."""
        ways = {"returns all": _return_means, "returns one": _return_mean, "takes one": _take_mean}
        for owner, name, way in monitoring_methods(trainer):
            if hasattr(owner, name):  # a checkpoint callback of another kind need not have it
                self._wrap(owner, name, ways[way], self.comm)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, ModelPruning):
                self._wrap(callback, "apply_pruning", self._prune)

    def _prune(self, prune: Callable[..., None], *args: Any, **options: Any) -> None:
        """All take node 0's masks, as under DDP."""
        prune(*args, **options)
        assert self.model is not None
        buffers = self.model.named_buffers()
        if masks := [buffer for name, buffer in buffers if name.endswith("_mask")]:
            broadcast(masks, self.comm)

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
        target = network_of(self.comm).gather(path.is_symlink() and str(path.readlink()), "load_checkpoint")[
            0
        ]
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
        Files(filepath, self.comm.nodes).prune(keep=())
        with contextlib.suppress(OSError):  # on a shared disk, the last node out succeeds
            Path(filepath).rmdir()

    def _agree_on(self, path: Any, call: str) -> None:
        """Saving or removing different checkpoints would break them all."""
        network_of(self.comm).roll_call(call, {})
        if len(names := sorted(set(network_of(self.comm).gather(Path(path).name, call).values()))) > 1:
            raise ValueError(
                f"the nodes mean different checkpoints in {call}() ({names[0]}, {names[1]}); give every "
                "node the same names for them, and the same ModelCheckpoint"
            )


class _Sigterm:
    """Stops all nodes before the same batch when any gets SIGTERM, so that they can still save together.

    Lightning does so with a broadcast before every batch, which would make each node wait for all others.
    """

    def __init__(self, trainer: Trainer, comm: DistributedCommunicator, ours: list[NetworkOptimizer]) -> None:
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


def _return_means(comm: DistributedCommunicator, find: Callable[..., Any], *args: Any) -> dict[str, Any]:
    metrics = find(*args)
    return metrics | _means(metrics, comm)


def _return_mean(comm: DistributedCommunicator, find: Callable[..., Any], name: str) -> Any:
    return _means({name: find(name)}, comm).get(name)


def _take_mean(comm: DistributedCommunicator, judge: Callable[..., Any], value: torch.Tensor) -> Any:
    return judge(_means({"": value}, comm)[""])


def _means(metrics: dict[str, Any], comm: DistributedCommunicator) -> dict[str, torch.Tensor]:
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
