"""Asking the members what they know of the run, without taking a place in it."""

import dataclasses
import os
from collections.abc import Hashable, Sequence
from typing import Any

from ..protocol import _messages
from ..protocol._messages import Card, Cards, Inquiry, Malformed, Refusal, Survey, cards_in, decode, encode
from ..protocol._register import Entry, Register
from . import _key_files
from ._join import identify
from ._members import MembersFile

_PATIENCE_SECONDS = 5.0
_MOST_CARDS = 8192


@dataclasses.dataclass
class _Answer:
    """One member's. Without a `survey`, `cause` says why there is none."""

    cards: dict[str, Card] = dataclasses.field(default_factory=dict)
    survey: Survey | None = None
    cause: str = ""


class _Inquirer:
    """A driver's listener, which only makes calls."""

    def __init__(self, driver: Any) -> None:
        self._driver = driver
        self.waiting: dict[Hashable, _Answer] = {}

    def ask(self, entry: Entry) -> _Answer:
        handle = self._driver.dial(entry.address, entry.key)
        self.waiting[handle] = answer = _Answer()
        self._driver.send(handle, encode(Inquiry(_messages.PROTOCOL)))
        return answer

    def received(self, handle: Hashable, frame: bytes | memoryview, host: str, key: str) -> None:
        if (answer := self.waiting.get(handle)) is None:
            return
        try:
            message, payload = decode(frame)
            if type(message) is Cards and len(answer.cards) < _MOST_CARDS:
                answer.cards |= {card.id: card for card in cards_in(payload)}
                return
            answer.survey = message if type(message) is Survey else None
            self.closed(handle, message.reason if type(message) is Refusal else "it is leaving")
        except Malformed as error:
            self.closed(handle, f"it sent {error}")

    def closed(self, handle: Hashable, cause: str) -> None:
        if answer := self.waiting.pop(handle, None):
            answer.cause = cause
        self._driver.hang_up(handle)

    def knows(self, key: str) -> bool:
        return False

    def resolved(self, name: str, addresses: Sequence[str]) -> None:
        pass

    def flush(self) -> None:
        pass

    def fail(self, error: Exception) -> None:
        for handle in list(self.waiting):
            self.closed(handle, str(error))


def survey(
    members: str | os.PathLike[str], key: str | os.PathLike[str]
) -> tuple[Register, list[dict[str, Any]]]:
    """The file's register, and a row for each of its members."""
    from ..protocol._zeromq._keys import Keys
    from ..protocol._zeromq._sockets import Sockets

    register, private = MembersFile(members).register, _key_files.read_private(key)
    identify(register, private, members, key)
    driver = Sockets(None, Keys(private, private))
    driver.start(inquirer := _Inquirer(driver))
    try:
        with driver.turn():
            answers = {node: inquirer.ask(entry) for node, entry in register.members.items() if entry.address}
            driver.wait(lambda: not inquirer.waiting, _PATIENCE_SECONDS)
            for handle in list(inquirer.waiting):
                inquirer.closed(handle, "it did not answer")
    finally:
        driver.stop()
    return register, [_row(register, entry, answers) for entry in register.members.values()]


def _row(register: Register, entry: Entry, answers: dict[int, _Answer]) -> dict[str, Any]:
    heard = [(each.survey, each.cards) for each in answers.values() if each.survey]
    views = {frozenset(survey.present) for survey, _ in heard if survey.run == register.run}
    everyone = [card for survey, cards in heard if survey.run == register.run for card in cards.values()]
    present = {key for view in views for key in view}
    own = [card for card in everyone if (card.node, card.key) == (entry.node, entry.key)]
    card = max(own, key=lambda card: (card.id in present, card.started, card.version), default=None)
    is_present = card is not None and card.id in present and not card.left
    objectors = sorted({c.node for c in everyone if c.id in present and c.refuses(entry.node, entry.key)})

    def names(nodes: Sequence[int]) -> str:
        return ", ".join(register.members[n].name if n in register.members else f"node {n}" for n in nodes)

    notes, answer = [], answers.get(entry.node)
    if card and card.flaw:
        notes.append(f"left out: {card.flaw}")
    if objectors:
        notes.append(f"shut out: the members file of {names(objectors)} does not list it")
    if card and is_present:
        company = {_messages.node_of(key) for view in views if card.id in view for key in view}
        checks = {
            "its members file differs from this one": card.file != register.digest,
            f"waiting for a quorum of {register.quorum}": len(company) < register.quorum,
            "catching up": card.offer >= 0 and len(company) >= register.quorum,
            f"waiting in {card.call[1:].rpartition(' ')[0]}()": bool(card.call),
            "has taken no step lately": card.idle and not card.call and len(company) >= register.quorum,
        }
        notes += [note for note, holds in checks.items() if holds]
        if apart := sorted(set(map(_messages.node_of, present)) - company):
            notes.append(f"not linked to {names(apart)}")
    elif answer and answer.survey:
        run = answer.survey.run
        notes.append("joining" if run == register.run else f"its members file names another run, {run!r}")
    elif not notes:
        fate = (
            "has not joined" if card is None else "has left" if card.left else "lost: dead, frozen or cut off"
        )
        fate = fate if views else "not reached"
        notes.append(f"{fate} ({entry.address}: {answer.cause})" if answer else f"{fate} (it has no address)")
    live = card if is_present else None
    return {
        "node": entry.node,
        "name": entry.name,
        "present": is_present,
        "step": card.step if card else None,
        "steps_per_second": live.pace if live else None,
        "bits_per_second": live.rate or None if live else None,
        "delay_seconds": live.delay or None if live else None,
        "notes": notes,
    }
