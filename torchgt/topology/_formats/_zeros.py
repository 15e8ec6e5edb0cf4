"""Edges of weight 0, which is how many files list a pair of nodes that is not linked."""

import re
from collections.abc import Sequence

WEIGHT = re.compile(
    r"(.*[\W_])?(weights?|bandwidth|capacity|strength|speed|[kmgt]?b(it)?(/s|ps))([\W_].*)?"
    r"|w|wt|value|bw|connected|linked",
    re.I,
)
# Columns in which a link that works may well have a 0.
_HARMLESS = re.compile(
    r"(.*[\W_])?(id|index|key|no|number|row|port|vlan|type|kind|group|label|step|time(stamp)?|cost|distance"
    r"|length|hops?|latency|delay|rtt|ping|ms|loss|errors?|notes?|remarks?|comments?)([\W_].*)?|#|",
    re.I,
)


def is_zero(cell: str) -> bool:
    """In any notation, and with any unit."""
    return bool(re.fullmatch(r"[-+]?[.,]?0[0.,]*(e[-+]?\d+)?\s*(%|[a-z/]*)|false|no", cell, re.I))


def unlinked(names: Sequence[str] | None, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> set[int]:
    """The lines of an edge list whose weight is 0.

    Args:
        names: What the header calls the columns after the nodes, if there is one.
        rows: The cells after the nodes, on each of the `lines`.
    """
    named = next((i for i, name in enumerate(names or ()) if WEIGHT.fullmatch(name)), None)
    column = [row[named or 0] if len(row) > (named or 0) else "" for row in rows]
    zeros = {line: row for line, row, cell in zip(lines, rows, column, strict=True) if is_zero(cell)}
    if named is None and (
        (names and _HARMLESS.fullmatch(names[0]))
        or len(zeros) == len(rows)
        or column == [str(number) for number in range(len(rows))]
        or not all(re.match(r"[-+.,]*\d|$", cell) for cell in column)
    ):
        return set()
    # A lone third column is the weight, as networkx writes it.
    for line, row in zeros.items():
        if (names and named is None) or any(row[len(names) if names else 1 :]):
            raise ValueError(
                f"line {line} has a 0 that may mean that its nodes are not linked. Name each column in a "
                "header, and call that one 'weight' if it does, or 'note' if it does not"
            )
    return set(zeros)
