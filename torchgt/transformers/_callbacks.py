"""What callbacks see: the network's metrics, and its mean model where they may export or evaluate one."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from transformers import DefaultFlowCallback, TrainerCallback

from ..comm._communicator import network_of
from ._evaluation import Reports
from ._overrides import OverrideCheck, swapped

_WITH_THE_MEAN = "on_save", "on_epoch_end"


class Events:
    """Stands in for a `CallbackHandler`'s `call_event`. The nodes need not have the same callbacks."""

    def __init__(
        self,
        handler: Any,
        is_open: bool,
        reports: Reports,
        as_mean: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self._handler, self._call_event = handler, handler.call_event
        self._is_open, self._reports, self._as_mean = is_open, reports, as_mean
        self._heard = {"on_save"} if is_open else set[str]()  # there the mean of a save is at hand

    def __call__(self, event: str, *args: Any, **options: Any) -> Any:
        if event in ("on_train_begin", "on_save") and self._reports.in_training() and not self._is_open:
            # Averaging costs a whole model's traffic, and is done only if a callback would see it.
            heard = self._gather([each for each in _WITH_THE_MEAN if self._listeners(each)], event)
            self._heard = {each for theirs in heard for each in theirs}
        with contextlib.ExitStack() as stack:
            if event in self._heard:
                stack.enter_context(self._as_mean())
            if event in ("on_evaluate", "on_predict") and self._reports.are_shared():
                in_turn = self._in_turn(self._handler.callbacks, event, options["metrics"])
                stack.enter_context(swapped(self._handler, callbacks=in_turn))
            return self._call_event(event, *args, **options)

    def _in_turn(self, callbacks: list[Any], event: str, metrics: dict[str, Any]) -> Iterator[Any]:
        """A metric that one callback adds is averaged before the next, such as early stopping, reads it."""
        self._handler.callbacks = callbacks  # the loop has begun, and a callback may cause other events
        names = {id(each): type(each).__name__ for each in self._listeners(event)}
        shared = collections.Counter(names.values())
        for theirs in self._gather(list(names.values()), event):
            shared &= collections.Counter(theirs)
        is_settled = True
        self._reports.settle(metrics)
        for callback in callbacks:
            if shared[name := names.get(id(callback), "")] > 0:
                shared[name] -= 1
                if not is_settled:
                    self._reports.settle(metrics)
                is_settled = False
            yield callback

    def _listeners(self, event: str) -> list[Any]:
        return [
            each
            for each in self._handler.callbacks
            if type(each) not in (DefaultFlowCallback, OverrideCheck)
            and getattr(getattr(each, event), "__func__", None) is not getattr(TrainerCallback, event)
        ]

    def _gather(self, names: list[str], event: str) -> list[list[str]]:
        (network := network_of(self._reports.company())).roll_call(event, {})
        return list(network.gather(names, event).values())
