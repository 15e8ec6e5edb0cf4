"""Modules of earlier releases. A pickle names the module in which each of its classes was defined."""

import sys
from types import ModuleType
from typing import Any

from . import compose, topology
from .comm._channels._exchange import Exchange
from .comm._simulation._faults import SimulatedConditions
from .comm._transports._base import Transport
from .optim._estimators._components import Components
from .optim._method import Method
from .optim._transforms import Adam, Momentum, Transform

_MODULES = """
    _consensus _mean_model _models _monitor _plot _stacked _stacked._module topology._files
    comm._channel comm._communicator comm._exchange comm._faults comm._simulate comm._transport
    optim._adam optim._anchored optim._avrg optim._composed optim._debiased optim._directed optim._engine
    optim._family optim._filters optim._layout optim._one_vector optim._paper optim._parts optim._rules
    optim._step optim._table optim._workspace
"""
_PRIVATE = Adam, Components, Exchange, Method, Momentum, SimulatedConditions, Transport
_RENAMED = {"Filter": Transform, "LocalTracking": compose.Tracking}


def _find(name: str) -> Any:
    public = (sys.modules["torchgt"], compose, topology)
    known = {each: getattr(module, each) for module in public for each in getattr(module, "__all__", ())}
    known |= {each.__name__: each for each in _PRIVATE} | _RENAMED
    if name not in known:
        raise AttributeError(f"torchgt has no {name!r}")
    return known[name]


def register() -> None:
    for name in (f"torchgt.{old}" for old in _MODULES.split()):
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = _find
