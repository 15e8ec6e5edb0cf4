"""Logging how far apart the nodes are, and what talking costs."""

import collections
import logging
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._checkpoint._entries import unwrap
from .._models._collectives import consensus_error
from .._utils._arguments import as_integer
from .._utils._internals import not_compiled
from .._utils._sharding import Shards, shards_of
from ..comm._communicator import network_of
from ..comm._p2p.training._open_network import OpenNetwork
from ..optim._base import NetworkOptimizer, steps_of, trackers_of
from ..optim._interface._layout import trainable
from ._line import Progress, line
from ._open import measure_alone

_LINK_BOUND = 0.25  # the share of time waited from which the user is told
_MOST_STEPS = 1000  # of those since the last entry, whose times are compared


class Monitor:
    """Logs the network's health to TensorBoard from inside `optimizer.step()`. Build it on every node.

    A logged step waits for all nodes; the others only read the clock. The iterates do not change. The
    process that holds node 0 writes these scalars, under "torchgt/" and against the optimizer's step:

        consensus_error        the mean over nodes of the squared distance to the mean parameters
        tracker_disagreement   the same for the trackers, if the method has them
        bytes_sent             the sum of `comm.bytes_sent` over the processes
        seconds_waited         the mean of `comm.seconds_waited` over the processes
        link_wait              the share of the time since the last entry that went to waiting for the links

    Waiting for a node that is slow, always or at some steps, does not count in `link_wait`. The first time
    that it passes a quarter, the logger "torchgt" gives a warning.

    On an open network it never waits. Any node may build one, and writes its own view against the network's
    step, with its own `bytes_sent`, `seconds_waited` and `link_wait`:

        nodes_present          how many nodes are training the run, and under present/, 1 or 0 for each
        pace/node_3            that node's steps per second
        neighbors              the number of this node's links
        neighbor_distance      the squared distance to the parameters that this node last received

    Args:
        optimizer: One of torchgt's optimizers. It keeps the monitor alive.
        writer: A folder for the logs, or anything with `add_scalar(tag, value, step)`. With None, it prints
            a line instead: the nodes' disagreement over how far their mean has moved since the last line,
            the norm of their mean gradient, and the share of the time that went to waiting, and for what.
        every: The number of steps from one entry to the next.

    Attributes:
        latest: The last values logged, by name, on every node.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, writer: Any = "runs", *, every: int = 100) -> None:
        inner = unwrap(optimizer)
        if not isinstance(inner, NetworkOptimizer):
            raise TypeError(f"Monitor takes one of torchgt's optimizers, got {type(optimizer).__name__}")
        self._every = as_integer("every", every, 1)
        self._owns_writer = isinstance(writer, str | os.PathLike)
        self._writer: Any = None
        self._shards = shards = shards_of(
            {f"parameter {i}": p for i, p in enumerate(trainable(inner.param_groups))}
        )
        network = network_of(inner.comm)
        # The others may have no writer to give.
        self._speaks = network.is_open or (0 in inner.comm.nodes and (not shards or shards.first))

        def open_writer() -> bool:
            if self._speaks and writer is not None:
                self._writer = _open(writer) if self._owns_writer else writer
                if not hasattr(self._writer, "add_scalar"):
                    raise TypeError(
                        f"writer must be a folder or have add_scalar(), got {type(writer).__name__}"
                    )
            return writer is None

        if isinstance(network, OpenNetwork):
            prints = open_writer()
            network.training.measures = True
        else:
            # Logging code often sits under `if rank == 0`. Found now, that is an error; later, a timeout.
            network.follow(trainable(inner.param_groups))
            description = {"Monitor's `every`": self._every}
            network.roll_call("Monitor", description, during="Monitor(), which every node must build")
            prints = next(iter(network.together("Monitor", open_writer).values()))
        if shards and not network.is_open:  # all of a node's shards take part in a line, or none
            prints = bool(shards.sum(torch.tensor(float(prints and shards.first))))
        self._progress = Progress(inner, None if network.is_open else shards) if prints else None
        self.latest: dict[str, float] = {}
        self._since, self._told = (time.perf_counter(), inner.comm.seconds_waited), False
        self._times: collections.deque[tuple[float, float]] = collections.deque(maxlen=_MOST_STEPS)
        self._hook = inner.register_step_post_hook(self._after_step)

    def close(self) -> None:
        """Stop logging. Call it on every node or on none: nothing needs it before exit."""
        self._hook.remove()
        if self._owns_writer and self._writer is not None:
            self._writer.close()

    @not_compiled
    def _after_step(self, optimizer: Any, *_: Any) -> None:
        comm, (began, waited) = optimizer.comm, self._since
        self._since = time.perf_counter(), comm.seconds_waited
        spent = self._since[0] - began
        self._times.append((spent, min(max(self._since[1] - waited, 0.0), spent)))  # a load sets the count
        if (step := steps_of(optimizer)) % self._every:
            return
        times = np.array(self._times)
        self._times.clear()
        if isinstance(network := network_of(comm), OpenNetwork):
            self.latest, all_times = {**measure_alone(network), "link_wait": _link_share([times])}, {0: times}
            step = network.progress.position or step
        else:
            self.latest, all_times = _measure(optimizer, self._shards, times)
        # One that was built before the process group took its node for node 0.
        speaks = self._speaks and (network.is_open or 0 in comm.nodes)
        if self._progress:
            self.latest |= self._progress.measure(optimizer, self.latest, all_times)
            if speaks:
                print(line(step, self.latest, network, all_times), flush=True)
        elif self._writer is not None and speaks:
            for name, value in self.latest.items():
                self._writer.add_scalar(f"torchgt/{name}", value, step)
            if self._owns_writer:
                self._writer.flush()
            # Simulated nodes wait too, but only for their turn on the CPU.
            if self.latest["link_wait"] > _LINK_BOUND and network_of(comm).ranks and not self._told:
                self._told = True
                logging.getLogger("torchgt").warning(
                    "At least %.0f%% of the time before step %d went to waiting for messages, so the "
                    "links are probably the limit. Send less, with a compressor such as Compact(), or "
                    "compute more in a step, with a larger batch or gradient accumulation",
                    100 * self.latest["link_wait"],
                    step,
                )
        self._since = time.perf_counter(), comm.seconds_waited


def _measure(
    optimizer: NetworkOptimizer, shards: Shards | None, times: np.ndarray
) -> tuple[dict[str, float], dict[int, Any]]:
    comm = optimizer.comm
    sent, waited = comm.bytes_sent, comm.seconds_waited
    network_of(comm).roll_call(
        "a logged step", {}, during="a step that Monitor logs, on every node or on none"
    )
    params = trainable(optimizer.param_groups)
    trackers = trackers_of(optimizer)
    values = {"consensus_error": consensus_error(params, comm) if params else 0.0}
    if trackers:
        values["tracker_disagreement"] = consensus_error(trackers, comm)
    reports = network_of(comm).gather([sent, waited, times.round(7).tolist()], "Monitor")
    all_sent, all_waited, all_times = zip(*reports.values(), strict=True)
    comm.seconds_waited = waited  # measuring is no part of what is measured
    sent, waited, share = sum(all_sent), sum(all_waited) / len(all_waited), _link_share(all_times)
    if shards:  # all but the parameters' distance is so far of this shard alone
        own = [
            values.get("tracker_disagreement", 0.0) * shards.count,
            sent * len(shards.ranks),
            waited,
            share,
        ]
        distance, sent, waited, share = shards.mean(
            torch.tensor(own, dtype=torch.float64, device="cpu")
        ).tolist()
        if trackers:
            values["tracker_disagreement"] = distance
    return {**values, "bytes_sent": round(sent), "seconds_waited": waited, "link_wait": share}, dict(
        zip(reports, all_times, strict=True)
    )


def _link_share(all_times: Sequence[Any]) -> float:
    """From each process's `(seconds, of which waited)` at each step, the share that free links would save.

    With free links, some node would not wait at each step, and no step would outlast its busiest node. Both
    give a share that the links cost at least.
    """
    steps = min(map(len, all_times))
    spent, waited = np.array([each[-steps:] for each in all_times]).transpose(2, 0, 1)
    elapsed = max(spent.sum(axis=1).min(), 1e-9)
    lost = max(waited.min(axis=0).sum(), elapsed - (spent - waited).max(axis=0).sum())
    return min(float(lost / elapsed), 1.0)


def _open(folder: str | os.PathLike[str]) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            "Monitor needs TensorBoard to write to a folder: pip install tensorboard"
        ) from error
    return SummaryWriter(os.fspath(folder))
