"""Lightning's loop on an open network, whose counters follow the network's step."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len

from .._checkpoint._catch_up import catch_up_with
from .._models._collectives import average_state_dict
from .._models._sites import Loop
from .._utils._internals import checkpoint_intervals, set_logged_steps, validates_by_time
from ..comm import Communicator
from ..optim._base import announce_move

_ENDLESS = 2**40


class Repeating:
    """A site's batches, in epochs as long as the network's. Each goes on where the last one stopped."""

    def __init__(self, loader: Any, length: int) -> None:
        self._loader, self._length, self._batches = loader, length, self._forever(loader)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_loader"), name)

    def __len__(self) -> int:
        if not self._length:
            raise TypeError("no site's loader has a length")
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self._batches, self._length or None)

    @staticmethod
    def _forever(loader: Any) -> Iterator[Any]:
        while True:
            if (first := next(batches := iter(loader), None)) is None:
                raise ValueError(
                    "the training loader gave no batch; it must not be empty, and must begin afresh"
                )
            yield first
            yield from batches


class Sites:
    """They meet at each validation, each checkpoint that goes by steps, each epoch's end, and at the end."""

    def __init__(self, trainer: Any, comm: Communicator) -> None:
        if validates_by_time(trainer):
            raise ValueError(
                "on an open network the sites validate at the same step, so val_check_interval cannot be a "
                "time; give a number of batches"
            )
        self._trainer, self._comm, self.loop = trainer, comm, Loop(comm)
        self._batches = self._steps = _ENDLESS  # in an epoch
        self._has_stepped = False

    def repeating(self, loader: Any) -> Repeating:
        return Repeating(loader, self.loop.agree_on_epoch(sized_len(loader) or 0))

    def fit(self, run: Callable[[], None]) -> None:
        """Around the fit loop's `run`."""
        trainer, fit_loop = self._trainer, self._trainer.fit_loop
        fit_loop.setup_data()
        self._batches = int(min(fit_loop.max_batches, _ENDLESS))
        self._steps = max(math.ceil(self._batches / trainer.accumulate_grad_batches), 1)
        limits = trainer.max_steps, trainer.max_epochs * self._steps
        total = min([_ENDLESS, *(each for each in limits if each >= 0)])
        state = {
            "model": trainer.lightning_module,
            **{f"optimizer {i}": o for i, o in enumerate(trainer.optimizers)},
        }
        state |= {f"scheduler {i}": each.scheduler for i, each in enumerate(trainer.lr_scheduler_configs)}
        validation = trainer.enable_validation and (trainer.val_check_batch, trainer.check_val_every_n_epoch)
        settings = {
            "the number of steps": total,
            "the steps in an epoch": self._steps,
            "validation": validation,
        }
        start = catch_up_with(state, self._comm, settings | {"checkpointing": checkpoint_intervals(trainer)})
        # Whatever a checkpoint says, this site goes on at the network's step.
        for each in (fit_loop, fit_loop.epoch_loop, fit_loop.epoch_loop.val_loop):
            each.on_iteration_done()
        self._move_to(start, has_begun=False)
        self.loop.begin(total, self._next_meeting)
        try:
            run()
            self._end_step(stops=True)
        finally:
            self.loop.leave()

    def _next_meeting(self, number: int) -> int:
        trainer, group = self._trainer, self._trainer.accumulate_grad_batches
        epoch, step = divmod(number, self._steps)
        found = [(number // each + 1) * each - 1 for each in (self._steps, *checkpoint_intervals(trainer))]
        if trainer.enable_validation and math.isfinite(every := trainer.val_check_batch):
            before = epoch * self._batches if trainer.check_val_every_n_epoch is None else 0
            batch = ((before + step * group) // every + 1) * every - before - 1
            found.append(epoch * self._steps + batch // group)
        return min(found)

    def advance(self, advance: Callable[[Any], None], fetcher: Any) -> None:
        """Around the epoch loop's `advance`, which trains on one batch."""
        trainer = self._trainer
        if trainer.fit_loop.epoch_loop.batch_progress.current.ready % trainer.accumulate_grad_batches == 0:
            if self._end_step(stops=False) or (number := self.loop.advance()) is None:
                trainer.should_stop = True
                raise StopIteration
            fetcher.fetched, self._has_stepped = self._move_to(number, has_begun=True), True
        advance(fetcher)

    def _end_step(self, stops: bool) -> bool:
        """Whether all sites stop here, with their mean model. Between meetings, one stops by itself."""
        has_stepped, self._has_stepped = self._has_stepped, False
        if not (has_stepped and self.loop.is_meeting and any(self.loop.gather(stops, "fit"))):
            return False
        model = self._trainer.lightning_module
        with torch.no_grad():
            model.load_state_dict(average_state_dict(model, self._comm))
        announce_move(model.parameters())
        self.loop.finish()
        return True

    def _move_to(self, number: int, has_begun: bool) -> int:
        """Set the counters to just before this step. Returns the batches of its epoch that come before it."""
        fit_loop, (epoch, step) = self._trainer.fit_loop, divmod(number, self._steps)
        loop, batch = fit_loop.epoch_loop, step * self._trainer.accumulate_grad_batches
        for each in (fit_loop.epoch_progress.total, fit_loop.epoch_progress.current):
            each.ready = each.started = epoch + has_begun
            each.processed = each.completed = epoch
        for each, count in (
            (loop.batch_progress.current, batch),
            (loop.batch_progress.total, epoch * self._batches + batch),
        ):
            each.ready = each.started = each.processed = each.completed = count
        automatic, manual = (
            loop.automatic_optimization.optim_progress,
            loop.manual_optimization.optim_step_progress,
        )
        for each in (automatic.optimizer.step.total, manual.total):
            each.ready = each.completed = number
        set_logged_steps(self._trainer, number)
        return batch
