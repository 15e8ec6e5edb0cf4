"""What a node of an open network can log without waiting for any other."""

from ..comm._p2p.training._open_network import OpenNetwork


def measure_alone(network: OpenNetwork) -> dict[str, float]:
    member, channel = network.member, network.training.channel
    with member.driver.turn(idle=True):
        paces = {card.node: card.pace for card in member.roster.present()}
        known = sorted({card.node for card in member.roster.current() if card.term})
        values = {"nodes_present": float(len(paces)), "neighbors": float(len(member.peer.links))}
    values |= {f"present/node_{node}": float(node in paces) for node in known}
    values |= {f"pace/node_{node}": paces.get(node, 0.0) for node in known}
    if channel is not None and channel.distance is not None:
        values["neighbor_distance"] = channel.distance
    return {**values, "bytes_sent": network.bytes_sent, "seconds_waited": network.seconds_waited}
