"""A copy of the run's state on its way to a newcomer. If the link breaks, it goes on where it was."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ...protocol._connection import Connection, Incoming
from ...protocol._messages import Reply, Request, printable
from .._member import SLICE_SECONDS, Member
from .._progress import Progress
from .._schedules import Schedulers

_FIRST_REPORT, _REPORT_EVERY = 10.0, 30.0  # seconds


class Keeper(Schedulers, Protocol):
    """The objects that all nodes of a run share."""

    def request(self) -> dict[str, Any]:
        """What a node that is to give the state must know of this one."""

    def objection(self, request: Mapping[str, Any]) -> str: ...
    def flaw(self) -> str: ...
    def order(self) -> list[list[str]]: ...
    def largest_copy(self) -> int: ...

    def copy(self, digests: Sequence[str]) -> Sequence[np.ndarray]:
        """Without the tensors that the request's digests show to be there already."""

    def restore(self, data: np.ndarray) -> None: ...


class Download:
    """Attributes:
    link: The latest to the donor.
    """

    def __init__(self, member: Member, link: Connection, node: int, keeper: Keeper) -> None:
        self._member, self.link, self._node = member, link, node
        self._request, self._limit = keeper.request(), keeper.largest_copy()
        self._got: Incoming | None = None
        self._began = self._gained = member.driver.now()
        self._next_report = self._began + _FIRST_REPORT

    def run(self) -> tuple[Reply, np.ndarray] | None:
        """None if the donor has gone, or has sent nothing for the timeout."""
        with self._member.turn():
            while True:
                self._keep(self._ask())
                if (got := self._got) and got.data is not None and got.filled == len(got.data):
                    assert isinstance(got.header, Reply)
                    return got.header, got.data
                if not (got and self._link_again()):
                    return None

    def _ask(self) -> Incoming | None:
        member, link, got = self._member, self.link, self._got
        resume = [got.header.copy, got.filled] if got and isinstance(got.header, Reply) else [-1, 0]
        request = np.frombuffer(json.dumps(self._request | {"resume": resume}).encode(), np.uint8)
        link.reply, link.reply_limit, link.advanced = None, self._limit, member.driver.now()
        link.post(Request(len(request)), [request])
        while not member.wait(lambda: link.reply or link.is_closed, SLICE_SECONDS):
            if member.driver.now() - link.advanced >= member.timeout:
                member.peer.closed(link.handle, "it did not send the state")
            self._report(link.incoming)
        piece = Incoming(*link.reply, len(link.reply[1])) if link.reply else link.incoming
        link.reply = link.incoming = None
        return piece

    def _keep(self, piece: Incoming | None) -> None:
        if not (piece and isinstance(header := piece.header, Reply) and piece.data is not None):
            return
        got = self._got
        if piece.filled + header.start > (got.filled if got else 0):
            self._gained = self.link.heard
        if not header.start:
            self._got = piece
        elif (
            got
            and got.data is not None
            and (header.start, header.size) == (got.filled, len(got.data) - got.filled)
        ):
            got.data[got.filled : got.filled + piece.filled] = piece.data[: piece.filled]
            got.filled += piece.filled

    def _link_again(self) -> bool:
        """It is worth waiting for as long as it would take to get this far with another donor."""
        member, key, now = self._member, self.link.peer, self._member.driver.now()
        if now - self._gained >= member.timeout:
            return False
        member.peer.dialer.wanted, links = key, member.peer.links
        try:
            member.wait(lambda: key in links, min(max(now - self._began, 2.0), member.timeout))
        finally:
            member.peer.dialer.wanted = ""
        self.link = links.get(key, self.link)
        return not self.link.is_closed

    def _report(self, piece: Incoming | None) -> None:
        now = self._member.driver.now()
        if now >= self._next_report and piece and isinstance(header := piece.header, Reply) and piece.filled:
            self._next_report, done = now + _REPORT_EVERY, header.start + piece.filled
            self._member.roster.warn(  # a level that shows by default, or the node would seem to hang
                "copying the run's state from %s: %.1f of %.1f MB, about %.0f s to go",
                self._member.roster.name(self._node),
                done / 1e6,
                (header.start + header.size) / 1e6,
                (now - self._began) * (header.size - piece.filled) / done,
            )


@dataclasses.dataclass
class _Upload:
    header: Reply
    buffers: Sequence[np.ndarray]
    link: Connection

    def post(self, start: int) -> None:
        ends = itertools.accumulate(map(len, self.buffers))
        rest = [each[max(start - end + len(each), 0) :] for each, end in zip(self.buffers, ends, strict=True)]
        self.link.post(dataclasses.replace(self.header, size=self.header.size - start, start=start), rest)


class Uploads:
    """A copy is kept until it has arrived, or its receiver has been away for the timeout."""

    def __init__(self, member: Member, progress: Progress) -> None:
        self._member, self._progress = member, progress
        self._uploads: dict[str, _Upload] = {}
        self._numbers = itertools.count()
        member.peer.on_review.append(self._forget)

    def _forget(self, now: float) -> None:
        for key, upload in list(self._uploads.items()):
            link = upload.link
            if now - link.heard > self._member.timeout if link.is_closed else not link.is_busy():
                del self._uploads[key]

    def serve(self, keeper: Keeper | None, may: Callable[[], bool]) -> None:
        """Answer all requests. Those that lack the same tensors share one copy."""
        peer, driver = self._member.peer, self._member.driver
        if all(link.request is None for link in list(peer.links.values())):
            return
        answers: dict[Connection, tuple[_Upload, int]] = {}
        copies: dict[str, Sequence[np.ndarray]] = {}
        with driver.steady:
            with driver.turn(idle=True):
                asking = [(link, link.request) for link in peer.links.values() if may()]
                own, kept = peer.roster.own, dict(self._uploads)
                about = own.run, own.born, own.live, self._progress.position, peer.work, own.changed
            for link, text in (each for each in asking if each[1] is not None):
                refusal, flaw, buffers = "", "", list[np.ndarray]()
                try:
                    number, start = (request := json.loads(text.tobytes()))["resume"]  # type: ignore[union-attr]
                    if (
                        (old := kept.get(link.peer))
                        and old.header.copy == number
                        and 0 <= start < old.header.size
                    ):
                        answers[link] = dataclasses.replace(old, link=link), int(start)
                        continue
                    refusal = keeper.objection(request) if keeper else "it has no state to give"
                    if keeper and not refusal and not (flaw := keeper.flaw()):
                        key = str(request["digests"])
                        buffers += copies.get(key) or copies.setdefault(key, keeper.copy(request["digests"]))
                except Exception as error:  # another's request must not end this node's training
                    refusal = f"its state could not be copied ({error!r})"
                size, number = sum(map(len, buffers)), next(self._numbers)
                header = Reply(size, printable(refusal), printable(flaw), *about, number, 0)
                answers[link] = _Upload(header, buffers, link), 0
        with driver.turn():
            for link, (upload, start) in answers.items():
                if not link.is_closed:
                    link.request, self._uploads[link.peer] = None, upload
                    upload.post(start)
