"""The parts of `open_network.py`."""
