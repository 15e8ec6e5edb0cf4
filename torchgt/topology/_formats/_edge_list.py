"""Edge lists as programs, spreadsheets and people write them.

`networkx.read_edgelist` knows no header or quoting, and cannot read the tuples that its own writer writes.
"""

import ast
import csv
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from ._lookalikes import refuse_lookalikes
from ._zeros import is_zero, unlinked

_DELIMITERS = "\t;,| "
_SENDER = re.compile(r"(node[ _-]?)?(source|src|from|sender|origin|start)([ _-]?(node|id))*", re.I)
_RECEIVER = re.compile(r"(node[ _-]?)?(target|dst|dest|destination|to|receiver|end)([ _-]?(node|id))*", re.I)
_ATTRIBUTES = re.compile(r"[\s,;|]\{('.*)?\}$")
_WEIGHT_ATTRIBUTE = re.compile(r"'weight': (?:np\.\w+\()?([^,)}]*)")
_CELL_ERROR = r"N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!"  # after #, a spreadsheet's broken cell and no comment
_COMMENT_LINE = re.compile(rf"\s*(#(?!{_CELL_ERROR})|%|//|```)")
_COMMENT = re.compile(rf"(\s#(?!\d|{_CELL_ERROR})|(?<=\d)#\s)[^\"]*$")
_TUPLE = re.compile(r"(?<![^\s,;|])\((?:[^()]|\([^()]*\))*\)(?![^\s,;|])")
_HEADING_ROWS = 20
TOTAL = re.compile(r"((grand|row|column) )?(totals?|sum):?", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def pair(self) -> tuple[Hashable, ...]:
        return tuple(map(as_label, self.cells[:2]))

    @property
    def numbered(self) -> bool:
        return [type(label) for label in self.pair] == [int, int]

    def __str__(self) -> str:
        return f"line {self.line} ({', '.join(repr(cell[:40]) for cell in self.cells[:4])})"


class Cells(NamedTuple):
    """A text file's lines, less its comments, and its rows that are not blank."""

    lines: list[str]
    delimiter: str
    rows: list[Row]


def read_cells(text: str) -> Cells:
    lines = [line.strip(" ") for line in re.split(r"\r\n|\r|\n", text)]
    lines = ["" if _COMMENT_LINE.match(line) else line for line in lines]
    sample = [line for line in lines if line.strip(_DELIMITERS)][:200]
    delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(sample, delimiter))
    return Cells(lines, delimiter, list(_split(lines, delimiter)))


def rows_split_at(cells: Cells, delimiter: str) -> list[Row]:
    return cells.rows if delimiter == cells.delimiter else list(_split(cells.lines, delimiter, strict=False))


def read_edges(cells: Cells, header: bool | None) -> tuple[list[Hashable], list[tuple[Hashable, ...]]]:
    """The labels and the linked pairs in an edge list. Raises `ValueError` rather than guess."""
    lines, delimiter, rows = cells
    names, rows = _without_heading(rows, header)
    if rows and TOTAL.fullmatch(rows[-1].cells[0]) and not any(rows[-1].cells[1:2]):
        rows = rows[:-1]
    if not rows:
        raise ValueError("it has no edges; each line needs two nodes, as in '0,1'")
    for row in rows:
        if len(row.cells) < 2 or not all(row.cells[:2]):
            raise ValueError(f"{row} does not start with two nodes; complete it, or put # before it")
    if delimiter == " ":
        _refuse_spaces_in_labels(rows, lines)
    named = [row for row in rows if not row.numbered]
    if len(named) == 1 and len(rows) > 2 and (header is not False or named[0] is not rows[0]):
        raise ValueError(
            f"{named[0]} is the only one whose nodes are not whole numbers; correct it, or put # before it"
        )
    if any(cell.isdecimal() for row in rows for cell in row.cells[:2]):
        for row in rows:
            if any(re.fullmatch(r"[1-9]\d{0,2}\.000", cell) for cell in row.cells[:2]):
                raise ValueError(f"{row} may have a point between thousands; write its nodes without one")
    pairs = {row.line: row.pair for row in rows}
    nodes = [label for pair in pairs.values() for label in pair]
    if len(rows) > 2 and TOTAL.fullmatch(rows[-1].cells[0]) and nodes.count(nodes[-1]) == 1:
        raise ValueError(f"{rows[-1]} seems to be a total and no edge; remove it, or put # before it")
    refuse_lookalikes(pairs)
    unused = unlinked(names and names[2:], list(pairs), [row.cells[2:] for row in rows])
    weights = ((line, _WEIGHT_ATTRIBUTE.search(lines[line - 1])) for line in pairs)
    unused.update(line for line, weight in weights if weight and is_zero(weight[1]))
    return nodes, [pair for line, pair in pairs.items() if line not in unused]


def as_label(cell: str) -> Hashable:
    """The whole number or tuple that `cell` spells ("7", "07", "7.0", "(0, 1)"), or else the text."""
    if re.fullmatch(r"[-+]?\d{1,100}", cell):
        return int(cell)
    if re.fullmatch(r"[-+]?\d{1,15}([.,]00?|\.0*|(\.\d+)?[eE]\+\d\d)", cell):
        number = float(cell.replace(",", "."))
        return int(number) if number.is_integer() else cell
    if cell.startswith("("):
        try:
            hash(label := ast.literal_eval(cell))
        except (ValueError, TypeError, SyntaxError):
            return cell
        return label if isinstance(label, tuple) else cell
    return cell


