"""Noticing that a part of the corrections' sum has gone.

A meeting changes two corrections by opposite amounts, so within one generation they sum to zero over all the
processes that have ever taken part. The sum over those present is zero too, unless one of them has had a
meeting with a process that is now absent. So each node watches its own partners, and starts a new generation
when one stays away. A node that leaves in good order names an heir, who is then watched in its place.
"""

from ...protocol._peer import Peer
from ...protocol._roster import SETTLING_SECONDS

_PATIENCE = 3  # rounds. For so long the corrections stand in well for an absent node's data


class Watch:
    def __init__(self, peer: Peer) -> None:
        self._peer, self._roster = peer, peer.roster
        self._absent: dict[str, tuple[float, float]] = {}

    def misses_one(self, clock: float, round_length: float) -> bool:
        """Within a turn."""
        partners, now, roster = self._peer.mail.letters.partners, self._peer.driver.now(), self._roster
        for card in roster.of(partners):
            if card.heir:
                partners.remove(card.id)
                partners.update({card.heir} - {roster.id})
        self._absent = {key: self._absent.get(key, (clock, now)) for key in partners if not self._is_in(key)}
        for key, (since, began) in self._absent.items():
            if clock - since > _PATIENCE * round_length and now - began > SETTLING_SECONDS:
                who = roster.name(roster.cards[key].node) if key in roster.cards else "a node"
                roster.info("%s is away, so the corrections start afresh", who)
                return True
        return False

    def _is_in(self, key: str) -> bool:
        roster = self._roster
        return key in roster.fellows and not roster.cards[key].idle
