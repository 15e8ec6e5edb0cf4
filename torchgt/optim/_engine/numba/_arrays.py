"""A rule and its weights as the arrays that `_kernels.py` takes."""

from typing import NamedTuple

from numpy import ndarray as Array

AT_ONCE = 4  # neighbors in one pass over a row


class Weights(NamedTuple):
    """The rows of W - I for each entry of a schedule in turn, padded to a multiple of `AT_ONCE`.

    One more column holds each row's sum, to make up for the row that the kernel subtracts from all.
    """

    offsets: Array
    columns: Array
    values: Array


class Form(NamedTuple):
    """The parameters that were sent, and the trackers, start at a column of their channels' buffers."""

    tracks: bool
    integrates: bool
    blocking: bool
    period: int
    sent: Array
    sent_at: int
    trackers: Array
    tracker_at: int
    corrections: Array
