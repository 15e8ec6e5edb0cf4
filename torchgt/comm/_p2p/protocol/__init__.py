"""The protocol of an open network: who is present, who is linked to whom, and what travels on the links.

`Peer` is one node's side of it. It neither blocks nor reads a clock or a socket by itself, so the same code
runs on real sockets and in simulation.
"""
