"""The ends of runs as a table, in three formats."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._utils._arguments import as_text

_NAMES = ["method", "topology", "split"]
_TINY = "residual", "consensus_error"
_LATEX = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"},
}


def _groups(
    runs: Any, columns: Sequence[str]
) -> Iterator[tuple[list[str], Any, dict[str, tuple[float, float]]]]:
    """Yield each row's names, its runs, and each column's mean and standard deviation."""
    costs = ["gradients", "bytes", *["seconds"] * bool(runs["seconds"].notna().any())]
    for names, group in runs.groupby(_NAMES, sort=False):
        ends = group.iloc[:0] if group["diverged"].any() else group
        yield list(names), group, {each: (ends[each].mean(), ends[each].std()) for each in (*columns, *costs)}


def _cells(runs: Any, columns: Sequence[str]) -> list[list[str]]:
    rows = []
    for names, group, values in _groups(runs, columns):
        cells = [_with_spread(*values[name], name in _TINY) for name in columns]
        cells += [_rounded(values[name][0]) for name in values if name not in columns]
        if lost := group["diverged"].sum():
            cells[0] = "diverged" + f" on {lost} of {len(group)} seeds" * (len(group) > 1)
        lr = group["lr"].iloc[0]
        rows.append(
            [*map(as_text, names), group["mixes"].iloc[0], "-" if math.isnan(lr) else f"{lr:g}", *cells]
        )
    return [[*_NAMES, "mixes", "lr", *(name.replace("_", " ") for name in values)], *rows]


def _with_spread(mean: float, deviation: float, is_tiny: bool) -> str:
    if math.isnan(mean):
        return "-"
    style = ".4f" if 0.01 <= abs(mean) < 1000 and not is_tiny else ".1e"
    return f"{mean:{style}}" + ("" if math.isnan(deviation) else f" ± {deviation:{style}}")


def _rounded(cost: float) -> str:
    power = min(int(math.log10(cost)) // 3, 4) if cost >= 1 else 0
    return "-" if math.isnan(cost) else f"{cost / 1000**power:.4g}{' kMGT'[power]}".strip()


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text)


def _text(runs: Any, columns: Sequence[str]) -> str:
    rows = _cells(runs, columns)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        spaces = " " * (widths[place] - _width(cell))
        return cell + spaces if place <= len(_NAMES) else spaces + cell

    return "\n".join("  ".join(padded(*each) for each in enumerate(row)) for row in rows)


def _latex(runs: Any, columns: Sequence[str]) -> str:
    def escaped(place: int, cell: str) -> str:
        cell = "".join(_LATEX.get(each, each) for each in cell)
        if place < len(_NAMES):
            return cell
        return re.sub(r"(\d)e([-+]\d+)", lambda m: f"{m[1]}$\\times10^{{{int(m[2])}}}$", cell)

    header, *rows = _cells(runs, columns)
    head, *lines = (" & ".join(escaped(*each) for each in enumerate(row)) + r" \\" for row in (header, *rows))
    begin = rf"\begin{{tabular}}{{llll{'r' * (len(header) - 4)}}}"
    return "\n".join([begin, r"\toprule", head, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}"])


def _csv(runs: Any, columns: Sequence[str]) -> str:
    rows = []
    for names, group, values in _groups(runs, columns):
        # A spreadsheet would run a name that looks like a formula.
        names = ["'" * name.lstrip().startswith(("=", "+", "-", "@")) + as_text(name) for name in names]
        numbers = group["lr"].iloc[0], *(number for pair in values.values() for number in pair)
        lr, *ends = ("" if math.isnan(number) else float(number) for number in numbers)
        rows.append([*names, group["mixes"].iloc[0], lr, len(group), group["diverged"].sum(), *ends])
    header = [*_NAMES, "mixes", "lr", "seeds", "diverged", *(n + end for n in values for end in ("", "_std"))]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


FORMATS: dict[str, Callable[[Any, Sequence[str]], str]] = {"text": _text, "csv": _csv, "latex": _latex}
