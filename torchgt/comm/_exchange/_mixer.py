"""The arithmetic of a round: (W - I) v, the change that mixing makes.

Rules add this change instead of taking W v. Written as sum_j w_ij (v_j - v_i), its rounding error shrinks
with the nodes' disagreement, which is what keeps float32 runs from drifting.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._utils._devices import has_exact_products
from ...topology._mixing import Mixing
from .._protocol._network import Network
from ._routes import Rows, routes_for

Change = tuple[Tensor, float] | None
"""A tensor and a factor still to be applied to it, which saves a pass over memory. None stands for zero."""

Mixer = Callable[[Rows, Tensor | None], Change]
"""Takes the working rows of a `Route`, and any memory in which the result for a single row may be put."""

_DENSE_ABOVE = 0.3  # the share of nonzero weights at which a dense product overtakes a sparse one


def padding(width: int) -> int:
    """Spare columns that pay for themselves: the sparse kernels are much slower on a ragged end of a row."""
    return -width % 16 if width > 128 else 0


def mixer_for(network: Network, weights: Mixing, round_: int, like: Tensor) -> Mixer:
    entry = round_ % weights.period
    if (key := (weights, entry, like.dtype, like.device)) not in network.cache:
        block = routes_for(network, weights)[entry].block(weights.entries[entry])
        network.cache[key] = _make_mixer(block, like.dtype, like.device)
    return network.cache[key]


def _make_mixer(block: sparse.csr_array, dtype: torch.dtype, device: torch.device) -> Mixer:
    change = sparse.csr_array(block - sparse.eye_array(*block.shape))
    change.eliminate_zeros()
    if not change.nnz:
        return lambda rows, out: None
    excess = change.sum(axis=1)  # nonzero only where rows do not sum to 1, as in push-sum
    excess[np.abs(excess) < 1e-13] = 0
    if block.shape[0] == 1:
        return functools.partial(_mix_one_row, change.toarray()[0, 1:].tolist(), float(excess[0]))
    product = _product(change, dtype, device)
    if dtype == torch.float64 or excess.any():
        return lambda rows, out: (product(rows.together()), 1.0)
    # Subtracting one row from all changes nothing in exact arithmetic, and leaves only the disagreement.
    return lambda rows, out: (product(rows.together() - rows.buffer[:1]), 1.0)


def _mix_one_row(weights: list[float], excess: float, rows: Rows, out: Tensor | None) -> Change:
    own, ghosts = rows.buffer[:1], rows.buffer[rows.ghosts]
    if not weights:
        return own.clone(), excess
    total = torch.sub(ghosts[:1], own, out=out)
    is_spent = total.untyped_storage() is ghosts.untyped_storage()
    for row, weight in enumerate(weights[1:], 1):
        ghost = ghosts[row : row + 1]
        total.add_(ghost.sub_(own) if is_spent else ghost - own, alpha=weight / weights[0])
    if excess:
        total.add_(own, alpha=excess / weights[0])
    return total, weights[0]


def _product(
    matrix: sparse.csr_array, dtype: torch.dtype, device: torch.device
) -> Callable[[Tensor], Tensor]:
    """The fastest kernel for `matrix @ values` that keeps the full precision of `dtype`."""
    rows, columns = matrix.shape
    # A float32 matmul may be allowed to round to TF32 or bfloat16, which would not keep the network's sum.
    exact_matmul = dtype == torch.float64 or (device.type == "cpu" and has_exact_products(device))
    if exact_matmul and matrix.nnz > _DENSE_ABOVE * rows * columns:
        dense = torch.tensor(matrix.toarray(), dtype=dtype, device=device)
        # With out=, autocast leaves the product alone.
        return lambda values: torch.mm(dense, values, out=values.new_empty(rows, values.shape[1]))
    offsets = torch.tensor(matrix.indptr, dtype=torch.int32, device=device)
    indices = torch.tensor(matrix.indices, dtype=torch.int32, device=device)
    weights = torch.tensor(matrix.data, dtype=dtype, device=device)
    if dtype == torch.float64 and device.type == "cpu":
        with warnings.catch_warnings(action="ignore"):  # "sparse CSR support is in beta"
            csr = torch.sparse_csr_tensor(offsets, indices, weights, (rows, columns), check_invariants=False)
        return lambda values: torch.sparse.mm(csr, values, "sum")
    return lambda values: torch.nn.functional.embedding_bag(
        indices,
        values.contiguous(),
        offsets,
        mode="sum",
        per_sample_weights=weights,
        include_last_offset=True,
    )
