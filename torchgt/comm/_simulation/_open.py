"""An open network in one process, in simulated time."""

import contextlib
import math
import random
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import networkx as nx

from ..._utils._arguments import as_integer, as_number, check_choice
from .._p2p.protocol._register import Register
from .._p2p.training._member import Member
from .._p2p.training._open_communicator import TIMEOUT, OpenCommunicator, Terms
from .._transports._threads import Cancelled, World
from ._virtual import PORT, Host, Internet
from ._workers import Worker, sharing_random_state

Result = TypeVar("Result")
Event = tuple[float, str, list[int]]

# What each event needs a node to be, and what it makes of it.
_EVENTS = {
    "start": ({"absent"}, "running"),
    "kill": ({"running", "frozen"}, "absent"),
    "freeze": ({"running"}, "frozen"),
    "wake": ({"frozen"}, "running"),
}
_STEP_TIME, _SEEDS = 0.1, 3


def simulate_open(
    worker: Callable[[OpenCommunicator], Result],
    num_nodes: int,
    *,
    step_time: float | Mapping[int, float] = _STEP_TIME,
    delay: float = 0.0,
    jitter: float = 0.1,
    bandwidth: float | None = None,
    events: Iterable[tuple[float, str, int | Iterable[int]]] = (),
    topology: Any = None,
    timeout: timedelta = TIMEOUT,
    seed: int = 0,
) -> dict[int, Result]:
    """Call `worker(comm)` for each node of an open network, in one process and in simulated time.

    The nodes run the protocol of `connect` itself. Time passes only in `optimizer.step()` and in waits for
    other nodes, and `comm.time` is the current time. A run repeats bit for bit. Workers share globals, and
    have their own random state, as in `simulate`.

    Args:
        worker: One node's program, from just after `connect`. A node that starts again calls it anew.
        step_time: The seconds that a step takes, or `{node: seconds}` for those that do not take 0.1.
        delay: The seconds that a message takes, one way.
        jitter: Each step and each delay is longer or shorter by up to this share, at random.
        bandwidth: The bits per second of each node's uplink, which its links share. By default no limit.
        events: Triples of a time in seconds, an event, and a node or a list of nodes. The events are "kill",
            "start", "freeze" and "wake"; and "cut", which separates those nodes from the others until the
            next "cut". A "cut" with an empty list reconnects all nodes. A node whose first event is "start"
            is absent until then.
        topology, timeout: As for `connect`.
        seed: The seed of the jitter and of the choice of links.

    Returns:
        The result of each node whose worker returned, by its number.

    Example:
        >>> import torch, torchgt
        >>> def train(comm):  # each node pulls toward its own number
        ...     x = torch.zeros(1, requires_grad=True)
        ...     optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
        ...     torchgt.catch_up({"optimizer": optimizer}, comm)
        ...     for _ in comm.steps(400):
        ...         x.grad = x.detach() - comm.node
        ...         optimizer.step()
        ...     return round(x.item(), 3)
        >>> simulate_open(train, 4, step_time={1: 0.3}, events=[(2, "kill", 0), (3, "start", 3)])
        {1: 2.0, 2: 2.0, 3: 2.0}
    """
    if not callable(worker):
        raise TypeError(f"simulate_open takes the worker function first, then num_nodes; got {worker!r}")
    terms = Terms(num_nodes, topology, timeout)
    times = dict.fromkeys(range(terms.num_nodes), _STEP_TIME if isinstance(step_time, Mapping) else step_time)
    if isinstance(step_time, Mapping):
        times |= {terms.check_node("a node in step_time", node): each for node, each in step_time.items()}
    seconds = {node: as_number("step_time", each, positive=True) for node, each in times.items()}
    if as_number("jitter", jitter) >= 1:
        raise ValueError(f"jitter is a fraction of each time, and must be below 1; got {jitter}")
    first, script = _check(events, terms)
    world = World(len(first) + sum(len(nodes) for _, kind, nodes in script if kind == "start"))
    rate = math.inf if bandwidth is None else as_number("bandwidth", bandwidth, positive=True)
    draws = random.Random(as_integer("seed", seed))
    internet = Internet(world, as_number("delay", delay), float(jitter), rate, draws)
    workers: list[Worker[Any]] = []
    with sharing_random_state(world, workers) as random_state:
        run = _Run(worker, terms, internet, seconds, workers, random_state)
        run.play(first, script)
    return dict(sorted(run.results.items()))


