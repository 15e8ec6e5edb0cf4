"""Waiting until enough nodes are present."""

from collections.abc import Callable

from ..._errors import CommunicationError
from ._member import SLICE_SECONDS, Member

_QUIET_SECONDS = 1.0  # as the sites of a new run never start at quite the same time


def wait_for_quorum(member: Member, meanwhile: Callable[[], None]) -> None:
    """Outside any turn. `meanwhile` must give newcomers the run's state, or they could never count."""
    roster, waited, has_told = member.roster, 0.0, False

    def present() -> set[int]:
        return {roster.own.node, *(card.node for card in roster.present())}

    def is_met() -> bool:
        return len(present()) >= roster.register.quorum

    while roster.register.quorum > 1:
        with member.turn():
            transfers = member.transfers()
            if is_met() or member.wait(is_met, SLICE_SECONDS):
                return roster.info("has a quorum again") if has_told else None
            waited = waited + SLICE_SECONDS if transfers == member.transfers() else SLICE_SECONDS
            places = roster.register.members or range(member.peer.settings.num_nodes)
            missing = roster.name(*sorted(set(places) - present()))
            lack = f"a quorum of {roster.register.quorum} with {len(present())} present. Missing: {missing}"
        if waited >= member.timeout:
            raise CommunicationError(
                f"{member.name} waited {member.timeout:g} s for {lack}. Start them, lower the quorum or "
                "raise timeout"
            )
        if waited >= min(_QUIET_SECONDS, member.timeout / 2) and not has_told:
            has_told = True
            roster.warn("is waiting for %s", lack)
        meanwhile()
