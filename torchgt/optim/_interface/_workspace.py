"""Where the parts of a method ask for state and streams."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils._arguments import as_integer
from ...comm._communicator import Communicator, network_of
from ...comm._exchange._channel import Lane, Part
from ...topology._topology import Topology, mixing_of
from ._layout import Segment
from ._links import Links
from ._store import Store

LINKS = "links_of_topology"
"""Among the saved values, the digest of the topology that any state by link belongs to."""


class _Sending:
    def __init__(self, lane: Lane, store: Store, blocking: bool = False) -> None:
        self._lane, self._store, self.blocking, self.name = lane, store, blocking, lane.name

    @property
    def sent(self) -> Tensor:
        """What is sent, with a row for each node held here or each link. Write into it only in `update`."""
        if not self._store.complete:
            raise ValueError(
                f"stream {self._lane.name!r} has no `sent` until setup() has returned; use it in update()"
            )
        return self._lane.sent

    @sent.setter
    def sent(self, value: Tensor) -> None:
        if value is not self.sent:  # `sent += ...` assigns the same tensor
            raise ValueError(
                f"stream {self._lane.name!r} sends from a fixed buffer; write with sent.copy_(...)"
            )


class LinkStream(_Sending):
    """A quantity of which each neighbor gets its own row. Get one from `Workspace.link_stream`."""

    @property
    def received(self) -> Tensor:
        """What came over each link in the last exchange, which may have been in an earlier step."""
        if self._lane.received is None:
            raise ValueError(f"stream {self.name!r} has no `received` until setup() has returned")
        return self._lane.received


class Stream(_Sending):
    """One quantity that nodes mix with their neighbors. Get one from `Workspace.stream`.

    Attributes:
        blocking: Whether it travels in `step.exchange()`, and not between steps.
    """

    def mix_into(
        self, target: Tensor, alpha: float = 1.0, *, segment: Segment | None = None, repay: bool = True
    ) -> None:
        """Add `alpha * (W v - v)` to `target`, or to one segment of it. v is what was last sent.

        Args:
            repay: Under faults, a `conserved` stream also makes up for lost messages, and takes back what it
                ever added on behalf of a neighbor that has left. Pass False for a target that forgets.
        """
        if self.name in self._store.awaited:
            raise ValueError(
                f"stream {self._lane.name!r} is blocking, so call step.exchange() before mixing it"
            )
        self._lane.mix_into(
            segment.of(target) if segment else target, alpha, segment.columns if segment else None, repay
        )


def allow_haste(stream: Stream, most: float) -> None:
    """See `Lane.most_haste`."""
    stream._lane.most_haste = most  # noqa: SLF001


def send_with(stream: Stream, leader: Stream) -> None:
    """Have one blocking stream travel in another's message, whichever of them an exchange names."""
    stream._store.leaders[stream.name] = leader.name  # noqa: SLF001


