"""Exchanges between neighbors. `_channel.py` has the interface, and the rest serve nodes in lockstep."""
