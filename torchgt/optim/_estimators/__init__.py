"""How a node estimates its own gradient."""

from ._anchored import SARAH, SVRG
from ._avrg import AVRG
from ._table import SAG, SAGA

__all__ = ["AVRG", "SAG", "SAGA", "SARAH", "SVRG"]
