"""What can go wrong between nodes."""

import re
from collections.abc import Iterable


class CommunicationError(RuntimeError):
    """A node died, did not answer in time, or disagrees with the others about what is being done."""

    __module__ = "torchgt"


class Disagreement(CommunicationError, ValueError):
    """The nodes are all there, but were given different models, options or numbers of steps."""


class Diverged(CommunicationError, FloatingPointError):
    """Another node has stopped the run, as its numbers are no longer finite."""


class Unreachable(Exception):
    """A transport's report, in ranks. The communicator rewords it in nodes and steps.

    Attributes:
        also: Other ranks that failed in the same wait, in another way.
    """

    def __init__(self, ranks: Iterable[int], cause: str, also: "Unreachable | None" = None) -> None:
        super().__init__(cause)
        self.ranks = sorted(set(ranks))
        self.cause = cause
        self.also = also


class LinkBroken(RuntimeError):
    """A link that torchgt itself knows to be down."""


# torch reports every failure as a RuntimeError, so only the words tell the network's from this process's own.
_OF_THE_NETWORK = re.compile(
    r"timed out|timeout|by peer|connection (closed|reset|refused|aborted)|broken pipe|pair closure|"
    r"socket (was )?(unexpectedly )?closed|no route to host|is unreachable|(read|writev?) (error )?\[|"
    r"remote process|ncclRemoteError|communicator was aborted",
    re.IGNORECASE,
)


def is_of_the_network(error: BaseException) -> bool:
    """Whether another node or the link to it is at fault, and not, say, this one's memory or arguments."""
    return isinstance(error, LinkBroken) or bool(_OF_THE_NETWORK.search(str(error)))


UNEQUAL_STEPS = "Every node must take the same number of steps: see torchgt.even_batches"
