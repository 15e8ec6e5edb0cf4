"""Decentralized training for PyTorch by gradient tracking."""

from . import compose, compression, data, experiments, linear, optim, topology
from ._checkpoint import catch_up, load_checkpoint, save_checkpoint
from ._models._collectives import average_state_dict, broadcast, consensus_error
from ._models._mean_model import mean_model
from ._models._stacked import StackedModule
from ._monitoring._monitor import Monitor
from ._monitoring._plot import plot_topology
from .comm import (
    CommunicationError,
    Communicator,
    DistributedCommunicator,
    Faults,
    MatrixCommunicator,
    OpenCommunicator,
    connect,
    join,
    simulate,
    simulate_open,
)
from .comm._consensus import DynamicConsensus, push_sum
from .data import even_batches
from .linear import ADFS, DSBA
from .optim import *  # noqa: F403
from .optim._interface._local import keep_local
from .topology import Topology

__version__ = "0.1.0"

__all__ = [
    "ADFS",
    "DSBA",
    "CommunicationError",
    "Communicator",
    "DistributedCommunicator",
    "DynamicConsensus",
    "Faults",
    "MatrixCommunicator",
    "Monitor",
    "OpenCommunicator",
    "StackedModule",
    "Topology",
    "average_state_dict",
    "broadcast",
    "catch_up",
    "compose",
    "compression",
    "connect",
    "consensus_error",
    "data",
    "even_batches",
    "experiments",
    "join",
    "keep_local",
    "linear",
    "load_checkpoint",
    "mean_model",
    "plot_topology",
    "push_sum",
    "save_checkpoint",
    "simulate",
    "simulate_open",
    "topology",
]
__all__ += optim.__all__