class Workspace:
    """Hands out flat state, which is then checkpointed and follows parameters as they are frozen or added.

    A flat tensor has a row for each node held in this process and a column for each trainable number.

    Attributes:
        topology: The communicator's topology.
        nodes: The nodes held here, one for each row.
        size: The number of columns.
        dtype: That of all state: the parameters' widest, and at least float32.
        local_steps: The steps from one exchange to the next.
        values: Checkpointed state that belongs to no parameter: numbers and tensors, by name.
        streams: Those declared so far, by name.
    """

    def __init__(self, store: Store, comm: Communicator, local_steps: int) -> None:
        self.topology, self.nodes, self.stacked = comm.topology, comm.nodes, comm.stacked
        self.size, self.dtype, self.device = store.layout.size, store.layout.dtype, store.layout.device
        self.local_steps, self.values, self._store = local_steps, store.values, store
        self.streams: dict[str, Stream] = {}
        self._network = network_of(comm)

    @functools.cached_property
    def links(self) -> Links:
        """The links of the nodes held here. They must be fixed, and go both ways."""
        links = Links(self._network, self.dtype, self.device)
        self.values[LINKS] = self._network.weights.digest
        return links

    def scratch(self) -> Tensor:
        """A flat tensor that is not saved. A rule that runs in blocks shares it among them."""
        return self._store.zeros()

    def vector(self, name: str, rows: int | None = None) -> Tensor:
        """Flat state that starts at zero, and shows as `optimizer.state[p][name]`.

        Args:
            rows: For a table, its number of rows. State for each link has `len(work.links)`.
        """
        self._store.claim(name)
        if rows is not None:
            self._store.tables.add(name)
        return self._store.vector(name, rows)

    def stream(
        self,
        name: str,
        *,
        blocking: bool = False,
        weights: Topology | None = None,
        conserved: bool = False,
        initial: Tensor | None = None,
    ) -> Stream:
        """Declare a flat tensor to exchange with neighbors. Its `sent` exists once `setup` has returned.

        What `sent` holds at the end of a step travels during the next forward and backward pass, and can be
        mixed in the next `update`. It starts at zero, and is checkpointed. The stream named "parameters"
        needs no filling: it sends `x`.

        Args:
            blocking: Exchange it inside `update` instead, by `step.exchange()`.
            weights: Other weights than the topology's, on the same links.
            conserved: What it is mixed into must keep its sum over the nodes present, even under faults.
            initial: Its first value, `[nodes, any width]`, if it is not a flat tensor that starts at zero.
        """
        store = self._store
        store.claim(name)
        size = self.size if initial is None else store.initial.setdefault(name, initial).shape[1]
        lane = Lane(name, size, mixing_of(weights or self.topology), conserved, name == "parameters")
        store.model = lane if lane.is_model else store.model
        (store.late if blocking else store.early).append(lane)
        return self.streams.setdefault(name, Stream(lane, store, blocking))

    def link_stream(self, name: str, *, width: int | None = None) -> LinkStream:
        """Declare a tensor with a row for each of `links`, which `step.exchange()` sends over that link.

        Its `sent` and `received` start at zero, and are checkpointed.

        Args:
            width: Its number of columns, if it does not have one for each trainable number.
        """
        store, rows = self._store, len(self.links)
        store.claim(name)
        store.claim(f"{name}_received")
        if width is not None:
            store.initial[name] = torch.zeros(rows, as_integer("width", width, 1))
        store.late.append(lane := Lane(name, width or self.size, self._network.weights))
        store.by_link.add(name)
        return LinkStream(lane, store, blocking=True)

    def lend(self, buffer: Callable[[], Tensor]) -> None:
        """Save memory: `update` is done with `gradient` before it uses `buffer()`, which may thus hold it."""
        self._store.lent = buffer

    def before_sending(self, change: Callable[[Tensor], object]) -> None:
        """Have `change(x)` turn a copy of the parameters, in place, into what is sent between steps."""
        self._store.before_sending.append(change)

    def compare_rates(self, rates: Callable[[Sequence[Segment]], Sequence[float]]) -> None:
        """Have each exchange raise unless the learning rates `rates(segments)` equal the neighbors'."""
        self._store.rates = rates


class TileWorkspace(Workspace):
    """Hands a rule that is set up a second time one tile's columns of all that it was given the first time.

    Attributes:
        state: Those columns of its vectors and streams, apart from the parameters.
    """

    def __init__(self, whole: Workspace, part: Part) -> None:
        vars(self).update(vars(whole))
        self.size, self.streams, self._part = part.columns.stop - part.columns.start, {}, part
        self.state, self._scratches = [lane.sent for lane in part.lanes if not lane.is_model], 0

    def scratch(self) -> Tensor:
        self._scratches += 1
        return self._store.buffers.scratch(("rule", self._scratches), self.size)

    def vector(self, name: str, rows: int | None = None) -> Tensor:
        self.state.append(self._store.vectors[name][:, self._part.columns])
        return self.state[-1]

    def stream(self, name: str, **_: Any) -> Stream:
        lane = next(lane for lane in self._part.lanes if lane.name == name)
        return self.streams.setdefault(name, Stream(lane, self._store))

    def lend(self, buffer: Callable[[], Tensor]) -> None:
        pass


def expect_equal_rates(work: Workspace) -> None:
    """Have the optimizer warn if learning rates differ between nodes."""
    work._store.rate_matters = True  # noqa: SLF001
