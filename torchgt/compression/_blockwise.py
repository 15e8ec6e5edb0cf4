"""The three codes of `Compact` as torch operations, which run on any device and never make its host wait.

Values are `[rows, columns]`, and are coded in blocks of 256. A code is a list of fields, each of which is
`[rows, blocks, ...]`. The first holds the packed bits, and the last the scales.
"""

import numpy as np
import torch
from torch import Tensor

from .._utils._devices import copies_later
from ._bits import pack, unpack
from ._rounding import largest, round_up

BLOCK = 256
SCALED_TOGETHER = 64
UNEVEN = 2**11  # the ratio of second moments within a group, beyond which it counts as uneven
IN_TURNS, LOWEST_EXPONENT = 255, 27  # as float32's fields, so seven bits reach from 1e-30 to 1e8


def integer_like(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype == torch.float32 else torch.int64


class Draws:
    """One round's random numbers, which are the same in every block and on every node.

    Attributes:
        turn: Counts the rounds from 0 to 7. `turn_on_device` is the same number.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.dither = torch.zeros(BLOCK, dtype=dtype, device=device)
        self._integers = torch.zeros(BLOCK + 1, dtype=integer_like(dtype), device=device)
        self.multipliers, self.turn_on_device = self._integers[:BLOCK], self._integers[BLOCK]
        self.round = self.turn = 0

    def draw(self, seed: int, round_: int, turn: int) -> None:
        """Write into the same tensors in every round, which a fused step relies on."""
        self.round, self.turn = round_, turn
        raw = np.random.PCG64([seed % 2**64, round_]).random_raw(BLOCK)
        dither, odd = (raw >> np.uint64(56)) / 256 - 0.5, (raw % np.uint64(2**31)).astype(np.int64) | 1
        for target, values in (self.dither, dither), (self._integers, np.append(odd, turn)):
            target.copy_(torch.from_numpy(values).to(target.dtype), non_blocking=copies_later(target.device))


def in_blocks(values: Tensor, fill: str = "constant") -> Tensor:
    """Return them as `[rows, blocks, 256]`, padded with zeros, or for "replicate" with the last value."""
    if spare := -values.shape[1] % BLOCK:
        values = torch.nn.functional.pad(values, (0, spare), fill)
    return values.unflatten(1, (-1, BLOCK))


def _in_groups(values: Tensor, fill: str = "constant") -> Tensor:
    return in_blocks(values, fill).unflatten(2, (-1, SCALED_TOGETHER))


def encode_rounded(values: Tensor, squares: Tensor | None, bits: int, draws: Draws) -> list[Tensor]:
    """Round each number to the nearest of 2**bits - 1 even levels that span its 64, zero among them.

    Among numbers of very uneven scales, the small ones would always round to zero, and never be mixed. So in
    every other turn such a group is first clamped, to the scale of its smallest or to one halfway up.

    Args:
        squares: Any second moments by which the step divides these numbers.
    """
    groups, top, turn = _in_groups(values), 2 ** (bits - 1) - 1, draws.turn_on_device
    if squares is not None:
        squares = _in_groups(squares)
        most = squares.amax(dim=-1, keepdim=True)
        least = squares.masked_fill(squares == 0, torch.inf).amin(dim=-1, keepdim=True)
        square = torch.where(turn % 4 == 1, least, least.sqrt() * most.sqrt())
        limit = torch.where((most > least * UNEVEN) & (turn % 2 == 1), square.sqrt() / 2, torch.inf)
        groups = groups.clamp(-limit, limit)
    scales = round_up(largest(groups) / top)
    # By way of integers, as torch's cast from floats to bytes is slow.
    codes = (groups / scales.to(groups.dtype)).round_().int().add_(top).byte()
    return [pack(codes.flatten(2), bits), scales[..., 0]]


def decode_rounded(code: list[Tensor], bits: int, weight: Tensor) -> Tensor:
    """Return the numbers that were sent, in blocks, times each row's `weight`."""
    levels = unpack(code[0], bits, BLOCK).view(torch.int8).sub_(2 ** (bits - 1) - 1)
    spacing = (code[1].to(weight.dtype) * weight)[..., None]
    return levels.unflatten(2, (-1, SCALED_TOGETHER)).to(weight.dtype).mul_(spacing).flatten(2)


def encode_signs(values: Tensor, squares: Tensor | None, turn: int) -> list[Tensor]:
    """Send each number's sign, and the largest power of two that is at most the mean magnitude of its 64.

    That power travels as float32's exponent field. Among numbers of very uneven scales it would drown the
    small ones in noise, and Adam would all but stop them. Such a group has `IN_TURNS` for its field, and
    spends its bits on eight numbers in each turn: a sign and the seven-bit exponent of 1.5 times each, with
    bit b of number i at place 8 b + i. The rest count as zero.
    """
    groups, in_turn = _in_groups(values), slice(8 * turn, 8 * turn + 8)
    fields = _exponents(groups.abs().mean(dim=-1, keepdim=True)).clamp_(max=254).byte()
    codes = (groups >= 0).byte()
    if squares is not None:
        squares = _in_groups(squares, "replicate")
        uneven = squares.amax(dim=-1, keepdim=True) > squares.amin(dim=-1, keepdim=True) * UNEVEN
        whole = _exponents(groups[..., in_turn].abs().mul_(1.5)).sub_(LOWEST_EXPONENT).clamp_(0, 127).byte()
        codes = torch.where(uneven, unpack(whole.add_(codes[..., in_turn], alpha=128), 1, 64), codes)
        fields.masked_fill_(uneven, IN_TURNS)
    return [pack(codes.flatten(2), 1), fields[..., 0]]


def decode_signs(code: list[Tensor], turn: int, weight: Tensor) -> Tensor:
    codes, fields = unpack(code[0], 1, BLOCK).unflatten(2, (-1, SCALED_TOGETHER)), code[1][..., None].int()
    whole, uneven = pack(codes, 1).int(), fields == IN_TURNS
    exponents = whole & 127
    numbers = _powers(exponents + LOWEST_EXPONENT).mul_((whole >> 7) * 2 - 1).mul_(uneven & (exponents > 0))
    values = codes.float().mul_(2).sub_(1).mul_(_powers(fields).masked_fill_(uneven, 0))
    values[..., 8 * turn : 8 * turn + 8] += numbers
    return values.flatten(2).to(weight.dtype).mul_(weight)


def _exponents(magnitudes: Tensor) -> Tensor:
    return magnitudes.float().view(torch.int32) >> 23


def _powers(exponents: Tensor) -> Tensor:
    return (exponents << 23).view(torch.float32)


def encode_modular(blocks: Tensor, least: Tensor, bits: int, draws: Draws) -> list[Tensor]:
    """Round each number to the nearest point of a dithered grid, and send only that point's low bits.

    The receiver takes the point with those bits that is nearest to its own number. That is right if the two
    are within (2**bits - 1) / 2 cells of each other, and a checksum of the high bits tells whether they were.
    A block's cell is at `least` that size, and so large that each point's number is an exact integer.
    """
    cells = round_up((largest(blocks) * (2 * torch.finfo(blocks.dtype).eps)).maximum(least))
    points = _positions(blocks, cells, draws).round_().to(draws.multipliers.dtype)
    return [pack((points & (2**bits - 1)).byte(), bits), _checksum(points >> bits, draws), cells]


def decode_modular(blocks: Tensor, code: list[Tensor], bits: int, draws: Draws) -> tuple[Tensor, Tensor]:
    """Return `blocks` less the sender's numbers, in its cells, and whether each block was decoded."""
    offset = _positions(blocks, code[2], draws).sub_(unpack(code[0], bits, BLOCK).to(blocks.dtype))
    high = (offset * 2.0**-bits).round_()
    right = _checksum(high.to(draws.multipliers.dtype), draws) == code[1]
    return offset.sub_(high, alpha=2**bits).nan_to_num_(0, 0, 0), right


def modular_error(blocks: Tensor, cells: Tensor, draws: Draws) -> Tensor:
    """Return `blocks` less what the listeners take them for, in cells."""
    positions = _positions(blocks, cells, draws)
    return positions.sub_(positions.round())


def _positions(blocks: Tensor, cells: Tensor, draws: Draws) -> Tensor:
    return torch.addcdiv(draws.dither, blocks, cells.to(blocks.dtype))


def _checksum(high: Tensor, draws: Draws) -> Tensor:
    """It wraps around. The multipliers are odd, so one wrong number always changes it."""
    return torch.sum(high.mul_(draws.multipliers), dim=2, keepdim=True, dtype=high.dtype)
