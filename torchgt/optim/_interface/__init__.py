"""What estimators and rules are written against. `torchgt.compose` exports it."""

from ._bases import Estimator, Rule
from ._layout import Segment
from ._links import Links
from ._step import Step
from ._traits import Traits
from ._workspace import LinkStream, Stream, Workspace

__all__ = ["Estimator", "LinkStream", "Links", "Rule", "Segment", "Step", "Stream", "Traits", "Workspace"]
