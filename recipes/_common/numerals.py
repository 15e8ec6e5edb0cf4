"""Numbers as spreadsheets write them in different countries: 52,000.5 and 52.000,5."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

Readings = Mapping[str, float]
"""A cell's value with each decimal mark that it could have. Empty if it is no number."""

_WORDS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{2,3}})*[{other}' ]\d{{3}})([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_UNIT = re.compile(r"([-+]?)([$€£¥₹]?) ?([-+]?[\d.,' ]*\d)( ?[%$€£¥₹]| ?°[cf]?| (?![ap]m$)[a-zμ/]{1,4})?")


def readings(cell: str) -> Readings:
    if re.fullmatch(r"-?\d{1,99}(\.\d\d?|\.\d{4,})?", cell):  # most cells, and no need to look further
        return dict.fromkeys("." if "." in cell else ".,", float(cell))
    text, suffix = _without_unit(cell)
    scale = 100 if suffix == "%" else 1
    found = {}
    for mark, form in _FORMS.items():
        if re.match(r"\D{0,2}\d", text) and form.fullmatch(text):
            found[mark] = float(re.sub(rf"[^-+\de{mark}]", "", text).replace(",", ".")) / scale
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def unit(cell: str) -> str:
    """What stands beside a number, such as $ or kg."""
    return "" if cell[0].isdigit() and cell[-1].isdigit() else _without_unit(cell)[1]


def _without_unit(cell: str) -> tuple[str, str]:
    text = unicodedata.normalize("NFKC", cell).lower().replace("\N{MINUS SIGN}", "-").replace("\u2019", "'")
    text = re.sub(r"^\((.*\d.*)\)$", r"-\1", _WORDS.get(text, text))  # as accountants write a loss
    if match := _UNIT.fullmatch(text):
        return match[1] + match[3], match[2] + (match[4] or "").strip()
    return text, ""


def marks(cells: Iterable[Readings]) -> set[str]:
    """The decimal marks that some of these cells must have."""
    return {mark for cell in cells if len(cell) == 1 for mark in cell}


def value(cell: Readings, shown: set[str]) -> float | None:
    """None unless the cell has one meaning, by itself or given the decimal marks that others have shown."""
    meanings = set(cell.values())
    if len(meanings) > 1 and shown:
        meanings = {cell[mark] for mark in shown}
    return meanings.pop() if len(meanings) == 1 else None
