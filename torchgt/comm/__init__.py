"""Exchanging rows of numbers with neighbours. Nothing here knows of gradients or methods."""

from ._communicator import Communicator
from ._distributed import DistributedCommunicator
from ._errors import CommunicationError
from ._simulation._faults import Faults
from ._simulation._matrix import MatrixCommunicator
from ._simulation._simulate import simulate

__all__ = [
    "CommunicationError",
    "Communicator",
    "DistributedCommunicator",
    "Faults",
    "MatrixCommunicator",
    "simulate",
]