def _check(events: Iterable[Any], terms: Terms) -> tuple[list[int], list[Event]]:
    """The nodes that are there from the beginning, and the events in order."""
    script: list[Event] = []
    for event in events:
        if not isinstance(event, tuple | list) or len(event) != 3:
            raise TypeError(f"an event is a time, a name and a node, such as (2.0, 'kill', 3); got {event!r}")
        when, kind, nodes = event
        check_choice("an event's name", kind, [*_EVENTS, "cut"])
        nodes = [
            terms.check_node("an event's node", n)
            for n in (nodes if isinstance(nodes, Iterable) else [nodes])
        ]
        script.append((as_number("an event's time", when), kind, nodes))
    script.sort(key=lambda event: event[0])
    states: dict[int, str] = {}
    late = set()
    for when, kind, nodes in script:
        for node in nodes if kind != "cut" else ():
            if node not in states and kind == "start":
                late.add(node)
            elif (state := states.get(node, "running")) not in _EVENTS[kind][0]:
                raise ValueError(f"cannot {kind} node {node} at {when:g} s, as it is {state} then")
            states[node] = _EVENTS[kind][1]
    return [node for node in range(terms.num_nodes) if node not in late], script


class SimulatedCommunicator(OpenCommunicator):
    def __init__(self, terms: Terms, member: Member, clock: Callable[[], float]) -> None:
        super().__init__(terms.topology, member)
        self._clock = clock

    @property
    def time(self) -> float:
        """Simulated seconds since the first nodes were connected."""
        return self._clock()


class _Run:
    def __init__(
        self,
        worker: Callable[[OpenCommunicator], Any],
        terms: Terms,
        internet: Internet,
        step_times: Mapping[int, float],
        workers: list[Worker[Any]],
        random_state: Any,
    ) -> None:
        self._worker, self._terms, self._internet, self._step_times = worker, terms, internet, step_times
        self._workers, self._random_state = workers, random_state
        self._origin: float | None = None
        self._connecting = self._pending = 0
        self.results: dict[int, Any] = {}

    def play(self, first: list[int], script: list[Event]) -> None:
        internet, graph = self._internet, self._terms.graph
        self._connecting, self._pending = len(first), len(script)
        for node in first:
            self._start(
                node,
                len(first if graph is None else nx.node_connected_component(graph.subgraph(first), node)),
            )
        while self._connecting:
            internet.run_next()
        self._origin = internet.now
        for host in internet.hosts.values():
            internet.after(0, host.resume)
        for when, kind, nodes in script:
            internet.after(when, partial(self._apply, kind, nodes))
        while self._pending or any(not (each.is_dead or each.is_frozen) for each in internet.hosts.values()):
            internet.run_next()

    def _apply(self, kind: str, nodes: list[int]) -> None:
        internet = self._internet
        self._pending -= 1
        if kind == "cut":
            internet.cut_off = frozenset(nodes)
        for node in nodes if kind != "cut" else ():
            if kind == "start":
                self._start(node, 1)
            elif (host := internet.hosts[node]).is_dead:
                continue
            elif kind == "kill":
                host.stop()
                internet.world.interruptions[host.rank] = Cancelled()
                with contextlib.suppress(Cancelled):
                    self._workers[host.rank].run()
            else:
                host.is_frozen = kind == "freeze"
        internet.release()

    def _start(self, node: int, min_nodes: int) -> None:
        """It knows a few of the running nodes and its own address, as sites that share one list would."""
        internet, is_first = self._internet, self._origin is None
        running = [each.name for each in internet.hosts.values() if not each.is_dead]
        known = running[:1] if is_first else internet.draws.sample(running, min(len(running), _SEEDS))
        internet.hosts[node] = host = Host(internet, node, len(self._workers), self._step_times[node])
        own, *seeds = (f"{name}:{PORT}" for name in (host.name, *known))
        member = self._terms.member(node, host, [own, *seeds], (own,), True, internet.draws, Register)
        comm = SimulatedCommunicator(self._terms, member, lambda: internet.now - (self._origin or 0.0))

        def live(comm: Any) -> None:
            member.join(min_nodes)
            self._connecting -= is_first
            host.wait(lambda: self._origin is not None, self._terms.timeout)
            self.results[node] = self._worker(comm)
            comm.close()

        worker = Worker(internet.world, host.rank, node, live, comm, self._random_state)
        self._workers.append(worker)
        host.resume = lambda: worker.run() if worker.can_run else None
