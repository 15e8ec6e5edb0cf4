"""Optimizers. All but `GTLoCo` are a gradient estimator times a network rule, run by one step."""

from ._loco import _regroup  # noqa: F401
from ._loco._optimizer import GTLoCo
from ._methods._adam import GTAdam, GTAdamW
from ._methods._diffusion import DiffusionAVRG, ExactDiffusion
from ._methods._directed import AB, ADDOPT, FROST, SGP
from ._methods._extra import DEXTRA, DSA, EXTRA
from ._methods._saga import GTSAG, GTSAGA
from ._methods._sgd import DSGD, GTSGD, QDGD
from ._methods._svrg import GTSARAH, GTSVRG

__all__ = [
    "AB",
    "ADDOPT",
    "DEXTRA",
    "DSA",
    "DSGD",
    "EXTRA",
    "FROST",
    "GTSAG",
    "GTSAGA",
    "GTSARAH",
    "GTSGD",
    "GTSVRG",
    "QDGD",
    "SGP",
    "DiffusionAVRG",
    "ExactDiffusion",
    "GTAdam",
    "GTAdamW",
    "GTLoCo",
]
