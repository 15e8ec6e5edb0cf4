"""The parts of equal_bytes.py."""
