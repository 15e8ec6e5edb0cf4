"""Finding the header, the labels and the features in a CSV file."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from _common import numerals

_LABEL_NAMES = ("label", "labels", "target", "class"), ("y",)
_REMARKS = re.compile(r"(note|remark|comment)s?", re.I)
_MISSING = re.compile(r"[-?.]*|#.*[!?]|#?n/?a|nan|null|none|missing|unknown|[-+]?inf(inity)?", re.I)


class BadFile(Exception):
    """What is wrong with a file, without its name."""


@dataclass(frozen=True)
class Table:
    features: np.ndarray
    labels: list[tuple[int, str]]  # each sample's line and label
    origin: str  # where the labels were found
    left_out: list[str]  # the names of the columns of text


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    number: int  # from 1
    cells: Any  # a pandas Series, by line

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has only numbers as programs write them, which need no look at each cell."""
        if not self.cells.str.fullmatch(r"[-+]?\d{1,99}(\.\d+)?([eE][-+]?\d\d?)?").all():
            return False
        text = "\n".join(self.cells)
        return "." not in text or bool(re.search(r"(?m)^[-+]?(?![1-9]\d{0,2}\.\d{3}$)\d+\.", text))

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that it is seen to use."""
        if self.is_plain:
            return {"."} & set("".join(self.cells))
        return numerals.marks(self.readings.values())

    @cached_property
    def readings(self) -> dict[str, numerals.Readings]:
        return {cell: numerals.readings(cell) for cell in self.cells.unique()}

    @cached_property
    def is_text(self) -> bool:
        """A column of numbers with a few words in it is not, as those are mistakes."""
        if self.is_plain:
            return False
        words = [cell for cell, found in self.readings.items() if not (found or _MISSING.fullmatch(cell))]
        numbers = self.cells.isin([cell for cell, found in self.readings.items() if found]).sum()
        most = 0 if _REMARKS.fullmatch(self.name) else numbers
        return bool(not numbers or self.cells.isin(words).sum() > most)

    @cached_property
    def classes(self) -> set[str]:
        """Its different values, unless it is mostly empty."""
        if (self.is_text and _REMARKS.fullmatch(self.name)) or (self.cells == "").mean() >= 0.5:
            return set()
        return {class_name(cell).casefold() for cell in self.readings if cell}


def class_name(label: str) -> str:
    """One spelling for each number: 7, 7.0 and 7,0 are the same class."""
    if re.fullmatch(r"[-+]?\d{1,99}", label):
        return str(int(label))
    number = numerals.value(numerals.readings(label), {"."})
    if number is None or label.isalpha() or numerals.unit(label):
        return label
    return str(int(number) if number.is_integer() else number)


def read(lines: list[str], label: str | None, classes: Sequence[str] | None) -> Table:
    """`label` names the column of labels. Otherwise `classes` may help to find it."""
    lines = ["" if re.match(r"\s*#\s|sep=.$|```", line) else line for line in lines]
    sample = [re.sub(r'"[^"]*"', '""', line) for line in lines if line.strip()][-50:]
    # A comma comes last, as it may be a decimal point.
    delimiter = next((d for d in "\t;|," if 2 * sum(d in line for line in sample) > len(sample)), " ")
    columns, widths = _columns(_rows(lines, delimiter), label)
    labels = _label_column(columns, label, classes)
    others = [column for column in columns if column is not labels]
    if not (numeric := [column for column in others if not column.is_text]):
        raise BadFile("it has labels but no column of numbers")
    for line, width in widths[widths < max(column.number for column in (*numeric, labels))].items():
        raise BadFile(f"line {line} has {width} cells, but most have {widths.mode().max()}")

    shown = {mark for column in numeric for mark in column.marks}
    return Table(
        np.column_stack([_numbers(column, shown, delimiter) for column in numeric]),
        list(labels.cells.items()),
        f"column {labels.name!r}",
        [column.name for column in others if column.is_text],
    )


def _rows(lines: list[str], delimiter: str) -> Any:
    """A frame of the rows that are not blank, by line. Cells are text, and NaN past the end of a row."""
    import pandas as pd  # slow to import

    lines = [" ".join(line.split()) if delimiter == " " else line.strip(" ") for line in lines]
    text = re.sub(rf'" +(?={re.escape(delimiter)})', '"', "\n".join(lines))
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(1 + max(line.count(delimiter) for line in lines) + text.count('\n"' + delimiter)),
            dtype=object,
            engine="python",
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        odd = next((f"line {i}" for i, line in enumerate(lines, 1) if line.count('"') % 2), "it")
        raise BadFile(f"{odd} cannot be split into cells ({error}); check its quotes") from None
    breaks = frame.map(lambda cell: cell.count("\n"), na_action="ignore").sum(axis=1) if '"' in text else 0
    heights = np.ones(len(frame), int) + np.asarray(breaks, int)
    frame = frame.set_axis(1 + heights.cumsum() - heights).map(str.strip, na_action="ignore")
    return frame[(frame.fillna("") != "").any(axis=1)]


def _columns(frame: Any, label: str | None) -> tuple[list[_Column], Any]:
    """Those that hold anything, without titles, the header and totals; and each line's number of cells."""
    widths, frame = frame.notna().sum(axis=1), frame.fillna("").astype(object)
    rows, width = frame.to_numpy(), int(widths.mode().max()) if len(frame) else 0
    start = next((i for i, row in enumerate(rows) if not _is_title(row, width)), len(rows))
    if len(rows) - start < 2:
        raise BadFile("it has no samples; each line needs a label and at least one feature")
    names = [str(i + 1) for i in range(width)]
    if header := _header(rows[start:], label):
        names, start = list(rows[start + header - 1]), start + header
        width = max(width, 1 + max(i for i, name in enumerate(names) if name))
    body = frame.iloc[start:]
    if header:  # files that were joined repeat it
        body = body[(body != names).any(axis=1)]
    if len(body) and re.fullmatch(r"(grand )?(totals?|sum):?", body.iloc[-1, 0], re.I):
        body = body.iloc[:-1] if (body[0] == body.iloc[-1, 0]).sum() == 1 else body
    for line in body.index[(body.iloc[:, width:] != "").any(axis=1)]:
        raise BadFile(f"line {line} has {widths[line]} cells, but most have {width}")
    # pandas and R write their row numbers under an empty name.
    used = (i for i in range(width) if (i or names[0] not in ("", "Unnamed: 0")) and (body[i] != "").any())
    return [_Column(names[i], i + 1, body[i]) for i in used], widths[body.index]


