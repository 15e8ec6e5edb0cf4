"""Reading a file or a folder of text, in whatever encodings it was saved."""

import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from _common.cli import InputError

_LEFT_BY_THE_SYSTEM = {"__macosx", "__pycache__", "desktop.ini", "thumbs.db", "lost+found"}
_UNICODE = ["utf_8", "ascii", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Those in wide use, the commonest first. Rarer ones often win a guess by chance.
_CODE_PAGES = [
    *("cp1252", "cp1251", "koi8_r", "cp1253", "cp1255", "cp1256"),
    *("gb18030", "cp932", "euc_jp", "iso2022_jp", "euc_kr", "cp1250", "iso8859_2", "cp866"),
]
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")  # but for those that terminals and printers obey


class NotText(Exception):
    """The message completes "This file is ..."."""


def read(path: Path) -> str:
    """A file's text, or that of all the files under a folder.

    Files in a folder that hold no text are left out. They and every guess are reported on stderr.
    """
    texts, remarks = [], defaultdict(list)
    try:
        for file in _files(path, set()):
            try:
                text, guess = decode(file.read_bytes())
            except NotText as error:
                if file == path:
                    raise InputError(f"{path} is {error}; replace it with UTF-8 text, or remove it") from None
                remarks[f"left out, being {error}"].append(file)
                continue
            texts.append(text)
            if guess:
                remarks[f"read as {guess}; if that is wrong, save as UTF-8"].append(file)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    if not texts:
        raise InputError(f"found no text in {path}; put plain text files in it, or remove it")
    for remark, (first, *others) in remarks.items():
        print(f"{first}{f' and {len(others)} more' if others else ''}: {remark}", file=sys.stderr)
    return "\n".join(texts)


def entries(folder: Path) -> list[Path]:
    """What a folder holds, less hidden files, in an order that is the same on every system."""
    shown = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    return sorted((path for path in shown if path.name.lower() not in _LEFT_BY_THE_SYSTEM), key=str)


def size(path: Path) -> int:
    """The bytes in a file, or under a folder."""
    return sum(file.stat().st_size for file in _files(path, set()))


def _files(path: Path, seen: set[Path]) -> Iterator[Path]:
    path.stat()  # raises for a broken link
    if path.resolve() in seen:  # links may form a cycle, or give a file two names
        return
    seen.add(path.resolve())
    if path.is_dir():
        for entry in entries(path):
            yield from _files(entry, seen)
    elif path.is_file():  # reading a pipe could wait for ever
        yield path


def decode(data: bytes) -> tuple[str, str | None]:
    """The text, with Unix line ends and composed accents, and the encoding if that had to be guessed."""
    import charset_normalizer

    encodings = _UNICODE + _CODE_PAGES
    matches = charset_normalizer.from_bytes(
        data, steps=16, chunk_size=4096, threshold=0.5, cp_isolation=encodings, preemptive_behaviour=False
    )
    if not matches:
        raise NotText("binary, or in an unknown encoding")
    # Its `best()` prefers whichever joins more bytes, and so reads English with curly quotes as Japanese.
    ranks = [min(map(encodings.index, each.could_be_from_charset)) for each in matches]
    ranked = zip(ranks, matches, strict=True)
    rank, match = min(ranked, key=lambda it: (it[0] > 0, round(it[1].chaos, 1), it[0]))
    text = str(match).replace("\ufeff", "").rstrip("\x1a\0")
    if len(_CONTROL.findall(text)) > len(text) / 100 or text.startswith("%PDF-"):
        raise NotText("binary")
    if not text.strip():
        raise NotText("empty")
    text = unicodedata.normalize("NFC", re.sub(r"\r{1,2}\n|\r", "\n", text))
    return text, None if encodings[rank] in _UNICODE else encodings[rank]
