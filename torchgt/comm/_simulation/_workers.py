"""A thread for each simulated node, of which only one runs at a time."""

import contextlib
import ctypes
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import torch

from ..._utils._random_state import get_random_state, set_random_state, start_accelerators
from .. import _default
from .._communicator import Communicator
from .._transports._threads import Cancelled, World

Result = TypeVar("Result")

_CANCEL_SECONDS = 5.0


class Worker(Generic[Result]):
    result: Result

    def __init__(
        self,
        world: World,
        rank: int,
        node: int,
        function: Callable[[Communicator], Result],
        comm: Communicator,
        state: Any,
    ) -> None:
        self.world, self.rank, self.node, self.random_state = world, rank, node, state
        self.finished = False
        self.error: BaseException | None = None
        self.thread = threading.Thread(
            target=self._main,
            args=(function, comm, torch.get_num_threads()),
            name=f"node {node}",
            daemon=True,
        )

    def _main(self, function: Callable[[Communicator], Result], comm: Communicator, threads: int) -> None:
        with contextlib.suppress(Cancelled):
            _default.worker.comm, _default.worker.threads = comm, threads
            if torch.get_num_threads() > 1:
                torch.set_num_threads(1)  # for this thread alone
            try:
                self.result = function(comm)
            except BaseException as error:
                self.error = error
            self.finished = True
            self.world.returned.put(None)

    @property
    def can_run(self) -> bool:
        missing = self.world.missing.get(self.rank)
        return not self.finished and not (missing and missing())

    def run(self) -> None:
        """Hand this worker the baton, and wait to get it back."""
        set_random_state(self.random_state)
        if self.thread.ident is None:
            self.thread.start()
        else:
            self.world.turn[self.rank].put(None)
        while True:  # Ctrl-C may land on a worker's thread, and is then seen here only between waits
            with contextlib.suppress(queue.Empty):
                self.world.returned.get(timeout=0.1)
                break
        self.random_state = get_random_state()
        if self.error is not None:
            raise _with_node(self.error, self.node)

    def cancel(self) -> None:
        if self.thread.ident is None:
            return
        if not self.finished and self.rank not in self.world.missing:
            # Ctrl-C caught this one in the middle of its own code, which may never call the communicator.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self.thread.ident), ctypes.py_object(Cancelled)
            )
        self.world.turn[self.rank].put(None)
        self.thread.join(_CANCEL_SECONDS)


@contextlib.contextmanager
def sharing_random_state(world: World, workers: list[Worker[Any]]) -> Iterator[Any]:
    """Give the state that each worker starts with. Afterwards, end the workers and put that state back."""
    start_accelerators()
    caller_state, threads = get_random_state(), torch.get_num_threads()
    try:
        yield caller_state
    finally:
        world.cancelled = True
        for each in workers:
            each.cancel()
        set_random_state(caller_state)
        torch.set_num_threads(threads)  # or threads that start later would take a worker's setting


def _with_node(error: BaseException, node: int) -> BaseException:
    if (
        isinstance(error, Exception)
        and len(error.args) <= 1
        and all(isinstance(arg, str) for arg in error.args)
    ):
        error.args = (": ".join([f"in node {node}", *error.args]),)
    if f"in node {node}" not in str(error):
        error.add_note(f"raised in node {node}")
    return error
