"""Hugging Face's Trainer, with gossip in place of DDP."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from accelerate.data_loader import DataLoaderDispatcher, DataLoaderShard
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments
from transformers.trainer_pt_utils import find_batch_size
from transformers.trainer_utils import EvalLoopOutput, TrainOutput, has_length

from .._models._collectives import broadcast
from .._models._metrics import mean_metrics
from .._utils._random_state import get_random_state, set_random_state
from ..comm import Communicator
from ..comm._communicator import network_of
from ..compression import Compressor
from ..optim import GTLoCo
from ..optim._base import announce_move
from . import _adalora, _checkpoints, _evaluation, _launch, _setup, _weights
from ._batches import EndlessBatches, NodeBatches
from ._callbacks import Events
from ._losses import Losses
from ._overrides import OverrideCheck, check_private_methods, has_ddp, swapped, unsupported
from ._sites import Sites


class GossipTrainer(Trainer):
    """`transformers.Trainer` with a node in each process, and no DDP. Use torchrun, or give it `comm`.

    It builds `GTAdamW` from the arguments, with their clipping. Each node reads its own `train_dataset`
    whole: an epoch is the longest node's, and shorter sets repeat. What it evaluates, what it saves for
    `from_pretrained`, and what `model` holds after `train()` is the network's mean. Each node evaluates on
    its own data, and metrics are averaged over the nodes. Each node resumes from its own state.

    Args:
        model, args, positional, options: As for `Trainer`. An optimizer must be one of torchgt's. All nodes
            start from node 0's model.
        topology: As for `DistributedCommunicator`, whose timeout is `args.ddp_timeout`.
        compressor: As for `GTAdamW`.
        sync_every: In place of `GTAdamW`, build the optimizer that `Trainer` would, and wrap it in `GTLoCo`.
        comm: From `torchgt.connect` or `join`. Each site then runs the plain script, at its own pace, and may
            join late or start again. The sites wait for each other only to evaluate, to save and to end.
        node_weight: How much this node counts, such as `len(train_dataset)`: in training, and in the mean of
            the logged loss, the metrics and the buffers. By default metrics count by their samples, and
            all else equally.

    Attributes:
        comm: The communicator. It is what `comm=None` means, unless you gave it or an optimizer.
    """

    def __init__(
        self,
        model: nn.Module | None = None,
        args: "TrainingArguments | None" = None,
        *positional: Any,
        topology: Any = None,
        compressor: Compressor | None = None,
        sync_every: int | None = None,
        comm: Communicator | None = None,
        node_weight: float | None = None,
        **options: Any,
    ) -> None:
        check_private_methods()
        args = TrainingArguments("tmp_trainer") if args is None else args
        _setup.check_arguments(args)
        if sync_every is not None:
            _setup.check_local_steps(args, sync_every, compressor)
        super().__init__(model, launched := _launch.for_all_processes(args), *positional, **options)
        _setup.check_whole(self.accelerator, self._model)
        if self.optimizer is None or sync_every is not None:
            self.comm = _setup.communicator(self.args, topology, comm)
        else:
            self.comm = _setup.checked_optimizer(self.optimizer, self.args).comm
            if not (topology is None and compressor is None and comm in (None, self.comm)):
                raise ValueError(
                    "comm, topology and compressor are for the optimizer that GossipTrainer builds. Give "
                    "them to your own instead, as comm=torchgt.DistributedCommunicator(topology) and "
                    "compressor="
                )
        self._weight = weight = _setup.node_weight(node_weight, self.optimizer, self.optimizer_cls_and_kwargs)
        if self.optimizer is not None and sync_every is not None:
            self.optimizer = GTLoCo(self.optimizer, sync_every, comm=self.comm, node_weight=weight or 1.0)
        self._compressor, self._sync_every, self._check = compressor, sync_every, OverrideCheck()
        self._sites = Sites(self, self.comm, weight) if network_of(self.comm).is_open else None
        self._apart = False  # whether the nodes' models differ
        self.add_callback(self._check)
        # In evaluation mode a model gets its device, autocast and compilation, but neither DDP nor eval().
        accelerator: Any = self.accelerator
        accelerator.prepare_model = functools.partial(accelerator.prepare_model, evaluation_mode=True)
        accelerator.prepare_data_loader = _as_it_is
        self._reports, self._losses = (
            _evaluation.Reports(self._company, lambda: self.is_in_train, weight),
            Losses(self, weight),
        )
        self._unlabeled = 0  # samples in evaluation batches that had no loss
        handler: Any = self.callback_handler
        handler.call_event = Events(handler, bool(self._sites), self._reports, self._holding_mean)
        if self._sites:
            handler.callbacks.insert(1, self._sites)
        # Around a subclass's methods too, which may add to the result or not call ours.
        for name, around in (
            ("evaluate", self._score),
            ("predict", self._score),
            ("training_step", self._count),
        ):
            method = getattr(self, name)
            setattr(self, name, functools.wraps(method)(functools.partial(around, method)))
        data = self.eval_dataset if self.train_dataset is None else self.train_dataset
        if launched is not args and not self._sites and data is not None:
            _launch.require_own_data(data, self.comm)
        self._equalize()

    def _company(self) -> Communicator:
        """The nodes that evaluate and save together now."""
        return self._sites.loop.company() if self._sites else self.comm

    def _equalize(self) -> None:
        if self.comm.num_nodes > 1 and not self._sites:
            broadcast(self._model, self.comm)

    @property
    def _model(self) -> nn.Module:
        assert self.model is not None
        return self.model

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **options: Any) -> TrainOutput:
        _setup.agree_on_arguments(self.args, bool(resume_from_checkpoint), self._company())
        folder = None
        if resume_from_checkpoint:
            folder = _checkpoints.find(resume_from_checkpoint, self._get_output_dir(None), self.comm)
        # Counting all nodes' tokens would make every step wait for every node.
        with swapped(self.args, average_tokens_across_devices=False), contextlib.ExitStack() as stack:
            if self._sites:
                self._sites.resumed = folder
                stack.callback(self._sites.loop.leave)
            return super().train(folder, *args, **options)

    def set_initial_training_values(self, args: TrainingArguments, dataloader: Any) -> Any:
        if self._sites:
            return self._sites.plan(args, dataloader, self.get_total_train_batch_size(args))
        return super().set_initial_training_values(args, dataloader)

    def create_optimizer(self, *args: Any, **options: Any) -> torch.optim.Optimizer:
        if self.optimizer is not None:
            return self.optimizer
        if self._sync_every is not None:
            inner = super().create_optimizer(*args, **options)
            self.optimizer = GTLoCo(inner, self._sync_every, comm=self.comm, node_weight=self._weight or 1.0)
            return self.optimizer
        recipe = _setup.optimizer_recipe(
            self.args, self.optimizer_cls_and_kwargs, self.comm, self._compressor, self._weight
        )
        with swapped(self, optimizer_cls_and_kwargs=recipe):
            return super().create_optimizer(*args, **options)

    def _prepare_for_training(self, *args: Any, **options: Any) -> Any:
        self._check.called, self._losses = {"_prepare_for_training"}, Losses(self, self._weight)
        if not self._apart:
            self._equalize()  # it may have been edited, or made anew by model_init
        model, loader = super()._prepare_for_training(*args, **options)
        self._refuse_ddp(self.model_wrapped)
        _setup.checked_optimizer(self.optimizer, self.args)
        self._apart = self.comm.num_nodes > 1
        if self._sites:
            self._check.called.add("_load_optimizer_and_scheduler")  # a site may be given a step by another
            loader = EndlessBatches(loader, self._data_seed, self.comm.node, self._sites.join())
        return model, loader

    def _run_epoch(self, *args: Any, **options: Any) -> None:
        self._check.called.add("_run_epoch")
        if not self._sites:
            super()._run_epoch(*args, **options)
        elif self._sites.loop.number is not None or self._sites.next_step():
            super()._run_epoch(*args, **options | {"steps_trained_in_current_epoch": 0})

    def _count(
        self, training_step: Callable[..., Tensor], model: nn.Module, *args: Any, **options: Any
    ) -> Tensor:
        if model is not self.model_wrapped:
            self._refuse_ddp(model)
        loss = training_step(model, *args, **options)
        if self.is_in_train:
            self._losses.add(loss, args[1] if len(args) > 1 else options.get("num_items_in_batch"))
        return loss

    def _maybe_log_save_evaluate(self, *args: Any, **options: Any) -> None:
        self._check.called.add("_maybe_log_save_evaluate")
        if self.control.should_log and (steps := self.state.global_step - self._globalstep_last_logged):
            self._tr_loss.fill_(steps * self._losses.since_last_time())
        super()._maybe_log_save_evaluate(*args, **options)
        self._tr_loss.zero_()  # Trainer resets it by a subtraction, which keeps a NaN
        if self._sites:
            self._sites.end_step()

    def log(self, logs: dict[str, float], *args: Any, **options: Any) -> None:
        log = super().log
        self._reports.log(logs, lambda values: log(values, *args, **options))

    def _refuse_ddp(self, model: Any) -> None:
        if has_ddp(model):
            raise unsupported("Trainer wrapped the model in DDP, under which gossip would only add traffic")

    def _clip_grad_norm(self, *args: Any, **options: Any) -> None:
        """The step clips, whatever callbacks do to `.grad`. Trainer then measures this node's norm."""
        self._check.called.add("_clip_grad_norm")
        _setup.clip_next_step(self.optimizer, self.args)

    def _finalize_training(self, trial: Any, *args: Any, **options: Any) -> TrainOutput:
        self._check.called.add("_finalize_training")
        if self._sites:
            self._sites.finish(self._changing(), super()._load_best_model)
        elif self._apart:
            _weights.take(tensors := self._changing(), self._means(tensors))
        self._apart = False
        steps = self.state.global_step - self._initial_global_step
        self._total_loss_scalar = steps * self._losses.of_the_run() if steps else 0.0
        with _checkpoints.removing_alike(self._get_output_dir(trial), self.comm):
            return super()._finalize_training(trial, *args, **options)

    def get_train_dataloader(self) -> Any:
        get_loader, loaders = super().get_train_dataloader, []

        def build() -> None:
            if has_length(self.train_dataset) and len(self.train_dataset) == 0:
                raise ValueError("train_dataset is empty; every node needs at least one batch")
            loaders.append(get_loader())

        self._together("get_train_dataloader", build)
        loader = _unsharded(loaders[0])
        return loader if self._sites else NodeBatches(loader, self._data_seed, self.comm)

    @property
    def _data_seed(self) -> int:
        return self.args.seed if self.args.data_seed is None else self.args.data_seed

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        if isinstance(dataloader, NodeBatches):
            return dataloader.after(num_batches)
        return super().get_resumed_dataloader(dataloader, num_batches)

    def num_examples(self, dataloader: Any) -> int:
        if isinstance(dataloader, NodeBatches):  # what the network reads in an epoch, for the logged speed
            return len(dataloader) * self.args.train_batch_size * self.comm.num_nodes
        return super().num_examples(dataloader)

    def _score(self, evaluate: Callable[..., Any], *args: Any, **options: Any) -> Any:
        with self._as_mean():  # here too, for callbacks, and to average once for several data sets
            return self._reports.run(lambda: evaluate(*args, **options))

    def prediction_step(self, model: nn.Module, inputs: Any, *args: Any, **options: Any) -> Any:
        loss, *_ = outputs = super().prediction_step(model, inputs, *args, **options)
        if loss is not None and self.args.logging_nan_inf_filter and not loss.isfinite().all():
            self._unlabeled += find_batch_size(inputs) or 0  # Trainer leaves these out of its mean
        return outputs

    def evaluation_loop(self, dataloader: Any, *args: Any, **options: Any) -> EvalLoopOutput:
        dataloader = _evaluation.whole(_unsharded(dataloader), self.args.device)
        self._unlabeled = 0
        own_tokens = swapped(self.args, average_tokens_across_devices=False)
        with self._as_mean(), _evaluation.alone(self.accelerator), own_tokens:
            output = super().evaluation_loop(dataloader, *args, **options)
        metrics, samples = output.metrics or {}, output.num_samples or 0
        self._reports.samples += samples
        self._reports.loops += 1
        loss = f"{options.get('metric_key_prefix', 'eval')}_loss"
        weights = dict.fromkeys(metrics, samples) | {loss: samples - self._unlabeled}
        means = mean_metrics(metrics, self._company(), "evaluate", weights, self._weight)
        return output._replace(metrics=metrics | means)

    def save_model(self, *args: Any, **options: Any) -> None:
        with self._as_mean():
            super().save_model(*args, **options)

    @contextlib.contextmanager
    def _as_mean(self) -> Iterator[None]:
        """Hold the network's mean for the block, and leave no trace of the block in the training."""
        with contextlib.ExitStack() as stack:
            if self.is_in_train:
                stack.callback(set_random_state, get_random_state())
            stack.enter_context(self._holding_mean())
            yield

    @contextlib.contextmanager
    def _holding_mean(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._apart:
                stack.enter_context(_weights.holding(tensors := self._changing(), self._means(tensors)))
                stack.enter_context(swapped(self, _apart=False))
            yield

    def _means(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._sites:
            return self._sites.means(tensors)
        return _weights.means(self._model, tensors, self.comm, "mean_model", self._weight)

    def _changing(self) -> dict[str, Tensor]:
        assert self.optimizer is not None
        return _weights.shared_part(self._model, _weights.changing(self._model, self.optimizer))

    def _save_checkpoint(self, model: nn.Module, trial: Any) -> None:
        self._check.called.add("_save_checkpoint")
        run = self._get_output_dir(trial)
        folder = os.path.join(run, f"checkpoint-{self.state.global_step}")
        # Trainer takes a checkpoint for the best only where it finds its folder, and all must agree on that.
        self._together("save_checkpoint", lambda: os.makedirs(folder, exist_ok=True))
        with _checkpoints.removing_alike(run, self.comm):
            super()._save_checkpoint(model, trial)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        self._check.called.add("_save_optimizer_and_scheduler")
        _checkpoints.save_nodes(self, output_dir, self.comm)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        self._check.called.add("_load_optimizer_and_scheduler")
        if checkpoint is not None:
            _checkpoints.load_nodes(self, checkpoint, self.comm)

    def _load_from_checkpoint(self, *args: Any, **options: Any) -> None:
        """A node's weights, loss scale and random state are in its own file, and load with its optimizer."""

    _load_scaler = _load_rng_state = _load_from_checkpoint

    def _load_best_model(self) -> None:
        self._check.called.add("_load_best_model")
        if self._sites:
            return  # all sites have taken it together, as some may lack the file
        load = super()._load_best_model if self.comm.node == 0 else lambda: _adalora.shrink(self._model)
        self._together("load_best_model", load)
        announce_move(self._model.parameters())
        self._equalize()  # only node 0 is sure to have the file

    def _together(self, call: str, action: Callable[[], None]) -> None:
        """If `action` fails on one node, raise on all, so that none is left waiting."""
        if self._sites:
            return action()
        network_of(self.comm).roll_call(call, {})
        network_of(self.comm).together(call, action)
        return None


def _as_it_is(loader: Any, *args: Any, **options: Any) -> Any:
    return loader


def _unsharded(loader: Any) -> Any:
    if isinstance(loader, DataLoaderShard | DataLoaderDispatcher):
        raise unsupported("Trainer gave this node only a share of its own data")
    return loader
