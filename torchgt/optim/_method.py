"""The choices that make an optimizer."""

import dataclasses
from typing import Any

from ..comm._exchange._options import Exchange
from ..comm._protocol._network import Network
from ._interface import Estimator, Rule
from ._interface._traits import traits_of
from ._transforms import Transform


@dataclasses.dataclass(frozen=True)
class Method:
    """It has no state: each `Engine` sets up its own copy of the parts."""

    name: str
    estimator: Estimator
    rule: Rule
    transform: Transform
    exchange: Exchange
    overlap: bool
    nonfinite: str
    local_steps: int
    same_start: bool
    fused: bool | None
    weights: tuple[float, ...]

    def options(self, network: Network) -> dict[str, Any]:
        """What nodes must agree on, and a checkpoint must match."""
        exchange, repair = self.exchange, network.conditions is not None and network.conditions.repair
        unless_default = {
            "local_steps": self.local_steps > 1 and self.local_steps,
            "compressor": exchange.compressor and repr(exchange.compressor),
            "gossip_rounds": exchange.rounds > 1 and exchange.rounds,
            "chebyshev": exchange.chebyshev,
            "repair": repair,
            "topology": (repair or exchange.compressor is not None)
            and not network.is_elastic
            and network.weights.digest,  # state by link
        }
        declared = {**traits_of(self.estimator).options, **traits_of(self.rule).options}
        return declared | {name: value for name, value in unless_default.items() if value}
