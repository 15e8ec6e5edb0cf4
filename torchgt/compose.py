"""The parts that methods are made of, to pair freely or to subclass."""

from .optim._estimators import AVRG, SAG, SAGA, SARAH, SVRG
from .optim._interface import Estimator, Links, LinkStream, Rule, Segment, Step, Stream, Traits, Workspace
from .optim._methods._composed import Optimizer
from .optim._rules import Diffusion, Extra, Frost, Gossip, PushPull, PushSum, Tracking

__all__ = [
    "AVRG",
    "SAG",
    "SAGA",
    "SARAH",
    "SVRG",
    "Diffusion",
    "Estimator",
    "Extra",
    "Frost",
    "Gossip",
    "LinkStream",
    "Links",
    "Optimizer",
    "PushPull",
    "PushSum",
    "Rule",
    "Segment",
    "Step",
    "Stream",
    "Tracking",
    "Traits",
    "Workspace",
]
