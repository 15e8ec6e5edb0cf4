"""How nodes combine their gradients and parameters."""

from ._frost import Frost
from ._gossip import Gossip
from ._one_vector import Diffusion, Extra
from ._push_sum import PushSum
from ._tracking import PushPull, Tracking

__all__ = ["Diffusion", "Extra", "Frost", "Gossip", "PushPull", "PushSum", "Tracking"]
