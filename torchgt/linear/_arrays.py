"""A linear problem and an estimator's state as the arrays that `_kernels.py` takes."""

from typing import NamedTuple

from numpy import ndarray as Array

LINKS = "identity", "sigmoid", "softmax"
IDENTITY, SIGMOID = 0, 1


class Data(NamedTuple):
    """The features are compressed rows or, with no `offsets`, whole ones.

    Attributes:
        table, means: Each sample's slopes and each node's mean gradient. They are empty if there is no table.
        shares: For each node, one over its number of samples.
        weights: For each node, what the change from the table's slopes is multiplied by.
        sizes: For each node, what its whole gradient is multiplied by.
        writes: Whether a step writes its slopes to the table.
    """

    offsets: Array
    columns: Array
    values: Array
    targets: Array
    penalty: Array
    link: int
    table: Array
    means: Array
    shares: Array
    weights: Array
    sizes: Array
    writes: bool
