"""Training with Lightning, which `import torchgt` alone does not load."""

import contextlib
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.core.optimizer import LightningOptimizer
    from lightning.pytorch.plugins import MixedPrecision
    from lightning.pytorch.strategies import DDPStrategy, Strategy
    from lightning.pytorch.trainer.states import TrainerFn
except ImportError as error:
    raise ImportError("torchgt.lightning needs Lightning: pip install 'torchgt[lightning]'") from error

from ._checkpoint import load_checkpoint, save_checkpoint
from ._checkpoint._files import Files
from ._models._collectives import broadcast
from .comm import DistributedCommunicator, _default
from .comm._communicator import network_of
from .optim._optimizer import DecentralizedOptimizer, method_of

__all__ = ["GossipStrategy"]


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
            Strategy.setup(self, trainer)  # DDP's would copy rank 0's model over every other
            return
        super().setup(trainer)
        for number, optimizer in enumerate(self.optimizers):
            if isinstance(optimizer, DecentralizedOptimizer):
                _check_options(trainer, optimizer)
                self._lightning_optimizers[number] = _Wrapper._to_lightning_optimizer(optimizer, self)  # noqa: SLF001
        if trainer.ckpt_path is None and trainer.global_step == 0:
            assert self.model is not None
            broadcast(self.model, self.comm)

    def configure_ddp(self) -> None:
        """Gradients stay on their node."""

    def _setup_model(self, model: nn.Module) -> Any:
        return model

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        local = [
            type(each).__name__ for each in self.optimizers if not isinstance(each, DecentralizedOptimizer)
        ]
        if local and len(local) == len(self.optimizers):
            raise TypeError(
                f"under GossipStrategy, {local[0]} would train each process alone; return one of torchgt's "
                "optimizers, such as GTSGD or GTAdamW, from configure_optimizers"
            )
        if local:
            warnings.warn(f"{local[0]} does not communicate: each node trains its own copy", stacklevel=2)

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if storage_options is not None:
            raise TypeError(
                "GossipStrategy writes to a local or mounted folder, and takes no storage_options"
            )
        self._agree_on(filepath, "save_checkpoint")
        save_checkpoint(filepath, {"lightning": checkpoint}, comm=self.comm, keep=1)

    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        if Path(checkpoint_path).is_file():  # one model from another strategy, which all nodes may evaluate
            return super().load_checkpoint(checkpoint_path, weights_only)
        self._agree_on(checkpoint_path, "load_checkpoint")
        values = load_checkpoint(checkpoint_path, {}, comm=self.comm)
        if "lightning" not in values:
            raise FileNotFoundError(
                f"{checkpoint_path} holds no complete Lightning checkpoint. If it is left from a first save "
                "that was interrupted, delete it"
            )
        return values["lightning"]

    def remove_checkpoint(self, filepath: Any) -> None:
        self._agree_on(filepath, "remove_checkpoint")
        Files(filepath, self.comm.nodes).prune(keep=())
        with contextlib.suppress(OSError):  # on a shared disk, the last node out succeeds
            Path(filepath).rmdir()

    def _agree_on(self, path: Any, call: str) -> None:
        """Each node ranks checkpoints by its own metrics. Removing different ones would break them all."""
        network_of(self.comm).roll_call(call, {})
        if len(names := sorted(set(network_of(self.comm).gather(Path(path).name, call).values()))) > 1:
            raise ValueError(
                f"the nodes mean different checkpoints in {call}() ({names[0]}, {names[1]}); log the metrics "
                "that name or rank checkpoints with sync_dist=True"
            )


class _Wrapper(LightningOptimizer):
    """What `self.optimizers()` returns.

    Lightning's own inherits the optimizer's methods and forwards only reads, so that what `set_index` or
    `snapshot` assign would stay on the wrapper, unseen by the next step.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if "_optimizer" in vars(self) and name in vars(self._optimizer):
            setattr(self._optimizer, name, value)
        else:
            super().__setattr__(name, value)


def _check_options(trainer: Trainer, optimizer: DecentralizedOptimizer) -> None:
    name = type(optimizer).__name__
    if trainer.gradient_clip_val and isinstance(trainer.precision_plugin, MixedPrecision):
        raise ValueError(
            f"in mixed precision Lightning cannot clip for {name}, which unscales gradients itself; pass "
            f"max_grad_norm to {name} instead of gradient_clip_val to the Trainer"
        )
    if trainer.accumulate_grad_batches > 1 and method_of(optimizer).estimator.calls_closure:
        raise ValueError(
            f"{name} evaluates each step's batch itself, and would lose what accumulate_grad_batches had "
            "gathered before; use larger batches, or manual optimization with a closure over several"
        )
