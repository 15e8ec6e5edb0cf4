"""Agreeing on the length of an epoch, among nodes that may arrive at any time."""

from ..protocol._messages import Card
from ._member import Member


def agree_on_length(member: Member, own: int) -> int:
    """That of the nodes that have begun, or else the longest of those present. It is no collective."""
    roster = member.roster

    def decided() -> list[Card]:
        return [card for card in roster.present() if card.decision >= 0]

    with member.turn(fresh=True):
        roster.publish(proposal=own)
        member.wait(lambda: decided() or all(card.proposal >= 0 for card in roster.present()))
        first = min(decided(), key=lambda card: (not card.run, card.started), default=None)
        roster.publish(
            decision=first.decision if first else max(own, *(c.proposal for c in roster.present()))
        )
        return roster.own.decision
