"""Saving and restoring a whole network, with a file for each process."""

from ._catch_up import catch_up
from ._joint import load_checkpoint, save_checkpoint

__all__ = ["catch_up", "load_checkpoint", "save_checkpoint"]
