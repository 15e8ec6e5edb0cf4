"""Noticing that nodes use different settings where that moves the optimum, and choosing who leaves."""

import dataclasses
from collections.abc import Collection

from ...._errors import Disagreement
from ...protocol._messages import Card
from .._member import Member

_REMEMBERED = 256  # steps whose settings are kept, to compare with those of slower and faster nodes
_LAG = 20  # steps by which a schedule may trail another node's, as after steps that GradScaler skipped
_LASTING = 4  # comparisons in a row. A node that has just skipped steps may be off for a moment
_LR = (
    "lr",
    "This method weights each node's data by its lr. Give every node the same schedule, pass the scheduler "
    "to catch_up, and feed one that reads the loss comm.average(loss). GTSGD and GTAdamW allow "
    "different rates",
)
_MOMENTUM = "momentum or dampening", "They weight a node's data, so give every node the same values"


@dataclasses.dataclass
class _Verdict:
    """On one neighbor: the last step that was compared, and the latest in a row that have differed."""

    step: int = -1
    differing: list[int] = dataclasses.field(default_factory=list)


class SettingsWatch:
    """A node that is outnumbered among its neighbors leaves, or in a tie, the one that started later."""

    def __init__(self, member: Member) -> None:
        self._member, self._roster = member, member.roster
        self._used: dict[int, dict[str, tuple[int, ...]]] = {}
        self._verdicts: dict[str, _Verdict] = {}

    def note(self, who: str, step: int, settings: tuple[int, ...]) -> None:
        """The checksums of the settings with which a process, this one or a neighbor, took that step."""
        own_id = self._roster.id
        if step < 0 or who in (used := self._used.setdefault(step, {})):
            return
        used[who] = settings
        if len(self._used) > _REMEMBERED:
            del self._used[next(iter(self._used))]
        if (own := used.get(own_id)) is None:
            return
        for other in [key for key in used if key != own_id] if who == own_id else [who]:
            verdict = self._verdicts.setdefault(other, _Verdict())
            verdict.step = step
            agrees = (
                used[other] == own or self._trails(own_id, other, step) or self._trails(other, own_id, step)
            )
            verdict.differing = [] if agrees else [*verdict.differing, step][-_LASTING:]
            if len(verdict.differing) == _LASTING:
                self._settle(other, verdict.differing[0], *(_MOMENTUM if used[other][:1] == own[:1] else _LR))

    def _trails(self, one: str, other: str, step: int) -> bool:
        earlier = (self._used.get(each, {}).get(other) for each in range(step - _LAG, step))
        return self._used[step][one] in earlier

    def _settle(self, other: str, since: int, option: str, advice: str) -> None:
        member, peer = self._member, self._member.peer
        with member.turn():
            if not (link := peer.links.get(other)) or not (card := self._roster.cards.get(other)):
                return
            own, (allies, opponents) = self._roster.own, self._sides(peer.links, since)
            stays = (allies, *_seniority(own, 0)) > (opponents, *_seniority(card, link.skew))
            reason = (
                f"its {option} differs from {self._roster.name((own if stays else card).node)}'s at step "
                f"{since}, so the run would converge to another point. {advice}"
            )
            if stays:
                peer.dismiss(other, reason)
            else:
                peer.fail(Disagreement(reason))
                member.check()

    def _sides(self, neighbors: Collection[str], since: int) -> tuple[int, int]:
        recent = [each for key, each in self._verdicts.items() if key in neighbors and each.step >= since]
        opponents = sum(bool(each.differing) for each in recent)
        return 1 + len(recent) - opponents, opponents


def _seniority(card: Card, skew: float) -> tuple[float, int]:
    return skew - card.started, -card.node
