"""Trainer's loop on an open network: one long epoch whose steps are the network's."""

import math
import os
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerCallback, TrainerState
from transformers.trainer_utils import has_length

from .._checkpoint._catch_up import catch_up_with
from .._models._sites import MEAN_MODEL, Loop
from ..comm import Communicator
from ..comm._collectives import average
from ..comm._communicator import network_of
from . import _weights

_SAME = "eval_strategy eval_delay load_best_model_at_end metric_for_best_model greater_is_better"


class Sites(TrainerCallback):
    """As a callback, it comes just after `DefaultFlowCallback`, and stands in for that at an epoch's end.

    Attributes:
        resumed: The checkpoint that this site is about to load, if any.
    """

    def __init__(self, trainer: Any, comm: Communicator, weight: float | None) -> None:
        self._trainer, self._comm, self.loop, self._weight = trainer, comm, Loop(comm), weight
        self.resumed: str | None = None
        self._epoch = self._before = 0
        self._has_stepped = self._ends_for_all = False
        self._means: dict[str, Tensor] | None = None

    def plan(self, args: Any, loader: Any, batch_size: int) -> tuple[int, ...]:
        """What `Trainer.set_initial_training_values` returns."""
        accumulation = args.gradient_accumulation_steps
        self._epoch = math.ceil(len(loader) / accumulation) if has_length(loader) else 0
        if args.max_steps <= 0 or "epoch" in (args.eval_strategy, args.save_strategy):
            if self.resumed:  # the site with the most data may not be back yet
                saved = TrainerState.load_from_json(os.path.join(self.resumed, "trainer_state.json"))
                self._epoch = round(saved.global_step / (saved.epoch or math.inf))
            self._epoch = self.loop.agree_on_epoch(self._epoch)
        total = args.max_steps if args.max_steps > 0 else math.ceil(args.num_train_epochs * self._epoch)
        if not total:
            raise ValueError("train_dataset has no length, so nothing would end the run; set max_steps")
        self._epoch, samples = self._epoch or total, total * batch_size
        return sys.maxsize, total, samples, samples, batch_size, total * accumulation, total

    def join(self) -> int:
        """Returns the network's step."""
        trainer, args, state = self._trainer, self._trainer.args, self._trainer.state
        ways = (args.eval_strategy, state.eval_steps), (args.save_strategy, state.save_steps)
        intervals = [int({"steps": steps, "epoch": self._epoch}.get(way.value, 0)) for way, steps in ways]
        settings = {name: getattr(args, name) for name in _SAME.split()}
        settings |= {
            "max_steps": state.max_steps,
            "the number of steps between evaluations and saves": intervals,
        }
        shared = {"model": trainer.model, "optimizer": trainer.optimizer, "scheduler": trainer.lr_scheduler}
        state.global_step = catch_up_with(shared, self._comm, settings)
        state.epoch = state.global_step / self._epoch
        periods = [state.max_steps, *(each for each in intervals if each > 0)]
        self.loop.begin(
            state.max_steps, lambda number: min((number // each + 1) * each - 1 for each in periods)
        )
        self._has_stepped = self._ends_for_all = False
        return state.global_step

    def next_step(self) -> bool:
        """Move on to the network's next number, which may lie several ahead. False once there is none."""
        state, self._means = self._trainer.state, None
        self._before = state.global_step
        if (number := self.loop.advance()) is None:
            self._trainer.control.should_training_stop = True
        else:
            state.global_step = number
        return number is not None

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._has_stepped, state.epoch = True, state.global_step / self._epoch
        every = {"steps": state.logging_steps, "epoch": self._epoch}.get(args.logging_strategy.value)
        if every and state.global_step // every > self._before // every:  # it may have skipped the multiple
            control.should_log = True
        if state.global_step % self._epoch == 0 or state.global_step >= state.max_steps:
            control.should_evaluate |= args.eval_strategy == "epoch" and args.eval_delay <= state.epoch
            control.should_save |= args.save_strategy == "epoch"

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        control.should_evaluate = control.should_save = False

    def end_step(self) -> None:
        """After any evaluation and save. A site that came late learns the best result, and when to stop."""
        if not self._has_stepped:
            return
        args, state, control = self._trainer.args, self._trainer.state, self._trainer.control
        self._has_stepped = False
        if self.loop.is_meeting:
            own = control.should_training_stop, state.best_metric, state.best_global_step
            stops, metrics, steps = zip(*self.loop.gather(own, "train"), strict=True)
            control.should_training_stop = self._ends_for_all = any(stops)
            sign = -1 if args.greater_is_better else 1
            if known := [
                (sign * each, step or 0)
                for each, step in zip(metrics, steps, strict=True)
                if each is not None
            ]:
                best, step = min(known)
                if step != (state.best_global_step or 0):
                    state.best_model_checkpoint = None
                state.best_metric, state.best_global_step = sign * best, step or None
        if not control.should_training_stop:
            self.next_step()

    def means(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """A meeting needs them several times, and sends them once. Elsewhere there are none."""
        if self._means is None and self.loop.is_meeting:
            self._means = _weights.means(self._trainer.model, tensors, self._comm, MEAN_MODEL, self._weight)
        return self._means or {}

    def finish(self, tensors: dict[str, Tensor], load_best: Callable[[], None]) -> None:
        """Leave all sites with one model. A site that stops by itself keeps its own, and the others go on."""
        if not self._ends_for_all:
            return self.loop.leave()
        args, state = self._trainer.args, self._trainer.state
        _weights.take(tensors, self.means(tensors))
        self._means = None
        if args.load_best_model_at_end and state.best_global_step:
            if has_it := state.best_model_checkpoint is not None:
                load_best()
            if len(set(self.loop.gather(has_it, "load_best_model"))) > 1:
                own = {name: each * has_it for name, each in tensors.items() if each.is_floating_point()}
                means = average(network_of(self._comm), own | {"": torch.tensor(float(has_it))}, MEAN_MODEL)
                share = means.pop("").item()
                _weights.take(tensors, {name: each / share for name, each in means.items()})
        return self.loop.finish()
