"""A square matrix saved as text, with or without labels."""

import functools
import math
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._limits import check_dense
from ._edge_list import TOTAL, Cells, Row, as_label, rows_split_at

_WORDS = {"": 0.0, "-": 0.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
_SUMMARY = re.compile(rf"{TOTAL.pattern}|(in|out)?.?degree|mean|average|count", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,'\s])\d{3}((?P=mark)\d{3})*(?!(?P=mark))([.,]\d+)?")
_ONE_EACH = "give each node one row and one column of numbers, labeled alike in both"
_FEWEST_CERTAIN = 4  # rows. With fewer, an edge list with a third column may be square by chance


class Table(NamedTuple):
    values: np.ndarray
    labels: list[Hashable] | None


def read_table(cells: Cells) -> Table | None:
    """None if this is no matrix, and so may be an edge list. One that is nearly a matrix raises."""
    held = [each for each in "\t;,|" if any(each in line for line in cells.lines[:50])]
    for delimiter in dict.fromkeys([cells.delimiter, *held]):
        rows = _trimmed(rows_split_at(cells, delimiter))
        if len(rows) < 2 or len(rows) > 4 + max(len(row.cells) for row in rows[:3]):
            continue
        if table := _read_labeled(rows) or next(filter(None, map(_read, _without_totals(rows))), None):
            return table
        # Under a row that names groups of columns.
        if all(_number(cell) is None for cell in _filled(rows[0])) and (table := _read_labeled(rows[1:])):
            return table
    _refuse_damaged(_trimmed(cells.rows))
    return None


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without titles, and empty columns on the left."""
    first = next((i for i, row in enumerate(rows) if not _is_title(row, rows[-1])), 0)
    rows = rows[first:]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _is_title(row: Row, last: Row) -> bool:
    filled = _filled(row)
    return _number(filled[0]) is None and (len(filled) == 1 or len(row.cells) < len(last.cells) - 1)


def _read_labeled(rows: list[Row]) -> Table | None:
    """A matrix with labels above it and in one of its columns, which match the two in any order."""
    head, *body = rows
    grid = _padded(body, len(head.cells) + 1)
    # Where the rows' labels may be. R leaves out the cell above them.
    layouts = [(head.cells, i) for i, cell in enumerate(head.cells) if not cell or _number(cell) is None]
    if all(len(row.cells) > len(_filled(head)) for row in body):
        layouts.append((["", *head.cells], 0))
    names, columns = max(
        (_labels(heading, side, grid) for heading, side in layouts),
        key=lambda found: len(_shared(*found)),
        default=([], []),
    )
    nodes = _shared(names, columns)
    is_whole = len(nodes) == len(body) > 1
    if not is_whole and (len(nodes) < 2 or 2 * len(nodes) <= max(len(body), len(_filled(head)) - 1)):
        return None
    is_numbered = all(_number(str(node)) is not None for node in nodes)
    if is_numbered and not (all(isinstance(node, int) for node in nodes) and _differ(_filled(head))):
        return None  # these are entries, and no labels
    check_dense(len(nodes))
    values = _numbers(grid)
    down, across = ([labels.index(node) for node in nodes] for labels in (names, columns))
    block = values[np.ix_(down, across)]
    if 2 * np.isnan(block).sum() > block.size or (len(nodes) == 2 and np.isnan(block).any()):
        return None
    if len(nodes) > 2 and block[-1, -1] and all(_adds_up(each[-1], each[:-1]) for each in (block, block.T)):
        nodes, down, across, block = nodes[:-1], down[:-1], across[:-1], block[:-1, :-1]
    for i, j in np.argwhere(np.isnan(block)):
        raise _no_number(body[down[i]], grid[down[i]][across[j]])
    for i, row in enumerate(body):
        if any(row.cells[len(columns) :]) or (i in down and len(row.cells) <= max(across)):
            raise ValueError(f"it looks like a matrix, but {row} has another number of cells than the rest")
        if i not in down and _is_stray(names[i], values[i, across], block):
            raise ValueError(f"it looks like a matrix, but {row} has no column of its own; {_ONE_EACH}")
    for j, label in enumerate(columns):
        if j not in across and label is not None and _is_stray(label, values[down, j], block.T):
            raise ValueError(
                f"it looks like a matrix, but column {j + 1} ({label!r}) has no row of its own; {_ONE_EACH}"
            )
    return Table(block, nodes)


def _labels(heading: list[str], side: int, grid: list[list[str]]) -> tuple[list[Hashable], list[Hashable]]:
    """Those of the rows, which are in the column `side`, and those of the other columns, spelled alike."""
    names = [as_label(cells[side]) for cells in grid]
    spellings = {str(name).casefold(): name for name in names} | {name: name for name in names}
    columns = [
        spellings.get(each, spellings.get(str(each).casefold(), each)) for each in map(as_label, heading)
    ]
    return names, [None if j == side else label for j, label in enumerate(columns)]


def _shared(names: list[Hashable], columns: list[Hashable]) -> list[Hashable]:
    above = set(columns) - {""}
    return [name for name in dict.fromkeys(names) if name in above and not TOTAL.fullmatch(str(name))]


def _is_stray(label: Hashable, line: np.ndarray, block: np.ndarray) -> bool:
    """Whether a line beside the matrix could be a node's, and so is neither its totals nor remarks."""
    is_remarks = np.isnan(line).sum() >= (np.nan_to_num(line) != 0).sum()
    return not (is_remarks or _SUMMARY.fullmatch(str(label)) or _adds_up(line, block))


def _adds_up(totals: np.ndarray, lines: np.ndarray) -> bool:
    return bool(np.nansum(totals)) and np.allclose(totals, lines.sum(axis=0), rtol=1e-3, atol=1e-2)


def _without_totals(rows: list[Row]) -> Iterator[list[Row]]:
    """The rows less a last row and column that may be totals, less one of those, and then as they are."""
    width = max(len(row.cells) - next(i for i, c in enumerate(row.cells[::-1]) if c) for row in rows)
    check_dense(min(len(rows), width) - 2)
    values = _numbers(grid := _padded(rows, width))
    has_row, has_column = (
        bool(TOTAL.fullmatch(name)) or any(_adds_up(each[-1, 1:], each[top:-1, 1:]) for top in (0, 1))
        for name, each in ((grid[-1][0], values), (grid[0][width - 1], values.T))
    )
    for stop in dict.fromkeys([len(rows) - has_row, len(rows)]):
        if has_column:
            yield [Row(row.line, row.cells[: width - 1]) for row in rows[:stop]]
        yield rows[:stop]


def _read(rows: list[Row]) -> Table | None:
    # No labels at all, labels above only, and at the side only.
    for above, beside in ((0, 0), (1, 0), (0, 1)):
        body, n = rows[above:], len(rows) - above
        if n < 2 or any(len(row.cells) < n + beside or any(row.cells[n + beside :]) for row in body):
            continue
        check_dense(n)
        values = _numbers([row.cells[beside : n + beside] for row in body])
        labels = [as_label(cell) for cell in (_filled(rows[0]) if above else (row.cells[0] for row in body))]
        if (
            len(labels) == n
            and not np.isnan(values).any()
            and _is_no_edge_list(values, above + beside, labels)
        ):
            return Table(values, labels if above or beside else None)
    return None


def _is_no_edge_list(values: np.ndarray, sides: int, labels: list[Hashable]) -> bool:
    n = len(values)
    if sides and not _differ(labels):
        return False
    if sides and n < _FEWEST_CERTAIN and not all(isinstance(label, str) for label in labels):
        return False
    is_hollow = not values.diagonal().any()
    if n == 2 and (values == values.round()).all():
        return False  # "0,1" and "1,0" are two edges, and mean the same link either way
    fractions, mirrored = np.abs(values).max() <= 1, is_hollow and (values == values.T).all()
    return bool(fractions or mirrored or (is_hollow and n >= _FEWEST_CERTAIN))


def _refuse_damaged(rows: list[Row]) -> None:
    """A matrix that has lost a row or a cell would otherwise pass for links between nodes 0 and 1."""
    width = max((len(row.cells) for row in rows), default=0)
    if min(width, len(rows)) < _FEWEST_CERTAIN or abs(len(rows) - width) > 3:
        return
    columns = [[(row, row.cells[i]) for row in rows[1:] if any(row.cells[i : i + 1])] for i in range(width)]
    is_text = [2 * sum(_number(cell) is None for _, cell in column) > len(column) for column in columns]
    cells = [each for column, skipped in zip(columns, is_text, strict=True) if not skipped for each in column]
    small = sum(abs(_number(cell) or 0) <= 1 for _, cell in cells)
    if all(is_text[:2]) or len(cells) < 2 * width or small < 0.9 * len(cells):
        return
    for row, cell in cells:
        if _number(cell) is None:
            raise _no_number(row, cell)
    widths = [len(row.cells) for row in rows[1:]]
    if odd := [row for row in rows[1:] if len(row.cells) != max(widths, key=widths.count)]:
        raise ValueError(f"it looks like a matrix, but {odd[0]} has another number of cells than the rest")
    raise ValueError(
        f"it looks like a matrix, but its {len(rows)} rows do not match its {width} columns; {_ONE_EACH}"
    )


def _no_number(row: Row, cell: str) -> ValueError:
    return ValueError(f"it looks like a matrix, but line {row.line} has {cell!r}; use 0 for no link")


def _differ(labels: Sequence[Hashable]) -> bool:
    return len(set(labels)) == len(labels)


def _filled(row: Row) -> list[str]:
    return list(filter(None, row.cells))


def _padded(rows: list[Row], width: int) -> list[list[str]]:
    return [(row.cells + [""] * width)[:width] for row in rows]


def _numbers(grid: list[list[str]]) -> np.ndarray:
    """With NaN for text."""
    return np.array([[_number(cell) for cell in cells] for cells in grid], dtype=np.float64)


@functools.lru_cache(1024)
def _number(cell: str) -> float | None:
    """1,200 is read as a fraction. It may be a thousand, but either way it is a link."""
    if (cell := unicodedata.normalize("NFKC", cell)).lower() in _WORDS:
        return _WORDS[cell.lower()]
    if (grouped := _GROUPED.fullmatch(cell)) and not re.fullmatch(r"[-+]?\d+[.,]\d+", cell):
        cell = cell.replace(grouped["mark"], "")
    try:
        number = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").removesuffix("%"))
    except ValueError:
        return None
    return number / (100 if cell.endswith("%") else 1) if math.isfinite(number) else None