def _is_title(row: np.ndarray, width: int) -> bool:
    filled = list(filter(None, row))
    return not numerals.readings(filled[0]) and (len(filled) == 1 or 2 * len(filled) < width)


def _header(rows: np.ndarray, label: str | None) -> int:
    """The number of rows down to the one that names the columns, or 0 if there is none."""
    is_number = np.array([[bool(numerals.readings(cell)) for cell in row] for row in rows[:50]])
    numeric = is_number[1:].mean(axis=0) >= 0.5
    is_named = label in list(rows[0]) and not numerals.readings(label or "")
    is_numbered = list(filter(None, rows[0]))[:3] == ["0", "1", "2"] and "." in "".join(rows[1])
    is_words = 2 * is_number[:, numeric].sum(axis=1) < numeric.sum()
    if is_words[0] and not is_words.all():  # of several rows of words, the fullest has the names
        return 1 + int(np.argmax((rows[: np.argmin(is_words)] != "").sum(axis=1)))
    return int(is_named or is_numbered or (not is_number[0].any() and is_number[1:].any()))


def _label_column(columns: list[_Column], label: str | None, classes: Sequence[str] | None) -> _Column:
    if not columns:
        raise BadFile("it has no samples; each line needs a label and at least one feature")
    if label is not None:
        found = [c for c in columns if c.name == label] or [c for c in columns if str(c.number) == label]
        if not found:
            raise BadFile(
                f"it has no column {label!r}; --label takes a name or a number from 1 to {columns[-1].number}"
            )
        return found[0]
    for names in _LABEL_NAMES:
        if found := [column for column in columns if column.name.lower() in names]:
            return found[0]
    # The first or the last column, not counting any of names, times or remarks.
    numeric = [i for i, column in enumerate(columns) if not column.is_text] or [0]
    ends = [c for i, c in enumerate(columns) if not numeric[0] < i < numeric[-1] and c.classes]
    if classes:
        found = [c for c in ends if {class_name(each).casefold() for each in classes} <= c.classes]
    else:
        found = [
            c for c in ends if len(c.classes) == 2 or (c.is_text and 1 < len(c.classes) < len(c.cells) / 4)
        ]
    # A column of words at either end is that end, and so the numbers beside it are features.
    for outer, inner in ((0, numeric[0]), (-1, numeric[-1])):
        if inner != outer % len(columns) and columns[outer] in found and len(columns[outer].classes) == 2:
            found = [c for c in found if c is not columns[inner]]
    if len(found) > 1:
        first, last = found[0].number, found[-1].number
        raise BadFile(
            f"columns {first} and {last} could both be the labels; pass --label {first} or --label {last}"
        )
    return (found or ends or columns)[-1]


def _numbers(column: _Column, shown_in_file: set[str], delimiter: str) -> np.ndarray:
    """1.200 may be a thousand or a fraction. The rest of its column decides, or else the whole file."""
    if column.is_plain:
        return column.cells.to_numpy(np.float64)
    shown = column.marks or shown_in_file
    # With nothing to go by it is a fraction, except among whole numbers where semicolons part the cells.
    may_group = delimiter == ";" and any(cell.isdecimal() for cell in column.readings)
    values, units = {}, set()
    for cell, readings in column.readings.items():
        values[cell] = numerals.value(readings, shown or ({"."} if "." in cell and not may_group else set()))
        units |= {numerals.unit(cell)} - {""} if readings else set()
        if values[cell] is None or len(units) > 1:
            problem = "is no number; correct or remove it"
            if len(units) > 1:
                problem = "has another unit than those above it; convert it"
            elif readings:
                meanings = " or ".join(f"{each:.15g}" for each in sorted(readings.values()))
                problem = f"may be {meanings}; leave out the mark between thousands, or add a fourth decimal"
            line = (column.cells == cell).idxmax()
            raise BadFile(f"line {line} has {cell!r} in column {column.name!r}, which {problem}")
    return column.cells.map(values).to_numpy(np.float64)