def _split(lines: Sequence[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    def prepared(line: str) -> str:
        line = _COMMENT.sub("", _ATTRIBUTES.sub("", line))
        line = re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '"' in line else _TUPLE.sub(r'"\g<0>"', line)
        return " ".join(line.split()) if delimiter == " " else line

    reader = csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cell.strip(_DELIMITERS) for cell in cells) and not _COMMENT_LINE.match(cells[0]):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be split into cells ({error}); check its quotes") from None


def _fit(lines: list[str], delimiter: str) -> tuple[int, ...]:
    """How well a delimiter explains the lines. Counting characters would be misled by further columns."""
    rows = [row for line in lines for row in _split([line], delimiter, strict=False)]
    filled = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    pairs = [row.pair for row in filled if len(row.cells) > 1]
    clean = [pair for pair in pairs if not any(isinstance(v, str) and re.search("[\t;,|]", v) for v in pair)]
    nodes = {label for pair in clean for label in pair}
    return (
        sum(row.numbered for row in filled),
        len(clean if delimiter == " " else pairs),
        len(clean),
        -len(nodes),
    )


def _without_heading(rows: list[Row], header: bool | None) -> tuple[list[str] | None, list[Row]]:
    """The columns' names, if any, and the rows below them. In both, the two nodes come first."""
    titles = next((i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), 0)
    for title in rows[:titles]:
        if any("".join(title.cells) in row.cells[:2] for row in rows[titles:]):
            raise ValueError(f"{title} has only one node; complete it, or put # before it")
    rows = rows[titles:]
    if margin := min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0):
        rows = [Row(row.line, row.cells[margin:]) for row in rows]
    if header is False or not rows:
        return None, rows
    if found := _below_named_columns(rows):
        return found
    if len(rows[0].cells) > 2 and not rows[0].cells[0]:  # pandas writes its index under an empty name
        names = None if rows[0].cells[1:3] == ["0", "1"] else rows[0].cells[1:]
        return names, [Row(row.line, row.cells[1:]) for row in rows[1:]]
    # Words above a table of numbers are a heading, unless they are linked to the rest.
    start = next((i for i, row in enumerate(rows[:_HEADING_ROWS]) if row.numbered), 0)
    if start:
        body = [row for row in rows[start:] if row.cells != rows[start - 1].cells]
        strays = [row for row in body if not row.numbered]
        others = {label for row in rows[: start - 1] + strays for label in row.pair}
        if len(strays) <= 1 and all(isinstance(v, str) and v not in others for v in rows[start - 1].pair):
            return rows[start - 1].cells, body
    if header is None and _could_be_header(rows[0], rows[1:]):
        raise ValueError(
            f"{rows[0]} could be a header or an edge; pass header=True to skip it or header=False to keep "
            "it, or put # before a line that is no edge"
        )
    return (rows[0].cells, rows[1:]) if header else (None, rows)


def _below_named_columns(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """The same for a header such as "source,target", wherever those two columns stand."""
    for position, row in enumerate(rows[:_HEADING_ROWS]):
        senders, receivers = (
            [i for i, cell in enumerate(row.cells) if name.fullmatch(cell)] for name in (_SENDER, _RECEIVER)
        )
        if not senders or not receivers:
            continue
        columns = senders[0], receivers[0]
        body = [
            Row(below.line, _moved_first(below.cells, columns))
            for below in rows[position + 1 :]
            if below.cells != row.cells
        ]
        labels = {cell for below in body for cell in below.cells[:2]}
        names = {row.cells[i] for i in columns}
        linked = any(set(above.cells[:2]) <= labels | names or above.numbered for above in rows[:position])
        if not linked and not names & labels:
            return _moved_first(row.cells, columns), body
    return None


def _moved_first(cells: list[str], columns: tuple[int, int]) -> list[str]:
    others = (cell for i, cell in enumerate(cells) if i not in columns)
    return [*(cells[i] if i < len(cells) else "" for i in columns), *others]


def _could_be_header(first: Row, rest: list[Row]) -> bool:
    if not rest or len(first.cells) < 2:
        return False
    labels = {label for row in rest for label in row.pair}
    if first.numbered:
        return first.pair == (len(labels), len(rest))  # some formats open with the two counts
    return (
        labels.isdisjoint(first.pair)
        or all(isinstance(label, int) for label in labels)
        or bool(_SENDER.fullmatch(first.cells[0]) and _RECEIVER.fullmatch(first.cells[1]))
    )


def _refuse_spaces_in_labels(rows: list[Row], lines: list[str]) -> None:
    """The line "New York Boston" would otherwise be an edge from New to York."""
    narrowest = min(len(row.cells) for row in rows)
    for row in rows:
        if len(row.cells) > 2 and not row.numbered:
            ragged = len(row.cells) > narrowest and not re.fullmatch(r"[-+.,\deE]+", row.cells[-1])
            if ragged or _ATTRIBUTES.search(lines[row.line - 1]) or row.cells[0] == row.cells[2]:
                raise ValueError(
                    f"{row} seems to have spaces inside its labels; quote them, or put commas between nodes"
                )
