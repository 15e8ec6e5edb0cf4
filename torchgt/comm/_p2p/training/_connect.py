"""Joining an open network over real sockets."""

import multiprocessing.util
import os
import random
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any

from ...._utils._arguments import as_integer
from ..protocol import _addresses
from ..protocol._messages import printable
from ..protocol._register import Register
from ._joining import _secret
from ._open_communicator import TIMEOUT, OpenCommunicator, Terms

_LONGEST_NAME = 200


def connect(
    node: int,
    num_nodes: int,
    *,
    listen: str | None = None,
    advertise: str | None = None,
    peers: Iterable[str] = (),
    secret: str | bytes | None = None,
    topology: Any = None,
    min_nodes: int = 1,
    timeout: timedelta = TIMEOUT,
    run: str = "",
    quorum: int = 1,
) -> OpenCommunicator:
    """Join a network whose nodes come, go and step at their own pace. It needs no process group or launcher.

    Give the result to `GTLoCo`, `GTAdamW`, `GTSGD`, `DSGD`, `GTSAGA` or `GTSVRG`, call `catch_up`, and loop
    over `comm.steps(total)`. Or give it to `GossipTrainer` or `GossipStrategy`, which do that.

    Args:
        node: This node's number, from 0. The number of a node that has gone may be used again at once.
        num_nodes: The most nodes that the network can have. Any of them may be absent.
        listen: The address on which to accept other nodes, such as "0.0.0.0:7000". Leave it out on a node
            that can only dial out. Two such nodes are never linked to each other.
        advertise: The address that others should dial. By default it is the one that they see, with the
            port of `listen`.
        peers: Addresses of other nodes, of which any one is enough. A node may start alone if it has no
            peers, or finds its own address among them.
        secret: Admits a node, and encrypts all traffic. It has at least 32 random characters, and by default
            is the environment variable TORCHGT_SECRET. If that is not set and all addresses are on loopback,
            it is a private one that is kept for each user, in ~/.local/state/torchgt/secret.
        topology: An undirected graph, or the name of one, that limits who may be linked to whom. By default
            each node picks a few neighbors among those present.
        min_nodes: Wait until this many nodes are present, counting this one.
        timeout: The longest wait for other nodes: here, in a step, in `catch_up` and in a collective. A
            transfer that keeps moving may take longer. A neighbor is dropped once it has been silent for half
            of that, or for 10 seconds at most.
        run: A name for the run. Nodes whose names differ are never linked.
        quorum: With fewer nodes present, this one waits before it begins a run, steps or averages. It says
            for whom, and raises after `timeout`.

    Raises:
        CommunicationError: If no peer answers or too few nodes come in time, if the node's number is in use,
            or if the network has another run, size, topology or protocol version.

    Example:
        >>> import secrets, torch, torchgt
        >>> x = torch.zeros(1, requires_grad=True)
        >>> with torchgt.connect(0, 4, listen="127.0.0.1:0", secret=secrets.token_urlsafe(32)) as comm:
        ...     optimizer = torchgt.GTSGD([x], lr=0.5, comm=comm)
        ...     start = torchgt.catch_up({"optimizer": optimizer}, comm)
        ...     for step in comm.steps(30):
        ...         x.grad = x.detach() - 3
        ...         optimizer.step()
        >>> start, round(x.item(), 3)
        (0, 3.0)
    """
    terms = Terms(num_nodes, topology, timeout)
    node, min_nodes = terms.check_node("node", node), as_integer("min_nodes", min_nodes, 1)
    register = Register(checked_run(run), as_integer("quorum", quorum, 1))
    for name, count in ("min_nodes", min_nodes), ("quorum", register.quorum):
        if count > terms.num_nodes:
            raise ValueError(f"{name} is {count}, but there are only {terms.num_nodes} places (num_nodes)")
    if isinstance(peers, str | bytes) or not isinstance(peers, Iterable):
        raise TypeError(f"peers must be a list of addresses, such as ['lab-a.example:7000']; got {peers!r}")
    seeds = [_addresses.split(peer, "each of peers") for peer in peers]
    local = None if listen is None else _addresses.split(listen, "listen", least_port=0)
    public = None if advertise is None else _addresses.split(advertise, "advertise")
    if public and (local is None or _addresses.is_wildcard(public[0])):
        raise ValueError("advertise must be an address at which others can reach `listen`; check both")
    if local is None and not seeds and max(min_nodes, register.quorum) > 1:
        raise ValueError(
            "with neither listen nor peers, this node can never meet another; give it one of them"
        )
    key = _secret.choose(secret, [host for host, _ in filter(None, [local, public, *seeds])])

    from ..protocol._zeromq._keys import from_secret  # ZeroMQ is loaded only by those who use it
    from ..protocol._zeromq._sockets import Sockets

    driver = Sockets(local, from_secret(key))
    if local and driver.port and not (public or _addresses.is_wildcard(local[0])):
        public = local[0], driver.port
    addresses, calls = (
        (_addresses.join(*public),) if public else (),
        [_addresses.join(*each) for each in seeds],
    )
    return enter(terms, node, driver, calls, addresses, advertise is not None, min_nodes, lambda: register)


def checked_run(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"run must be a string, got {name!r}")
    if len(name) > _LONGEST_NAME or printable(name) != name:
        raise ValueError(f"run must be one line of at most {_LONGEST_NAME} characters, got {name[:50]!r}")
    return name


def enter(
    terms: Terms,
    node: int,
    driver: Any,
    seeds: list[str],
    addresses: tuple[str, ...],
    advertised: bool,
    min_nodes: int,
    register: Callable[[], Register],
    key: str = "",
) -> OpenCommunicator:
    """Take a place over sockets that are open already, or close them and raise."""
    draws = random.Random(os.urandom(16))
    member = terms.member(node, driver, seeds, addresses, advertised, draws, register, key)
    comm = OpenCommunicator(terms.topology, member)
    # Unlike atexit, this also runs as a child of multiprocessing ends, and never in a forked copy.
    driver.at_exit = multiprocessing.util.Finalize(None, comm.close, exitpriority=10)
    try:
        member.join(min_nodes)
    except BaseException:
        comm.close()
        raise
    return comm
