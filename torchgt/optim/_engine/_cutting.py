"""Where a model is cut into tiles. No other node knows, and no result depends on it.

On a CPU a tile stays in the cache from the rule's first operation to its last. On a GPU it is wide enough to
keep the device busy, and narrow enough for its scratch to be a small part of the model.
"""

import itertools
from collections.abc import Iterator

import torch

from .._interface._layout import Layout, Segment

LARGE = 2**19  # numbers, beyond which a model gains from being cut
ALIGNED = 16  # tiles share a fused program only if their tensors are aligned alike, to this many bytes

_IN_CACHE = 2**19  # numbers in a tile on a CPU, for each thread
_FEWEST, _LEAST_TILES = 2**15, 48  # so that a codec's scratch is at most a fifth of the model
_ON_DEVICE, _TILES_ON_DEVICE = (2**22, 2**25), 6


def cut(layout: Layout, block: int, in_place: bool) -> Iterator[Segment]:
    """Yield each tile's columns of its segment.

    Args:
        block: If it is not zero, a tile starts a multiple of this into its segment.
        in_place: Give a large parameter tiles of its own.
    """
    if layout.device.type != "cpu":
        width = min(max(layout.size // _TILES_ON_DEVICE, _ON_DEVICE[0]), _ON_DEVICE[1])
    else:
        width = _IN_CACHE * torch.get_num_threads() // layout.rows
        width = min(width, max(layout.size // _LEAST_TILES, _FEWEST // layout.rows)) if block else width
    block, places = block or 1, iter(layout.columns)
    unit = block * (ALIGNED if width >= block * ALIGNED**2 else 1)
    width = _round_up(max(width, 1), unit)
    for segment in layout.segments:
        first = segment.columns.start
        ends = {first, segment.columns.stop}
        for place in itertools.islice(places, len(segment.params)):
            if in_place and place.stop - place.start >= max(width // 4, 2 * block):
                ends |= {
                    place.start + (first - place.start) % block,
                    place.stop - (place.stop - first) % block,
                }
        for start, stop in itertools.pairwise(sorted(ends)):
            count = _round_up(stop - start, width) // width
            each = _round_up(stop - start, count * unit) // count  # tiles of one width share a fused program
            for at in range(start, stop, each):
                yield segment.narrowed(slice(at, min(at + each, stop)))


def _round_up(number: int, unit: int) -> int:
    return number + -number % unit
