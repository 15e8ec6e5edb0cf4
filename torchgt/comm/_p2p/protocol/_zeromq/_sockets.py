"""The protocol on real sockets. ZeroMQ frames, authenticates and encrypts; a thread keeps it all moving."""

import contextlib
import dataclasses
import functools
import hmac
import itertools
import socket
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from ...._errors import CommunicationError
from .. import _addresses
from .._connection import WINDOW
from .._driver import HANDSHAKE_FAILED, KEY_REFUSED, Listener
from .._messages import LONGEST_FRAME
from . import _forks
from ._keys import Keys, public_of

_TICK_SECONDS = 0.05
_BUSY_SECONDS = 0.005  # for which one thread may go on receiving while another waits for its turn
_OPTIONS = {
    zmq.LINGER: 200,
    zmq.MAXMSGSIZE: LONGEST_FRAME + 64,  # with the cipher's overhead
    zmq.RCVHWM: 2 * WINDOW,
    zmq.SNDHWM: 16 * WINDOW,
    zmq.HANDSHAKE_IVL: 10_000,  # after which a connection that says nothing is closed
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 60,
    zmq.CONNECT_TIMEOUT: 4000,
    # ZeroMQ would reconnect unseen, and what was lost in between would leave a gap. We call again instead.
    zmq.RECONNECT_IVL: 2**30,
}
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED
_PROBE_SECONDS = 4.0  # for ZeroMQ's first byte, which a listener sends unasked
_NO_ANSWER = "it hung up without a word, as a tunnel does whose far end is not up"
_POLLIN, _GET_EVENTS, _NOBLOCK = int(zmq.POLLIN), zmq.EVENTS, int(zmq.NOBLOCK)


@dataclasses.dataclass
class _Call:
    """Attributes:
    hosts: The numeric addresses still to try, or None while a helper thread is at work on the call.
    found: What DNS has answered, until the listener has been told.
    host: The one that is being tried.
    """

    address: str
    port: int
    key: str
    hosts: list[str] | None = None
    found: list[str] = dataclasses.field(default_factory=list)
    host: str = ""
    greeting: list[bytes] = dataclasses.field(default_factory=list)
    sockets: tuple[Any, Any] | None = None  # for frames, and for events
    cause: str = "its name was not found"
    reached: bool = False


