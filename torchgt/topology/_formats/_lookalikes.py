"""One node that an edge list spells in two ways, which would be read as two."""

import re
import unicodedata
from collections.abc import Hashable, Mapping


def refuse_lookalikes(pairs: Mapping[int, tuple[Hashable, ...]]) -> None:
    """`pairs` holds the two labels on each line."""
    lines: dict[str, int] = {}
    for line, pair in pairs.items():
        for label in pair:
            if isinstance(label, str):
                lines.setdefault(label, line)
    plain = {label: _plain(label) for label in lines}
    if any(u != v and plain.get(str(u), u) == plain.get(str(v), v) for u, v in pairs.values()):
        return  # a link from "a" to "A" shows that this file tells such labels apart
    first: dict[str, str] = {}
    for label, line in lines.items():
        # What a label becomes if it was saved as UTF-8, in a file that is otherwise Windows-1252.
        garbled = label.encode().decode("cp1252", "replace")
        if garbled != label and garbled in lines:
            raise ValueError(
                f"lines {line} and {lines[garbled]} have {label!r} in different encodings; type it again "
                "where it looks wrong, and save the file as UTF-8"
            )
        if (other := first.setdefault(plain[label], label)) != label:
            raise ValueError(
                f"{other!r} on line {lines[other]} and {label!r} on line {line} may be one node or two; "
                "spell them alike if they are one, and otherwise rename one of them"
            )


def _plain(label: str) -> str:
    """Without its case, its accents, a last full stop, and the choice of what stands between its words."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    return re.sub(r"(?<=\w)[-\s_\u2010-\u2015]+", " ", bare.replace("\u2019", "'")).rstrip(".")
