"""What comes before the first message of a layout: making it known, and starting from the same point."""

from ...comm._p2p.training._updates._channel import OpenChannel
from .._guards._agreement import agree, describe, may_overlap, summarize
from .._guards._settings import TrainingSession
from .._interface._store import Store
from .._method import Method
from .._transforms import Transform
from ._restarts import Pending
from ._schedule import Phase, Schedule
from ._tiles import Tiles


def announce(
    method: Method,
    session: TrainingSession,
    store: Store,
    schedule: Schedule,
    tiles: Tiles,
    transform: Transform,
    pending: Pending,
    steps: int,
) -> None:
    layout, network, early = store.layout, session.network, schedule.early
    description = describe(method.name, method.options(network), layout)
    if early and early.block:  # a message is laid out group by group
        description["ends of the parameter groups"] = str([each.columns.stop for each in layout.segments])
    if isinstance(early, OpenChannel):
        early.announce(description, summarize(description, layout), pending.notes)
        schedule.phase, schedule.overlaps = Phase.EMPTY, method.overlap
        return
    if not network.transport(layout.device).checked:
        description["overlap"] = method.overlap  # with no tags, messages pair up by their order alone
    # A compressor need not send what all nodes hold already, which would take a coarse one many rounds.
    has_references = method.exchange.compressor and not (early and early.block)
    unsent = [each for each in layout.segments if has_references and "primed" not in each.state]
    untrained = set(pending.untrained)
    fresh = [each for each in layout.segments if not steps or each.params[0] in untrained]
    session.step = steps
    options = method.same_start, method.transform.max_grad_norm
    settle = agree(session, layout, description, len(pending.frozen), fresh, unsent, *options)
    for channel in schedule.channels:
        channel.join()
    schedule.overlaps = method.overlap and may_overlap(session)
    transform.weigh(network.relative_weights(method.weights))
    if steps == 0:
        session.require_equal_settings(store)
    same = settle()
    schedule.phase = Phase.STAGED if steps % method.local_steps else Phase.EMPTY
    if same and unsent:
        layout.read_parameters(x := tiles.sent if store.is_cut else tiles.all[0].x)
    for segment in unsent:
        segment.state["primed"] = True
        for channel in schedule.channels if same else ():
            channel.prime(x, segment.columns)
        if same and schedule.phase is Phase.STAGED:  # this round's message must match the references
            segment.of(tiles.sent).copy_(segment.of(x))
