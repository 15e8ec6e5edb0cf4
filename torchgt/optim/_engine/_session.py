"""An optimizer's session, whose errors speak of training."""

from ...comm._errors import UNEQUAL_STEPS
from ...comm._protocol._roll_call import FIELDS
from ...comm._protocol._session import Session

FIELDS["call"] = (
    "All nodes must make the same calls in the same order, and load checkpoints, take snapshots and freeze "
    f"parameters at the same step. {UNEQUAL_STEPS}",
    (),
)
FIELDS["overlap"] = "On NCCL it must be equal everywhere", ()
FIELDS["ends of the parameter groups"] = "Compact needs the same groups on every node", ()
FIELDS["frozen parameters"] = (
    "Freeze, unfreeze and add parameters on all nodes at the same step",
    ("shape", "dtype", "sharding", "ends of the parameter groups"),
)
FIELDS["learning rate"] = (
    "This method needs the same learning rate on all nodes at every step; GTSGD does not",
    ("step", "steps taken"),
)


class TrainingSession(Session):
    opening = "a first step (of a run, since a load, or since parameters were frozen or added)"
    reopening = " (due to a load, or to parameters frozen or added, on some node)"
    checksum = "learning rate"
    mismatch = (
        "Take snapshots on all nodes at the same step, and give methods that need it the same learning rate "
        "on all"
    )
