"""Running a function written for one node as a whole network, in one process."""

import contextlib
import copy
import ctypes
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

from ..._utils._random_state import get_random_state, set_random_state
from ...topology import as_topology
from .. import _default
from .._communicator import Communicator
from .._errors import UNEQUAL_STEPS, Unreachable
from .._transports._threads import Cancelled, ThreadTransport, World
from ._faults import Faults, conditions_for

Result = TypeVar("Result")

_MAX_WORKERS = 10_000
_CANCEL_SECONDS = 5.0


def simulate(
    worker: Callable[[Communicator], Result], topology: Any, *, faults: Faults | None = None
) -> list[Result]:
    """Call `worker(comm)` once for each node, as torchrun would in separate processes.

    Workers take turns in a fixed order, so a run repeats bit for bit. Each has its own copy of the global
    random state of torch, NumPy and `random`, which starts as the caller's; the caller's is left as it was.
    Other globals are shared, so build models inside the worker, and let workers wait for each other only
    through `comm`. For more than a few hundred nodes, `MatrixCommunicator` is much faster.

    Args:
        worker: One node's program. Inside it, `comm=None` means its communicator.
        topology: A `Topology`, a networkx graph or a weight matrix.
        faults: Links that fail, messages that are lost and nodes that leave.

    Returns:
        The workers' results, in node order.

    Raises:
        Exception: The first that a worker raises, with its node number added.
        CommunicationError: At once, if workers would wait for each other forever.

    Example:
        >>> import torchgt
        >>> torchgt.simulate(lambda comm: comm.average(comm.node).item(), torchgt.topology.ring(3))
        [1.0, 1.0, 1.0]
    """
    if not callable(worker):
        raise TypeError(f"simulate takes the worker function first, then the topology; got {worker!r}")
    topology = as_topology(topology)
    if topology.num_nodes > _MAX_WORKERS:
        raise ValueError(
            f"simulate runs a thread for each node, and {topology.num_nodes:,} is past its limit of "
            f"{_MAX_WORKERS:,}; use MatrixCommunicator with StackedModule"
        )
    conditions = conditions_for(faults, topology)
    world = World(topology.num_nodes)
    if torch.cuda.is_available():
        torch.cuda.init()  # or its generators would be missing from the state that each worker starts with
    caller_state = get_random_state()
    transports = (ThreadTransport(world, rank) for rank in range(world.size))
    comms = (Communicator(topology, transport, False, copy.copy(conditions)) for transport in transports)
    workers = [_Worker(world, rank, worker, comm, caller_state) for rank, comm in enumerate(comms)]
    try:
        _schedule(world, workers)
    finally:
        world.cancelled = True
        for each in workers:
            each.cancel()
        set_random_state(caller_state)
    return [each.result for each in workers]


class _Worker(Generic[Result]):
    result: Result

    def __init__(
        self,
        world: World,
        rank: int,
        function: Callable[[Communicator], Result],
        comm: Communicator,
        state: Any,
    ) -> None:
        self.world, self.rank, self.random_state = world, rank, state
        self.finished = False
        self.error: BaseException | None = None
        self.thread = threading.Thread(
            target=self._main, args=(function, comm), name=f"node {rank}", daemon=True
        )

    def _main(self, function: Callable[[Communicator], Result], comm: Communicator) -> None:
        with contextlib.suppress(Cancelled):
            _default.worker.comm = comm
            try:
                self.result = function(comm)
            except BaseException as error:
                self.error = error
            self.finished = True
            self.world.returned.release()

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
            self.world.turn[self.rank].release()
        while not self.world.returned.acquire(timeout=0.1):
            pass  # Ctrl-C may land on a worker's thread, and is then seen here only between waits
        self.random_state = get_random_state()
        if self.error is not None:
            raise _with_node(self.error, self.rank)

    def cancel(self) -> None:
        if self.thread.ident is None:
            return
        if not self.finished and self.rank not in self.world.missing:
            # Ctrl-C caught this one in the middle of its own code, which may never call the communicator.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self.thread.ident), ctypes.py_object(Cancelled)
            )
        self.world.turn[self.rank].release()
        self.thread.join(_CANCEL_SECONDS)


def _schedule(world: World, workers: list[_Worker[Any]]) -> None:
    while not all(worker.finished for worker in workers):
        progress = False
        for worker in workers:
            if worker.can_run:
                worker.run()
                progress = True
        if progress:
            continue
        # A deadlock. Raise it inside a worker, for a useful traceback: one nearest to the cause if possible.
        waits = {rank: list(missing()) for rank, missing in sorted(world.missing.items())}
        gone = {rank: [peer for peer in peers if workers[peer].finished] for rank, peers in waits.items()}
        rank = next((rank for rank in gone if gone[rank]), min(waits))
        state = "has already returned" if gone[rank] else "is waiting for something else: a deadlock"
        world.interruptions[rank] = Unreachable(
            gone[rank] or waits[rank],
            f"{state}. All nodes must make the same calls in the same order. {UNEQUAL_STEPS}",
        )
        workers[rank].run()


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
