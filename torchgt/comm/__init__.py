"""Exchanging rows of numbers with neighbors. Nothing here knows of gradients or methods."""

from ._communicator import Communicator
from ._distributed import DistributedCommunicator
from ._errors import CommunicationError
from ._p2p.consortium._join import join
from ._p2p.training._connect import connect
from ._p2p.training._open_communicator import OpenCommunicator
from ._simulation._faults import Faults
from ._simulation._matrix import MatrixCommunicator
from ._simulation._open import simulate_open
from ._simulation._simulate import simulate

__all__ = [
    "CommunicationError",
    "Communicator",
    "DistributedCommunicator",
    "Faults",
    "MatrixCommunicator",
    "OpenCommunicator",
    "connect",
    "join",
    "simulate",
    "simulate_open",
]