class Sockets:
    """A `Driver`. ZeroMQ's sockets are used under one lock, by whichever thread has its turn.

    So a step sends and receives by itself, and need not wait for Python to switch threads. The background
    thread sleeps on the sockets' file descriptors alone. Those signal only a change, which is why every turn
    ends by reading until nothing is left.
    """

    def __init__(self, listen: tuple[str, int] | None, keys: Keys) -> None:
        self._keys = keys
        self._lock = threading.Condition()
        self.steady: contextlib.AbstractContextManager[Any] = threading.RLock()
        self._context = zmq.Context()
        self._calls: dict[Hashable, _Call] = {}
        self._numbers = itertools.count()
        self._retired: list[Any] = []
        self._router: Any = None
        self._stopped = False
        self.port: int | None = None
        self.at_exit: Any = None
        self._ends = _forks.Ends()
        if listen is not None:
            self._listen(*listen)
        self._alarm, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="torchgt network", daemon=True)

    def _socket(self, kind: int, host: str) -> Any:
        result = self._context.socket(kind)
        for option, value in {**_OPTIONS, zmq.IPV6: ":" in host}.items():
            result.set(option, value)
        return result

    def _listen(self, name: str, port: int) -> None:
        """On all of the name's addresses that this machine has."""
        hosts, causes = _addresses.to_listen_on(name), []
        # Without this guard, CURVE would admit any client that knows the listener's public key.
        self._guard = self._context.socket(zmq.REP)
        self._guard.bind("inproc://zeromq.zap.01")
        self._router = router = self._socket(zmq.ROUTER, hosts[0])
        router.router_mandatory, router.zap_domain = True, b"torchgt"
        router.curve_server, router.curve_secretkey = True, self._keys.listener
        for host in hosts:
            try:
                router.ipv6 = ":" in host
                router.bind(f"tcp://{_addresses.join(host, self.port or port)}")
                self.port = int(router.last_endpoint.rpartition(b":")[2])
                self._ends.own.add((host, self.port))
            except zmq.ZMQError as error:
                causes.append(error.errno or 0)
        if self.port is None or zmq.EADDRINUSE in causes:
            self._context.destroy(linger=0)
            raise CommunicationError(
                f"cannot listen on {_addresses.join(name, port)} "
                f"({zmq.strerror(zmq.EADDRINUSE if zmq.EADDRINUSE in causes else causes[0])}). Use a free "
                "port, and an address of this machine, such as 0.0.0.0 for all of them"
            )

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._thread.start()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._ring()
        if self.at_exit:
            self.at_exit.cancel()
        self._thread.join()
        self._context.destroy()
        self._ends.clear()
        self._alarm.close()
        self._bell.close()

    now, date = staticmethod(time.monotonic), staticmethod(time.time)

    def is_one_host(self, address: str) -> bool:
        return _addresses.numeric(_addresses.split(address)[0]) is not None

    def dial(self, address: str, key: str) -> Hashable:
        host, port = _addresses.split(address)
        handle, call = next(self._numbers), _Call(address, port, key)
        self._calls[handle] = call

        def look_up() -> None:
            call.found = _addresses.resolve(host)
            call.hosts = list(call.found)
            self._ring()

        # ZeroMQ would ask DNS in the thread that serves all connections.
        look_up() if _addresses.numeric(host) else self.aside(look_up)
        return handle

    def send(self, handle: Hashable, frame: bytes) -> bool:
        """ZeroMQ gets a copy. Lending it the frame takes a thread of pyzmq's, which stops early at exit."""
        try:
            if isinstance(handle, bytes):
                self._router.send(handle, _NOBLOCK | zmq.SNDMORE)
                self._router.send(frame, _NOBLOCK)
                return True
            if not (call := self._calls[handle]).reached:
                call.greeting.append(frame)
            if call.sockets:
                call.sockets[0].send(frame, _NOBLOCK)
        except zmq.ZMQError:
            return False
        return True

    def hang_up(self, handle: Hashable) -> None:
        if call := self._calls.pop(handle, None):  # a caller hangs up by itself, when it hears goodbye
            self._retire(call)

    def _retire(self, call: _Call) -> None:
        if call.sockets:
            self._retired.append((*call.sockets, call.reached))
            call.sockets = None
            self._ring()

    @contextlib.contextmanager
    def turn(self, fresh: bool = False, idle: bool = False) -> Iterator[None]:
        with self._lock:
            if fresh:
                self._pump()
            try:
                yield
            finally:
                if not idle:
                    self._pump()

    def wait(self, until: Callable[[], Any], seconds: float) -> bool:
        self._pump()
        return bool(self._lock.wait_for(until, max(seconds, 0)))

    def aside(self, job: Callable[[], None]) -> None:
        # Python may refuse new threads at exit. The node is leaving then, and must still deliver its mail.
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=job, name="torchgt helper", daemon=True).start()

    def compute(self) -> None:
        pass

    def _ring(self) -> None:
        with contextlib.suppress(OSError):
            self._bell.send(b"!")

    def _run(self) -> None:
        while True:
            with self._lock:
                for frames, events, reached in self._retired:
                    frames.disable_monitor()
                    events.close(0)
                    frames.close(None if reached else 0)
                self._retired.clear()
                if self._stopped:
                    return
                try:
                    self._place_calls()
                    self._pump()
                except Exception as error:
                    self._listener.fail(error)
                self._lock.notify_all()
                sockets = [each for call in self._calls.values() for each in call.sockets or ()]
                sockets += [self._router, self._guard] if self._router else []
                watched = [self._alarm.fileno(), *(each.fileno() for each in sockets)]
            if watched[0] in zmq.select(watched, [], [], _TICK_SECONDS)[0]:
                self._alarm.recv(4096)

    def _place_calls(self) -> None:
        for handle, call in list(self._calls.items()):
            if call.hosts and call.found:
                self._listener.resolved(
                    call.address, [_addresses.join(each, call.port) for each in call.found]
                )
                call.found = []
            while call.hosts and not call.sockets:
                self._connect(call, call.hosts.pop(0))
            if call.hosts is not None and not call.sockets:
                self._listener.closed(handle, call.cause)

    def _connect(self, call: _Call, host: str) -> None:
        call.host = host
        self._ends.others.add((host, call.port))
        try:
            dealer = self._socket(zmq.DEALER, host)
            dealer.curve_serverkey = (call.key or public_of(self._keys.listener)).encode()
            dealer.curve_secretkey = self._keys.caller
            dealer.curve_publickey = public_of(self._keys.caller).encode()
            events = dealer.get_monitor_socket(
                _EVENTS | zmq.EVENT_DISCONNECTED, f"inproc://{next(self._numbers)}"
            )
            call.sockets, call.cause = (dealer, events), "nothing listens there, or a firewall is in the way"
            dealer.connect(f"tcp://{_addresses.join(host, call.port)}")
            with contextlib.suppress(zmq.Again):  # it has been refused already, and the events say how
                for frame in call.greeting:
                    dealer.send(frame, _NOBLOCK)
        except zmq.ZMQError as error:
            call.cause = zmq.strerror(error.errno or 0)
            self._retire(call)

    def _pump(self) -> None:
        if self._stopped:
            return
        deadline = time.monotonic() + _BUSY_SECONDS
        self._receive()  # first, or after a pause of this process every neighbor would seem silent
        self._listener.flush()
        while self._receive():
            self._listener.flush()
            self._lock.notify_all()
            if time.monotonic() > deadline:
                return self._ring()

    def _receive(self) -> bool:
        """Pass on a window of frames from each socket. Returns whether anything had come."""
        listener, busy = self._listener, False
        if self._router:
            for _ in _waiting(self._guard):
                self._admit(self._guard.recv_multipart())
            for _ in _waiting(self._router):
                busy, handle, frame = True, self._router.recv(), self._router.recv(copy=False)
                host, key = (_about(frame, name) for name in ("Peer-Address", "User-Id"))
                listener.received(handle, _whole(self._router, frame), host, key)
        for number, call in list(self._calls.items()):
            if not call.sockets:
                continue
            dealer, events = call.sockets
            for _ in _waiting(dealer):
                busy, data = True, _whole(dealer, dealer.recv(copy=False))
                if number in self._calls:
                    listener.received(number, data, "", call.key)
            for _ in _waiting(events) if not dealer.get(_GET_EVENTS) & _POLLIN else ():
                busy = True
                self._note(call, recv_monitor_message(events)["event"])
        return busy

    def _note(self, call: _Call, event: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            call.cause = HANDSHAKE_FAILED
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            call.reached, call.hosts, call.cause = True, [], "it closed the connection"
        else:
            self._retire(call)
            if call.cause == HANDSHAKE_FAILED and call.hosts is not None:
                rest, call.hosts = call.hosts, None
                self.aside(functools.partial(self._probe, call, rest))

    def _probe(self, call: _Call, rest: list[str]) -> None:
        """ZeroMQ reports a wrong secret just as it does a tunnel that leads nowhere yet."""
        first = b""
        with (
            contextlib.suppress(OSError),
            socket.create_connection((call.host, call.port), _PROBE_SECONDS) as s,
        ):
            first = s.recv(1)
        refused = KEY_REFUSED if call.key else HANDSHAKE_FAILED
        call.cause, call.hosts = refused if first else _NO_ANSWER, rest
        self._ring()

    def _admit(self, request: list[bytes]) -> None:
        """Answer ZeroMQ's question whether to accept a client whose handshake has shown it to hold a key."""
        key = z85.encode(request[6]) if len(request) == 7 and len(request[6]) == 32 else b""
        if self._keys.are_shared:
            admitted, key = hmac.compare_digest(key, public_of(self._keys.caller).encode()), b""
        else:
            admitted = bool(key) and self._listener.knows(key.decode())
        # The key comes back with each of that client's frames, as its user id.
        self._guard.send_multipart([b"1.0", request[1], b"200" if admitted else b"400", b"", key, b""])


def _waiting(source: Any) -> Iterator[int]:
    return itertools.takewhile(lambda _: source.get(_GET_EVENTS) & _POLLIN, range(WINDOW))


def _whole(source: Any, frame: Any) -> bytes | memoryview:
    """The frame's bytes; or none, which are malformed, for a message in several parts."""
    if not frame.more:
        return frame.buffer
    while source.recv(copy=False).more:
        pass
    return b""


def _about(frame: Any, name: str) -> str:
    try:
        return str(frame.get(name))
    except zmq.ZMQError:
        return ""
